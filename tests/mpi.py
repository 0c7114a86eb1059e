"""Start real ranks, with the mpiexec of the "mpi" extra."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def mpiexec(n_ranks, *arguments):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", str(n_ranks), sys.executable]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    # "-m mpi4py" ends every rank if one fails, and the timeout catches a hang.
    command += ["-m", "mpi4py", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout

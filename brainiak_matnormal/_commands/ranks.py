"""Run a command on the MPI ranks of ``mpiexec``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: The environment variables in which MPICH and Open MPI state the number of ranks.
_SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE"


@contextmanager
def first_rank_reports(use_mpi: bool | None) -> Iterator[Any]:
    """Yield the MPI communicator or None, and let only the first rank print an error.

    If `use_mpi` is None, MPI is used if the command was started by ``mpiexec``.
    """
    comm = _communicator(use_mpi)
    try:
        yield comm
    except (ValueError, OSError, MemoryError):
        if comm is not None and comm.rank != 0:  # Every rank has the same error.
            raise SystemExit(1) from None
        raise


def _communicator(use_mpi: bool | None) -> Any:
    is_under_mpiexec = any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)
    if is_under_mpiexec and use_mpi is False:
        raise ValueError("Under mpiexec, pass --mpi: otherwise every rank repeats the same fit.")
    if not (use_mpi or is_under_mpiexec):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            "--mpi needs an MPI library, and none could be loaded. Load your cluster's, or "
            "install this package with the extra 'mpi'."
        ) from error
    return MPI.COMM_WORLD

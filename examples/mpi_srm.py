"""Fit MN-SRM across MPI ranks. Each rank opens only its own subjects.

    mpiexec -n 4 python mpi_srm.py results sub-*.npy --features 50

Each file holds one subject's voxels x time. Each rank writes ``results/rank-N.npz``, a model
with the shared response and the maps of that rank's subjects.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from brainiak_matnormal.funcalign import MNSRM

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path)
parser.add_argument("subjects", type=Path, nargs="+")
parser.add_argument("--features", type=int, default=50)
arguments = parser.parse_args()

comm = MPI.COMM_WORLD
own = [path if i % comm.size == comm.rank else None for i, path in enumerate(arguments.subjects)]
model = MNSRM(features=arguments.features, comm=comm, verbose=True).fit(own)

arguments.out.mkdir(parents=True, exist_ok=True)
model.save(arguments.out / f"rank-{comm.rank}.npz")

"""Six viewers, of whom two lack a run. Under mpiexec, fits them and saves the results."""

import sys

import numpy as np

from brainiak_matnormal.funcalign import MNSRM, RegionSRM

_rng = np.random.default_rng(0)
_FILM, _COMMON = _rng.normal(size=(2, 3, 240)), _rng.normal(size=(2, 25, 3))
SUBJECTS = [
    np.vstack((_COMMON / 2 + _rng.normal(size=_COMMON.shape)) @ _FILM) + _rng.normal(size=(50, 240))
    for _ in range(6)
]
RUNS = [[x[:, :80], x[:, 80:160]] for x in SUBJECTS]
RUNS[0][0] = RUNS[1][1] = None
REGIONS = [np.arange(20), np.arange(35, 15, -1), np.arange(28, 46), np.arange(46, 48)]

if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD as comm

    own = [runs if index % 2 == comm.rank else None for index, runs in enumerate(RUNS)]
    model = RegionSRM(REGIONS, 3, comm=comm).fit(own)
    np.testing.assert_allclose(RegionSRM(REGIONS, 3, comm=comm).fit(RUNS).s_, model.s_)
    whole = MNSRM(features=3, comm=comm, shrinkage=(0.2, 0.4), anatomy=0.3).fit(own)
    found = {"shared": model.s_, "score": model.score(own), "whole": whole.s_}
    if comm.rank == 2:
        np.savez(sys.argv[1], **found)

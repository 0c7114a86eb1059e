"""Run by two ranks, each of which takes one setting of every pair."""

import numpy as np
import pytest
from mpi4py import MPI

from brainiak_matnormal._core.mpi import Ranks
from brainiak_matnormal.funcalign import MNSRM
from brainiak_matnormal.matnormal.covs import CovAR1, CovDiagonal

LONG = np.arange(1, 3000)
EQUAL = [
    (3, np.int64(3)),
    (0.5, np.float32(0.5)),
    ("ar1", np.str_("ar1")),
    ((1, 2), np.array([1.0, 2.0])),
    (float("nan"), np.nan),
    ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
    (CovDiagonal(diag_var=LONG), CovDiagonal(diag_var=1.0 * LONG)),
    (np.random.default_rng(0), np.random.default_rng(1)),
    (lambda: 0, lambda: 0),
]
UNEQUAL = [
    ((0.1, 0.1), (0.1, 0.9)),
    ({"maxiter": 1}, {"maxiter": 2}),
    (CovAR1(rho=0.1), CovAR1(rho=0.2)),
    (CovAR1(), CovAR1().fix()),
    (LONG, np.where(LONG == 1500, 0, LONG)),
    (np.sum, np.mean),
]

if __name__ == "__main__":
    comm = MPI.COMM_WORLD
    for pair in EQUAL:
        Ranks(comm).check_same(setting=pair[comm.rank])
    for pair in UNEQUAL:
        with pytest.raises(ValueError, match="differ in time_cov"):
            MNSRM(time_cov=pair[comm.rank], comm=comm).fit([])
    print("done")

"""scan_onsets means the same in every estimator."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from brainiak_matnormal._core.checks import check_onsets
from brainiak_matnormal.matnormal.covs import CovAR1
from brainiak_matnormal.reprsimil import MNRSA, MNTrials, RegionRSA
from tests.estimators import DESIGN, FITS, GROUP, name_of

WITH_RUNS = [cls for cls in FITS if "scan_onsets" in inspect.signature(cls.fit).parameters]


@pytest.mark.parametrize(
    "given",
    [
        np.linspace(0, 60, 4),
        np.cumsum([20, 20, 20]),
        np.array([0, 20, 40, 60], dtype=np.uint8),
        np.cumsum(np.full(60, 0.7))[19::20] / 0.7,
        range(0, 60, 20),
    ],
)
def test_ways_to_write_three_runs(given):
    assert check_onsets(given, 60).tolist() == [0, 20, 40]


@pytest.mark.parametrize("cls", WITH_RUNS, ids=name_of)
def test_the_number_of_time_points_ends_the_last_run(cls):
    model, arrays = clone(FITS[cls][0]), FITS[cls][1]
    result = {RegionRSA: "C_", MNTrials: "beta_"}.get(cls, "loglike_")
    fits = (model.fit(*arrays, scan_onsets=onsets) for onsets in ([0, 20, 40], [20, 40, 60]))
    plain, ended = (getattr(fit, result) for fit in fits)
    assert_array_equal(ended, plain)


def test_a_covariance_may_list_the_end_too():
    ended, plain = (CovAR1(rho=0.5, scan_onsets=onsets) for onsets in ([0, 30, 60], [0, 30]))
    fits = [MNRSA(cov).fit(GROUP[0], DESIGN, scan_onsets=[0, 30]) for cov in (ended, plain)]
    assert_array_equal(*(fit.C_ for fit in fits))
    assert_array_equal(*(CovAR1(4, rho=0.5, scan_onsets=at).dense() for at in ([2, 4], [2])))

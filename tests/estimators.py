"""A small fit of every public estimator, for tests of what they all promise."""

from functools import cache

import numpy as np
from sklearn.base import clone

from brainiak_matnormal import matnormal
from brainiak_matnormal.funcalign import DPSRM, MNSRM, RegionSRM
from brainiak_matnormal.funcalign.srm import SRM, DetSRM
from brainiak_matnormal.isc import MNISFC
from brainiak_matnormal.matnormal import mnrsa
from brainiak_matnormal.matnormal.cognitive import GaussianBehaviour
from brainiak_matnormal.reprsimil import (
    MNRSA,
    GroupMNRSA,
    MNTrials,
    PatternRSA,
    RegionPatternRSA,
    RegionRSA,
)
from brainiak_matnormal.reprsimil.brsa import BRSA, GBRSA

_rng = np.random.default_rng(0)
DESIGN = _rng.normal(size=(60, 2))
_NOISY = DESIGN @ _rng.normal(size=(2, 12)) + _rng.normal(size=(3, 60, 12))
_RUNS = _NOISY.reshape(3, 3, 20, 12)

#: Three subjects' time x voxels, in three centred runs.
GROUP = list((_RUNS - _RUNS.mean(axis=2, keepdims=True)).reshape(3, 60, 12))
_ONE, _MAPS = GROUP[0], [data.T for data in GROUP]

#: Each estimator with the arguments of its fit.
FITS = {
    type(model): (model, arguments)
    for model, *arguments in [
        (MNRSA(), _ONE, DESIGN),
        (GroupMNRSA(), GROUP, DESIGN),
        (PatternRSA(), _ONE, np.arange(60) % 3, np.arange(60) // 20),
        (RegionRSA([np.arange(8), np.arange(4, 12)]), _ONE, DESIGN),
        (RegionPatternRSA([np.arange(8)]), _ONE, np.arange(60) % 3, np.arange(60) // 20),
        (MNTrials(regions=[np.arange(8)]), _ONE, np.eye(60)[:, 2::6] + np.eye(60)[:, 3::6]),
        (BRSA(), _ONE, DESIGN),
        (GBRSA(), GROUP, DESIGN),
        (MNSRM(features=2, time_cov="ar1"), _MAPS),
        (DPSRM(features=2), _MAPS),
        (RegionSRM([np.arange(8), np.arange(4, 12)], 2), _MAPS),
        (SRM(features=2), _MAPS),
        (DetSRM(features=2), _MAPS),
        (MNISFC(), GROUP),
        (matnormal.MatnormalRegression(), DESIGN, _ONE),
        (matnormal.MatnormalFactorAnalysis(2, time_cov="ar1"), _ONE),
        (matnormal.MNSimultaneous(GaussianBehaviour(), "ar1", tol=1e-2), _ONE, DESIGN[:, 0]),
        (mnrsa.MNRSA("ar1", "diagonal", n_nureg=1), _ONE, DESIGN),
    ]
}


def name_of(cls):
    return f"{cls.__module__.split('.')[1]}.{cls.__name__}"


@cache
def fitted(cls):
    """Return a model that has every attribute of its class. Tests share it."""
    assert cls in FITS, f"Add {cls.__name__} to FITS in tests/estimators.py."
    model, arguments = FITS[cls]
    if cls is BRSA:
        voxels = {"coords": np.arange(12), "inten": _ONE[0]}
        return BRSA(GP_space=True, GP_inten=True).fit(*arguments, **voxels)
    return clone(model).fit(*arguments)

from types import SimpleNamespace

import numpy as np
import pytest

from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import random_covariance, simulate_rsa


@pytest.fixture(scope="session")
def experiment():
    return simulate_rsa(400, 2, 0.4, U=random_covariance(6, 2, random_state=0), random_state=0)


@pytest.fixture(scope="session")
def fitted(experiment):
    return MNRSA().fit(experiment.data, experiment.design, scan_onsets=experiment.scan_onsets)


@pytest.fixture
def tiny():
    """Small enough for dense algebra, with runs of unequal length and unequal voxels."""
    rng = np.random.default_rng(1)
    design, nuisance = rng.normal(size=(40, 3)), rng.normal(size=(40, 1))
    noise = rng.normal(size=(41, 60))
    shared = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 60))
    data = design @ rng.normal(size=(3, 60)) + shared + noise[1:] + 0.5 * noise[:-1]
    data = data * rng.uniform(1, 3, 60) + 50
    lengths = [23, 1, 16]
    fixed = np.hstack([nuisance, np.repeat(np.eye(3), lengths, axis=0)])
    args = data, design, nuisance, [0, 23, 24]
    return SimpleNamespace(data=data, design=design, lengths=lengths, fixed=fixed, args=args)

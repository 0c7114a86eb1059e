import numpy as np
import pytest

from tests.funcalign.samples import MODELS, draw_subjects


@pytest.fixture(params=list(MODELS))
def model(request):
    return MODELS[request.param]()


@pytest.fixture(params=[(25, 25, 25), (30, 90, 55)], ids=["equal", "ragged"])
def subjects(request):
    drawn = draw_subjects(request.param)
    for subject in drawn:
        subject.flags.writeable = False
    return drawn


@pytest.fixture
def rng():
    return np.random.default_rng(0)

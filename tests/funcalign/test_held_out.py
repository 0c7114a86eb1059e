import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.funcalign import MNSRM, RegionSRM, cross_validate
from brainiak_matnormal.funcalign.srm import SRM


def subjects(strength=1.0):
    rng = np.random.default_rng(0)
    film = strength * rng.normal(size=(3, 200))
    return list(rng.normal(size=(4, 30, 3)) @ film + rng.normal(size=(4, 30, 200)))


@pytest.mark.parametrize("model", [MNSRM(features=3), SRM(features=3)], ids=["MNSRM", "SRM"])
def test_the_score_is_that_of_a_fit_without_the_end(model):
    data = subjects()
    scores = cross_validate(model, data)
    assert not hasattr(model, "w_")
    model.fit([one[:, :155] for one in data])
    assert_allclose(scores.explained, model.score([one[:, 160:] for one in data]))
    assert scores.matching["aligned"] > 0.9 > scores.matching["unaligned"]
    assert scores.gain.mean() > 0.5 > abs(scores.chance_gain.mean())


def test_noise_gains_nothing_in_regions_given_as_masks():
    regions = [np.arange(30) < 15, np.arange(30) >= 15]
    scores = cross_validate(RegionSRM(regions, 3), subjects(strength=0))
    assert scores.matching["aligned"] < 0.2
    assert abs(scores.gain.mean()) < 0.05


def test_subjects_with_their_own_voxels_get_no_unaligned_scores():
    data = [one[: 30 - index] for index, one in enumerate(subjects())]
    scores = cross_validate(MNSRM(features=3), data)
    assert (list(scores.matching), scores.gain) == (["aligned", "chance"], None)
    with pytest.raises(ValueError, match="fraction of each run"):
        cross_validate(MNSRM(features=3), data, held_out=20)


def test_a_model_too_large_for_memory_is_refused_before_the_fit(monkeypatch):
    free = psutil.virtual_memory()._replace(available=10**7)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: free)
    with pytest.raises(MemoryError, match=r"1,000 regions with 10 features.*wider spacing"):
        RegionSRM([range(30)] * 1000).fit(subjects())

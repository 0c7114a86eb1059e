"""Added subjects, lacking runs and smooth noise leave no trace; and the choice of features."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

from brainiak_matnormal.funcalign import DPSRM, MNSRM, RegionSRM, cross_validate
from brainiak_matnormal.metrics import time_segment_matching

MODELS = {
    "mask": lambda features: MNSRM(features=features),
    "regions": lambda features: RegionSRM([range(60)], features),
}


def viewers(count, rank=3, noise=4.0, length=400):
    rng = np.random.default_rng(0)
    film = rng.normal(size=(rank, length))
    return list(
        rng.normal(size=(count, 60, rank)) @ film + noise * rng.normal(size=(count, 60, length))
    )


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_added_subjects_and_those_who_lack_a_run_have_the_scale_of_the_others(make):
    subjects = viewers(12, noise=6)
    train, test = [x[:, :200] for x in subjects], [[x[:, 200:]] for x in subjects]
    runs = [np.split(x, 2, axis=1) for x in train]
    added = make(10).fit(runs[:6]).add_subjects(runs[6:])
    lacking = make(10).fit([*runs[:6], *([first, None] for first, _ in runs[6:])])
    for features in (added.transform(test), lacking.transform(test)):
        assert np.std(features[6:]) == pytest.approx(np.std(features[:6]), rel=0.1)
    assert_allclose(np.hstack(added.transform(runs)[-1]).std(axis=1), added.s_.std(axis=1))


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(("rank", "noise"), [(5, 9), (20, 11)])
def test_auto_matches_about_as_well_as_the_best_number(make, rank, noise):
    subjects = viewers(8, rank, noise, 900)
    train, test = [x[:, :600] for x in subjects], [x[:, 600:] for x in subjects]
    models = {count: make(count).fit(train) for count in (5, 20, 50, "auto")}
    hits = {x: time_segment_matching(one.transform(test)).mean() for x, one in models.items()}
    assert hits["auto"] >= 0.85 * max(hits.values()) > min(hits.values())
    assert models["auto"].features_ == len(models["auto"].s_)


def test_auto_stays_within_the_data_and_names_what_it_needs():
    small = [x[:4, :40] for x in viewers(4)]
    assert MNSRM(features="auto").fit(small).features_ == 4
    with pytest.raises(ValueError, match="default space_cov"):
        DPSRM(features="auto").fit(small)
    with pytest.raises(ValueError, match="'auto' or a whole number"):
        RegionSRM([range(4)], "many").fit(small)
    with pytest.raises(ValueError, match="needs 12 time points"):
        MNSRM(features="auto", shrinkage=0.5).fit([x[:, :10] for x in small])


def test_the_stated_chance_holds_in_smooth_noise():
    found, model = [], MNSRM(features=3, shrinkage=0.5, anatomy=0)
    for rng in map(np.random.default_rng, range(40)):
        noise = gaussian_filter1d(rng.normal(size=(6, 12, 300)), 3)
        scores = cross_validate(model, list(noise))
        marked = np.mean(scores.gain > np.quantile(np.abs(scores.chance_gain), 0.99))
        found.append([scores.matching["aligned"], scores.matching["chance"], marked])
    aligned, chance, marked = np.mean(found, axis=0)
    assert aligned == pytest.approx(chance, rel=0.3)
    assert marked < 0.02


def test_each_subject_has_a_held_out_score():
    subjects = viewers(5, noise=1)
    subjects[2] = np.random.default_rng(1).normal(size=(60, 400))
    scores = cross_validate(MNSRM(features=3), subjects)
    assert (scores.subject_matching > 0.5).tolist() == [True, True, False, True, True]
    assert scores.subject_matching.mean() == pytest.approx(scores.matching["aligned"])
    assert scores.matching["chance"] < 0.1

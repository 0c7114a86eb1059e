"""Two tasks in the same subjects, missing groups, and the classical estimate."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

from brainiak_matnormal.isc import MNISFC


def task(seed, length=120, gain=1.0):
    rng = np.random.default_rng(seed)
    response = gaussian_filter1d(rng.normal(size=(length, 3, 1)), 2, axis=0)
    return 2 * gain * response + rng.normal(size=(length, 3, 8))


def pairwise(data):
    pairs = combinations(np.moveaxis(data, 2, 0), 2)
    mean = np.mean([np.corrcoef(a.T, b.T)[:3, 3:] for a, b in pairs], axis=0)
    return (mean + mean.T) / 2


def test_the_classical_value_is_the_mean_correlation_over_pairs():
    model = MNISFC().fit(data := task(0))
    assert_allclose(model.test(data).classical, pairwise(data))
    assert_allclose(model.test(data, whiten=False).estimate, pairwise(data))
    assert np.all(np.diag(model.test(data).estimate) < np.diag(pairwise(data)))


def test_two_tasks_get_the_jackknife_of_their_difference():
    first, second = task(0), task(1, 90, gain=0.3)
    test = MNISFC().fit(first).test(first, paired=second, whiten=False)
    difference = pairwise(second) - pairwise(first)
    without = [
        pairwise(np.delete(second, i, 2)) - pairwise(np.delete(first, i, 2)) for i in range(8)
    ]
    assert_allclose(test.estimate, difference)
    assert_allclose(test.se**2, 7 / 8 * np.sum((without - difference) ** 2, axis=0))
    assert (np.diag(test.pvalue) < 0.01).all()
    with pytest.raises(ValueError, match="paired has 7 subjects"):
        MNISFC().fit(first).test(first, paired=second[..., :7])


@pytest.mark.parametrize("missing", [None, np.nan])
def test_a_subject_without_a_group_is_left_out(missing):
    model, labels = MNISFC().fit(data := task(0)), ["patient"] * 4 + ["control"] * 3
    with pytest.warns(UserWarning, match=r"Subjects \[7\] have no group"):
        test = model.test(data, group=[*labels, missing])
    assert_allclose(test.pvalue, model.test(data[..., :7], group=labels).pvalue)
    with pytest.raises(ValueError, match="two labels"):
        model.test(data, group=["patient"] * 4 + [missing] * 4)

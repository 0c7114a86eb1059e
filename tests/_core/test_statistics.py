"""The one rule for permutation p-values, and the one rule for reporting a share."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import t as student

from brainiak_matnormal._core.statistics.permutations import permutation_pvalues
from brainiak_matnormal._core.statistics.shares import Share


def test_ties_count_whether_the_null_is_shared_or_not():
    null, observed = np.array([3.0, 3 - 1e-9, 1, 5]), np.array([3, 5, 6, np.nan])
    expected = [0.75, 0.25, 0, np.nan]
    assert_array_equal(permutation_pvalues(null, observed), expected)
    assert_array_equal(permutation_pvalues(np.tile(null, (4, 1)), observed), expected)
    assert permutation_pvalues(null, np.array(3.0005), rounding=1e-3) == 0.75


def test_a_pvalue_of_one_in_twenty_passes():
    assert permutation_pvalues(np.arange(200.0), np.array(190.0)) <= 0.05


def test_a_groups_limits_are_those_of_a_jackknife_loop():
    rng = np.random.default_rng(0)
    explained, total = rng.normal(1, 0.3, (9, 2)), rng.normal(3, 0.3, (9, 2))
    total[0, 1] = np.nan
    share = Share.over_subjects(explained, total)
    above, below = explained[1:, 1], total[1:, 1]
    left_out = [np.delete(above, i).sum() / np.delete(below, i).sum() for i in range(8)]
    margin = student.ppf(0.975, 7) * np.sqrt(7 * np.var(left_out))
    assert_allclose(share.upper[1], above.sum() / below.sum() + margin)


def test_no_share_is_reported_where_the_patterns_are_noise():
    explained, total = np.random.default_rng(0).normal(size=(2, 12, 400))
    for shift, is_reported in [(0, False), (10, True)]:
        above, below = explained + shift, total + 2 * shift
        of_group = Share.over_subjects(above, below)
        of_subject = Share.over_voxels(above.T, below.T, np.array(12))
        for share in (of_group, of_subject):
            assert_allclose(np.isfinite(share.reportable).mean(), is_reported, atol=0.05)
    assert_allclose(of_group.reportable, 0.5, atol=0.1)

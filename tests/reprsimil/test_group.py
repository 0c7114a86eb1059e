import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal import load
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, GroupMNRSA
from brainiak_matnormal.simulate import random_covariance, simulate_rsa
from tests.dense import never_falls

TRUTH = random_covariance(5, 2, random_state=0)


@pytest.fixture(scope="module")
def group():
    sims = [
        simulate_rsa(60 + 20 * i, 1 + i % 2, 0.15 + 0.05 * i, U=TRUTH, random_state=i)
        for i in range(6)
    ]
    return [s.data for s in sims], [s.design for s in sims], None, [s.scan_onsets for s in sims]


@pytest.mark.parametrize("voxelwise", [True, False])
def test_pooling_beats_single_subjects(group, voxelwise):
    model = GroupMNRSA(voxelwise=voxelwise).fit(*group)
    alone = [MNRSA().fit(x, d, None, o).C_ for x, d, o in zip(*group[:2], group[3], strict=True)]
    assert never_falls(model.loglike_)
    assert correlation_rmse(model.C_, TRUTH) < 0.7 * np.mean(
        [correlation_rmse(c, TRUTH) for c in alone]
    )
    assert_allclose(np.log(np.concatenate(model.nSNR_)).mean(), 0, atol=1e-12)
    assert (np.ptp(model.rho_[0]) > 0) == voxelwise


def test_a_group_of_one_is_mnrsa(tiny):
    model, alone = GroupMNRSA().fit([tiny.data], *tiny.args[1:]), MNRSA().fit(*tiny.args)
    assert_allclose(model.U_, alone.U_)
    assert_allclose(model.beta0_[0], alone.beta0_)
    assert_allclose(model.score([tiny.data], tiny.design), alone.score(tiny.data, tiny.design))


def test_names_none_and_saving(group, tmp_path):
    data, designs = group[0][:2], [pd.DataFrame(d, columns=list("abcde")) for d in group[1][:2]]
    model = GroupMNRSA().fit(data, [designs[0], designs[1].iloc[:, ::-1]])
    assert_allclose(model.C_, GroupMNRSA().fit(data, group[1][:2]).C_, atol=1e-8)
    model.save(tmp_path / "group")
    ts, ts0 = load(tmp_path / "group").transform([None, data[1]])
    assert ts[0] is ts0[0] is None
    assert_allclose(ts[1], model.subjects_[1].transform(data[1])[0])
    with pytest.raises(ValueError, match="Subject 1 has conditions"):
        model.fit(data, [designs[0], designs[1].iloc[:, 1:]])
    with pytest.raises(ValueError, match="design has 1 subjects but X has 2"):
        model.fit(data, designs[:1])
    with pytest.raises(ValueError, match="diagonal space_cov"):
        GroupMNRSA(space_cov="full").fit(data, designs)


def test_null_test_and_interval(group):
    model = GroupMNRSA(random_state=0).fit(*group)
    assert model.null_test(*group, n_surrogates=19).pvalue == 0.05
    lower, upper = model.similarity_interval(*group, n_resamples=8)
    truth = TRUTH / np.sqrt(np.outer(np.diag(TRUTH), np.diag(TRUTH)))
    assert np.mean((lower <= truth + 1e-9) & (truth - 1e-9 <= upper)) > 0.8
    assert np.max(upper - lower) < 0.55


def test_subjects_keep_the_settings_and_one_condition_needs_no_column(tiny):
    model = GroupMNRSA(n_nureg=2, voxelwise=False).fit([tiny.data] * 2, [tiny.design[:, 0]] * 2)
    assert (model.subjects_[1].n_nureg, model.subjects_[1].voxelwise) == (2, False)


def test_each_subjects_labels_are_followed(tiny):
    data, design = pd.DataFrame(tiny.data).add_prefix("v"), pd.DataFrame(tiny.design)
    given = [data, data.iloc[:, ::-1]]
    model = GroupMNRSA(random_state=0).fit(given, design)
    limits = (model.similarity_interval(X, design, n_resamples=2) for X in (given, given[::-1]))
    assert_allclose(*limits, atol=1e-6)
    assert_allclose(*model.transform([data, data])[0], atol=1e-6)
    with pytest.raises(ValueError, match="Subject 1: design and X have their rows"):
        model.fit([data, data[::-1]], design)
    with pytest.raises(ValueError, match="list of subjects"):
        model.fit(data, design)

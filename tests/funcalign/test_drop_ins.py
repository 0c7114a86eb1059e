"""SRM, DetSRM and load beside BrainIAK's."""

import inspect

import numpy as np
import pytest
from brainiak.funcalign import srm as theirs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from brainiak_matnormal.funcalign import srm as ours
from tests.dense import never_falls
from tests.funcalign.samples import draw_subjects


@pytest.mark.parametrize("name", ["SRM", "DetSRM"])
@pytest.mark.parametrize(
    ("counts", "features", "noise"),
    [((200, 90, 300), 5, 0.5), ((20, 30), 8, 0.5), ((6, 6, 6), 6, 0.5), ((99, 99), 6, 1e-3)],
)
def test_results_are_brainiaks(name, counts, features, noise):
    subjects = draw_subjects(counts, noise=noise)
    mine, peer = (getattr(m, name)(7, features, 3).fit(subjects) for m in (ours, theirs))
    for attribute in ("s_", "w_", "mu_", "rho2_", "sigma_s_"):
        if hasattr(peer, attribute):
            for a, b in zip(getattr(mine, attribute), getattr(peer, attribute), strict=True):
                assert_allclose(a, b, atol=1e-4)
    assert_allclose(mine.transform(subjects, None), peer.transform(subjects), atol=1e-4)
    assert_allclose(*(m.transform_subject(subjects[0])[:, :3] for m in (mine, peer)), atol=1e-3)
    assert never_falls(mine.loglike_)


@pytest.mark.parametrize("name", ["SRM", "DetSRM"])
@pytest.mark.parametrize("method", ["__init__", "fit", "transform", "transform_subject"])
def test_signatures_extend_brainiaks(name, method):
    mine, peer = (
        inspect.signature(getattr(getattr(m, name), method)).parameters for m in (ours, theirs)
    )
    assert list(mine)[: len(peer)] == list(peer)
    assert all(mine[k].default == peer[k].default for k in peer if k != "comm")


def test_loglike_is_a_dense_gaussian(subjects):
    model = ours.SRM(features=3).fit(subjects)
    maps = np.vstack(model.w_)
    cov = maps @ model.sigma_s_ @ maps.T + np.diag(np.repeat(model.rho2_, list(map(len, subjects))))
    assert_allclose(
        model.loglike_[-1], multivariate_normal(cov=cov).logpdf(np.vstack(subjects).T).sum()
    )


@pytest.mark.parametrize("writer", [ours, theirs])
def test_load_opens_either_packages_file(writer, tmp_path):
    subjects = draw_subjects([20] * 3)
    model = writer.SRM(4, 3, 5).fit(subjects)
    model.save(tmp_path / "model")
    loaded = ours.load(tmp_path / "model.npz")
    assert (loaded.n_iter, loaded.features, loaded.rand_seed) == (4, 3, 5)
    assert_array_equal(loaded.sigma_s_, model.sigma_s_)
    assert_allclose(loaded.transform(subjects), model.transform(subjects))


def test_pickled_file_is_opened_only_when_asked(tmp_path):
    model = theirs.SRM(features=3).fit(draw_subjects([20, 30]))
    model.w_, model.mu_ = (np.array([*x, None], dtype=object)[:2] for x in (model.w_, model.mu_))
    model.save(tmp_path / "ragged.npz")
    with pytest.raises(ValueError, match=r"needs pickle.*allow_pickle=True"):
        ours.load(tmp_path / "ragged.npz")
    assert_array_equal(ours.load(tmp_path / "ragged.npz", allow_pickle=True).w_[1], model.w_[1])

"""Files of every format version keep opening, and giving the same answers. Never rewrite them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from brainiak_matnormal import load
from brainiak_matnormal._core.storage.saving import FORMAT_VERSION

SAVED = Path(__file__).parents[1] / "saved"
USES = {
    "mnrsa": lambda model, y, x: model.score(y, x),
    "group": lambda model, y, x: model.score([y], x),
    "brsa": lambda model, y, x: model.score(y, x),
    "gbrsa": lambda model, y, x: model.score([y], x),
    "isfc": lambda model, y, x: model.isfc_,
    "regression": lambda model, y, x: model.score(x, y),
    "tied": lambda model, y, x: [model.score(x, y), len(set(model.time_cov_.factors))],
    "factors": lambda model, y, x: model.score(y),
    "toolkit_mnrsa": lambda model, y, x: model.logp(x, y),
    "diffusion": lambda model, y, x: model.predict(y)[0] + model.cognitive_model_.non_decision_time,
} | dict.fromkeys(
    ["mnsrm", "dpsrm", "srm", "detsrm"],
    lambda model, y, x: model.transform_subject(y.T) + model.score([y.T, y.T]),
)
#: Estimators that the first version did not have, with the version that brought each.
SINCE = {"patterns": 2, "regions": 2, "region_patterns": 4, "region_srm": 4}
USES["patterns"] = lambda model, y, x: model.C_ + len(model.conditions_)
USES["regions"] = lambda model, y, x: (
    model.C_[-1] + sum(map(np.sum, model.regions)) + sum(model.problems_)
)
USES["region_patterns"] = USES["regions"]
USES["region_srm"] = lambda model, y, x: model.add_subjects([y.T]).align([y.T] * 4)[::3]


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for name in USES for version in range(SINCE.get(name, 1), FORMAT_VERSION + 1)],
)
def test_saved_model_gives_the_same_answer(version, name):
    folder = SAVED / f"v{version}"
    with np.load(folder / "expected.npz") as kept:
        answer = USES[name](load(folder / f"{name}.npz"), kept["data"], kept["design"])
        assert_allclose(answer, kept[name], rtol=1e-6)


def test_models_from_before_the_delay_was_learned_have_none():
    single, group, drop_in = (load(SAVED / "v1" / name) for name in ("mnrsa", "group", "brsa"))
    assert (single.lag_, group.lag_, drop_in.model_.lag_) == (0, [0], 0)
    assert clone(single).lag == clone(group).lag == 0


def test_models_from_before_the_shape_was_learned_keep_the_designs():
    for model in (load(SAVED / "v2" / name) for name in ("mnrsa", "group", "regions")):
        assert clone(model).shape is None
        assert not np.any(model.shape_)


def test_models_from_before_the_common_map_have_none():
    model = load(SAVED / "v1" / "mnsrm")
    assert (model.anatomy_, model.common_w_, clone(model).anatomy) == (0, None, 0)


def test_a_pickle_without_later_attributes_gains_them():
    model = load(SAVED / "v1" / "mnrsa")
    del model.lag, model.lag_
    assert pickle.loads(pickle.dumps(model)).lag_ == 0

"""scikit-learn's metadata routing reaches every estimator, and its requests last."""

import inspect
import pickle
from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline

from brainiak_matnormal import load
from brainiak_matnormal.funcalign import MNSRM, RegionSRM
from brainiak_matnormal.funcalign.srm import SRM
from brainiak_matnormal.reprsimil import MNRSA, GroupMNRSA
from brainiak_matnormal.reprsimil.brsa import BRSA
from tests.estimators import DESIGN, FITS, GROUP, fitted, name_of


@pytest.fixture(autouse=True)
def _routing():
    with config_context(enable_metadata_routing=True):
        yield


# RegionSRM takes nothing but X, so it has nothing to request.
@pytest.mark.parametrize("cls", [cls for cls in FITS if cls is not RegionSRM], ids=name_of)
def test_a_request_survives_clone_pickle_and_save(cls, tmp_path):
    model = deepcopy(fitted(cls))
    takes_onsets = "scan_onsets" in inspect.signature(model.fit).parameters
    method, argument = ("fit", "scan_onsets") if takes_onsets else ("transform", "center")
    if not hasattr(model, f"set_{method}_request"):
        method, argument = "fit", list(inspect.signature(model.fit).parameters)[-1]
    getattr(model, f"set_{method}_request")(**{argument: "alias"})
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    for twin in (clone(model), pickle.loads(pickle.dumps(model)), loaded, clone(loaded)):
        assert getattr(twin.get_metadata_routing(), method).requests[argument] == "alias"


@pytest.mark.parametrize("cls", [MNRSA, GroupMNRSA, BRSA, MNSRM], ids=name_of)
def test_a_pipeline_passes_the_onsets_on(cls):
    model, arguments = FITS[cls]
    pipeline = clone(make_pipeline(clone(model).set_fit_request(scan_onsets="runs")))
    pipeline.fit(*arguments, runs=[0, 20, 40])
    direct = clone(model).fit(*arguments, scan_onsets=[0, 20, 40])
    assert_allclose(pipeline[-1].loglike_, direct.loglike_)


def test_cross_validation_cuts_the_nuisance_with_the_data():
    model, nuisance = MNRSA().set_fit_request(nuisance=True), GROUP[1][:, :1]
    result = cross_validate(model, GROUP[0], DESIGN, cv=KFold(2), params={"nuisance": nuisance})
    direct = MNRSA().fit(GROUP[0][30:], DESIGN[30:], nuisance[30:])
    assert_allclose(result["test_score"][0], direct.score(GROUP[0][:30], DESIGN[:30]))


def test_a_pipeline_passes_center_on_to_transform():
    subjects = [data.T + 5 for data in GROUP]
    pipeline = make_pipeline(SRM(features=2).set_transform_request(center=True))
    assert_allclose(np.mean(pipeline.fit_transform(subjects, center=True), axis=2), 0, atol=1e-9)


def test_a_pipeline_routes_through_an_estimator_without_requests():
    model, (subjects,) = FITS[RegionSRM]
    found = make_pipeline(clone(model)).fit_transform(subjects)
    assert_allclose(found, fitted(RegionSRM).transform(subjects))

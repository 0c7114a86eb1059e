"""BIDS results of every format still go through the group level. Never rewrite them."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal._results.record import FORMAT
from brainiak_matnormal.reprsimil import CrossValidation
from tests._commands.test_bids_app import bids, hypotheses, result, table
from tests._core.test_saved_files import SAVED
from tests.bids_folder import lay_out, simulated_runs


def unpacked(root, name, version=1):
    shutil.unpack_archive(SAVED / f"bids{version}" / f"{name}.zip", root / "out")
    return root


@pytest.mark.parametrize("name", ["mask", "atlas"])
def test_first_results_keep_their_estimates_and_lose_their_hypotheses_pvalues(
    tmp_path, capsys, name
):
    root, ending = unpacked(tmp_path, name), "similarity"
    assert bids(root, "group") == 0
    assert "run the participant level again" in capsys.readouterr().err
    assert "are withheld" in result(root, "group", "report.html").read_text()
    own = [table(root, folder.name, ending) for folder in (root / "out").glob("sub-*")]
    assert_allclose(table(root, "group", ending), np.mean(own, axis=0), atol=1e-6)
    tests = table(root, "group", "hypotheses")
    assert tests["pvalue"].isna().all()
    assert tests["log_bf"].notna().all()
    if name == "atlas":
        passes = table(root, "group", "regions")["corrected_pvalue"] <= 0.05
        assert passes.to_dict() == {4: True, 9: False}


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
@pytest.mark.parametrize("name", ["mask", "atlas"])
def test_later_results_give_their_tests(tmp_path, name, version):
    root = unpacked(tmp_path, name, version)
    assert bids(root, "group") == 0
    tests = table(root, "group", "hypotheses").reset_index().query("hypothesis == 'animacy'")
    assert tests["pvalue"].min() < 0.05
    assert tests["share"].notna().any() or (name, version) == ("atlas", 2)


def test_running_the_participants_again_gives_the_pvalues(tmp_path):
    root = unpacked(lay_out(tmp_path, simulated_runs()), "mask")
    options = ["--surrogates", 19, "--resamples", 0, "--lag", 0, *hypotheses(root)]
    assert bids(root, "participant", *options) == bids(root, "group") == 0
    assert table(root, "group", "hypotheses").loc["animacy", "pvalue"] < 0.05


@pytest.mark.parametrize(("folder_format", "has_distances"), [(2, False), (3, False), (4, True)])
def test_a_stored_crossvalidation_gives_the_products_that_were_written(
    tmp_path, folder_format, has_distances
):
    """These folders hold versions 1, 2 and 3 of the file."""
    root = unpacked(tmp_path, "mask", folder_format)
    path = result(root, "sub-01", "crossvalidation.npz")
    assert np.load(path)["products_version"] == folder_format - 1
    summary = CrossValidation.load(path)
    assert summary.distances[np.triu_indices(len(summary.conditions), 1)].min() > 0
    if has_distances:
        assert_allclose(summary.rdm(), table(root, "sub-01", "rdm"), rtol=1e-4)
    else:
        with pytest.raises(ValueError, match="again"):
            summary.test_distances()

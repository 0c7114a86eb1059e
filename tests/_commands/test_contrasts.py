"""``--contrast``, ``--order`` and ``--metric``, and reports that lead with the RDM."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal import io
from brainiak_matnormal._analysis.question import SubjectQuestion
from brainiak_matnormal._commands.loading.contrasts import read_contrasts
from brainiak_matnormal._commands.loading.order import figure_order
from brainiak_matnormal.io._hypotheses import Reading
from brainiak_matnormal.reprsimil import Hypothesis, PatternRSA, group_compare, group_distances
from tests._commands.test_asking import AFFINE, GRID, LABELS, command, read
from tests._commands.test_bids_app import bids, result, table
from tests._commands.test_identity import text_of

CONDITIONS = ["cat", "face1", "face10", "face2", "go:left", "shoe"]
TABLE = pd.DataFrame(
    {"alive": [1, 1, 1, 1, np.nan, 0], "kind": list("afffxs"), "twin": list("faaaxs")}, CONDITIONS
)


@pytest.mark.parametrize(
    ("word", "name", "first", "second"),
    [
        ("cat:shoe", "cat_vs_shoe", ["cat"], ["shoe"]),
        ("cat,shoe:face?", "cat+shoe_vs_face", ["cat", "shoe"], ["face1", "face2"]),
        ("go:left:cat", "go_vs_left_vs_cat", ["go:left"], ["cat"]),
        ("alive=1:0", "alive_1_vs_0", CONDITIONS[:4], ["shoe"]),
        ("x:s", "x_vs_s", ["go:left"], ["shoe"]),
    ],
)
def test_a_contrast_names_conditions_patterns_or_values(word, name, first, second):
    assert read_contrasts([word], CONDITIONS, TABLE)[name][2:] == (first, second)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("cat", "two sides"),
        ("cat,dgo:shoe", "The conditions are cat, face1"),
        ("face*:face2", "Both sides hold"),
        ("a:f", "write kind=a:f"),
        ("kind=a:z", "values of kind are a, f"),
    ],
)
def test_an_unclear_contrast_is_refused(word, message):
    with pytest.raises(ValueError, match=message):
        read_contrasts([word], CONDITIONS, TABLE)


def test_figures_follow_the_order_or_the_hypothesis_and_have_ten_after_two():
    plain, natural = SubjectQuestion(), ["cat", "face1", "face2", "face10", "go:left", "shoe"]
    assert figure_order(None, CONDITIONS, TABLE, plain) == natural
    assert figure_order(["s*", "face2"], CONDITIONS, TABLE, plain)[:3] == ["shoe", "face2", "cat"]
    assert figure_order(["alive"], CONDITIONS, TABLE, plain) == ["shoe", *natural[:5]]
    asked = SubjectQuestion({"h": Reading(Hypothesis.from_categories([0, 1, 1, 1, 1, 0]), "")})
    assert figure_order(None, CONDITIONS, TABLE, asked)[:2] == ["cat", "shoe"]


def test_a_masks_distances_are_those_of_python_at_both_levels(betas, tmp_path, capsys):
    for label in LABELS:
        assert command(*betas(label), "--contrast", "kind=1:0") == 0
    assert "The patterns of 1 and 0 differ (crossnobis distance" in capsys.readouterr().out
    summaries = [
        PatternRSA().crossvalidate(
            *io.load_patterns(tmp_path / f"{x}.nii", tmp_path / "betas.csv").arrays
        )
        for x in LABELS
    ]
    assert_allclose(read(tmp_path / "out/sub-1/rdm.tsv"), summaries[0].rdm(), rtol=1e-6)
    page = (tmp_path / "out/sub-1/report.html").read_text()
    assert "(RDM)" in page.split("<figure")[1]
    assert "surrogates" not in page

    asked = "--contrast", "a:b,c", "--hypothesis-columns", "kind", "--metric", "euclidean"
    assert bids(tmp_path, "group", *asked) == 0
    expected = group_distances(summaries, groups={"x": ["a"], "y": ["b", "c"]})
    assert_allclose(table(tmp_path, "group", "contrasts"), expected, rtol=1e-6)
    assert_allclose(
        table(tmp_path, "group", "distances").iloc[:, 1:], group_distances(summaries), 1e-6
    )
    kind = {"kind": Hypothesis.from_categories(np.arange(6) % 2)}
    expected = group_compare(kind, summaries, metric="euclidean")
    found = table(tmp_path, "group", "robustness")
    assert_allclose(found, expected.table[["pvalue"]].join(expected.robustness), rtol=1e-5)
    assert "(Euclidean metric)" in text_of(result(tmp_path, "group", "report.html"))


def test_an_atlas_names_the_region_and_shows_each_that_responds(betas, tmp_path, capsys):
    nib.Nifti1Image(1.0 + np.indices(GRID)[0] // 3, AFFINE).to_filename(tmp_path / "atlas.nii")
    options = "--atlas", tmp_path / "atlas.nii", "--hypothesis-columns", "kind", "half"
    for label in LABELS:
        assert command(*betas(label), *options, "--contrast", "kind=1:0") == 0
    assert bids(tmp_path, "group", "--between", "diagnosis") == 0
    verdict = text_of(result(tmp_path, "group", "report.html")).partition("Regions The p")[0]
    headline = "In region 1, 'kind' explains more of the pattern variance"
    groups = "in subjects with diagnosis = patient than in those with diagnosis = control"
    size = r"\(unique share \S+ for patient against \S+ for control; p = \S+"
    assert re.search(f"{headline} {groups} {size} Holm-corrected over 2 regions", verdict)
    assert "differ most clearly in region 1" in verdict
    page = result(tmp_path, "group", "report.html").read_text()
    assert page.count("<h3>In region") == 2
    assert page.index("sortable") < page.index("noise ceiling") < page.index("subjects and regions")
    checks = table(tmp_path, "group", "robustness").set_index("hypothesis", append=True)
    assert checks.loc[(1, "kind"), "other_metric"] < 0.05 < checks.loc[(2, "kind"), "other_metric"]
    assert len(table(tmp_path, "group", "distances")) == 2 * 15
    assert "unique_pvalue" in table(tmp_path, "group", "shares")


def test_a_searchlight_maps_a_contrast_of_two_conditions(tmp_path):
    rng, condition = np.random.default_rng(0), np.arange(24) % 2
    rows = {"condition": np.take(["left", "right"], condition), "run": np.arange(24) // 4}
    pd.DataFrame(rows).to_csv(tmp_path / "betas.csv")
    for label in LABELS:
        volumes = rng.normal(size=(*GRID, 24))
        volumes[:2] += 1.5 * rng.normal(size=(2, *GRID[1:], 2))[..., condition]
        nib.Nifti1Image(volumes, AFFINE).to_filename(tmp_path / "betas.nii")
        words = "patterns", "--images", tmp_path / "betas.nii", "--table", tmp_path / "betas.csv"
        options = "--searchlight", 4.5, "--contrast", "left:right", "--jobs", 1
        assert command(*words, *options, "--out", tmp_path / f"out/sub-{label}") == 0
    assert bids(tmp_path, "group") == 0
    own = tmp_path / "out/sub-1/corrected_pvalue-left_vs_right.nii.gz"
    of_group = result(tmp_path, "group", "contrast-leftvsright_stat-p_desc-tfce_statmap.nii.gz")
    for path in (own, of_group):
        passes = nib.load(path).get_fdata() <= 0.05
        assert passes[:2].any()
        assert not passes[4:].any()
    page = (tmp_path / "out/sub-1/report.html").read_text()
    assert "<iframe" in page
    assert not re.search(r"(src|href)=(&#34;|\")http", page)


def test_a_model_without_labels_is_warned_of_and_a_map_names_its_control(betas, tmp_path, capsys):
    kind = np.arange(6) % 2
    np.savetxt(tmp_path / "bare.csv", kind[:, None] != kind, delimiter=",")
    options = "--hypotheses", tmp_path / "bare.csv", "--control", "half", "--searchlight", 4
    assert command(*betas(LABELS[0]), *options, "--no-similarity") == 0
    printed = capsys.readouterr()
    assert "bare.csv has no labels" in printed.err
    assert "a; b; c; d; e; f" in printed.err
    assert "control for 'half'" in printed.out

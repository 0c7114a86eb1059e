"""Controls, single trials, beta images and differences between subjects, through the commands."""

from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal import io
from brainiak_matnormal.cli import main
from brainiak_matnormal.reprsimil import MNRSA, Hypothesis, PatternRSA
from tests._commands.test_bids_app import QUICK, bids, result, table
from tests.bids_folder import lay_out

AFFINE, GRID = np.diag([3.0, 3, 3, 1]), (6, 4, 4)
LABELS = "123456"


def command(*words):
    return main([*map(str, words), "--quiet"])


def read(path):
    return pd.read_csv(path, sep="\t", index_col=0)


def memory_runs(rng, reinstated):
    """Yield a run of study and one of test, in which each item has one trial."""
    of_item, of_kind = rng.normal(size=(2, 16, np.prod(GRID)))
    for phase in ("study", "test"):
        item = rng.permutation(16)
        events = pd.DataFrame(
            {"onset": 4 + 9.0 * np.arange(16), "duration": 2.0, "trial_type": phase}
        )
        events = events.assign(item=item, kind=np.where(item % 2, "face", "place"))
        design = io.make_design([events.assign(trial_type=range(16))], [64], 2.5).to_numpy()
        signal = design @ (
            reinstated * of_item[item] + of_kind[item % 2] + rng.normal(size=of_item.shape)
        )
        volumes = (100 + 2 * signal + rng.normal(size=signal.shape)).T.reshape(*GRID, -1)
        mask = nib.Nifti1Image(np.ones(GRID), AFFINE)
        yield nib.Nifti1Image(volumes, AFFINE), mask, events, rng.normal(size=(64, 6))


def test_a_memory_study_goes_from_events_to_a_change_between_sessions(tmp_path):
    rng, labels = np.random.default_rng(0), LABELS[:4]
    stems = {
        n: [
            f"ses-{s}/func/sub-{n}_ses-{s}_task-objects_run-{r}"
            for s in ("pre", "post")
            for r in "12"
        ]
        for n in labels
    }
    runs = (run for _ in labels for strength in (0.5, 2) for run in memory_runs(rng, strength))
    root = lay_out(tmp_path, runs, stems)
    asked = [
        "--hypothesis-columns",
        "item",
        "--control",
        "kind",
        "amplitude",
        "--paired",
        "pre",
        "post",
    ]
    assert bids(root, "participant", *QUICK, "--single-trials", *asked) == 0
    study = io.load_bids(root, sessions="pre", single_trials=True)["1"]
    item, kind = (Hypothesis.from_categories(study.condition_table[x]) for x in ("item", "kind"))
    expected = MNRSA(lag=0, random_state=0).compare(
        {"item": item}, *study.arrays, control={"k": kind, "a": "amplitude"}
    )
    [own] = root.glob("out/sub-1/*ses-pre*_hypotheses.tsv")
    assert_allclose(read(own)[list(expected.table)], expected.table, rtol=1e-5)
    items = read(str(own).replace("hypotheses", "items"))
    assert_allclose(items["score_item"], expected.item_scores["item"], rtol=1e-5)
    assert items["item"].tolist() == study.condition_table["item"].tolist()

    assert bids(root, "group", "--paired", "pre", "post") == 0
    change = table(root, "group", "shares").loc["item"]
    assert change["pvalue"] < 0.01
    assert_allclose(change["estimate"], 4 / 5 - 0.25 / 1.25, atol=0.15)
    assert "controlling for kind and amplitude" in result(root, "group", "report.html").read_text()
    assert (
        bids(root, "group", "--session", "pre", "--hypothesis-columns", "kind", "--control", "item")
        == 0
    )
    assert read(next(root.glob("out/group/ses-pre_*hypotheses.tsv"))).loc["kind", "pvalue"] < 0.01


def test_betas_go_through_the_group_level(betas, tmp_path):
    for label in LABELS:
        assert command(*betas(label), "--hypothesis-columns", "kind", "half") == 0
    patterns = io.load_patterns(tmp_path / "1.nii", tmp_path / "betas.csv")
    assert_allclose(
        read(tmp_path / "out/sub-1/similarity.tsv"),
        PatternRSA().fit(*patterns.arrays).C_,
        atol=1e-7,
    )
    assert bids(tmp_path, "group", "--between", "diagnosis", "--covariates", "age") == 0
    assert table(tmp_path, "group", "hypotheses")["unique_pvalue"].le(0.05).tolist() == [
        True,
        False,
    ]
    difference = table(tmp_path, "group", "shares").loc["kind"]
    assert difference["contrast"] == "diagnosis: patient - control"
    assert difference["estimate"] > 0.3
    pairs = pd.DataFrame(
        np.not_equal.outer(*[np.arange(6) // 3] * 2) * 1, list("abcdef"), list("abcdef")
    )
    pairs.to_csv(tmp_path / "pairs.csv")
    found = []
    for given in (tmp_path / "pairs.csv", "across=half"):
        assert bids(tmp_path, "group", "--hypothesis-columns", "kind", "--pairs", given) == 0
        found.append(table(tmp_path, "group", "hypotheses"))
    assert_allclose(*found)


def test_a_searchlight_of_betas_gets_every_correction_and_its_peaks(betas, tmp_path):
    for label in LABELS:
        assert command(*betas(label), "--hypothesis-columns", "kind", "--searchlight", 4.5) == 0
    assert bids(tmp_path, "group", "--between", "diagnosis") == 0
    for correction in ("corrected", "fdr", "tfce"):
        path = result(tmp_path, "group", f"contrast-kind_stat-p_desc-{correction}_statmap.nii.gz")
        passes = nib.load(path).get_fdata() <= 0.05
        assert passes[:3].any() > passes[5].any()
    peak = table(tmp_path, "group", "peaks").iloc[0]
    assert peak["place"][:4] in ("x 0,", "x 3,", "x 6,", "x 9,")
    assert peak["size"] > 40
    change = nib.load(result(tmp_path, "group", "contrast-kindShare_stat-effect_statmap.nii.gz"))
    assert np.median(change.get_fdata()[:2]) > 0.2
    assert table(tmp_path, "group", "sharepeaks")["t"].iloc[0] > 4
    enhanced = nib.load(result(tmp_path, "group", "contrast-kind_stat-p_desc-tfce_statmap.nii.gz"))
    verdict = f"with cluster enhancement (TFCE): {np.sum(enhanced.get_fdata() <= 0.05)} for"
    assert verdict in result(tmp_path, "group", "report.html").read_text()
    page = (tmp_path / "out/sub-1/report.html").read_text()
    assert "kind: the standard score" in page.split("<figure")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--control", "amplitude"], "need --hypotheses"),
        (["--hypothesis-columns", "run"], "too few conditions one value"),
        (["--hypothesis-columns", "colour"], "no column named 'colour'"),
        (["--hypothesis-columns", "kind", "--pairs", "half"], "across=COLUMN"),
    ],
)
def test_questions_that_cannot_be_asked_are_refused(betas, capsys, options, message):
    assert command(*betas("1"), *options) == 1
    assert message in capsys.readouterr().err


def test_a_change_between_sessions_of_betas_is_adjusted_for_covariates(tmp_path):
    """The change depends on age alone, and patients are older."""
    rng, kind = np.random.default_rng(0), np.tile(np.arange(6) % 2, 4)
    rows = pd.DataFrame({"condition": np.tile(range(8, 14), 4), "run": np.arange(24) // 6})
    rows.assign(kind=kind).to_csv(tmp_path / "betas.csv")
    ages, groups = [20, 30, 45, 50, 65, 75], ["control"] * 3 + ["patient"] * 3
    people = pd.DataFrame({"participant_id": list(LABELS), "age": ages, "diagnosis": groups})
    people.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    for (label, age), session in product(zip(LABELS, ages, strict=True), ("pre", "post")):
        share, patterns = 0.2 + age / 100 * (session == "post"), rng.normal(size=(12, 12, 12, 8))
        volumes = share**0.5 * patterns[..., kind] + (1 - share) ** 0.5 * np.tile(
            patterns[..., 2:], 4
        )
        image = nib.Nifti1Image(volumes + rng.normal(size=volumes.shape) / 2, AFFINE)
        image.to_filename(tmp_path / "betas.nii")
        files = "--images", tmp_path / "betas.nii", "--table", tmp_path / "betas.csv"
        out = tmp_path / f"out/sub-{label}/ses-{session}"
        assert command("patterns", *files, "--out", out, "--hypothesis-columns", "kind") == 0
    asked = "--paired", "pre", "post", "--between", "diagnosis"
    for further, expected in [([], 0.32), (["--covariates", "age"], 0)]:
        assert bids(tmp_path, "group", *asked, *further) == 0
        assert_allclose(table(tmp_path, "group", "shares")["estimate"], expected, atol=0.1)

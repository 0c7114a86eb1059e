"""From events to betas and decoding, and on to the tools that read them."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.decoding import Decoder
from sklearn.model_selection import LeaveOneGroupOut

from brainiak_matnormal.cli import main
from tests import bids_folder
from tests.io.formats import gifti


def command(*words):
    return main([*map(str, words), "--quiet"])


def table(path):
    return pd.read_csv(path, sep="\t")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Its atlas has the responding voxels as region 1."""
    root = tmp_path_factory.mktemp("trials")
    bids_folder.lay_out(root, bids_folder.simulated_runs())
    mask = nib.load(next(root.glob("**/*mask.nii.gz")))
    labels = mask.get_fdata() * np.repeat([1, 2], 4)[:, None, None]
    nib.Nifti1Image(labels, mask.affine).to_filename(root / "atlas.nii")
    nib.Nifti1Image(1.0 * (labels == 1), mask.affine).to_filename(root / "region.nii")
    return root


def files(study):
    bold = sorted(study.glob("derivatives/*/sub-01/func/*bold.nii.gz"))
    return "trials", "--bold", *bold, "--events", *study.glob("sub-01/func/*events.tsv")


def test_decoding_agrees_with_the_tools_that_read_the_betas(study, tmp_path):
    out = tmp_path / "trials"
    assert (
        command(
            *files(study), "--atlas", study / "atlas.nii", "--decode", "trial_type", "--out", out
        )
        == 0
    )
    decoding, trials = table(out / "decoding.tsv"), table(out / "trials.tsv")
    assert decoding["accuracy"][0] > 0.9 > 0.35 > decoding["accuracy"][1]
    assert decoding["corrected_pvalue"][0] < 0.01 < 0.05 < decoding["corrected_pvalue"][1]
    assert table(out / "confusions.tsv").groupby("region")["trials"].sum().tolist() == [32, 32]
    reliability = nib.load(out / "reliability.nii.gz").get_fdata()[:, 1:, :2]
    assert reliability[:4].mean() > 0.7 > 0.15 > abs(reliability[4:].mean())

    images = "--images", out / "betas.nii.gz", "--table", out / "trials.tsv"
    assert (
        command("patterns", *images, "--mask", study / "region.nii", "--out", tmp_path / "rsa") == 0
    )
    least = table(tmp_path / "rsa/distances.tsv")["corrected_pvalue"].min()
    assert least == pytest.approx(decoding["pvalue"][0], rel=1e-3)

    folds = LeaveOneGroupOut()
    decoder = Decoder(mask=study / "region.nii", cv=folds, screening_percentile=100)
    decoder.fit(out / "patterns.nii.gz", trials["condition"], groups=trials["run"])
    assert np.mean(list(decoder.cv_scores_.values())) > 0.9


def test_a_bids_study_gets_no_whitening_across_the_brain(study, tmp_path, capsys):
    words = "trials", "--bids", study, "--participant-label", "02", "--out", tmp_path
    assert command(*words) == 0
    assert not list(tmp_path.glob("*/*whitened*"))
    [trials] = map(table, tmp_path.glob("sub-02/*_model-trials_trials.tsv"))
    assert trials["run"].tolist() == np.repeat([1, 2, 3, 4], 8).tolist()
    assert nib.load(next(tmp_path.glob("sub-02/*stat-effect*"))).shape[3] == 32
    assert command(*words) == 0
    assert "Up to date" in capsys.readouterr().out
    assert command("bids", study, tmp_path, "group") == 1
    assert "no finished subject" in capsys.readouterr().err


def test_surfaces_and_a_trial_at_the_very_end(tmp_path):
    events = pd.DataFrame({"onset": [*range(4, 90, 12), 97.9], "duration": 1, "trial_type": "a"})
    events.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    gifti(np.random.default_rng(0).normal(size=(50, 12))).to_filename(tmp_path / "run.func.gii")
    words = "--bold", tmp_path / "run.func.gii", "--events", tmp_path / "events.tsv", "--tr", 2
    assert command("trials", *words, "--out", tmp_path / "out") == 0
    assert len(nib.load(tmp_path / "out/betas.func.gii").darrays) == 8
    assert len(table(tmp_path / "out/trials.tsv")) == 8


@pytest.mark.parametrize(
    ("column", "has_mask", "message"),
    [
        ("trial_type", False, "needs a region of interest"),
        ("trial", True, "occurs in only one run"),
        ("duration", True, "needs two classes"),
        ("colour", True, "no column named 'colour'"),
    ],
)
def test_what_cannot_be_decoded_is_refused(study, tmp_path, capsys, column, has_mask, message):
    mask = ["--mask", study / "region.nii"] if has_mask else []
    assert command(*files(study), *mask, "--decode", column, "--out", tmp_path) == 1
    assert message in capsys.readouterr().err

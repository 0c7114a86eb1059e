"""What makes a result another one, and what a group's report says of who and what is in it."""

import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal._results.names import Analysis
from brainiak_matnormal._results.publishing.drafts import draft_of
from tests._commands.test_asking import AFFINE, GRID, LABELS, command
from tests._commands.test_bids_app import QUICK, bids, result, table
from tests.bids_folder import lay_out, simulated_runs


def text_of(page):
    return " ".join(re.sub("<[^>]+>", " ", page.read_text()).replace("&#39;", "'").split())


def n_kept(root):
    return len(list(root.glob("out/earlier/*/group/*record.json")))


def copies(root, words, *options, sessions=("",)):
    """Three fits serve as six subjects, and as their sessions."""
    for label in LABELS[:3]:
        assert command(*words(label), *options, "--out", root / f"fit{label}") == 0
    for number, label in enumerate(LABELS):
        for shift, session in enumerate(sessions):
            fit = root / f"fit{1 + (number + shift * (number // 2)) % 3}"
            shutil.copytree(fit, root / "out" / f"sub-{label}" / session)


def test_a_group_is_identified_by_its_tables_and_its_subjects_results(betas, tmp_path):
    copies(tmp_path, betas, "--hypothesis-columns", "kind")
    control, people = tmp_path / "control.tsv", tmp_path / "participants.tsv"
    control.write_text("a\tx\nb\tx\nc\ty\nd\ty\ne\tz\nf\tz\n")
    asked = "--control", control, "--between", "age"
    assert bids(tmp_path, "group", *asked) == bids(tmp_path, "group", *asked) == 0
    assert n_kept(tmp_path) == 0
    changes = [
        lambda: control.write_text(control.read_text().replace("z", "y")),
        lambda: people.write_text(people.read_text().replace("41", "14")),
        lambda: command(*betas("6"), "--hypothesis-columns", "kind", "--overwrite"),
    ]
    for count, change in enumerate(changes, 1):
        change()
        assert bids(tmp_path, "group", *asked) == 0
        assert n_kept(tmp_path) == count
    assert bids(tmp_path, "group", "--overwrite") == 0
    assert n_kept(tmp_path) == 3


def test_the_methods_name_who_is_left_out_and_only_steps_that_ran(betas, tmp_path):
    nib.Nifti1Image(1.0 + np.indices(GRID)[0] // 3, AFFINE).to_filename(tmp_path / "atlas.nii")
    options = "--hypothesis-columns", "kind", "--atlas", tmp_path / "atlas.nii"
    copies(tmp_path, betas, *options, sessions=("ses-a", "ses-b"))
    shutil.rmtree(tmp_path / "out/sub-6/ses-b")
    people = tmp_path / "participants.tsv"
    people.write_text(people.read_text().replace("41", "n/a"))
    assert bids(tmp_path, "group", "--paired", "a", "b", "--between", "age") == 0
    methods = text_of(result(tmp_path, "group", "report.html")).partition("Methods")[2]
    assert "sub-6 was left out, as it has no results of ses-b." in methods
    assert (
        "sub-2 was left out of the test of differences, as participants.tsv lacks its age"
        in methods
    )
    assert all(step in methods for step in ("Holm", "Benjamini"))
    assert not any(step in methods for step in ("Fieller", "flipping", "ceiling", "Gavish"))


def test_a_subject_that_another_job_is_fitting_is_refused_and_not_marked(tmp_path, capsys):
    root = lay_out(tmp_path, simulated_runs())
    names = Analysis("objects", "MNI152NLin2009cAsym:res-2").names(root / "out", "01")
    with draft_of(names.path("report.html")):
        assert bids(root, "participant", *QUICK, "--participant-label", "01") == 1
    assert "Another job is writing" in capsys.readouterr().err
    assert not list(root.glob("out/**/*failure.txt"))


def test_other_settings_of_the_fit_keep_the_earlier_results(tmp_path):
    root, options = lay_out(tmp_path, simulated_runs()), [*QUICK, "--participant-label", "01"]
    assert bids(root, "participant", *options) == 0
    before = result(root, "sub-01", "similarity.tsv").read_text()
    assert bids(root, "participant", *options, "--rank", 1) == 0
    assert [x.read_text() for x in root.glob("out/earlier/*/sub-01/*_similarity.tsv")] == [before]


def test_the_results_of_rsa_go_through_the_group_level(files):
    inputs = "--bold", *files.bold, "--events", *files.events, "--mask", files.mask
    assert command("rsa", *inputs, "--no-null-test", "--out", files.folder / "out/sub-1") == 0
    shutil.copytree(files.folder / "out/sub-1", files.folder / "out/sub-2")
    assert bids(files.folder, "group") == 0
    own = pd.read_csv(files.folder / "out/sub-1/similarity.tsv", sep="\t", index_col=0)
    assert_allclose(table(files.folder, "group", "similarity"), own, atol=1e-8)


@pytest.mark.parametrize("flag", ["--surrogates", "--anatomy"])
def test_what_would_fail_after_the_fit_is_refused_before_it(files, capsys, flag):
    inputs = "--bold", *files.bold, "--events", *files.events, "--mask", files.mask
    value, message = {"--surrogates": (10**12, "GiB of memory"), "--anatomy": ("no.nii", "no.nii")}[
        flag
    ]
    options = "--searchlight", 4, "--null-test", flag, value
    assert command("rsa", *inputs, *options, "--out", files.folder / "out") == 1
    said = capsys.readouterr()
    assert message in said.err
    assert not said.out
    assert not (files.folder / "out").exists()

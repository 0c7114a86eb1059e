"""The BIDS App, from a study's folder to the group's results."""

import json
import os
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import sem

from brainiak_matnormal import load
from brainiak_matnormal.cli import main
from brainiak_matnormal.io import atlas_regions, load_bids, read_hypothesis
from brainiak_matnormal.reprsimil import MNRSA, GroupMNRSA, RegionRSA
from tests.bids_folder import CONDITIONS, KINDS, SPACE, lay_out, simulated_runs, twelve_runs
from tests.mpi import mpiexec

QUICK = ["--no-null-test", "--resamples", 0, "--lag", 0]
SIX = {f"0{n}": [f"func/sub-0{n}_task-objects_run-{run}" for run in (1, 2)] for n in range(1, 7)}


def words(root, level, *options):
    return [str(word) for word in ["bids", root, root / "out", level, "--quiet", *options]]


def bids(*arguments):
    return main(words(*arguments))


def hypotheses(root):
    return ["--hypotheses", *(root / "code" / f"{name}.tsv" for name in KINDS)]


def result(root, whose, ending):
    [path] = (root / "out" / whose).glob(f"*_{ending}")
    return path


def table(root, whose, name):
    return pd.read_csv(result(root, whose, f"{name}.tsv"), sep="\t", index_col=0)


def fitted(said):
    return re.findall(r"^sub-(\d+): (?!Up to date)", said.out, re.MULTILINE)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = lay_out(tmp_path_factory.mktemp("study"), simulated_runs())
    assert bids(root, "participant", *QUICK) == 0
    return root


@pytest.fixture
def root(finished, tmp_path):
    """A copy, in another place, of a study whose subjects are fitted."""
    return shutil.copytree(finished, tmp_path / "study")


def test_an_excluded_subject_leaves_the_group_whose_earlier_results_are_kept(root):
    assert bids(root, "group") == 0
    assert bids(root, "group", "--exclude", "sub-2", "sub-01_run-1") == 0
    assert len(table(root, "group", "subjects")) == 2
    [earlier] = root.glob("out/earlier/*/group/*_subjects.tsv")
    assert len(pd.read_csv(earlier, sep="\t")) == 3


def test_twelve_runs_go_through_both_levels(tmp_path):
    root, options = lay_out(tmp_path, twelve_runs()), ["--surrogates", 19, "--resamples", 2]
    assert bids(root, "participant", "--task", "objects", *options, *hypotheses(root)) == 0
    studies = list(load_bids(root).values())
    given = {name: read_hypothesis(root / "code" / f"{name}.tsv", CONDITIONS) for name in KINDS}
    for folder in ("derivatives", "code", "sub-01"):
        shutil.rmtree(root / folder)
    assert bids(root, "group") == 0

    matrices = [MNRSA().fit(*study.arrays).C_ for study in studies]
    assert_allclose(table(root, "sub-03", "similarity"), matrices[2], atol=1e-7)
    assert_allclose(load(result(root, "sub-02", "model.npz")).C_, matrices[1])
    assert_allclose(table(root, "group", "similarity"), np.mean(matrices, axis=0), atol=1e-7)
    errors = sem(matrices)[np.triu_indices(8, 1)]
    assert_allclose(table(root, "group", "intervals")["se"], errors, atol=1e-7)
    arrays = map(list, zip(*(study.arrays for study in studies), strict=True))
    expected = GroupMNRSA(random_state=0).compare(given, *arrays).table
    assert_allclose(table(root, "group", "hypotheses")[list(expected)], expected, 1e-3, 1e-3)
    assert table(root, "group", "subjects")["removed_volumes"].tolist() == [4, 4, 4]

    description = json.loads((root / "out" / "dataset_description.json").read_text())
    assert (description["DatasetType"], description["Settings"]["surrogates"]) == ("derivative", 19)
    assert result(root, "sub-01", "stat-snr_statmap.nii.gz").name.startswith(
        f"sub-01_task-objects_{SPACE}_"
    )
    page = result(root, "group", "report.html").read_text()
    assert all(
        text in page for text in ("fMRIPrep 23.2.0", "19 designs", "3 of 3", "Nature Methods")
    )
    assert page.count("src=") == page.count('src="data:image/png') == 8


def test_only_what_changed_is_fitted_again(root, capsys):
    os.utime(next(root.rglob("sub-01*run-01*preproc_bold.nii.gz")), (0, 0))
    assert bids(root, "participant", *QUICK) == 0
    assert fitted(capsys.readouterr()) == []
    events = next(root.rglob("sub-02*events.tsv"))
    events.write_text(events.read_text().replace("\t6\t", "\t7\t"))
    result(root, "sub-03", "model.npz").unlink()
    assert bids(root, "participant", *QUICK) == 0
    assert fitted(capsys.readouterr()) == ["02", "03"]
    assert bids(root, "participant", *QUICK, "--participant_label", "sub-1", "--overwrite") == 0
    assert fitted(capsys.readouterr()) == ["01"]


def test_other_settings_are_fitted_and_then_refused_by_the_group(root, capsys):
    assert bids(root, "group", "--hrf", "spm") == 1
    assert "--hrf is spm, but the subjects were fitted with glover" in capsys.readouterr().err
    assert bids(root, "participant", *QUICK, "--rank", 2, "--participant-label", "02") == 0
    assert bids(root, "group") == 1
    assert "--rank is not set for sub-01, sub-03; 2 for sub-02" in capsys.readouterr().err
    assert not (root / "out" / "group").exists()
    assert bids(root, "group", *QUICK, "--participant-label", "01", "03") == 0


def test_a_failure_is_named_and_kept_out_of_the_group(root, capsys):
    image = next(root.rglob("sub-01*run-02*preproc_bold.nii.gz"))
    whole = image.read_bytes()
    image.write_bytes(whole[:5000])
    shutil.rmtree(root / "out" / "sub-03")
    assert bids(root, "participant", *QUICK) == 1
    said = capsys.readouterr()
    assert fitted(said) == ["03"]
    assert "1 of 3 subjects failed: sub-01" in said.err.splitlines()[-1]
    assert bids(root, "group") == 0
    assert "sub-01 is left out, as it failed" in capsys.readouterr().err
    assert list(table(root, "group", "subjects").index) == ["sub-02", "sub-03"]
    image.write_bytes(whole)
    assert bids(root, "participant", *QUICK) == bids(root, "group") == 0
    assert len(table(root, "group", "subjects")) == 3


def test_a_lacking_condition_and_an_outlier_are_named(root, capsys):
    for path in root.rglob("sub-02*events.tsv"):
        events = pd.read_csv(path, sep="\t")
        events[events["trial_type"] != "chair"].to_csv(path, sep="\t", index=False)
    for path in root.rglob("sub-02*confounds_timeseries.tsv"):
        flags = {f"non_steady_state_outlier0{n}": np.eye(60)[n] for n in range(5)}
        pd.read_csv(path, sep="\t").assign(**flags).to_csv(path, sep="\t", index=False)
    assert bids(root, "participant", *QUICK) == bids(root, "group", *hypotheses(root)) == 0
    assert "sub-02 lacks the conditions ['chair']" in capsys.readouterr().err
    matrices = pd.concat(table(root, f"sub-0{n}", "similarity") for n in (1, 2, 3))
    assert_allclose(table(root, "group", "similarity"), matrices.groupby(level=0).mean(), atol=1e-7)
    evidence = table(root, "group", "evidence")
    assert (evidence["animacy"] > evidence["initial"].clip(lower=5)).all()
    assert table(root, "group", "subjects")["outlier_in"].dropna().to_dict() == {
        "sub-02": "removed_volumes"
    }
    assert "<mark>8.33 (outlier)" in result(root, "group", "report.html").read_text()
    assert bids(root, "group") == 0
    assert not list((root / "out" / "group").glob("*hypotheses.tsv"))


def test_processes_and_ranks_give_the_same(root, finished):
    def check_and_clear():
        for whose in ("sub-01", "sub-02", "sub-03"):
            assert_allclose(*(table(x, whose, "similarity") for x in (root, finished)), atol=1e-6)
        shutil.rmtree(root / "out")

    shutil.rmtree(root / "out")
    assert bids(root, "participant", *QUICK, "--n-jobs", 2) == 0
    check_and_clear()
    said = mpiexec(2, "-m", "brainiak_matnormal", *words(root, "participant", *QUICK))
    assert sorted(re.findall(r"sub-(\d+): ", said)) == ["01", "02", "03"]
    check_and_clear()


def test_another_data_set_is_never_written_to(root, capsys):
    for out in (root, root / "derivatives" / "fmriprep"):
        assert main(["bids", str(root), str(out), "participant"]) == 1
        assert "holds another data set" in capsys.readouterr().err
    assert json.loads((root / "dataset_description.json").read_text()) == {"Name": "Objects"}


def test_an_atlas_gives_corrected_tests_by_region(tmp_path, capsys):
    root, labels = lay_out(tmp_path, simulated_runs(), SIX), np.full((8, 5, 3), 9, np.uint8)
    labels[:4] = 4
    nib.Nifti1Image(labels, np.diag([3, 3, 3, 1])).to_filename(atlas := root / "atlas.nii")
    options = ["--atlas", atlas, "--surrogates", 19, "--lag", 0, *hypotheses(root)]
    assert bids(root, "participant", *options) == bids(root, "group", *options) == 0
    regions, tests = table(root, "group", "regions"), table(root, "group", "hypotheses")
    for whose in ("sub-01", "group"):
        distances = table(root, whose, "distances").groupby("region")["distance"].mean()
        assert distances.index.tolist() == [4, 9]
        assert distances[4] > 10 * distances[9]
    assert (regions["corrected_pvalue"] <= 0.05).to_dict() == {4: True, 9: False}
    passing = tests.query("corrected_pvalue <= 0.05")["region"]
    assert passing["animacy"] == 4 == passing.max()
    fits = [
        RegionRSA(atlas_regions(atlas, x), lag=0).fit(*x.arrays) for x in load_bids(root).values()
    ]
    assert_allclose(
        regions["cat / face"], np.mean([x.C_[:, 1, 3] for x in fits], axis=0), atol=1e-6
    )
    image = nib.load(result(root, "group", "contrast-animacy_stat-p_desc-corrected_statmap.nii.gz"))
    assert image.dataobj[0, 1, 0] == tests["corrected_pvalue"].min()
    assert "maximum statistic" in result(root, "group", "report.html").read_text()
    shutil.copy(root / "code" / "initial.tsv", late := root / "late.tsv")
    assert bids(root, "group", "--hypotheses", late) == 1
    assert "sub-01 has no map of evidence for ['late']" in capsys.readouterr().err


def test_a_searchlight_on_surfaces_keeps_the_shared_vertices(tmp_path):
    root = lay_out(tmp_path, simulated_runs())
    for path in list(root.rglob("*preproc_bold.nii.gz")):
        series = nib.load(path).get_fdata(dtype="f4")[:, 1:, :2].reshape(2, 32, -1)
        series[0, 0] *= "sub-02" not in path.name
        for side, own in zip("LR", series, strict=True):
            name = f"{path.name.partition('_space')[0]}_hemi-{side}_space-fsLR_bold.func.gii"
            darrays = list(map(nib.gifti.GiftiDataArray, own.T))
            nib.GiftiImage(darrays=darrays).to_filename(path.with_name(name))
    points = np.c_[np.arange(32), np.arange(32) % 2, np.zeros(32)].astype("f4")
    strip = np.add.outer(np.arange(30), [0, 1, 2]).astype("i4")
    for path in (meshes := [root / f"hemi-{side}_midthickness.surf.gii" for side in "LR"]):
        parts = (
            nib.gifti.GiftiDataArray(points, "pointset"),
            nib.gifti.GiftiDataArray(strip, "triangle"),
        )
        nib.GiftiImage(darrays=parts).to_filename(path)
    options = ["--space", "fsLR", "--searchlight", 6, "--surface", *meshes, "--surrogates", 19]
    assert bids(root, "participant", *options, "--lag", 0) == bids(root, "group") == 0
    ending = "task-objects_hemi-L_space-fsLR_stat-signalfraction_statmap.func.gii"
    own = [nib.load(result(root, f"sub-0{n}", ending)).agg_data() for n in (1, 2, 3)]
    group = nib.load(root / "out" / "group" / ending).agg_data()
    assert_allclose(group, np.r_[0, np.mean(own, axis=0)[1:]], rtol=1e-5)
    assert "p cannot reach 0.05" in result(root, "group", "report.html").read_text()

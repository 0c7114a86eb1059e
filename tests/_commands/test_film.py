"""``srm`` on a film study: several runs, regions, own masks, and another task's aligned runs."""

import json
import re
import shutil
from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import zscore

from brainiak_matnormal import io, load
from brainiak_matnormal.cli import main
from tests.io.formats import gifti
from tests.mpi import mpiexec

GRID, LABELS = (6, 3, 2), ["01", "02", "03", "04"]


def image(values):
    return nib.Nifti1Image(np.asarray(values, "f4"), np.diag([3.0, 3, 3, 1]))


@pytest.fixture
def root(tmp_path):
    """Subject 1 lacks the second run. Motion, which all share, is far larger than the response."""
    rng = np.random.default_rng(0)
    runs = {name: rng.normal(size=(3, 80)) for name in ("film_run-1", "film_run-2", "story")}
    motion = pd.DataFrame(
        rng.normal(size=(80, 6)), columns=[f"{k}_{x}" for k in ("trans", "rot") for x in "xyz"]
    )
    for label in LABELS:
        (folder := tmp_path / f"derivatives/fmriprep/sub-{label}/func").mkdir(parents=True)
        maps = rng.normal(size=(*GRID, 3))
        for name in runs.keys() - {"film_run-2" * (label == "01")}:
            stem = folder / f"sub-{label}_task-{name}"
            values = (
                100
                + maps @ runs[name]
                + rng.normal(size=(*GRID, 80))
                + 9 * motion["rot_x"].to_numpy()
            )
            image(values).to_filename(f"{stem}_space-T1w_desc-preproc_bold.nii.gz")
            image(np.ones(GRID)).to_filename(f"{stem}_space-T1w_desc-brain_mask.nii.gz")
            motion.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
            for side, half in zip("LR", values.reshape(2, 18, 80), strict=True):
                gifti(half.T, side).to_filename(f"{stem}_hemi-{side}_space-fsLR_bold.func.gii")
    (tmp_path / "bold.json").write_text('{"RepetitionTime": 2}')
    image(1 + np.indices(GRID)[0] // 3).to_filename(tmp_path / "atlas.nii")
    return tmp_path


def words(root, *options):
    return [
        *map(str, ["srm", *options, "--features", 3, "--out", root / "out", "--jobs", 1]),
        "--quiet",
    ]


def film(root, ending="bold.nii.gz"):
    return sorted(root.rglob(f"*task-film*{ending}"))


def test_a_folder_gives_aligned_runs_of_another_task(root, capsys):
    given = "--bids", root, "--task", "film", "--space", "T1w", "--atlas", root / "atlas.nii"
    assert main(words(root, *given, "--apply-to", "story")) == 0
    assert "Held-out segments matched: aligned 100%, unaligned" in capsys.readouterr().out
    paths = sorted(root.glob("out/sub-*/func/*_task-story_space-T1w_desc-aligned_bold.nii.gz"))
    first, second = (zscore(nib.load(path).get_fdata(), axis=3) for path in paths[:2])
    assert np.mean(first * second) > 0.8
    assert nib.load(paths[0]).header.get_zooms()[3] == 2
    assert (
        json.loads(paths[0].with_suffix("").with_suffix(".json").read_text())["RepetitionTime"] == 2
    )
    assert (pd.read_csv(root / "out/regions.tsv", sep="\t")["gain"] > 0.3).all()
    assert "out of step" in (root / "out/report.html").read_text()

    shared = load(root / "out/model.npz").s_
    files = "--bold", *film(root), "--confounds", *film(root, "timeseries.tsv")[::-1]
    mpiexec(
        2,
        "-m",
        "brainiak_matnormal",
        *words(root, *files, "--atlas", root / "atlas.nii", "--mpi", "--overwrite"),
    )
    assert_allclose(load(root / "out/model.npz").s_, shared, atol=1e-4)


def test_surfaces_are_written_as_they_were_read(root):
    given = "--bids", root, "--task", "film", "--space", "fsLR", "--apply-to", "story"
    assert main(words(root, *given, "--held-out", 0)) == 0
    paths = sorted(root.glob("out/sub-02/func/*.gii"))
    assert paths[0].name == "sub-02_task-story_hemi-L_space-fsLR_desc-aligned_bold.func.gii"
    assert {"*.gii", "*_desc-aligned_bold.json"} < set(
        (root / "out/.bidsignore").read_text().split()
    )
    assert "SpatialReference" in next(root.glob("out/sub-02/func/*.json")).read_text()
    assert io.load_study(paths, design=np.eye(80, 2)).data.shape == (80, 36)


@pytest.mark.parametrize("option", ["--mask", "--atlas"])
def test_each_subject_may_have_its_own_grid(root, option):
    for place, label in enumerate(LABELS):
        for path in [*root.rglob(f"sub-{label}*film*bold.nii.gz"), root / "atlas.nii"]:
            own = path if "bold" in path.name else root / f"own-{label}.nii"
            values = nib.load(path).get_fdata()[place % 2 :]
            image(values > 0 if own != path and option == "--mask" else values).to_filename(own)
    confounds = "--confounds", *film(root, "timeseries.tsv")
    assert (
        main(words(root, "--bold", *film(root), *confounds, option, root / "own-{subject}.nii"))
        == 0
    )
    assert pd.read_csv(root / "out/subjects.tsv", sep="\t")["runs"].tolist() == [1, 2, 2, 2]
    assert "aligned 100%, chance" in (root / "out/report.html").read_text()


def test_unequal_lengths_are_named_or_trimmed(root, capsys):
    nib.load(short := film(root)[2]).slicer[..., :70].to_filename(short)
    given = words(root, "--bold", *film(root), "--searchlight", 6, "--held-out", 0)
    assert main(given) == 1
    assert f"{short} has 70" in capsys.readouterr().err
    assert main([*given, "--trim"]) == 0
    model = load(root / "out/model.npz")
    assert model.run_lengths_.tolist() == [80, 70]
    assert 1 < len(model.regions) < 9
    assert set(np.concatenate(model.regions)) == set(range(36))


def test_listed_runs_that_are_not_registered_are_named(root, capsys):
    runs = [path.rename(str(path).replace("_space-T1w", "")) for path in film(root)]
    assert main(words(root, "--bold", *runs, "--atlas", root / "atlas.nii", "--held-out", 0)) == 0
    assert "In the space func" in capsys.readouterr().err


def test_one_subjects_runs_are_no_subjects(root, files, capsys):
    for runs in (film(root)[1:3], files.bold):
        assert main(words(root, "--bold", *runs, "--mask", files.mask)) == 1
        assert "of one subject" in capsys.readouterr().err


def test_all_subjects_are_judged_and_unaligned_data_in_the_same_voxels(tmp_path, capsys):
    """The voxels of the region already correspond, and two of the five subjects are noise."""
    rng, labels = np.random.default_rng(0), np.zeros((20, 5, 2))
    labels[0] = 1
    image(labels).to_filename(tmp_path / "atlas.nii")
    films = labels[..., None] * rng.normal(size=(2, *labels.shape, 200))
    for subject, run in [*product(range(3), range(2)), (3, 0), (4, 0)]:
        values = (subject < 3) * films[run] + rng.normal(size=films[run].shape)
        image(values).to_filename(tmp_path / f"sub-{subject}_run-{run}_bold.nii")
    given = "--bold", *tmp_path.glob("sub*"), "--atlas", tmp_path / "atlas.nii"
    assert main(words(tmp_path, *given)) == 0
    aligned, unaligned, _ = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert aligned < 90
    assert 70 < unaligned < 90


def test_runs_are_joined_by_the_labels_that_tell_them_apart(root, capsys):
    for path in root.rglob("sub-0[23]*film_run-2*"):
        path.rename(str(path).replace("_run-2", "_dir-PA_run-2"))
    given = "--bids", root, "--task", "film", "--space", "T1w", "--held-out", 0
    assert main(words(root, *given)) == 0
    assert "['dir-PA_run-2', 'run-2'] are taken as the same" in capsys.readouterr().err
    assert load(root / "out/model.npz").run_lengths_.tolist() == [80, 80]


def test_folders_tell_subjects_of_one_label_apart(root):
    for group, path in zip(("patients", "controls"), film(root), strict=False):
        (root / group).mkdir()
        shutil.copy(path, root / group / "sub-01_bold.nii.gz")
    image(np.ones(GRID)).to_filename(root / "mask.nii")
    given = "--bold", *root.glob("*/sub-01_bold.nii.gz"), "--mask", root / "mask.nii"
    assert main(words(root, *given, "--held-out", 0)) == 0


def test_aligned_runs_are_centred_and_never_of_two_fits(root, capsys):
    given = "--bids", root, "--task", "story", "--space", "T1w", "--apply-to", "film"
    given = words(root, *given, "--held-out", 0, "--no-zscore", "--overwrite")
    assert main(given) == 0
    for path in root.glob("derivatives/**/sub-04*film*"):
        path.unlink()
    assert main(given) == 0
    assert "['04'] lack the task film" in capsys.readouterr().err
    paths = sorted(root.glob("out/sub-*/func/*.nii.gz"))
    assert {path.name[4:6] for path in paths} == {"01", "02", "03"}
    assert_allclose(nib.load(paths[0]).get_fdata().mean(axis=3), 0, atol=1e-3)


def test_a_failure_among_the_aligned_runs_changes_nothing(root):
    def contents():
        return {path: path.read_bytes() for path in (root / "out").rglob("*") if path.is_file()}

    given = "--bids", root, "--task", "film", "--space", "T1w", "--apply-to", "story"
    given = words(root, *given, "--held-out", 0, "--overwrite")
    assert main(given) == 0
    before = contents()
    last = next(root.glob("derivatives/**/sub-04*story*bold.nii.gz"))
    last.write_bytes(last.read_bytes()[:5000])
    assert main([*given, "--features", "1"]) == 1
    assert contents() == before

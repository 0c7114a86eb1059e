"""Finding runs in the layouts of BIDS and of fMRIPrep."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from brainiak_matnormal.io import load_bids, load_study
from brainiak_matnormal.io._bids.layout import find_layout
from brainiak_matnormal.io._bids.subject import SubjectFiles
from tests.bids_folder import RUNS, SPACE, lay_out, simulated_runs

PREPROCESSED = "desc-preproc_bold.nii.gz"


def touch(root, *names):
    for path in (root / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("{}")


def files_of(root, task=None, space=None, sessions=None):
    return SubjectFiles.of(find_layout(root, None, task, space, None, sessions), "01")


def test_studies_are_those_of_the_files_listed_by_hand(tmp_path):
    studies = load_bids(lay_out(tmp_path, simulated_runs()), high_pass=0.01)
    assert list(studies) == ["01", "02", "03"]
    for label, own in RUNS.items():
        raw = [tmp_path / f"sub-{label}" / stem for stem in own]
        derived = [tmp_path / "derivatives" / "fmriprep" / f"sub-{label}" / stem for stem in own]
        expected = load_study(
            [f"{stem}_{SPACE}_{PREPROCESSED}" for stem in derived],
            [f"{stem}_events.tsv" for stem in raw],
            f"{derived[0]}_{SPACE}_desc-brain_mask.nii.gz",
            confounds=[f"{stem}_desc-confounds_timeseries.tsv" for stem in derived],
            tr=2.5,  # The headers say 1.
            high_pass=0.01,
        )
        for found, wanted in zip(studies[f"sub-{label}"].arrays, expected.arrays, strict=True):
            assert_array_equal(found, wanted)
    assert len(load_bids(tmp_path, subjects=2, sessions="ses-b")["02"].scan_onsets) == 2


def test_the_mask_is_shared_by_the_runs_or_is_each_subjects_own(tmp_path):
    path = next(lay_out(tmp_path, simulated_runs()).rglob("sub-01*run-03*mask.nii.gz"))
    (inside := (mask := nib.load(path)).get_fdata())[:2] = 0
    nib.Nifti1Image(inside, mask.affine).to_filename(path)
    assert_array_equal(load_bids(tmp_path)["01"].mask, inside > 0)
    path.rename(tmp_path / "roi-02.nii.gz")
    assert_array_equal(
        load_bids(tmp_path, mask=tmp_path / "roi-{subject}.nii.gz")["02"].mask, inside
    )
    with pytest.raises(ValueError, match=r"sub-01: .*run-03.* has no brain mask"):
        load_bids(tmp_path)["01"]


def test_events_are_inherited_whatever_the_padding(tmp_path):
    func = "derivatives/fmriprep/sub-01/ses-1/func/sub-01_ses-1_task-a"
    events = [
        "sub-01/ses-1/func/sub-01_ses-1_task-a_run-01_events.tsv",
        "sub-01/sub-01_task-a_run-2_events.tsv",
        "task-a_events.tsv",
    ]
    touch(tmp_path, *events, "task-ab_events.tsv", "sub-01/sub-01_task-a_acq-x_events.tsv")
    touch(tmp_path, *(f"{func}_run-{run}_space-T1w_{PREPROCESSED}" for run in (1, 2, 10)))
    touch(tmp_path, *(f"{func}_run-{run}_desc-confounds_regressors.tsv" for run in (1, 2, 10)))
    files = files_of(tmp_path)
    assert files.events == [tmp_path / name for name in events]
    assert [x.name.split("_")[3] for x in files.confounds] == ["run-1", "run-2", "run-10"]
    touch(tmp_path, "sub-01/ses-1/func/sub-01_ses-1_task-a_run-03_bold.nii")
    with pytest.warns(UserWarning, match="left out: sub-01_ses-1_task-a_run-03_bold"):
        files_of(tmp_path)
    (tmp_path / "task-a_events.tsv").unlink()
    with (
        pytest.warns(UserWarning, match="left out"),
        pytest.raises(ValueError, match=r"no events for .*run-10"),
    ):
        files_of(tmp_path)


VERSIONS = {
    "func": [PREPROCESSED],
    "func:echo-1": [f"echo-1_{PREPROCESSED}"],
    "T1w": [f"space-T1w_{PREPROCESSED}"],
    "MNI:res-1": [f"space-MNI_res-01_{PREPROCESSED}"],
    "MNI:res-2": [f"space-MNI_res-02_{PREPROCESSED}"],
    "MNI:desc-smoothAROMAnonaggr": ["space-MNI_res-02_desc-smoothAROMAnonaggr_bold.nii.gz"],
    "fsLR": ["space-fsLR_den-91k_bold.dtseries.nii"],
    "fsaverage5": [f"hemi-{side}_space-fsaverage5_bold.func.gii" for side in "LR"],
}


@pytest.mark.parametrize("folder", ["fmriprep", "fmriprep/fmriprep", "fmriprep-24.1", "."])
def test_each_version_of_a_run_can_be_chosen_and_none_is_guessed(tmp_path, folder):
    stem = f"derivatives/{folder}/sub-01/func/sub-01_task-"
    masks = [f"{stem}a_{space}desc-brain_mask.nii.gz" for space in ("", "space-MNI_res-02_")]
    touch(tmp_path, *masks, "events.tsv", f"{stem}b_{PREPROCESSED}")
    touch(tmp_path, *(f"{stem}a_{ending}" for own in VERSIONS.values() for ending in own))
    for space, endings in VERSIONS.items():
        files = files_of(tmp_path, "a", space)
        assert files.bold == [[tmp_path / f"{stem}a_{ending}" for ending in endings]]
        has_mask = space.startswith("func") or "res-02" in endings[0]
        assert files.masks == [tmp_path / masks["MNI" in space] if has_mask else None]
    for task, space, cause in [
        (None, None, "several tasks.*: a, b"),
        ("c", None, "no task c.*: a, b"),
        ("a", None, "several spaces.*T1w, fsLR:den-91k, fsaverage5, func"),
        ("a", "MNI", "several spaces.*: MNI:res-01, MNI:res-02"),
        ("a", "T2w", "no space T2w.*T1w"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load_bids(tmp_path, task, space=space)


def test_two_reconstructions_are_not_two_runs(tmp_path):
    stem = "derivatives/fmriprep/sub-01/func/sub-01_task-a"
    touch(tmp_path, "events.tsv", *(f"{stem}_rec-{x}_space-T1w_{PREPROCESSED}" for x in "ab"))
    with pytest.raises(ValueError, match="are of one run"):
        files_of(tmp_path)
    assert "rec-b" in files_of(tmp_path, space="T1w:rec-b").bold[0][0].name


def test_the_derivatives_sidecar_outranks_the_raw_one(tmp_path):
    lay_out(tmp_path, simulated_runs())
    timing = json.dumps({"RepetitionTime": 2.4, "StartTime": 1})
    (tmp_path / "derivatives" / "fmriprep" / "task-objects_bold.json").write_text(timing)
    assert load_bids(tmp_path)["03"].volume_times[0][:2].tolist() == [1, 3.4]


def test_a_large_study_is_indexed_by_listing_each_folder_once(tmp_path, monkeypatch):
    stems = (f"sub-{n}/func/sub-{n}_task-a_run-{run}" for n in range(200) for run in (1, 2))
    touch(tmp_path / "derivatives" / "fmriprep", *(f"{x}_{PREPROCESSED}" for x in stems))
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path) or listdir(path))
    monkeypatch.setattr(Path, "open", lambda *_: pytest.fail("A file was read."))
    assert list(load_bids(tmp_path)) == list(map(str, range(200)))
    assert len(listed) == len(set(listed)) == 200
    with pytest.raises(ValueError, match=r"no sub-200\. The labels are"):
        load_bids(tmp_path, subjects=np.array([1, 200]))

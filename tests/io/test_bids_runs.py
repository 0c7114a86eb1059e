"""Which runs of a BIDS folder are pooled, and when their volumes were taken."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal.io import load_bids, load_study
from tests.bids_folder import RUNS, SPACE, lay_out, simulated_runs


@pytest.fixture
def root(tmp_path):
    return lay_out(tmp_path, simulated_runs(), {label: RUNS[label] for label in ("01", "02")})


def first(root, pattern):
    return min(root.rglob(f"sub-01*{pattern}"))


def n_runs(root, **options):
    return {label: len(x.scan_onsets) for label, x in load_bids(root, **options).items()}


def by_hand(root):
    found = (sorted(root.rglob(f"sub-01*{x}")) for x in ("preproc_bold.nii.gz", "events.tsv"))
    return load_study(*found)


def rename(root, *changes):
    for path in list(root.glob("derivatives/**/sub-*.*")):
        name = path.name
        for old, new in changes:
            name = name.replace(old, new)
        path.rename(path.with_name(name))


def unfetch(path):
    path.unlink(missing_ok=True)
    path.symlink_to("../.git/annex/objects/absent")


def test_runs_are_chosen_by_entities(root):
    assert n_runs(root, entities={"run": [1, "3"]}) == {"01": 2, "02": 2}
    with pytest.warns(UserWarning, match="are left out: 01"):
        assert n_runs(root, entities={"session": "b", "run": 2}) == {"02": 1}
    with pytest.raises(ValueError, match="There is no run-9"):
        load_bids(root, entities={"run": 9})


@pytest.mark.parametrize(
    "listing",
    [
        "sub-1_run-2\n# motion\nsub-02_ses-a\n",
        "sub-01/func/sub-01_task-objects_run-02_bold.nii.gz  asleep\r\n*ses-a*\r\n",
        "participant_id,session,run,why\nsub-01,n/a,2,moved\n02,a,,\n",
    ],
)
def test_runs_are_excluded_by_a_list(root, write, listing, recwarn):
    assert n_runs(root, exclude=write(listing, name="bad.txt")) == {"01": 3, "02": 2}
    assert not recwarn


def test_a_mistyped_exclusion_is_told(root):
    with pytest.warns(UserWarning, match="matches the exclusions"):
        load_bids(root, exclude=["sub-01_run-7"])
    with pytest.raises(ValueError, match="names no run"):
        load_bids(root, exclude=["second"])


@pytest.mark.parametrize(
    "content", ["onset\tduration\ttrial_type\n", "onset\tduration\nn/a\tn/a\n", ""]
)
def test_a_run_without_events_is_left_out(root, content):
    first(root, "events.tsv").write_text(content)
    with pytest.warns(UserWarning, match="run-01_events.tsv"):
        assert n_runs(root)["01"] == 3


def test_an_aborted_run_is_named(root):
    nib.load(path := first(root, "bold.nii.gz")).slicer[..., :20].to_filename(path)
    for ending, count in [("timeseries.tsv", 20), ("events.tsv", 2)]:
        lines = (path := first(root, ending)).read_text().splitlines(True)
        path.write_text("".join(lines[: count + 1]))
    with pytest.warns(UserWarning, match="run-01.* If it was aborted"):
        load_bids(root)["01"]


def test_the_design_skips_censored_volumes(root):
    whole, path = load_bids(root, high_pass=0.01)["01"], first(root, "bold.nii.gz")
    run, is_out = nib.load(path), np.isin(np.arange(60), [0, 20, 21, 45])
    run.to_filename(root / "sub-01/func/sub-01_task-objects_run-01_bold.nii.gz")
    nib.Nifti1Image(run.get_fdata()[..., ~is_out], run.affine).to_filename(path)
    with pytest.raises(ValueError, match="56 of the raw run's 60 volumes"):
        load_bids(root)["01"]
    with pytest.warns(UserWarning, match="56 of the raw run's 60 volumes"):
        by_hand(root)
    outliers = pd.DataFrame({"framewise_displacement": 1 * is_out})
    outliers.to_csv(path.with_name("sub-01_task-objects_run-01_outliers.tsv"), index=False)
    with pytest.warns(UserWarning, match="lacks the 4 censored volumes"):
        study = load_bids(root)["01"]
    kept = np.r_[~is_out, np.ones(180, bool)]
    assert_allclose(study.design, whole.design[kept], atol=0.02 * whole.design.max(axis=None))
    assert_allclose(study.nuisance[:56, :6], whole.nuisance[kept][:56, :6])


def test_runs_in_their_own_spaces_are_not_pooled_in_silence(root):
    rename(root, (f"_{SPACE}", ""))
    with pytest.warns(UserWarning, match="aligned to its own reference"):
        load_bids(root, space="boldref")["01"]
    with pytest.warns(UserWarning, match="aligned to its own reference"):
        by_hand(root)
    mask = nib.load(path := first(root, "mask.nii.gz"))
    nib.Nifti1Image(np.roll(mask.get_fdata(), 1, axis=2), mask.affine).to_filename(path)
    with pytest.raises(ValueError, match=r"1\.0 voxels apart"):
        load_bids(root)["01"]


def test_a_sessions_own_space_is_aligned_only_within_it(root, recwarn):
    rename(root, (SPACE, "space-session"))
    assert n_runs(root) == {"01": 4, "02": 4}
    [said] = recwarn
    assert "each session is aligned to its own reference" in str(said.message)


def test_hidden_twins_from_macos_are_passed_over(root):
    for path in list(root.rglob("*.*")):
        path.with_name(f"._{path.name}").write_bytes(bytes(80))
    assert n_runs(root) == {"01": 4, "02": 4}


def test_early_names_give_the_same_study(root):
    expected = load_bids(root)["01"]
    changes = [(SPACE, "bold_space-T1w"), ("desc-preproc_bold", "preproc")]
    rename(
        root, *changes, ("desc-brain_", "brain"), ("desc-confounds_timeseries", "bold_confounds")
    )
    for found, wanted in zip(
        load_bids(root, space="anat")["01"].arrays, expected.arrays, strict=True
    ):
        assert_array_equal(found, wanted)


def test_the_default_folder_wins(root):
    shutil.copytree(root / "derivatives/fmriprep/sub-02", root / "derivatives/a-fmriprep/sub-02")
    assert list(load_bids(root)) == ["01", "02"]


@pytest.mark.filterwarnings("ignore:.*(VolumeTiming|StartTime)")
@pytest.mark.parametrize(
    ("version", "raw", "own", "times"),
    [
        ("23.2.0", {"RepetitionTime": 3}, {}, [0, 3]),
        ("23.2.0", {"RepetitionTime": 3}, {"RepetitionTime": 4}, [0, 4]),
        ("23.2.0", {"VolumeTiming": [1, *range(5, 182, 3)]}, {}, [1, 5]),
        ("23.2.0", {"FrameAcquisitionDuration": 1}, {"SliceTimingCorrected": True}, [0.5, 3]),
        ("20.2.3", {"SliceTiming": [0, 2, 1]}, {"RepetitionTime": 2.5}, [1, 3.5]),
        ("20.2.3", {"SliceTiming": [0, 2, 1]}, {"SliceTimingCorrected": False}, [0, 2.5]),
        ("20.2.3", {}, {}, [0, 2.5]),
        ("20.2.4", {"SliceTiming": [0, 2, 1]}, {}, [0, 2.5]),
    ],
)
def test_each_timing_field_has_the_same_precedence(root, version, raw, own, times):
    tool = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": version}]}
    (root / "derivatives/fmriprep/dataset_description.json").write_text(json.dumps(tool))
    (root / "sub-01/func/sub-01_task-objects_run-01_echo-1_bold.json").write_text(json.dumps(raw))
    first(root, "bold.nii.gz").with_suffix("").with_suffix(".json").write_text(json.dumps(own))
    for found in (load_bids(root)["01"].volume_times, by_hand(root).volume_times):
        assert_allclose([found[0][:2], found[1][:2]], [times, [0, 2.5]])


def test_a_later_pipeline_keeps_fmripreps_slice_timing(root):
    tools = [{"Name": "xcp_d", "Version": "0.7.0"}, {"Name": "fMRIPrep", "Version": "23.2.0"}]
    folder = (root / "derivatives/fmriprep").rename(root / "derivatives/xcp_d")
    (folder / "dataset_description.json").write_text(json.dumps({"GeneratedBy": tools}))
    (root / "bold.json").write_text(json.dumps({"SliceTiming": [0, 2, 1]}))
    with pytest.warns(UserWarning, match="slice-time corrected"):
        assert load_bids(root, derivatives=folder)["01"].volume_times[0][0] == 1


def test_a_link_without_content_matters_only_if_it_is_needed(root):
    region = shutil.copy(first(root, "mask.nii.gz"), root / "region.nii.gz")
    unfetch(first(root, "mask.nii.gz"))
    unfetch(root / "sub-01/func/sub-01_task-objects_run-01_bold.nii.gz")
    assert len(load_bids(root, mask=region)["01"].data) == 240
    with pytest.raises(
        FileNotFoundError, match=r"brain_mask.* datalad get|brain_mask.*'datalad get'"
    ):
        load_bids(root)["01"]
    first(root, "events.tsv").write_text("/annex/objects/MD5E-s9--0.tsv\n")
    with pytest.raises(FileNotFoundError, match=r"events\.tsv is a link"):
        load_bids(root, mask=region)["01"]

"""Each run gets its own files, whatever their order."""

import nibabel as nib
import numpy as np
import pytest

from brainiak_matnormal import io
from brainiak_matnormal.io._images.files import open_each
from brainiak_matnormal.io._images.pairing import Pairing, by_subject

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def events(write):
    """Write tables whose one event starts at 1 s, 2 s and so on."""

    def events(*names):
        texts = (f"onset,duration,trial_type\n{i + 1},1,a\n" for i in range(len(names)))
        return [write(text, name=f"{name}.tsv") for text, name in zip(texts, names, strict=True)]

    return events


def onsets(study):
    return [run["onset"].item() for run in study.events]


@pytest.mark.parametrize(
    ("images", "tables"),
    [
        (["run-10_bold", "run-2_bold"], ["run-02_events", "run-10_events"]),
        (
            ["sub-1_ses-b_run-1", "sub-1_ses-a_run-1"],
            ["sub-01_ses-a_run-01", "sub-01_ses-b_run-01"],
        ),
        (["task-y_run-1", "task-x_run-1"], ["task-x_run-1", "task-y_run-1"]),
        (["run2.feat/data", "run1.feat/data"], ["Run_01", "Run_02"]),
        (["pb04.r02.scale", "pb04.r01.scale"], ["run1", "run2"]),
        (["sub-2/func/bold", "sub-1/func/bold"], ["Subject1", "Subject2"]),
    ],
)
def test_files_are_paired_by_what_their_names_state(bold, events, images, tables):
    runs, paths = [bold(f"{name}.nii") for name in images], events(*tables)
    assert onsets(io.load_study(runs, paths)) == [2, 1]
    assert onsets(io.load_study(map(nib.load, runs), map(io.read_events, paths))) == [2, 1]


@pytest.mark.parametrize(
    "tables",
    [("run-1", "run-3"), ("run-1", "run-1"), ("sub-2_run-1", "sub-2_run-2"), ("run-2", "other")],
)
def test_a_contradiction_is_refused(bold, events, tables):
    with pytest.raises(ValueError, match="Give each run its own"):
        io.load_study([bold(f"sub-1_run-{i}.nii") for i in (1, 2)], events(*tables))


def test_confounds_and_designs_are_paired_too(bold, events, write):
    runs, ones = [bold(f"run-{i}.nii", 3) for i in (1, 2)], "a\n{}\n0\n0\n"
    paths = [write(ones.format(i), name=f"run-0{i}.txt") for i in (2, 1)]
    study = io.load_study(runs, design=paths, confounds=paths)
    assert study.design["a"].tolist() == study.nuisance.sum(axis=1).tolist() == [1, 0, 0, 2, 0, 0]
    nameless = [nib.Nifti1Image(nib.load(run).get_fdata(), np.eye(4)) for run in runs]
    study = io.load_study(nameless, events("run-1", "run-2"), confounds=paths, tr=2)
    assert study.nuisance.sum(axis=1).tolist() == [1, 0, 0, 2, 0, 0]


def test_what_states_no_run_keeps_its_order(bold, events):
    assert onsets(io.load_study([bold("run-2.nii"), bold("run-1.nii")], events("x", "y"))) == [1, 2]
    with pytest.warns(UserWarning, match="in the order 10, 2"):
        io.load_study([bold("run-10.nii"), bold("run-2.nii")], events("x", "y"))


@pytest.mark.parametrize(
    ("form", "outcome"),
    [
        ("sub-{}/film{}.feat/bold.nii", pytest.raises(ValueError, match="the same run")),
        ("P0{}_movie{}.nii", pytest.warns(UserWarning, match="one subject's runs")),
        ("sess0{}/bold/00{}/f.nii", pytest.warns(UserWarning, match="one subject's runs")),
        ("part{1}/sub-{0}.nii", pytest.warns(UserWarning, match="one subject's runs")),
    ],
)
def test_runs_without_labels_are_not_taken_for_subjects_in_silence(bold, form, outcome, recwarn):
    def subjects(runs):
        return by_subject(open_each([bold(form.format(x, run)) for x in "12" for run in runs]))

    if "sub-" in form:
        assert len(subjects("1")) == 2
        assert not recwarn
    with outcome:
        subjects("12")


@pytest.mark.parametrize("labels", [("ce-A", "ce-B"), ("rec-x", "rec-y"), ("acq-fast", "all")])
def test_files_pair_by_every_entity_even_if_their_tasks_are_named_freely(labels):
    runs = [f"sub-01_task-faces_{label}_bold.nii" for label in labels]
    events = [f"sub-01_task-Faces2_{label}_events.tsv" for label in labels]
    with pytest.warns(UserWarning, match="task-faces2"):
        assert Pairing(runs).in_order(events[::-1], "events") == events

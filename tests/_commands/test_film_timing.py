"""``srm`` links runs, brings them into step, and aligns the training task without circularity."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import zscore

from brainiak_matnormal import io, load
from brainiak_matnormal.cli import main
from tests._commands.test_film import GRID, image

RNG = np.random.default_rng(0)
MAPS, STORIES = RNG.normal(size=(7, *GRID, 3)), RNG.normal(size=(4, 3, 130))


def save(root, subject, name, response, *, onset=None, story="a", desc="preproc"):
    """Write a run, and its events if the story has an `onset`."""
    (func := root / f"derivatives/fmriprep/sub-{subject}/func").mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng([subject, *name.encode()])
    values = 100 + MAPS[subject] @ response + rng.normal(size=(*GRID, response.shape[1]))
    stem = f"sub-{subject}_task-{name}"
    image(values).to_filename(func / f"{stem}_space-T1w_desc-{desc}_bold.nii.gz")
    image(np.ones(GRID)).to_filename(root / "mask.nii")
    (root / "bold.json").write_text('{"RepetitionTime": 2}')
    if onset is not None:
        (raw := root / f"sub-{subject}/func").mkdir(parents=True, exist_ok=True)
        rows = f"onset\tduration\tstim_file\n0\t1\tn/a\n{onset}\t160\tstimuli/{story}.wav\n"
        (raw / f"{stem}_events.tsv").write_text(rows)


def srm(root, *options):
    given = "--bids", root, "--task", "film", "--mask", root / "mask.nii", "--features", 3
    rest = "--held-out", 0, "--quiet", "--overwrite", "--out", root / "out"
    return main(list(map(str, ["srm", *given, *rest, *options])))


def unexplained(root):
    """Return the worst subject's residual variance: about 0.3 in step, and 0.9 out of step."""
    return load(root / "out/model.npz").rho2_.max()


def isc(root, ending):
    runs = np.array([nib.load(x).get_fdata() for x in root.glob(f"out/sub-*/func/*{ending}")])
    scores = zscore(runs, axis=4)
    return np.mean(scores.sum(0) ** 2 - np.sum(scores**2, 0)) / len(runs) / (len(runs) - 1)


def test_events_bring_subjects_into_step_and_without_them_the_late_one_is_named(tmp_path, capsys):
    for subject, missed in enumerate([5, 5, 5, 5, 0]):
        save(tmp_path, subject, "film", STORIES[0][:, missed : missed + 120], onset=20 - 2 * missed)
    assert srm(tmp_path, "--apply-to", "film") == 0
    assert isc(tmp_path, "bold.nii.gz") > 0.8
    assert json.loads(next(tmp_path.glob("out/sub-4/func/*.json")).read_text())["StartTime"] == 10
    assert "sub-4 loses its first 5." in (said := capsys.readouterr().err)
    assert "seems to respond" not in said
    assert load(tmp_path / "out/model.npz").run_lengths_.tolist() == [115]
    assert unexplained(tmp_path) < 0.5
    assert "shifted by whole volumes" in (tmp_path / "out/report.html").read_text()
    assert srm(tmp_path, "--ignore-events") == 0
    assert "sub-4 seems to respond 5 volumes later" in capsys.readouterr().err


def test_events_that_are_missing_or_differ_later_keep_the_rest_in_step(tmp_path, capsys):
    for subject, missed in enumerate([5, 5, 5, 0]):
        onset = 20 - 2 * missed if subject else None
        save(tmp_path, subject, "film", STORIES[0][:, missed : missed + 120], onset=onset)
    assert srm(tmp_path) == 0
    assert "taken to have the median onset" in capsys.readouterr().err
    assert unexplained(tmp_path) < 0.5
    events = tmp_path / "sub-2/func/sub-2_task-film_events.tsv"
    events.write_text(events.read_text() + "180\t30\tmusic.wav\n")
    assert srm(tmp_path) == 0
    assert load(tmp_path / "out/model.npz").run_lengths_.tolist() == [85]


def test_a_subject_who_heard_something_else_is_named(tmp_path, capsys):
    for subject in range(5):
        save(tmp_path, subject, "film", STORIES[int(subject == 2)])
    assert srm(tmp_path) == 0
    assert capsys.readouterr().err.count("does not follow") == 1
    assert "sub-2 does not follow" in (tmp_path / "out/report.html").read_text()


def test_counterbalanced_stories_are_linked_by_their_files(tmp_path):
    for subject in range(4):
        for run, story in enumerate([subject % 2, 1 - subject % 2], 1):
            save(tmp_path, subject, f"film_run-{run}", STORIES[story], onset=4, story=story)
    assert srm(tmp_path) == 0
    assert unexplained(tmp_path) < 0.5


def test_groups_who_heard_different_stories_are_refused_by_name(tmp_path, capsys):
    for subject in range(4):
        save(tmp_path, subject, "film", STORIES[subject // 2], onset=4, story=subject // 2)
    assert srm(tmp_path) == 1
    said = capsys.readouterr().err
    assert all(words in said for words in ("sub-0, sub-1,", "(0.wav)", "sub-2, sub-3,", "(1.wav)"))


@pytest.mark.parametrize("lengths", [(60, 70, 65), (60, 60, 60)])
def test_runs_that_the_scanner_numbered_are_linked_in_order(tmp_path, capsys, lengths):
    for subject, first in enumerate([6, 6, 7, 7]):
        for place, length in enumerate(lengths):
            save(tmp_path, subject, f"film_run-{first + place}", STORIES[place][:, :length])
    assert srm(tmp_path) == 0
    assert "linked in their order" in capsys.readouterr().err
    assert load(tmp_path / "out/model.npz").run_lengths_.tolist() == list(lengths)
    assert unexplained(tmp_path) < 0.5


def test_trim_never_joins_different_sections(tmp_path, capsys):
    for subject, (first, count) in enumerate([(6, 3), (6, 3), (7, 3), (7, 2)]):
        for place in range(count):
            save(tmp_path, subject, f"film_run-{first + place}", STORIES[place][:, : 60 + place])
    assert srm(tmp_path, "--trim") == 1
    assert "different parts of the stimulus" in (said := capsys.readouterr().err)
    assert "--trim" not in said


def test_a_lone_run_without_a_number_is_the_first_and_entities_name_whom_they_drop(
    tmp_path, capsys
):
    for subject in range(4):
        for place, name in enumerate(["film_run-1", "film_run-2"] if subject < 2 else ["film"]):
            save(tmp_path, subject, name, STORIES[place])
    assert srm(tmp_path) == 0
    assert "sub-2, sub-3 has no number, and is linked to run-1" in capsys.readouterr().err
    assert unexplained(tmp_path) < 0.5
    assert srm(tmp_path, "--entities", "run=1") == 0
    assert "no run with run=1, and are left out: 2, 3." in capsys.readouterr().err


def test_xcpds_concatenated_copy_is_no_further_run(tmp_path):
    runs = {"film_run-1": STORIES[0], "film_run-2": STORIES[1], "film": np.hstack(STORIES[:2])}
    for subject in range(3):
        for name, response in runs.items():
            save(tmp_path, subject, name, response, desc="denoised")
    (tmp_path / "task-film_events.tsv").write_text("onset\tduration\ttrial_type\n8\t9\tface\n")
    assert srm(tmp_path) == 0
    assert load(tmp_path / "out/model.npz").run_lengths_.tolist() == [130, 130]
    with pytest.warns(UserWarning, match="confounds"):
        assert len(io.load_bids(tmp_path, mask=tmp_path / "mask.nii")["0"].data) == 260
    files = "--bold", *tmp_path.rglob("*denoised*"), "--mask", tmp_path / "mask.nii"
    assert main(list(map(str, ["srm", *files, "--held-out", 0, "--out", tmp_path / "listed"]))) == 0
    assert load(tmp_path / "listed/model.npz").run_lengths_.tolist() == [130, 130]


@pytest.mark.parametrize(
    ("names", "source"),
    [(["film"], "the other half of each run"), (["film_run-1", "film_run-2"], "the other runs")],
)
@pytest.mark.parametrize("has_regions", [False, True])
def test_the_training_task_gets_isc_from_a_response_but_not_from_noise(
    tmp_path, capsys, names, source, has_regions
):
    options = "--apply-to", "film", *("--atlas", tmp_path / "mask.nii", "--jobs", 1) * has_regions
    found = []
    for strength in (0, 1):
        for subject in range(6):
            for place, name in enumerate(names):
                save(tmp_path, subject, name, strength * STORIES[place])
        assert srm(tmp_path, *options) == 0
        found.append(isc(tmp_path, f"{names[0]}_space-T1w_desc-aligned_bold.nii.gz"))
    assert abs(found[0]) < 0.05 < 0.8 < found[1]
    assert f"by a model of {source}" in capsys.readouterr().out
    sidecar = json.loads(next(tmp_path.glob("out/sub-0/func/*.json")).read_text())
    assert source in sidecar["Description"]


def test_the_report_has_the_chosen_features_each_subjects_score_and_methods(tmp_path):
    for subject in range(4):
        save(tmp_path, subject, "film", STORIES[0])
    assert srm(tmp_path, "--features", "auto", "--held-out", 0.3) == 0
    page = (tmp_path / "out/report.html").read_text()
    assert "with 5 features" in page
    assert "the number of features were chosen" in page
    assert "Chen P-H" in page
    assert (pd.read_csv(tmp_path / "out/subjects.tsv", sep="\t")["matching"] > 0.9).all()

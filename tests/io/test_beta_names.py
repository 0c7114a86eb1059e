"""The names of beta images against their table, and the maps that hold no estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal import io
from brainiak_matnormal.reprsimil import PatternRSA
from tests.io.test_betas_of_tools import TRUE, check, volume

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CONDITIONS = ["old_face", "face", "body", "house"]
TABLE = pd.DataFrame({"condition": CONDITIONS * 2, "run": np.repeat([2, 10], 4)})
RUNS = list(TABLE["run"].astype(str))


def write(folder, template, table=TABLE):
    for values, (_, row) in zip(TRUE, table.iterrows(), strict=True):
        path = folder / template.format(**row, camel=row["condition"].replace("_f", "F"))
        path.parent.mkdir(exist_ok=True)
        volume(values).to_filename(path)
    return sorted(folder.glob("**/*.nii"), key=str)


@pytest.mark.parametrize(
    "template",
    [
        "sub-01_task-face_run-{run}_contrast-{camel}_stat-effect_statmap.nii",
        "{condition}_run{run}.nii",
        "run_{run}/beta_{condition}.nii",
    ],
)
def test_names_outrank_the_order(tmp_path, template):
    images = write(tmp_path, template)
    check(io.load_patterns(images, TABLE), range(8), CONDITIONS * 2, RUNS)
    check(
        io.load_patterns(images, TABLE.assign(run=list("00001111"))),
        range(8),
        CONDITIONS * 2,
        list("00001111"),
    )
    with pytest.raises(ValueError, match="names do not agree"):
        io.load_patterns(images, TABLE.assign(condition=[*CONDITIONS, *["face"] * 4]))
    with pytest.raises(ValueError, match=r"The table has the runs \['2', '11'\]"):
        io.load_patterns(images, TABLE.replace(10, 11))


@pytest.mark.parametrize(
    "template", ["{condition}{run}.nii", "Beta{camel}Run{run}.nii", "{condition}s/r{run}.nii"]
)
def test_loosely_named_files(tmp_path, template):
    table = TABLE.replace("old_face", "Cat").replace(10, 3)
    images = write(tmp_path, template.replace("{camel}", "_{camel}"), table)
    check(io.load_patterns(images, table), range(8), list(table["condition"]), list("22223333"))


def test_trials_are_matched_by_their_entity(tmp_path):
    table = TABLE.assign(trial=[1, 2, 3, 4] * 2)
    images = write(tmp_path, "run-{run}_trial-{trial:03}.nii", table)
    check(io.load_patterns(images, table[::-1]), range(7, -1, -1), CONDITIONS[::-1] * 2, RUNS[::-1])


def test_two_subjects_are_not_pooled(tmp_path):
    for subject in (1, 2):
        images = write(tmp_path, f"sub-{subject}_run-{{run}}_contrast-{{camel}}.nii")
    with pytest.raises(ValueError, match="several subjects"):
        io.load_patterns(images)


def test_a_file_column_may_not_contradict_the_names(tmp_path):
    images = write(tmp_path, "{condition}_run{run}.nii")
    with pytest.raises(ValueError, match="row 0: the table has 'old_face' in run 2"):
        io.load_patterns(images, TABLE.assign(file=[path.name for path in images]))


def test_names_may_state_another_column(tmp_path):
    sides = pd.DataFrame({"cue": ["left", "right"] * 4, "condition": ["left"] * 4 + ["right"] * 4})
    sides = sides.assign(run=1, trial=range(8))
    images = write(tmp_path, "trial{trial}_{cue}.nii", sides)
    check(io.load_patterns(images, sides), range(8), list(sides["condition"]), ["1"] * 8)


def test_sessions_in_names_keep_runs_apart(tmp_path):
    table = pd.DataFrame({"condition": ["a", "b"] * 4, "run": [1, 1, 2, 2] * 2})
    images = write(
        tmp_path, "ses-{ses}_run-{run}_{condition}.nii", table.assign(ses=list("xxxxyyyy"))
    )
    assert list(io.load_patterns(images, table).run[::2]) == ["x_1", "x_2", "y_1", "y_2"]


def test_names_in_the_manner_of_bids_need_no_table(tmp_path):
    write(tmp_path, "run-{run}_contrast-{camel}_stat-t_statmap.nii", TABLE[::-1])
    patterns = io.load_patterns(
        write(tmp_path, "run-{run}_contrast-{camel}_stat-effect_statmap.nii")
    )
    assert_allclose(patterns.data, TRUE[[6, 5, 7, 4, 2, 1, 3, 0]])
    assert list(patterns.condition) == ["body", "face", "house", "oldFace"] * 2


def test_conditions_are_read_as_those_of_events():
    table = TABLE.assign(condition=["ba", "da", "na", "n/a"] * 2)
    patterns = io.load_patterns(volume(*TRUE), table)
    assert list(patterns.condition) == ["ba", "da", "na"] * 2
    assert patterns.condition_table["condition"]["na"] == "na"
    with pytest.warns(UserWarning, match="'Ba', 'ba'"):
        io.load_patterns(volume(*TRUE), table.assign(condition=["ba", "da", "Ba", "da"] * 2))


@pytest.mark.parametrize(("factor", "cause"), [(0, "zero"), (np.nan, "NaN"), (100, "collinear")])
def test_a_map_without_an_estimate_is_left_out_by_name(factor, cause):
    maps = TRUE * np.where(np.arange(8) == 6, factor, 1)[:, None]
    with pytest.warns(UserWarning, match=f"{cause}.*body in run 10 .map 7 of"):
        patterns = io.load_patterns(volume(*maps), TABLE)
    assert_allclose(patterns.data, np.delete(TRUE, 6, axis=0))


def test_a_strong_condition_and_a_noisy_run_are_kept():
    rng = np.random.default_rng(0)
    condition, run = np.tile(range(8), 6), np.repeat(range(6), 8)
    patterns = rng.normal(size=(48, 24)) * np.where(run == 2, 20, 1)[:, None]
    patterns[condition == 3] += 30 * rng.normal(size=24)
    table = pd.DataFrame({"condition": condition, "run": run})
    assert len(io.load_patterns(volume(*patterns), table).data) == 48


def test_the_estimator_leaves_such_patterns_out_too():
    rng = np.random.default_rng(0)
    condition, run = np.tile(range(6), 4), np.repeat(range(4), 6)
    patterns = rng.normal(size=(6, 50))[condition] + rng.normal(size=(24, 50))
    sound = [np.delete(x, [3, 10], axis=0) for x in (patterns, condition, run)]
    patterns[3] *= 100
    patterns[10] = 0
    with pytest.warns(UserWarning, match="row 3 |row 10 ") as caught:
        model = PatternRSA().fit(patterns, condition, run)
    assert len(caught) == 2
    assert_allclose(model.C_, PatternRSA().fit(*sound).C_)

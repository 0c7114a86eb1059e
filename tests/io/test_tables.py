"""Events, confounds and designs, however they were saved."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal import io
from brainiak_matnormal.io._bids.choice import RunChoice

EVENTS = "onset\tduration\ttrial_type\n0.5\t2\tcafé\n10.25\t1.5\t007\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        EVENTS,
        EVENTS.replace("\t", ",").replace("\n", "\r\n"),
        EVENTS.replace("\t", ";").replace(".", ","),
        EVENTS.replace("\t", "  "),
        "Onset times, run 1\n\n Onset \tDURATION\tTrial Type\n\t\t\n" + EVENTS.split("\n", 1)[1],
        'sep=,\ntrial_type,onset,duration,\ncafé,"0,5",2,\n007,"10,25","1,5",\n,,,\n',
    ],
)
def test_events_however_saved(write, text, encoding):
    events = io.read_events(write(text, encoding))
    assert events.to_numpy().tolist() == [[0.5, 2, 1, "café"], [10.25, 1.5, 1, "007"]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset,duration,trial_type\n0,5,2,a\n", "line 2: 4 values under 3"),
        ("onset;duration;trial_type\n1,250;2;a\n", "line 2: '1,250' is ambiguous"),
        ("onset;duration;trial_type\n1.5;2;a\n\n2,5;2;a\n", "line 4: '2,5' has a comma"),
        (EVENTS.replace("1.5", "1.5s"), "line 3: '1.5s' is not"),
        (EVENTS.replace("0.5", "#VALUE!"), "line 2: '#VALUE!' is not"),
        (EVENTS.replace("1.5", "-1"), "line 3: .* negative"),
        (EVENTS.replace("trial_type", "kind"), "line 1: no column named 'trial_type'"),
        (EVENTS.replace("duration", "onset"), "several columns named 'onset'"),
        ("", "no column named 'onset'"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(write, text, message):
    with pytest.raises(ValueError, match=f"table.txt.*{message}"):
        io.read_events(write(text))


def test_another_code_page_is_refused(write):
    with pytest.raises(ValueError, match=r"line 2: .* Save it as UTF-8"):
        io.read_events(write(EVENTS.replace("café", "лицо"), "cp1251"))


def test_unnamed_events_are_left_out_aloud(write):
    with pytest.warns(UserWarning, match="line 3: 1 events have no trial_type"):
        assert len(io.read_events(write(EVENTS.replace("007", "n/a")))) == 1


def test_fsl_and_afni_timings(write):
    paths = {
        "a": write("1,5\t2\t0,5\n", name="a"),
        "b": write("0 0 0\n", name="b"),
        "c": write("", name="c"),
    }
    assert io.read_fsl_timing(paths).to_numpy().tolist() == [[1.5, 2, 0.5, "a"]]
    paths = {"a": write("1.5*0.5:2 9 *\n*\n", name="a"), "b": write("* *\n4:3\n", name="b")}
    first, second = (run.to_numpy().tolist() for run in io.read_afni_timing(paths, duration=1))
    assert (first, second) == ([[1.5, 2, 0.5, "a"], [9, 1, 1, "a"]], [[4, 3, 1, "b"]])
    with pytest.raises(ValueError, match="number of runs"):
        io.read_afni_timing(paths | {"c": write("3 *\n", name="c")})


def test_design_is_nilearns_and_a_run_may_lack_a_condition():
    both = pd.DataFrame({"onset": [2, 20], "duration": [4, 1], "trial_type": ["b10", "b2"]})
    design = io.make_design([both[:1], both], [25, 30], 2.0)
    assert list(design.columns) == ["b2", "b10"]
    assert not design["b2"][:25].any()
    expected = make_first_level_design_matrix(2.0 * np.arange(30), both, drift_model=None)
    assert_allclose(design[25:], expected[["b2", "b10"]])


def test_confounds(write):
    path = write("csf\tFramewise Displacement\tother\n1\tn/a\tn/a\n2\t0.5\t1\n3\t0.25\tn/a\n")
    assert_array_equal(
        io.read_confounds(path, ["framewise_displacement", "csf"]), [[0.5, 1], [0.5, 2], [0.25, 3]]
    )
    with pytest.raises(ValueError, match="line 4: a value of column other is missing"):
        io.read_confounds(path, ["other"])
    motion = "\t".join(["dvars", "trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"])
    assert_array_equal(io.read_confounds(write(motion + "\n0\t1\t2\t3\t4\t5\t6\n")), [range(1, 7)])
    for text in ["0.5  -1e-3 \n2  3\n", "Motion\nx;y\n0,5;-1e-3\n2;3\n", "0.5, -1e-3\n2, 3\n"]:
        assert_array_equal(io.read_confounds(write(text)), [[0.5, -1e-3], [2, 3]])
    for text, message in [
        ("0,5\n1,5\n", "may mark decimals"),
        ("1 O 3\n1 2 3\n", "line 1: 'O'"),
        ("1 2\n3\n", "line 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            io.read_confounds(write(text))


def test_censored_afni_design(write):
    fields = {
        "ni_dimen": "3",
        "ColumnLabels": "Run#1Pol#0 ; vis#0 ; aud#0 ; roll#0",
        "ColumnGroups": "-1,1..2,1@0",
        "GoodList": "0,2..3",
        "NRowFull": "4",
        "RunStart": "0,2",
    }
    text = "".join(f'#  {k} = "{v}"\n' for k, v in fields.items()) + "1 2 3 4\n1 5 6 7\n1 8 9 1\n"
    read = io.read_design(write(text))
    assert read.design.to_dict("list") == {"vis": [2, 0, 5, 8], "aud": [3, 0, 6, 9]}
    assert_array_equal(read.nuisance.T, [[1, 0, 1, 1], [4, 0, 7, 1], [0, 1, 0, 0]])
    assert_array_equal(read.scan_onsets, [0, 2])


def test_fsl_and_tabular_designs(write):
    text = (
        "/NumWaves\t2\n/NumPoints\t2\n/PPheights\t\t1e0\t4e0\n\n/Matrix\n1e0\t2e0\t\n3e0\t4e0\t\n"
    )
    with pytest.warns(UserWarning, match="all taken as conditions"):
        assert io.read_design(write(text)).design.to_dict("list") == {"ev1": [1, 3], "ev2": [2, 4]}
    with pytest.raises(ValueError, match="truncated"):
        io.read_design(write(text.removesuffix("3e0\t4e0\t\n")))
    read = io.read_design(write(",old face,house,drift_1,constant\n0,1.5,2,5,1\n2,3,4,6,1\n"))
    assert read.design.to_dict("list") == {"old face": [1.5, 3], "house": [2, 4]}
    assert read.nuisance.shape == (2, 2)


@pytest.mark.filterwarnings("ignore:.*names no columns")
def test_names_and_rows_that_look_like_something_else(write):
    events = io.read_events(write("trial_type,onset,duration\n#ff0000,0,1\n# a remark\nblue,5,1\n"))
    assert events["trial_type"].tolist() == ["#ff0000", "blue"]
    assert len(io.read_confounds(write("NaN NaN\n1 2\n3 4\n"))) == 3
    for text, names in [
        ("a b\n1 .1 .2\n2 .3 .1\n3 .5 .7\n", ["a", "b"]),
        ("face,house\n1,0\n0,1\n", ["face", "house"]),
        ("1 back\t2 back\n0.1\t0.2\n0.3\t0.1\n", ["1 back", "2 back"]),
        ("left hand\n0.1\n0.3\n", ["left hand"]),
        ("0.5, -1e-3\n2, 3\n4, 1\n", ["ev1", "ev2"]),
        ("A title\n0.1 0.2 0.3\n0.3 0.1 0\n", ["ev1", "ev2", "ev3"]),
    ]:
        assert list(io.read_design(write(text)).design) == names
    for text, message in [
        ("a\tb\tc\n.1\t.2\t.3\t.4\n", "4 values under 3"),
        ("a,a\n1,2\n3,5\n", "several"),
    ]:
        with pytest.raises(ValueError, match=message):
            io.read_design(write(text))


def test_confounds_keep_their_names_and_lose_pandas_index(write):
    for delimiter in ",\t":
        confounds = io.read_confounds(write(",csf,wm\n0,1.5,2\n1,3,4\n".replace(",", delimiter)))
        assert confounds.to_dict("list") == {"csf": [1.5, 3], "wm": [2, 4]}
    assert io.read_confounds(write("Motion of run one\n0.1 0.2\n0.3 0.4\n")).shape == (2, 2)
    with pytest.raises(ValueError, match="column wm is missing"):
        io.read_confounds(write(",csf,wm\n0,1.5,\n1,3,\n"))


def test_motion_in_a_design_table_is_nuisance(write):
    read = io.read_design(write("go,trans_x,rot_z_derivative1,rotten\n1,2,3,4\n5,6,7,9\n"))
    assert list(read.design) == ["go", "rotten"]
    assert_array_equal(read.nuisance, [[2, 3], [6, 7]])


def test_events_that_would_mislead(write):
    with pytest.warns(UserWarning, match="line 1: 1 events with a negative onset"):
        runs = io.read_afni_timing({"a": write("-1:1\n10:-4\n10:2 30\n")})
    assert runs[0].empty
    with pytest.raises(ValueError, match="negative duration"):
        io.make_design(runs[1], [40], 2.0)
    with pytest.warns(UserWarning, match="zero duration"):
        io.make_design(runs[2], [40], 2.0)


def excluded(given):
    choice, runs = RunChoice.of(None, given), product((1, 2), (1, 2, 10))
    return [x for x in runs if not choice.takes(Path("sub-0{}_task-x_run-{}_bold.nii".format(*x)))]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sub-01_run-1, sub-02_run-2", [(1, 1), (2, 2)]),
        ("sub-01 run-1 run-2 run aborted", [(1, 1), (1, 2)]),
        ("sub-02/func/*run-1", [(2, 1)]),
        ("sub-01/*", [(1, 1), (1, 2), (1, 10)]),
        ("Subject ID,run_number\n1,2", [(1, 2)]),
        ("subject,file\n01,func/sub-01_task-x_run-02_bold.nii", [(1, 2)]),
        ("# runs to exclude\nsub-01 run-2 moved", [(1, 2)]),
        ("Bad runs\nsub-01_run-2 moved\nsub-02_run-1 run cut short", [(1, 2), (2, 1)]),
        ("subject,run,redone_as\n1,1,sub-01_run-2", [(1, 1)]),
        ("scan,outliers\nsub-01_run-2,45", [(1, 2)]),
    ],
)
def test_a_list_excludes_the_runs_that_it_names(write, text, expected):
    assert excluded(write(text)) == expected
    assert "\n" in text or excluded(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sub-01\t2\nsub-02\t1", "line 1: '2' may name a run"),
        ("sub-01 run 2", "'run' may name a run"),
        ("sub-01_run2", "'run2' is not a valid BIDS entity"),
        ("sub-01_Run-2", "'Run-2' is not a valid BIDS entity"),
        ("subject,run,exclude\n1,1,0\n1,2,1", "differ in 'exclude'"),
        ("scan,keep\nsub-01_run-1,yes\nsub-01_run-2,no", "differ in 'keep'"),
    ],
)
def test_a_list_that_would_exclude_other_runs_is_refused(write, text, cause):
    with pytest.raises(ValueError, match=cause):
        excluded(write(text))


def test_a_row_without_a_subject_is_told(write):
    with pytest.warns(UserWarning, match="line 3 names no subject"):
        assert excluded(write("subject,run\n1,1\n,2")) == [(1, 1), (1, 2), (2, 2)]


def test_a_single_column_keeps_its_first_row(write):
    read = io.read_confounds(write(pd.DataFrame({"pulse": [np.nan, 1, 2]}).to_csv(index=False)))
    assert read["pulse"].tolist() == [1, 1, 2]
    with pytest.raises(ValueError, match="line 2: 'about 1' is not a plain number"):
        io.read_confounds(write("pulse\nabout 1\n0\n2\n"))

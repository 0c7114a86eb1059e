"""Events that are no conditions, trials that are not chosen, modulators and single trials."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from brainiak_matnormal import io

N = 100


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    trials = pd.DataFrame({"onset": 4 + 7.0 * np.arange(24), "duration": 1.0})
    trials = trials.assign(
        trial_type=np.resize(["cat", "cup", "dog"], 24),
        size=np.resize(["big", "small"], 24),
        correct=np.resize([1, 1, 1, 1, 0], 24),
        response_time=rng.uniform(0.4, 1.5, 24).round(2),
    )
    presses = pd.DataFrame({"onset": rng.uniform(0, 170, 9).round(1), "trial_type": "button"})
    return pd.concat([trials, presses], ignore_index=True)


@pytest.fixture
def load(bold, write):
    def load(*tables, **options):
        runs = [bold(f"run-{i}.nii", N) for i in range(len(tables))]
        texts = (table.to_csv(sep="\t", index=False, na_rep="n/a") for table in tables)
        files = [write(text, name=f"run-{i}.tsv") for i, text in enumerate(texts)]
        return io.load_study(runs, files, ones(), **options)

    return load


def ones():
    return nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4))


def response(events, **columns):
    given = events[["onset", "duration"]].fillna(0).assign(trial_type="x", **columns)
    return io.make_design([given], [N], 2)["x"].to_numpy()


def is_nuisance(study, series):
    left = series - study.nuisance @ np.linalg.lstsq(study.nuisance, series)[0]
    return np.linalg.norm(left) < 1e-6 * np.linalg.norm(series)


def test_other_events_are_nuisance_in_each_run_apart(load, table):
    study = load(table, table, conditions=["c*", "dog"])
    assert (list(study.design), list(study.set_aside)) == (["cat", "cup", "dog"], ["button"])
    presses = response(table[table["trial_type"] == "button"])
    assert is_nuisance(study, np.r_[presses, 0 * presses])
    assert is_nuisance(study, np.r_[0 * presses, np.gradient(presses)])
    assert list(study.events[0]) == ["onset", "duration", "modulation", "trial_type"]


@pytest.mark.parametrize(
    "trials", [{"correct": True}, ["correct=1"], "correct > 0", ["Correct!=0,n/a"]]
)
def test_trials_that_are_not_chosen_are_modelled(load, table, trials):
    study = load(table, conditions=["cat", "dog"], trials=trials)
    cats, is_right = table[table["trial_type"] == "cat"], table["correct"] == 1
    assert_allclose(study.design["cat"], response(cats[is_right[cats.index]]))
    assert is_nuisance(study, response(cats[~is_right[cats.index]]))
    assert set(study.set_aside) == {"button", "cup", "cat, not chosen", "dog, not chosen"}


def test_a_modulator_is_centred_over_all_runs_and_conditions(load, table):
    slower = table.assign(response_time=table["response_time"] + 1)
    study = load(table, slower, conditions=["c*", "dog"], modulators="response_time")
    trials = table.dropna()
    centred = trials["response_time"] - trials["response_time"].mean() - 0.5
    assert is_nuisance(study, np.r_[response(trials, modulation=centred), np.zeros(N)])


def test_crossed_columns_set_aside_the_events_that_lack_one(load, table):
    study = load(table, condition_column=["trial_type", "size"])
    assert list(study.design)[:3] == ["cat_big", "cat_small", "cup_big"]
    assert list(study.set_aside) == list(load(table, condition_column="size").set_aside)
    assert study.condition_table.loc["cup_big", "size"] == "big"
    assert study.condition_table["response_time"].isna().all()


def test_single_trials_add_up_to_their_conditions(load, table):
    whole, single = (load(table, table, conditions="c*", single_trials=x) for x in (False, True))
    assert_allclose(single.design.filter(like="cat").sum(axis=1), whole.design["cat"], atol=1e-9)
    described = single.condition_table.loc["cat_10", ["run", "onset", "trial_type"]]
    assert described.tolist() == [2, 25, "cat"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": ["horse"]}, r"No event is named \['horse'\]. The names are: button, cat"),
        ({"trials": ["correct"]}, "Trials are chosen as in"),
        ({"trials": {"correct": 7}}, "No trial of any condition has correct=7"),
        ({"trials": {"accuracy": 1}}, "no column named 'accuracy'"),
        ({"conditions": "c*", "modulators": ["size"]}, "'big' is not a plain number"),
        ({"conditions": "c*", "modulators": "correct", "single_trials": True}, "a control"),
    ],
)
@pytest.mark.filterwarnings("ignore:No event has")
def test_a_choice_that_cannot_be_made_is_refused(load, table, options, message):
    with pytest.raises(ValueError, match=message):
        load(table, **options)


@pytest.mark.parametrize("twin", ["Cat", "cat.", "\uff43\uff41\uff54", "cat\u200b"])
def test_a_mistyped_name_is_told_even_if_it_is_set_aside(load, table, twin):
    table.loc[0, "trial_type"] = twin
    with pytest.warns(UserWarning, match="differ only in letter case"):
        load(table, conditions=["cat", "dog"])


def test_a_mistyped_level_is_told_before_it_is_crossed(load, table):
    table.loc[0, "trial_type"] = "cat."
    with pytest.warns(UserWarning, match=r"\['cat', 'cat\.'\]"):
        load(table, condition_column=["trial_type", "size"])


def test_a_crossed_code_has_one_spelling_in_all_runs(load, table):
    runs = (table.dropna().assign(dose=np.resize(x, 24)) for x in ([0.5, 1], [1.0, 2]))
    study = load(*runs, condition_column=["dose", "trial_type"], conditions="*_cat")
    assert list(study.design) == ["0.5_cat", "1_cat", "2_cat"]


def test_a_code_that_one_run_spells_otherwise_is_told(load, table):
    with pytest.warns(UserWarning, match=r"\['01', '1'\] are one number"):
        load(*(table.dropna().replace({"cat": code}) for code in ("01", "1")))


def test_crossing_never_merges_conditions(load, table):
    table = table[:2].assign(a=["x_y", "x"], b=["z", "y_z"])
    with pytest.raises(ValueError, match="would both be named 'x_y_z'"):
        load(table, condition_column=["a", "b"])


def test_only_the_trials_need_numbers_in_a_column(load, table):
    options = {"conditions": ["c*", "dog"], "trials": ["response_time>0.5", "correct=1"]}
    options["modulators"] = ["response_time", "is_late"]
    table["is_late"] = (table["onset"] > 90).astype(float).where(table["correct"].notna())
    table.loc[[0, 4], "response_time"] = np.nan
    saved = table.astype(object).assign(is_late=table["is_late"].map({0: False, 1: True}))
    saved.loc[[0, 4, 30], "response_time"] = ["None", "missed", "-"]
    presses = table[24:][["onset", "duration", "trial_type"]]
    with pytest.warns(UserWarning, match="run-1.tsv has no trial|run-2.tsv has no events"):
        plain, wordy = (load(x, presses, presses[:0], **options) for x in (table, saved))
    assert_allclose(wordy.design, plain.design)
    assert_allclose(wordy.nuisance, plain.nuisance)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({}, {"trials": "size!=smal"}, r"No event has \['smal'\] in size. The values are: big"),
        ({}, {"trials": "correct=1,size=big"}, r"No event has \['size=big'\] in correct"),
        ({(0, "size"): "big."}, {"trials": "size=big"}, "a trailing mark"),
        ({(30, "onset"): 9000}, {"conditions": "c*"}, "1 events that are set aside start after"),
    ],
)
@pytest.mark.filterwarnings("ignore:No trial of", "ignore:.*have no duration")
def test_a_doubtful_choice_is_told(load, table, cells, options, message):
    for place, value in cells.items():
        table.loc[place] = value
    with pytest.warns(UserWarning, match=message):
        load(table, **options)


def test_events_that_shadow_a_condition_are_named(load, table):
    sounds = table[table["trial_type"] == "cat"].assign(trial_type="meow")
    with pytest.warns(UserWarning, match=r"\['meow'\] are collinear with the conditions"):
        load(pd.concat([table, sounds]), conditions="c*")


def test_signs_tell_conditions_apart(load, table, recwarn):
    load(table.dropna().replace({"cat": "CS+", "cup": "CS-"}))
    assert not recwarn


def test_a_run_without_events_is_named(load, table):
    with pytest.warns(UserWarning, match=r"run-1\.tsv has no events"):
        load(table.dropna(), table[:0])


def test_spms_modulations_are_nuisance(bold, tmp_path):
    onsets, values = 5 + 20.0 * np.arange(8), np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
    pmod = np.zeros(2, [(field, object) for field in ("name", "param", "poly")])
    pmod[0], pmod[1] = ([], [], []), (np.array(["rt"], object), values, 2)
    fields = {"names": np.array(["a", "b"], object), "onsets": [onsets, onsets + 9], "pmod": pmod}
    savemat(path := tmp_path / "a.mat", fields | {"durations": [2, 2], "tmod": [1, 0]})
    first, second = (pd.DataFrame({"onset": onsets + x, "duration": 2}) for x in (0, 9))
    for events in (path, io.read_spm_conditions(path, units="secs")):
        units = "secs" if events is path else None
        study = io.load_study(bold(length=N), events, ones(), spm_units=units)
        assert list(study.design) == ["a", "b"]
        for own, weights in [(second, values), (second, values**2), (first, onsets)]:
            assert is_nuisance(study, response(own, modulation=weights - weights.mean()))


def test_spms_modulations_may_share_a_name_or_be_empty(tmp_path):
    pmod = np.zeros(1, [(field, object) for field in ("name", "param", "poly")])
    cells = ["gone", "rt", "rt"], [[], [1.0, 2, 4], [3.0, 1, 2]], [[], 1, 2]
    pmod[0] = tuple(np.array(x, object) for x in cells)
    fields = {"names": ["a"], "onsets": [5, 20, 40], "durations": 1, "pmod": pmod}
    savemat(path := tmp_path / "a.mat", fields)
    events = io.read_spm_conditions(path, units="secs")
    assert_allclose(events.filter(like="pmod").T, [[1, 2, 4], [3, 1, 2], [9, 1, 4]])

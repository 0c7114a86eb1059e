"""The variables that describe subjects, as their sidecars define them."""

import json

import numpy as np
import pandas as pd
import pytest

from brainiak_matnormal.io._bids.participants import Participant, read_participants

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = ["01", "02", "03", "04"]
EVERYONE = list(map(Participant, LABELS))


def write(path, sidecar=None, **columns):
    path.parent.mkdir(exist_ok=True)
    ids = {} if "session_id" in columns else {"participant_id": [f"sub-{x}" for x in LABELS]}
    pd.DataFrame(ids | columns).to_csv(path, sep="\t", index=False)
    if sidecar:
        path.with_suffix(".json").write_text(json.dumps(sidecar))


def read(root, name, participants=EVERYONE):
    found = read_participants(root, participants, [name])
    return [None if pd.isna(x) else x for x in found.values[name]], found.descriptions[name]


@pytest.mark.parametrize(
    "codes", [[1, 2, 1, "n/a"], ["1.0", "2.0", "1.0", ""], ["01", "2", "1,0", "NA"]]
)
def test_codes_with_levels_are_categories(tmp_path, codes):
    levels = {"site": {"Levels": {"1": "north", "2": {"Description": "east"}}}}
    write(tmp_path / "participants.tsv", levels, site=codes)
    values, description = read(tmp_path, "site")
    assert values == ["1 (north)", "2 (east)", "1 (north)", None]
    assert description == "2 categories: 1 (north), 2 (east), from participants.tsv"


def test_the_user_may_say_what_a_column_holds(tmp_path):
    sidecar = {"stage": {"Levels": dict.fromkeys("1234", "A sentence that is too long for a name")}}
    write(tmp_path / "participants.tsv", sidecar, stage=[1, 2, 3, 4], site=[1, 2, 3, 3])
    assert read(tmp_path, "stage")[0] == list("1234")
    assert read(tmp_path, "stage:amount")[0] == [1, 2, 3, 4]
    assert read(tmp_path, "site") == (
        [1, 2, 3, 3],
        "a number, with one slope, from participants.tsv",
    )
    assert read(tmp_path, "site:category")[0] == list("1233")


def test_the_spellings_of_bids(tmp_path):
    columns = {"sex": ["M", "male", "f", "FEMALE"], "age": ["89+", "70", "n/a", "65.5"]}
    write(tmp_path / "participants.tsv", {"age": {"Units": "year"}}, **columns)
    assert read(tmp_path, "sex")[0] == ["male", "male", "female", "female"]
    values, description = read(tmp_path, "age")
    assert values == [89, 70, None, 65.5]
    assert "89+ counts as 89" in description


def test_a_typing_error_or_a_code_for_a_missing_value_does_not_make_groups(tmp_path):
    sidecar = {"score": {"Levels": {"-999": "not tested"}}}
    write(tmp_path / "participants.tsv", sidecar, age=[20, "2l", 22, 23], score=[1, 2, 3, -999])
    with pytest.raises(ValueError, match="line 3: '2l' is not a plain number"):
        read(tmp_path, "age")
    with pytest.warns(UserWarning, match="codes for missing values"):
        read(tmp_path, "score")


def test_variables_in_phenotype(tmp_path):
    write(tmp_path / "participants.tsv")
    write(tmp_path / "phenotype" / "mood.tsv", total=[1, 2, 3, 4], sleep=[5, 6, 7, 8])
    write(tmp_path / "phenotype" / "memory.tsv", participant_id=["sub-03", "sub-01"], total=[9, 8])
    assert read(tmp_path, "sleep")[0] == [5, 6, 7, 8]
    assert read(tmp_path, "memory/total")[0] == [8, None, 9, None]
    assert set(read_participants(tmp_path, EVERYONE, ["sleep"]).files) == {"phenotype/mood.tsv"}
    with pytest.raises(ValueError, match="as in mood/total"):
        read(tmp_path, "total")
    with pytest.raises(ValueError, match="no column named 'iq'"):
        read(tmp_path, "iq")


def test_variables_of_sessions(tmp_path):
    write(tmp_path / "participants.tsv", age=range(4))
    (tmp_path / "sessions.json").write_text(json.dumps({"scanner": {"Levels": {1: "a", 2: "b"}}}))
    for index, label in enumerate(LABELS):
        path = tmp_path / f"sub-{label}" / f"sub-{label}_sessions.tsv"
        write(path, session_id=["ses-pre", "ses-post"], dose=[0, index + 1], scanner=1 + index % 2)
    after = [Participant(label, ["post"]) for label in LABELS]
    assert read(tmp_path, "dose", after)[0] == list(np.arange(1, 5))
    assert read(tmp_path, "scanner")[0] == ["1 (a)", "2 (b)"] * 2
    with pytest.raises(ValueError, match="dose of sub-01 differs between sessions"):
        read(tmp_path, "dose")

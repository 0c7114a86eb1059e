"""Tables as pandas, R, NumPy and spreadsheets write them, and the limits of size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal import io
from brainiak_matnormal.io._tables import text as text_files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NUMBERS = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3)), columns=["a", "b", "c"])
READERS = [io.read_confounds, lambda path: io.read_design(path).design]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("sep", "\t,; ")
@pytest.mark.parametrize("names", [["a", "b", "c"], [0, 1, 2], [1, 2, 3], [7, 3, "faces"]])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"quoting": 2, "index_label": False}])
def test_numbers_from_pandas(tmp_path, read, sep, names, options):
    NUMBERS.set_axis(names, axis=1).to_csv(tmp_path / "table", sep=sep, **options)
    table = read(tmp_path / "table")
    assert list(table) == list(map(str, names))
    assert_allclose(table, NUMBERS)


@pytest.mark.parametrize("sep", "\t, ")
@pytest.mark.parametrize("header", ["a b c", "a,b,c", "Saved on Monday\na\tb\tc"])
def test_numpys_commented_header(tmp_path, sep, header):
    np.savetxt(tmp_path / "table", NUMBERS, delimiter=sep, header=header, footer="the end")
    for read in READERS:
        pd.testing.assert_frame_equal(read(tmp_path / "table"), NUMBERS)
    assert_allclose(io.read_confounds(tmp_path / "table", ["c"]), NUMBERS[["c"]])


@pytest.mark.parametrize("sep", "\t,;")
@pytest.mark.parametrize(
    "columns", [["a", "b_diff"], ["b_diff", "a"], ["b_diff", "c_diff"], ["c_diff"]]
)
def test_a_derivatives_empty_first_cell(tmp_path, sep, columns):
    table = NUMBERS.join(NUMBERS.diff().add_suffix("_diff"))[columns]
    table.to_csv(tmp_path / "table", sep=sep, index=False)
    pd.testing.assert_frame_equal(io.read_confounds(tmp_path / "table"), table.bfill())


def test_a_row_of_empty_cells_counts_if_the_run_needs_it(tmp_path, bold):
    NUMBERS.diff().to_csv(tmp_path / "table.csv", index=False)
    study = io.load_study(bold(length=5), design=NUMBERS, confounds=tmp_path / "table.csv")
    assert_allclose(study.nuisance, NUMBERS.diff().bfill())


@pytest.mark.parametrize(
    "text",
    [
        '"onset" "duration" "trial_type" "rt"\n"3" 1 2 "x y" NA\n"8" 5 2 "z" 0.4\n',
        "onset\tduration\ttrial_type\n1\t1\t2\tx y\n2\t5\t2\tz\n",
        '"";"onset";"duration";"trial_type"\n"1";1,0;2;"x y"\n"2";5;2;"z"\n',
        "# onset\tduration\ttrial_type\n1\t2\tx y\n#3\t2\tz\n# 4\t2\tz\n5\t2\tz\n",
        'onset\tword\tduration\ttrial_type\n1\t"Go\t2\tx y\n5\thome"\t2\tz\n',
        'onset,duration,trial_type,word\n1,2,x y,"Go\n5,2,z,home"\n',
        'onset\tword\tduration\tnext\ttrial_type\n1\t"Go\t2\ton"\tx y\n5\t6"\t2\t"\tz\n',
        'onset,note,duration,trial_type\n1,"one,\n\n""two""\n",2,x y\n5,,2,z\n',
        '"onset" "said" "duration" "trial_type"\n"1" 1 "a \\" b" 2 "x y"\n"2" 5 "" 2 "z"\n',
        f'onset,duration,trial_type,log\n1,2,x y,"{"7," * 100_000}"\n5,2,z,{"7" * 200_000}x\n',
        'trial_type,onset,duration\n"x\ny",1,2\nz,5,2\n',
    ],
    ids=range(11),
)
def test_events_with_row_names_comments_quotes_and_long_cells(write, text):
    assert io.read_events(write(text)).to_numpy().tolist() == [[1, 2, 1, "x y"], [5, 2, 1, "z"]]


def test_a_commented_row_that_starts_with_a_name(write):
    with pytest.warns(UserWarning, match="line 3: .* commented out"):
        assert len(io.read_events(write("trial_type,onset,duration\ngo,1,1\n#go,5,1\n"))) == 1


@pytest.mark.parametrize("newline", "\r\n")
def test_mac_roman(write, newline):
    text = "onset,duration,trial_type\n1,2,Häuser\n5,2,café\n".replace("\n", newline)
    with pytest.warns(UserWarning, match="read as Mac Roman"):
        assert io.read_events(write(text, "mac_roman"))["trial_type"].tolist() == ["Häuser", "café"]


@pytest.mark.parametrize(
    ("word", "encoding"), [("顔", "shift_jis"), ("房子", "gbk"), ("дом", "cp1251")]
)
def test_other_code_pages_matter_only_in_names_that_are_used(write, word, encoding):
    path = write(f"onset,word,duration,trial_type\n1,{word},2,noun\n", encoding)
    assert io.read_events(path).to_numpy().tolist() == [[1, 2, 1, "noun"]]
    with pytest.raises(ValueError, match=r"line 2: .* Save it as UTF-8"):
        io.read_events(path, "word")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("PK\x03\x04\x00", "is a workbook"),
        ("a\tb\tc\n1\t2\t3\n1\t2\t3\t4\n", "line 3: 4 values under 3 column names[^C]*$"),
        ("a\tb\n1\t2\n1\t2\x00\n", "damaged: line 3 has"),
        ("a\tb\n1\t2\n1\t1e999\n", "line 3: '1e999' is not"),
        (",a,b\n1,.1,.2\n0,.3,.4\n", "line 3: the row labelled 0 follows 1"),
        ('# ColumnGroups = "1,x"\n.1 .2\n', "ColumnGroups has 'x'"),
        ('# ColumnGroups = "999999999@1"\n.1 .2\n', "not a usable range"),
        ('# ColumnGroups = "1,2"\n# GoodList = "5"\n.1 .2\n', "GoodList must increase"),
        ('# ColumnLabels = "a ; b ; c"\n.1 .2\n', "states 3 columns but has 2"),
    ],
)
def test_a_refusal_names_the_file_and_the_true_cause(write, text, message):
    with pytest.raises(ValueError, match=f"table.txt.*{message}"):
        io.read_design(write(text))


def test_a_mistyped_first_event_is_no_title(write):
    for first in ("4s\t2s\t1", "about 4.5\t2\t1"):
        with pytest.raises(ValueError, match=r"line 1: .* is not"):
            io.read_fsl_timing({"a": write(f"{first}\n10\t2\t1\n")})
    for header in ("Run 1", "0\t1\t2", "onset\tduration\tweight"):
        assert len(io.read_fsl_timing({"a": write(f"{header}\n10.5\t2\t1\n")})) == 1


def test_a_spreadsheets_totals_and_remarks(write):
    with pytest.warns(UserWarning, match="line 4: .* the total"):
        assert len(io.read_events(write("trial_type,onset,duration\na,1,2\nb,5,2\nTotal,6,4"))) == 2
    for read in READERS:
        with pytest.warns(UserWarning, match="'note'. hold no numbers"):
            assert_allclose(read(write(NUMBERS.assign(note="fine").to_csv())), NUMBERS)


def test_limits_of_size(write, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="200,001 lines, and the limit is 200,000"):
        io.read_confounds(write("1 2\n" * 200_001))
    many = pd.DataFrame({"onset": 1, "duration": 1, "trial_type": range(20_001)})
    with pytest.raises(ValueError, match="20,001 conditions, and the limit is 20,000"):
        io.make_design(many, [40], 2)
    NUMBERS.to_csv(tmp_path / "table.csv.gz")
    assert_allclose(io.read_confounds(tmp_path / "table.csv.gz"), NUMBERS)
    monkeypatch.setattr(text_files, "MOST_BYTES", 200)
    with pytest.raises(ValueError, match="the limit for a text file"):
        io.read_confounds(tmp_path / "table.csv.gz")

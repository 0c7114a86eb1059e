"""Hypotheses' tables, as pandas, R and NumPy write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

from brainiak_matnormal.io import read_hypothesis
from brainiak_matnormal.io._hypotheses import interpret, read_pairs
from brainiak_matnormal.reprsimil import Hypothesis
from brainiak_matnormal.reprsimil._inference.asked.hypothesis import second_moments
from brainiak_matnormal.reprsimil._inference.score.regression import departures

WORDS, CODES = ["2back", "cat", "old face", "shoe"], ["1", "10", "2", "3"]
FEATURES = np.array([[0.5, 1], [2, 0.25], [-1, 3], [4, 4.5]])
RDM, SHUFFLE = squareform(pdist(FEATURES) ** 2), [2, 0, 3, 1]


def assert_reads(path, conditions, expected):
    both = read_hypothesis(path, conditions), expected
    read, true = (departures(second_moments(one, np.array(conditions))) for one in both)
    assert_allclose(read / np.linalg.norm(read), true / np.linalg.norm(true), atol=1e-9)


def as_r(frame, delimiter="\t", corner=""):
    header = corner + delimiter.join(f'"{name}"' for name in frame.columns)
    rows = (delimiter.join([f'"{name}"', *map(str, row)]) for name, *row in frame.itertuples())
    return "\n".join([header, *rows])


LABELLED = {
    "pandas": lambda x: x.to_csv(sep="\t"),
    "named index": lambda x: x.rename_axis("condition").to_csv(),
    "header alone": lambda x: x.to_csv(index=False),
    "index alone": lambda x: x.to_csv(header=False),
    "other row order": lambda x: x.iloc[::-1].to_csv(),
    "spreadsheet": lambda x: "My model\n\n" + x.to_csv(sep=";", decimal=","),
    "triangle": lambda x: x.where(np.tri(4, dtype=bool)).to_csv(),
    "write.table": lambda x: as_r(x, " "),
    "write.csv": lambda x: as_r(x, ",", '"",'),
    "numbered rows": lambda x: as_r(x.set_axis(range(1, 5))),
    "make.names": lambda x: as_r(
        x.rename(columns=lambda name: "X" * name[0].isdigit() + name.replace(" ", "."))
    ),
    "savetxt": lambda x: f"# {','.join(x)}\n" + x.to_csv(sep=" ", header=False, index=False),
}
BARE = {
    "tabs": lambda x: x.to_csv(sep="\t", header=False, index=False),
    "savetxt": lambda x: x.to_csv(sep=" ", header=False, index=False, float_format="%.18e"),
    "pandas": lambda x: x.to_csv(),
    "header alone": lambda x: x.to_csv(index=False),
    "R": lambda x: as_r(x.rename(index=lambda i: i + 1, columns=lambda i: f"V{i + 1}")),
}


@pytest.mark.parametrize("conditions", [WORDS, CODES])
@pytest.mark.parametrize("writer", LABELLED)
def test_labels_are_matched(tmp_path, writer, conditions):
    frame = pd.DataFrame(RDM, conditions, conditions).iloc[SHUFFLE, SHUFFLE]
    (path := tmp_path / "a.tsv").write_text(LABELLED[writer](frame))
    assert_reads(path, conditions, Hypothesis.from_features(FEATURES))
    assert "diagonal is zero, matched by name" in interpret(path, conditions).description


@pytest.mark.parametrize("values", [FEATURES @ FEATURES.T, RDM, FEATURES])
@pytest.mark.parametrize("writer", BARE)
def test_a_table_without_labels_keeps_its_order(tmp_path, writer, values):
    (path := tmp_path / "a.tsv").write_text(BARE[writer](pd.DataFrame(values)))
    assert_reads(path, WORDS, Hypothesis.from_features(FEATURES))
    assert "in the order 2back, cat, old face, shoe" in interpret(path, WORDS).description


def test_numbers_that_look_like_labels(tmp_path):
    steps, path = np.abs(np.subtract.outer(range(4), range(4))), tmp_path / "a.tsv"
    np.savetxt(path, steps, "%d")
    assert_reads(path, WORDS, Hypothesis.from_rdm(steps))
    pd.DataFrame(steps).to_csv(path)
    assert_reads(path, list("1302"), Hypothesis.from_rdm(steps[[1, 3, 0, 2]][:, [1, 3, 0, 2]]))
    np.savetxt(path, squareform(steps))
    assert_reads(path, WORDS, Hypothesis.from_rdm(steps))


@pytest.mark.parametrize(
    "text",
    [
        "man made\nalive\nalive\nman made\n",
        "My kinds\n\nkind\nmade\nalive\nalive\nmade\n",
        "sep=;\nkind;condition\nalive;cat\nmade;shoe\nmade;2back\nalive;old face\n",
        "kind\nmade\nalive\nalive\nmade\n",
        ",0\n0,made\n1,alive\n2,alive\n3,made\n",
        '"x"\n"1" "made"\n"2" "alive"\n"3" "alive"\n"4" "made"\n',
        "cat\talive\nshoe\tmade\n2back\tmade\nold face\talive\nsky\tother\n",
        ",condition,kind\n0,cat,alive\n1,shoe,made\n2,2back,made\n3,old face,alive\n",
        "condition,alive\ncat,1\nshoe,0\n2back,0\nold face,1\n",
    ],
)
def test_categories(tmp_path, text):
    (path := tmp_path / "a.tsv").write_text(text)
    apart = 1 if text.startswith("condition") else 2**0.5  # A feature of 0 and 1.
    assert_reads(path, WORDS, Hypothesis.from_features([0, apart, apart, 0]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("1 0 0\n0 1 0\n0 0 1", "3 rows without labels"),
        ("cat,a\nshoe,b\n2back,a\n", r"lacks the conditions \['old face'\]"),
        ("1 1 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1", "a.tsv: .* not symmetric.* are features"),
        ("1 0 0 0\n0 1 o 0\n0 0 1 0\n0 0 0 1", "line 2: 'o' is not a plain number"),
        ("0.5\n1.5\nl.5\n2", "line 3: 'l.5' is not a plain number"),
        ("#DIV/0! 0.5 0 0\n0.5 1 0 0\n0 0 1 0\n0 0 0 1", "line 1: '#DIV/0!' is not a plain"),
        ("3 1 0\n1 3 2\n0 2 3\n1 1 1", "4 rows and 3 columns"),
        ("a\nb\nA\nb", "line 1: 'a' is also spelled"),
        ("2back,a,x\ncat,a,y\nold face,b,x\nshoe,b,y", "a file of its own"),
        ("Cat,1\nCAT,2\nshoe,3\n2back,4\nold face,5", "names 'cat' twice"),
        ("a\nb\nc\nd", "a category of its own"),
        ("0,5\n1,5\n2,5\n3,25", "commas may mark decimals"),
    ],
)
def test_refusals_name_their_cause(tmp_path, text, cause):
    (path := tmp_path / "a.tsv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_hypothesis(path, WORDS)


@pytest.mark.parametrize(
    "text",
    [
        "item\tsize\nb\t4\nx\t0\na\t1\ny\t0\nd\t3\nc\t9\n",
        "b,x,a,y,d,c\n4,0,1,0,3,9\n",
        "a / b\t9\nc / a\t64\na / d\t4\nb / c\t25\nb / d\t1\nc / d\t36\n",
        "first,second,distance\nc,d,36\na,b,9\nc,a,64\na,d,4\nb,c,25\nb,d,1\n",
    ],
)
def test_labels_outrank_the_tables_size(write, text):
    found, expected = read_hypothesis(write(text), list("abcd")), [1, 4, 9, 3]
    moments = (x.matrices(list("abcd")) for x in (found, Hypothesis.from_features(expected)))
    np.testing.assert_allclose(*moments, atol=1e-9)


def test_three_bare_numbers_say_how_they_were_taken(write):
    with pytest.warns(UserWarning, match="is taken as one feature"):
        read_hypothesis(write("0.5\n1.5\n4\n"), list("abc"))


def test_three_numbers_in_a_row_are_distances(write):
    found = read_hypothesis(write("0.1\t0.9\t0.8\n"), list("abc"))
    expected = Hypothesis.from_rdm(np.array([0.1, 0.9, 0.8]))
    np.testing.assert_allclose(found.matrices(list("abc")), expected.matrices(list("abc")))


@pytest.mark.filterwarnings("ignore:The RDMs' measure")
@pytest.mark.parametrize("measure", ["squared euclidean", "crossnobis"])
def test_the_root_of_an_rdm_is_the_same_hypothesis(measure):
    from rsatoolbox.rdm import RDMs, sqrt_transform

    squared = RDMs(np.array([[9.0, 64, 4, 25, 1, 36]]), dissimilarity_measure=measure)
    both = (
        Hypothesis.from_rdm(x).matrices(range(4)) for x in (squared, sqrt_transform(squared.copy()))
    )
    np.testing.assert_allclose(*both, atol=1e-9)


def melted(matrix, header, names=WORDS, has_diagonal=False):
    pairs = pd.DataFrame(matrix, names, names).stack().rename(header).iloc[::-1]
    is_kept = np.tri(4, k=has_diagonal - 1, dtype=bool).ravel()[::-1]
    return pairs[is_kept].rename_axis(["first", "second"]).reset_index()


@pytest.mark.filterwarnings("ignore:.*are squared")
@pytest.mark.parametrize(
    ("header", "matrix"),
    [
        ("correlation_distance", RDM),
        ("1 - r", RDM),
        ("squared euclidean", RDM),
        ("Euclidean distance", RDM**0.5),
        ("mean_similarity", 50 - RDM),
        ("pearson_r", 1 - RDM / 50),
    ],
)
def test_a_header_says_what_pairs_measure(write, header, matrix):
    bare = pd.DataFrame({header: squareform(matrix, checks=False)})
    square = pd.DataFrame(matrix, WORDS, WORDS).rename_axis(header).where(np.tri(4, k=-1) > 0)
    for table in (melted(matrix, header), bare, square.reset_index()):
        assert_reads(write(table.to_csv(index=False)), WORDS, Hypothesis.from_rdm(RDM))


PAIRED = {
    "index": lambda x: x.to_csv(),
    "no header": lambda x: x.to_csv(index=False, header=False),
    "value first": lambda x: x.iloc[:, ::-1].assign(note="by ear").to_csv(index=False),
    "joined": lambda x: x["distance"].set_axis(x["first"] + "-" + x["second"].str.upper()).to_csv(),
    "joined, wide": lambda x: (
        x[["distance"]].set_axis(x["first"] + " vs " + x["second"]).T.to_csv(index=False)
    ),
}


@pytest.mark.parametrize("conditions", [WORDS, CODES])
@pytest.mark.parametrize("writer", PAIRED)
def test_named_pairs_come_in_any_order(write, writer, conditions):
    path = write(PAIRED[writer](melted(RDM, "distance", conditions)))
    assert_reads(path, conditions, Hypothesis.from_rdm(RDM))


@pytest.mark.parametrize("matrix", [RDM, FEATURES @ FEATURES.T])
def test_a_melted_matrix_is_told_by_its_diagonal(write, matrix):
    path = write(melted(matrix, "value", has_diagonal=True).to_csv(index=False))
    assert_reads(path, WORDS, Hypothesis.from_rdm(RDM))


@pytest.mark.parametrize(
    "text",
    [
        "which,x,y,z\n3,4,0,0\n1,1,0,0\n2,3,0,0\n10,9,0,0\n",
        "x,condition\n4,3\n1,1\n3,2\n9,10\n",
        "3,1,2,10\n4,1,3,9\n",
        "code,x\n3.00,4\n1.00,1\n2.00,3\n10.00,9\n7.00,n/a\n",
    ],
)
def test_codes_are_labels_and_no_features(write, text):
    assert_reads(write(text), CODES, Hypothesis.from_features([1, 9, 3, 4]))


def test_a_codes_sign_counts(write):
    path, codes = write(pd.DataFrame(RDM).to_csv()), ["-3", "-1", "0", "2"]
    with pytest.warns(UserWarning, match="treated as row numbers"):
        assert_reads(path, codes, Hypothesis.from_rdm(RDM))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (melted(RDM, "rating"), "under 'rating' are taken as dissimilarities"),
        (melted(RDM, "similarity", has_diagonal=True), "as its diagonal is zero"),
    ],
)
def test_pairs_of_an_unclear_measure_say_how_they_were_taken(write, table, message):
    with pytest.warns(UserWarning, match=message):
        read_hypothesis(write(table.to_csv(index=False)), WORDS)


def test_the_pairs_that_count_as_people_save_them(write):
    counts = (RDM > 15) | np.eye(4, dtype=bool)
    frame = pd.DataFrame(counts, WORDS, WORDS)
    texts = [
        frame.to_csv(header=False, index=False),
        frame.where(np.tri(4, k=-1) > 0).to_csv(),
        frame.astype(int).assign(note="checked").to_csv(),
    ]
    for text in texts:
        assert (read_pairs(write(text), WORDS) == counts).all()


def test_a_matrix_with_a_column_too_many_is_refused_by_its_shape(tmp_path):
    path = tmp_path / "rdm.tsv"
    path.write_text("euclidean\t0\t1\t2\n0\t1\t0\t10\t12.5\n1\t2\t10\t0\t2.5\n2\t3\t12.5\t2.5\t0")
    with pytest.raises(ValueError, match="3 rows and 4 columns"):
        read_hypothesis(path, ["0", "1", "2"])

"""Beta images and their tables."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal import io
from brainiak_matnormal.io._columns import from_column
from tests.io.formats import gifti

BETAS = np.random.default_rng(0).normal(size=(3, 2, 2, 8)).astype("f4")
BETAS[0, 0] = np.nan
ROWS = BETAS.reshape(12, 8)[2:].T
TABLE = pd.DataFrame({"condition": ["a", "b", "c", None] * 2, "run": np.repeat([1, 2], 4)})
IS_NAMED = TABLE["condition"].notna().to_numpy()


@pytest.fixture
def spm(tmp_path):
    names = ["a*bf(1)", "b*bf(1)", "c*bf(1)", "axrt^1*bf(1)"]
    for place in range(8):
        image = nib.Nifti1Image(BETAS[..., place], np.eye(4))
        image.header["descrip"] = (
            f"spm_spm:beta ({place + 1:04}) - Sn({place // 4 + 1}) {names[place % 4]}"
        )
        image.to_filename(tmp_path / f"beta_{place + 1:04}.nii")
        image.to_filename(tmp_path / f"con_{place + 1:04}.nii")
    return tmp_path


def test_every_kind_of_image_gives_the_same_patterns(spm):
    surface = gifti(BETAS.reshape(12, 8).T)
    for images, table in [
        (nib.Nifti1Image(BETAS, np.eye(4)), TABLE),
        (spm, None),
        (surface, TABLE),
    ]:
        patterns = io.load_patterns(images, table)
        assert_array_equal(patterns.data, ROWS[IS_NAMED])
        assert (list(patterns.condition), list(patterns.run)) == (list("abcabc"), list("111222"))


def test_a_column_of_files_outranks_the_order(spm):
    table = TABLE.assign(file=[f"beta_{n:04}" for n in range(1, 9)])[::-1]
    assert_array_equal(io.load_patterns(spm, table).data, ROWS[IS_NAMED][::-1])
    with pytest.raises(ValueError, match="row 0: its file must be one of the images"):
        io.load_patterns(spm, table.replace("beta_0008", "beta_0009"))
    with pytest.raises(ValueError, match="has 7 rows, but there are 8 maps"):
        io.load_patterns(spm, TABLE[1:])


def test_a_run_is_one_however_it_is_spelled(spm):
    table = TABLE.assign(run=["1", "01", "\uff11", "1", "b", "B", "b", "b"], seen="yes")
    with pytest.warns(UserWarning, match="No event has .'ys'. in seen"):
        patterns = io.load_patterns(spm, table, trials=["seen=yes,ys"])
    assert list(patterns.run) == list("111bbb")


def test_single_trials_keep_their_columns(spm):
    table = TABLE.assign(seen=range(8))
    patterns = io.load_patterns(spm, table, single_trials=True, trials=["seen>0"])
    assert patterns.condition_table["seen"].to_dict() == {
        "a_1": 4,
        "b_1": 1,
        "b_2": 5,
        "c_1": 2,
        "c_2": 6,
    }


def test_neighbours_share_a_face_or_an_edge():
    mask = np.ones((2, 2, 1))
    mask[0, 1] = 0
    graph = io.neighbours(nib.Nifti1Image(mask, np.eye(4))).toarray()
    assert np.argwhere(np.triu(graph)).tolist() == [[0, 1], [1, 2]]
    points, faces = np.eye(4, 3, dtype="f4"), np.array([[0, 1, 2], [1, 2, 3]], "i4")
    parts = (
        nib.gifti.GiftiDataArray(points, "pointset"),
        nib.gifti.GiftiDataArray(faces, "triangle"),
    )
    graph = io.neighbours(gifti([[1, 1, 0, 1]]), surface=nib.GiftiImage(darrays=parts)).toarray()
    assert np.argwhere(np.triu(graph)).tolist() == [[0, 1], [1, 2]]


def test_a_column_with_a_slip_is_not_taken_in_silence():
    table = pd.DataFrame({"size": ["1.5", "2", "about 3", "2"], "kind": ["x", None, "y", "y"]})
    with pytest.raises(ValueError, match="such as 'about 3'"):
        from_column(table, "size")
    assert "3 categories" in from_column(table, "size:category").description
    with pytest.warns(UserWarning, match="1 conditions have no value in the column 'kind'"):
        from_column(table, "kind")


def test_stacks_are_found_by_name_and_numbers_keep_their_order(tmp_path):
    values, paths = np.random.default_rng(0).normal(size=(2, 12, 2, 2, 2)), []
    for run, own in enumerate(values):
        paths.append(tmp_path / f"run{run}.nii")
        nib.Nifti1Image(np.moveaxis(own, 0, -1), np.eye(4)).to_filename(paths[-1])
    table = pd.DataFrame({"condition": [*range(12)] * 2, "run": np.repeat([0, 1], 12)})
    patterns = io.load_patterns(paths[::-1], table.assign(file=np.repeat(["run0", "run1"], 12)))
    assert_allclose(patterns.data, values.reshape(24, -1), 1e-6)
    assert (
        np.unique(patterns.condition).tolist() == [*patterns.condition_table.index] == [*range(12)]
    )

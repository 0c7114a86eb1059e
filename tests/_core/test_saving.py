import io
import json
import os
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

from brainiak_matnormal import load
from brainiak_matnormal._core.storage.saving import FORMAT_VERSION
from brainiak_matnormal.funcalign.srm import DetSRM
from brainiak_matnormal.matnormal.covs import CovAR1
from brainiak_matnormal.reprsimil import MNRSA

RNG = np.random.default_rng(0)
DATA, DESIGN = RNG.normal(size=(40, 12)), pd.DataFrame(RNG.normal(size=(40, 2)), columns=["é", "b"])


@pytest.fixture
def model():
    unfitted = MNRSA(CovAR1(scan_onsets=[0, 20]), random_state=np.random.default_rng(1))
    return unfitted.fit(DATA, DESIGN)


def rewrite(path, **changes):
    with np.load(path, allow_pickle=False) as archive:
        entries = dict(archive)
    np.savez(path, **entries | changes)
    return entries


def test_round_trip_is_whole(model):
    stream = io.BytesIO()
    model.save(stream)
    loaded = load(stream)
    assert vars(loaded).keys() == vars(model).keys()
    for name, value in vars(model).items():
        if isinstance(value, np.ndarray | float | int | str):
            assert_array_equal(getattr(loaded, name), value)
    assert_array_equal(loaded.time_cov_.dense(), model.time_cov_.dense())
    assert loaded.score(DATA, DESIGN) == model.score(DATA, DESIGN)
    assert loaded.random_state.random() == model.random_state.random()


def test_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def fill_the_disk(stream, **_):
        stream.write(b"PK")
        raise OSError("disk full")

    model.save(tmp_path / "model")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="disk full"):
        model.save(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]
    assert_array_equal(load(tmp_path / "model").C_, model.C_)


def test_files_that_cannot_be_read_say_why(model, tmp_path):
    path = tmp_path / "model.npz"
    model.save(path)
    written = rewrite(path, model=json.dumps({"class": "os.system", "state": {}}))
    assert written["format_version"] == FORMAT_VERSION
    with pytest.raises(ValueError, match="not part of this release"):
        load(path)
    rewrite(path, format_version=FORMAT_VERSION + 1)
    with pytest.raises(ValueError, match="upgrade"):
        load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    np.savez(path, s_=1)
    with pytest.raises(ValueError, match="not a brainiak_matnormal model"):
        load(path)
    with pytest.raises(NotFittedError):
        MNRSA().save(path)


def test_no_damaged_byte_goes_unnoticed():
    # Entries longer than zipfile's buffer, whose end a shrunken shape would not reach.
    model, stream = DetSRM(features=2).fit(list(RNG.normal(size=(2, 600, 5)))), io.BytesIO()
    model.save(stream)
    whole = stream.getvalue()
    entry, directory = whole.index(b"w_.1.npy"), whole.rindex(b"w_.1.npy")
    places = [*range(entry - 30, entry + 110), *range(directory - 46, directory + 8)]
    refusals = 0
    for place, flip in product([*places, *range(-22, 0)], [1, 4, 128]):
        damaged = bytearray(whole)
        damaged[place] ^= flip
        try:
            loaded = load(io.BytesIO(damaged))
        except ValueError:
            refusals += 1
        else:  # The byte was one that carries nothing, such as a date.
            assert_array_equal(loaded.w_, model.w_)
    assert refusals > 400


@pytest.mark.parametrize("changes", [{"model": "5"}, {"format_version": [1, 2]}, {"model": "{"}])
def test_a_sound_archive_with_nonsense_in_it(model, tmp_path, changes):
    model.save(tmp_path / "model")
    rewrite(tmp_path / "model.npz", **changes)
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "model")


def test_load_opens_what_save_wrote(model, tmp_path):
    with open(tmp_path / "fit.v1", "wb") as stream:
        model.save(stream)
    assert load(tmp_path / "fit.v1").rank is None
    model.set_params(rank=1).save(tmp_path / "fit.v1")
    with pytest.warns(UserWarning, match=r"Opening .*fit\.v1\.npz"):
        assert load(tmp_path / "fit.v1").rank == 1


def test_arrays_whose_names_would_collide(model, tmp_path):
    model.notes, model.model = {"a.0": np.zeros(1), "a": [np.ones(1)]}, np.full(1, 2)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert_array_equal([loaded.notes["a.0"], loaded.notes["a"][0], loaded.model], [[0], [1], [2]])


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_saving_keeps_the_mode_and_writes_through_a_link(model, tmp_path, link):
    target = tmp_path / "target.npz"
    target.touch()
    target.chmod(0o640)
    link(target, tmp_path / "link.npz")
    model.save(tmp_path / "link")
    assert target.samefile(tmp_path / "link.npz")
    assert target.stat().st_mode & 0o777 == 0o640
    assert_array_equal(load(target).C_, model.C_)


def test_a_read_only_file_is_not_replaced(model, tmp_path, monkeypatch):
    (path := tmp_path / "model.npz").write_text("kept")
    monkeypatch.setattr(os, "access", lambda asked, _: asked != path)  # Root may write anything.
    with pytest.raises(PermissionError, match="read-only"):
        model.save(path)
    assert path.read_text() == "kept"

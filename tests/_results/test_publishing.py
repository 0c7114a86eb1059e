"""A result appears whole or not at all, and never replaces another without being told to."""

import errno
import fcntl
import os
from itertools import count
from pathlib import Path

import pytest

from brainiak_matnormal._options import Options
from brainiak_matnormal._results.checks import MapNames, check_names
from brainiak_matnormal._results.names import Analysis, Names
from brainiak_matnormal._results.outputs import GROUP, SUBJECT
from brainiak_matnormal._results.publishing import claim, drafts
from brainiak_matnormal._results.publishing.drafts import BusyError, draft_of
from brainiak_matnormal._results.record import Record
from brainiak_matnormal._results.writing import Written

OVERWRITE = Options().changed(overwrite=True)


def bids_names(root):
    return Analysis("faces", "T1w").names(root, "01")


def fill(claimed, version, endings=("a.tsv", "report.html")):
    names = [claimed.names.prefix + ending for ending in endings]
    for name in names:
        (claimed.draft / name).parent.mkdir(exist_ok=True)
        (claimed.draft / name).write_text(version)
    claimed.publish(Record({"version": version}), list(map(Written, names)))


def publish(names, version, options=OVERWRITE, **further):
    with claim(names, options) as claimed:
        fill(claimed, version, **further)


def tree(folder):
    files = filter(Path.is_file, folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.mark.filterwarnings("ignore:The earlier results")
@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("is_bids", [False, True])
def test_a_failure_at_any_step_leaves_the_old_result(tmp_path, monkeypatch, is_bids, is_killed):
    names, options = (bids_names(tmp_path), Options()) if is_bids else (Names(tmp_path), OVERWRITE)
    publish(names, "old", endings=["a.tsv", "stale.tsv", "report.html"])
    before, rename = tree(tmp_path), os.rename
    endings = ["a.tsv", "b.tsv" if is_bids else "sub-1/b.nii", "report.html"]
    for last in count():
        steps = count()

        def fail_once(*paths, last=last, steps=steps):
            if next(steps) == last:
                raise KeyboardInterrupt
            rename(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "rename", fail_once)
            if is_killed:
                patch.setattr(drafts, "_discard", lambda _: None)
            try:
                publish(names, "new", options, endings=endings)
                break
            except KeyboardInterrupt:
                pass
        visible = {text for name, text in tree(names.folder).items() if "/." not in f"/{name}"}
        assert not {"old", "new"} <= visible
        if names.path("record.json").exists():
            assert before.items() <= tree(tmp_path).items()
        with draft_of(names.path("report.html")):  # The next job undoes what a killed one began.
            pass
        assert tree(tmp_path) == before
    assert last > 8
    assert names.path(endings[1]).read_text() == "new"
    assert not names.path("stale.tsv").exists()


def test_a_second_job_on_the_same_result_is_refused(tmp_path):
    with claim(bids_names(tmp_path), Options()):
        with pytest.raises(BusyError, match="Another job"):
            publish(bids_names(tmp_path), "second")
        publish(Analysis("houses", "T1w").names(tmp_path, "01"), "another result")
    assert not list(tmp_path.rglob(".*"))


def test_without_locks_the_job_that_ends_later_is_refused(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with claim(Names(tmp_path), Options()) as slower:
        publish(Names(tmp_path), "faster", Options())
        with pytest.raises(BusyError, match="while this one ran"):
            fill(slower, "slower")
    assert (tmp_path / "a.tsv").read_text() == "faster"


@pytest.mark.filterwarnings("ignore:The earlier results")
def test_every_earlier_result_is_kept_unless_it_is_the_same(tmp_path):
    names = bids_names(tmp_path)
    for version in "ABAABC":
        publish(names, version, Options())
    names.path("record.json").unlink()  # Nothing now says what these files are.
    publish(names, "D", Options())
    assert sorted(path.read_text() for path in tmp_path.glob("earlier/*/*/*a.tsv")) == list("AABBC")


def test_a_record_cannot_have_other_files_deleted(tmp_path):
    (outside := tmp_path / "outside.txt").touch()
    record = Record({}, outputs=["../outside.txt", str(outside), "sub-1/a.nii"])
    assert record.files(tmp_path / "out") == [tmp_path / "out/sub-1/a.nii"]


def test_drafts_and_half_written_files_are_cleared_once_their_jobs_have_ended(tmp_path):
    ours, theirs = tmp_path / f".{'a' * 32}.part", tmp_path / ".download.part"
    with draft_of(tmp_path / "first") as running:
        ours.touch()
        theirs.touch()
        with draft_of(tmp_path / "second"):
            assert ours.exists()
            assert running.exists()
    (tmp_path / ".draft-killed").mkdir()
    with draft_of(tmp_path / "first"):
        pass
    assert list(tmp_path.iterdir()) == [theirs]


@pytest.mark.parametrize(
    ("outputs", "is_bids", "hypotheses", "message"),
    [
        (SUBJECT, False, ["old/new"], "cannot hold '/'"),
        (SUBJECT, False, ["é" * 120], "too long"),
        (SUBJECT, False, ["a", "a.nii.gz"], "both write"),
        (SUBJECT, True, ["conv1_1", "Conv11"], "both write"),
        (SUBJECT, True, ["__"], "has none"),
        (GROUP, True, ["kind", "kind_unique"], "both write"),
        (GROUP, True, ["kind", "kind share"], "both write"),
        (SUBJECT, True, ["avsb"], "the contrast 'a_vs_b'"),
        (GROUP, True, ["response"], "the test for any response"),
    ],
)
def test_names_that_collide_or_are_no_file_names(tmp_path, outputs, is_bids, hypotheses, message):
    names = bids_names(tmp_path) if is_bids else Names(tmp_path)
    with pytest.raises(ValueError, match=message):
        check_names(outputs, names, MapNames(hypotheses, ["a_vs_b"]))


def test_a_name_is_free_if_its_rival_is_not_written(tmp_path):
    hypotheses, absent = ["response", "a", "a share"], ["response_test", "differences"]
    assert check_names(GROUP, bids_names(tmp_path), MapNames(hypotheses), absent) is None

"""Results of different inputs stay apart, and a command that is stopped leaves nothing behind."""

import os
import signal
import subprocess
import sys
import time

import joblib
import nibabel as nib
import numpy as np
import pandas as pd
import psutil
import pytest

from brainiak_matnormal._commands.spelling import spelled_out
from brainiak_matnormal._core.tasks import in_parallel
from tests._commands.test_bids_app import QUICK, bids, result, table
from tests.bids_folder import CONDITIONS, KINDS, SPACE, lay_out, simulated_runs

SESSIONS = {n: [f"ses-{s}/func/sub-{n}_ses-{s}_task-objects_acq-x" for s in "abc"] for n in "12"}


@pytest.fixture
def root(tmp_path):
    return lay_out(tmp_path, simulated_runs(), SESSIONS)


def test_names_state_the_runs_that_were_chosen(root):
    choices = [["--session", "a", "b"], ["--session", "b", "c", "--entities", "acq=x"]]
    for chosen in choices:
        assert bids(root, "participant", *QUICK, *chosen) == 0
    for chosen in choices:
        assert bids(root, "group", *chosen) == 0
    assert {path.name for path in (root / "out/group").glob("*_similarity.tsv")} == {
        f"ses-a+b_task-objects_{SPACE}_similarity.tsv",
        f"ses-b+c_task-objects_acq-x_{SPACE}_similarity.tsv",
    }
    ignored = (root / "out/.bidsignore").read_text().split()
    assert all(any(map(path.match, ignored)) for path in root.glob("out/sub-*/*"))


def test_results_of_another_mask_are_kept(root):
    assert bids(root, "participant", *QUICK) == 0
    before = result(root, "sub-1", "similarity.tsv").read_text()
    half = nib.load(next(root.rglob("*brain_mask.nii.gz"))).slicer[:4]
    half.to_filename(root / "half.nii")
    assert bids(root, "participant", *QUICK, "--mask", root / "half.nii") == 0
    [kept] = root.glob("out/earlier/*/sub-1/*_similarity.tsv")
    assert kept.read_text() == before != result(root, "sub-1", "similarity.tsv").read_text()


def test_results_of_other_runs_or_trials_are_all_kept(root):
    seen, options = [], [*QUICK, "--participant-label", "1"]
    for chosen in ([], ["--exclude", "ses-a"], ["--exclude", "ses-b"], ["--conditions", "[a-h]*"]):
        assert bids(root, "participant", *options, *chosen) == 0
        seen.append(result(root, "sub-1", "similarity.tsv").read_text())
    assert {x.read_text() for x in root.glob("out/earlier/*/sub-1/*_similarity.tsv")} == {*seen[:3]}
    (draft := root / "out/sub-1/.draft-old").mkdir()
    assert bids(root, "participant", *options, *chosen) == 0  # With nothing to fit.
    assert not draft.exists()


def test_each_subject_has_its_own_table_and_other_events_are_set_aside(root):
    for label, kinds in zip(SESSIONS, KINDS.values(), strict=True):
        pd.Series(kinds, CONDITIONS).to_csv(root / f"sub-{label}_rated.tsv", sep="\t")
    given = ["--hypotheses", root / "sub-{subject}_rated.tsv"]
    assert bids(root, "participant", *QUICK, *given, "--conditions", "[b-h]*", "sh*") == 0
    own = [table(root, f"sub-{label}", "hypotheses").loc["rated", "log_bf"] for label in SESSIONS]
    assert own[0] > 5 > own[1]
    assert "Set aside</th><td>sc" in result(root, "sub-1", "report.html").read_text()
    for again in ([], given):
        assert bids(root, "group", *again) == 0
        np.testing.assert_allclose(table(root, "group", "evidence")["rated"], own, rtol=1e-3)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("bids --cond kind a b group", "bids --condition-column=kind a b group"),
        ("bids a b group --cond x y --t 2", "bids a b group --condition-column x y --t 2"),
        ("rsa --cond x --m a --st 1", "rsa --condition-column x --mask a --start-time 1"),
    ],
)
def test_released_command_lines_keep_their_meaning(given, meant):
    assert spelled_out(given.split()) == meant.split()


def test_a_backend_without_generators_gives_the_results_in_order():
    with joblib.parallel_config(backend="threading"):
        expected = list(in_parallel((joblib.delayed(abs)(-n) for n in range(20)), 2))
    script = (
        "import joblib; from brainiak_matnormal._core.tasks import in_parallel\n"
        "with joblib.parallel_config(backend='multiprocessing'):\n"
        "    print(list(in_parallel((joblib.delayed(abs)(-n) for n in range(20)), 2)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{expected}\n"


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_the_command(tmp_path, sent):
    rng, out = np.random.default_rng(0), tmp_path / "out"
    nib.Nifti1Image(rng.normal(size=(20, 20, 20, 80)), np.eye(4)).to_filename(tmp_path / "a.nii")
    pd.DataFrame(rng.normal(size=(80, 3)), columns=list("abc")).to_csv(tmp_path / "a.csv")
    words = (
        "-m brainiak_matnormal rsa --bold a.nii --design a.csv --searchlight 3 --jobs 2 --out out"
    )
    job = psutil.Popen([sys.executable, *words.split()], cwd=tmp_path, stderr=subprocess.DEVNULL)
    while job.poll() is None and len(list(out.glob(".checkpoint/*.npz"))) < 4:
        time.sleep(0.02)
    workers = job.children()
    job.send_signal(sent)
    assert job.wait() == (143 if sent == signal.SIGTERM else -9)
    alive = psutil.wait_procs(workers, timeout=5, callback=None)[1]
    assert workers
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
    assert bool(list(out.glob(".draft-*"))) == (sent == signal.SIGKILL)


@pytest.mark.parametrize(
    "words", ["--help", "rsa --bold a.nii --design a.csv --searchlight 2 --jobs 1 --out out"]
)
def test_a_command_finishes_after_the_reader_of_its_output_has_quit(tmp_path, words):
    rng = np.random.default_rng(0)
    nib.Nifti1Image(rng.normal(size=(4, 4, 4, 80)), np.eye(4)).to_filename(tmp_path / "a.nii")
    pd.DataFrame(rng.normal(size=(80, 3)), columns=list("abc")).to_csv(tmp_path / "a.csv")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed_pipe:
        job = subprocess.run(
            [sys.executable, "-m", "brainiak_matnormal", *words.split()],
            cwd=tmp_path,
            stdout=closed_pipe,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert "Broken pipe" not in job.stderr
    assert job.returncode == 0
    assert (tmp_path / "out" / "report.html").exists() == words.startswith("rsa")

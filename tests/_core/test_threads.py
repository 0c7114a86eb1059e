"""The threads that a call gets, and the caller's settings afterwards."""

import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from brainiak_matnormal._core import threads
from brainiak_matnormal.reprsimil import MNRSA
from tests.estimators import FITS

LARGE = np.broadcast_to(0.0, (2000, 5000))


def counts(*_):
    return [library.num_threads for library in threads._libraries()]


@pytest.fixture
def four_cores(monkeypatch):
    """Two libraries whose caller allows eight threads, on four cores."""
    libraries = [SimpleNamespace(num_threads=8) for _ in range(2)]
    for one in libraries:
        one.set_num_threads = lambda count, one=one: setattr(one, "num_threads", count)
    monkeypatch.setattr(threads, "_libraries", lambda: libraries)
    monkeypatch.setattr(threads.joblib, "cpu_count", lambda: 4)
    monkeypatch.setattr(threads, "_bound_fraction", lambda: 1)
    for name in threads._LOCAL_RANKS:
        monkeypatch.delenv(name, raising=False)
    return libraries


def test_only_large_data_get_threads_and_only_from_one_library(four_cores):
    inside = threads.limit_threads(counts)
    assert inside(LARGE) == inside([LARGE[:1500]] * 2) == inside(["sub-1.npy"]) == [4, 1]
    assert inside(LARGE[:100]) == [1, 1]
    assert counts() == [8, 8]
    four_cores[0].num_threads = 2
    assert inside(LARGE) == [2, 1]
    del four_cores[1]
    assert inside(LARGE) == counts() == [2]


def test_ranks_and_jobs_share_the_node(four_cores, monkeypatch):
    assert [threads.job_count(n) for n in (None, 3, -1, -2, -9)] == [None, 3, 4, 3, 1]
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "2(x3),1")
    assert threads.own_cores() == threads.job_count(-1) == 2
    monkeypatch.setenv("MPI_LOCALNRANKS", "6")
    assert threads.own_cores() == 1
    monkeypatch.setattr(threads, "_bound_fraction", lambda: 1 / 6)
    assert threads.own_cores() == 4


@pytest.mark.parametrize(("n_ranks", "bound", "expected"), [(16, 16, 2), (3, 16, 8), (8, 4, 4)])
def test_ranks_that_are_bound_to_one_socket_share_it(monkeypatch, n_ranks, bound, expected):
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", str(n_ranks))
    monkeypatch.setattr(threads.joblib, "cpu_count", lambda: bound)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda pid: range(32 if pid else bound))
    assert threads.own_cores() == expected


@pytest.mark.parametrize(("running", "expected"), [(1.0, [4, 1]), (0.5, [2, 1])])
def test_a_call_that_competes_for_its_core_gives_up_threads(
    four_cores, monkeypatch, running, expected
):
    monkeypatch.setattr(threads, "_clocks", iter([(0, 0), (1, running)]).__next__)
    with threads.at_most(4):
        threads.share_busy_cores()
        assert counts() == expected
    assert counts() == [8, 8]


def test_overlapping_calls_restore_the_settings(four_cores):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(threads.limit_threads(time.sleep), [0.01, 0.03, 0.02]))
    assert counts() == [8, 8]


@pytest.mark.parametrize(("model", "arguments"), FITS.values(), ids=[x.__name__ for x in FITS])
def test_every_estimator_is_limited_and_restores_after_an_error(model, arguments):
    class Probe:
        def __array__(self, *_, **__):
            seen.append(counts())
            raise KeyboardInterrupt

    seen, is_group = [], isinstance(arguments[0], list)
    with threadpool_limits(2):
        with pytest.raises(KeyboardInterrupt):
            clone(model).fit([Probe()] * 3 if is_group else Probe(), *arguments[1:])
        assert (set(seen[0]), set(counts())) == ({1}, {2})


def test_warnings_still_point_at_the_caller():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="without converging") as caught:
        MNRSA(max_iter=1, tol=1e-12).fit(rng.normal(size=(40, 30)), rng.normal(size=(40, 2)))
    assert caught[0].filename == __file__

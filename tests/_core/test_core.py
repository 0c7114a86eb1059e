"""What all fits share: stopping, SciPy's arguments, progress, and checks of runs and labels."""

import io
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeResult, rosen, rosen_der
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

from brainiak_matnormal._core.convergence import Stopping, iterate, warn_unless_converged
from brainiak_matnormal._core.labels import check_same_rows, in_order
from brainiak_matnormal._core.progress import progress_bar
from brainiak_matnormal._core.solvers.optimize import ascend
from brainiak_matnormal._core.statistics.baselines import warn_if_baselines_differ

METHODS = ["L-BFGS-B", "BFGS", "CG", "TNC", "SLSQP", "Newton-CG", "trust-constr"]


def climb(method, max_iter=500, **arguments):
    stopping = Stopping(max_iter, 1e-9).with_scipy(method, arguments)
    return ascend(lambda x: (-rosen(x), -rosen_der(x)), np.array([-3.0, 2, 1]), stopping, 1)[1]


@pytest.mark.parametrize("values", [[0, -5, -10], [0, 3, -5, -5]])
def test_an_objective_that_falls_has_not_converged(values):
    trace = iterate(iter(values).__next__, Stopping(len(values), 1e-3), 1)
    with pytest.warns(ConvergenceWarning, match="objective fell"):
        warn_unless_converged("The fit", trace, "max_iter")
    assert iterate(iter([0, 3, 3 - 1e-6]).__next__, Stopping(9, 1e-3), 1).converged


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_to_the_limit(method):
    for trace in (climb(method, 3), climb(method, options={"maxiter": 3})):
        assert (trace.n_iter, trace.converged) == (3, False)


def test_scipys_limit_counts_the_restarts_too():
    needed = climb("L-BFGS-B", tol=1e-4).n_iter
    assert climb("L-BFGS-B", tol=1e-4, options={"maxiter": needed - 2}).n_iter <= needed - 2


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_gets_what_it_asks_for_and_can_stop_the_fit(method):
    seen = []

    def by_name(*, intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 2:
            raise StopIteration

    trace = climb(method, callback=by_name)
    assert (trace.n_iter, trace.converged) == (2, False)
    assert isinstance(seen[0], OptimizeResult)
    assert rosen(seen[1].x) == pytest.approx(-trace.loglike[1])
    climb(method, 1, callback=lambda *given: seen.append(given))
    assert_array_equal(seen[2][0], seen[0].x)
    assert len(seen[2]) == 1 + (method == "trust-constr")


def test_a_days_progress_is_a_few_plain_lines_in_a_log(capsys, monkeypatch):
    with progress_bar("Fitting", True, 1440) as bar:
        start = time.monotonic()
        for minute in range(1440):
            monkeypatch.setattr(time, "monotonic", lambda now=start + 60 * minute: now)
            bar.update()
    log = capsys.readouterr().err
    assert 3 < log.count("\n") < 10
    assert log.replace("\n", "").isprintable()
    assert log.endswith("Fitting: ended at step 1440 of 1440 after 23:59:00\n")


def test_progress_is_a_bar_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress_bar("Fitting", True, 1) as bar:
        bar.update()
    assert "\rFitting: 100%" in sys.stderr.getvalue()


@pytest.mark.parametrize("rho", [0, 0.8])
def test_baselines_are_told_from_slow_noise_that_voxels_share(rho):
    rng, onsets = np.random.default_rng(0), np.array([0, 80, 200])
    for _ in range(20):
        white = rng.normal(size=(300, 1)) + 0.3 * rng.normal(size=(300, 30))
        series = np.pad(lfilter([1], [1, -rho], white, axis=0), [(0, 0), (0, 1)]) + 100
        with warnings.catch_warnings(action="error"):
            warn_if_baselines_differ(series, onsets, "X")
        series[80:200] += 2 * series.std() * rng.normal(size=31)
        with pytest.warns(UserWarning, match="runs of X differ in their means"):
            warn_if_baselines_differ(series, onsets, "X")


def test_columns_are_matched_by_label():
    def ordered(given, wanted):
        return np.ravel(in_order(pd.DataFrame([[0, 1, 2]], columns=given), wanted, "X", "voxels"))

    assert_array_equal(ordered(list("cab"), "abc"), [1, 2, 0])
    assert_array_equal(ordered([2, 0, 1], range(3)), [1, 2, 0])
    for given, wanted in [(None, "abc"), (list("cab"), range(3)), (list("aab"), "aab")]:
        assert_array_equal(ordered(given, wanted), [0, 1, 2])
    with pytest.raises(ValueError, match=r"Not expected: 'z'\. Lacking: 'c'"):
        ordered(list("abz"), "abc")
    with pytest.raises(ValueError, match="labels repeat"):
        ordered(list("aba"), "aab")


def test_rows_are_refused_only_if_their_labels_contradict():
    def check(first, second):
        check_same_rows({"X": pd.Series(0, first), "y": pd.Series(0, second), "z": [0] * 4})

    for harmless in ([0, 1, 0, 1], [0, 2, 3, 7], list("dcba")):
        check(range(4), harmless)
    for first, second in [
        (range(4), [0, 2, 1, 3]),
        (range(4), [9, 2, 1, 3]),
        ([0, 1, 0], [0, 0, 1]),
    ]:
        with pytest.raises(ValueError, match="y and X have their rows in different orders"):
            check(first, second)

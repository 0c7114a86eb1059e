"""Stopping rules and convergence warnings for all iterative fits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .checks import check_count, check_positive
from .progress import progress_bar
from .typing import Array
from .warn import warn


@dataclass(frozen=True)
class Stopping:
    """When to stop: after `max_iter` iterations, or one that gains less than `tol`.

    `scipy` holds the user's arguments for `scipy.optimize.minimize`, which override our defaults.
    """

    max_iter: int
    tol: float
    verbose: bool = False
    scipy: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(cls, max_iter: Any, tol: Any, verbose: bool, name: str = "max_iter") -> "Stopping":
        """Validate a user's settings. `name` is the estimator's name for its `max_iter`."""
        return cls(check_count(max_iter, name), check_positive(tol, "tol"), verbose)

    def with_scipy(self, method: str, arguments: Mapping[str, Any] | None) -> "Stopping":
        """Add BrainIAK's `optimizer` and `optCtrl`."""
        scipy = {"method": method, **(arguments or {})}
        options = dict(scipy.get("options") or {})
        # The user's limit applies to the whole fit, including restarts, not to each call of SciPy.
        limit = options.pop("maxiter", None)
        scipy["options"] = options
        max_iter = self.max_iter if limit is None else max(int(min(limit, 1e8)), 1)
        return replace(self, max_iter=max_iter, scipy=scipy)


@dataclass(frozen=True)
class Trace:
    """The convergence history of a fit.

    Attributes
    ----------
    loglike : ndarray of shape (n_iter,)
        The objective after each iteration.
    converged : bool
        Whether the objective converged. An objective that ends below its maximum has not.
    """

    loglike: Array
    converged: bool

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self.loglike)


def joined(first: Trace, rest: Trace) -> Trace:
    """Concatenate the traces of two consecutive stages of a fit."""
    return Trace(np.append(first.loglike, rest.loglike), rest.converged)


def record_trace(model: Any, trace: Trace, limit: str = "max_iter") -> None:
    """Set the model's `loglike_`, `n_iter_` and `converged_`, and warn if it did not converge."""
    model.loglike_ = trace.loglike
    model.n_iter_ = trace.n_iter
    model.converged_ = trace.converged
    warn_unless_converged(type(model).__name__, trace, limit)


def warn_unless_converged(name: str, trace: Trace, limit: str) -> None:
    """Warn if the fit of model `name` did not converge. `limit` names its iteration limit."""
    if trace.converged:
        return
    if _has_fallen(trace.loglike):
        advice = "Its objective fell, so do not trust the fit: try simpler covariances."
    else:
        advice = f"Raise {limit} or tol."
    message = f"{name} stopped after {trace.n_iter} iterations without converging. {advice}"
    warn(message, ConvergenceWarning)


def iterate(sweep: Callable[[], float], stopping: Stopping, scale: float) -> Trace:
    """Repeat `sweep`, which returns the objective, until it changes by under ``tol * scale``."""
    values: list[float] = []
    with progress_bar("Fitting", stopping.verbose) as bar:
        for _ in range(stopping.max_iter):
            values.append(sweep())
            bar.update()
            if len(values) > 1 and abs(values[-1] - values[-2]) < stopping.tol * scale:
                loglike = np.array(values)
                return Trace(loglike, converged=not _has_fallen(loglike, stopping.tol * scale))
    return Trace(np.array(values), converged=False)


def _has_fallen(loglike: Array, tolerance: float = 0.0) -> bool:
    """Tell whether the objective ends below its best by more than `tolerance` and rounding."""
    return bool(loglike.max() - loglike[-1] > tolerance + 1e-9 * abs(loglike[-1]))

"""Maximisation by SciPy's L-BFGS, for every model that has gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ._progress import progress_bar
from ._typing import Array

#: Maps a vector to the objective and its gradient.
Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Stopping:
    """When to stop: after `max_iter` iterations, or one that gains less than `tol`."""

    max_iter: int
    tol: float
    verbose: bool = False


@dataclass(frozen=True)
class Trace:
    """The objective after each iteration, and whether it had stopped rising."""

    loglike: Array
    converged: bool


def ascend(
    objective: Objective, start: Array, stopping: Stopping, scale: float
) -> tuple[Array, Trace]:
    """Return the maximiser of `objective` and the way there.

    Gains are divided by `scale`, the number of independent samples, and counted from the
    start, so that the tolerance depends on neither the amount nor the units of the data.
    """
    loss = _Loss(objective, start, scale)
    values: list[float] = []
    with progress_bar("L-BFGS", stopping.verbose) as bar:

        def record(intermediate_result: Any) -> None:
            values.append(loss.to_objective(intermediate_result.fun))
            bar.set_postfix(objective=f"{values[-1]:.8g}", refresh=False)
            bar.update()

        options = {"maxiter": stopping.max_iter, "ftol": stopping.tol, "gtol": stopping.tol}
        options["maxcor"] = 40  # Our objectives cost far more than a longer memory does.
        result = minimize(
            loss, start, jac=True, method="L-BFGS-B", callback=record, options=options
        )
    # A line search also fails at the top, where rounding hides what is left to gain.
    at_top = result.status == 2 and result.jac @ result.jac < stopping.tol
    trace = Trace(np.array(values or [loss.to_objective(0)]), bool(result.success or at_top))
    return result.x, trace


class _Loss:
    """The objective as SciPy wants it: negated, scaled, and zero at the start."""

    def __init__(self, objective: Objective, start: Array, scale: float) -> None:
        self._objective = objective
        self._scale = scale
        self._start = start
        self._at_start = objective(start)

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._at_start if np.array_equal(x, self._start) else self._objective(x)
        return (self._at_start[0] - value) / self._scale, -gradient / self._scale

    def to_objective(self, loss: float) -> float:
        return self._at_start[0] - loss * self._scale

"""Maximisation by SciPy's L-BFGS."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ..convergence import Stopping, Trace, joined
from ..progress import progress_bar
from ..typing import Array

#: Maps a vector to the objective and its gradient.
Objective = Callable[[Array], tuple[float, Array]]

#: After a gain per sample above this, the optimiser is restarted from where it stopped.
_LARGE_GAIN = 100.0

#: L-BFGS keeps a shorter history if its length times the number of parameters would exceed this.
_MOST_REMEMBERED = 2**21


def ascend(
    objective: Objective, start: Array, stopping: Stopping, scale: float
) -> tuple[Array, Trace]:
    """Return the maximiser of `objective`, and the objective's trace.

    Gains are divided by `scale`, the number of independent samples, and counted from the
    start, so that the tolerance depends on neither the amount nor the units of the data.
    """
    best, trace, gain = _ascend_once(objective, start, stopping, scale)
    # SciPy's tolerance is relative to the gain so far, which a poor start makes huge.
    while trace.converged and gain > _LARGE_GAIN and trace.n_iter < stopping.max_iter:
        remaining = replace(stopping, max_iter=stopping.max_iter - trace.n_iter)
        best, more, gain = _ascend_once(objective, best, remaining, scale)
        is_stuck = more.n_iter < remaining.max_iter and gain < np.sqrt(stopping.tol)
        trace = joined(trace, replace(more, converged=more.converged or is_stuck))
    return best, trace


def _ascend_once(
    objective: Objective, start: Array, stopping: Stopping, scale: float
) -> tuple[Array, Trace, float]:
    """Run SciPy once, and return the maximiser, the trace and the objective's gain per sample."""
    loss = _Loss(objective, start, scale)
    if not len(start):
        return start, Trace(np.array([loss.objective_at(start)]), converged=True), 0.0
    arguments = _scipy_arguments(stopping, len(start))
    values = []
    users_callback = arguments.pop("callback", None)
    latest = OptimizeResult()
    with progress_bar("Fitting", stopping.verbose) as bar:

        def record(intermediate_result: Any) -> None:
            x = getattr(intermediate_result, "x", intermediate_result)  # TNC passes x alone.
            latest.update(intermediate_result if isinstance(intermediate_result, dict) else {})
            latest.update(x=x.copy(), fun=loss(x)[0])
            values.append(loss.objective_at(x))
            bar.set_postfix_str(f"objective {values[-1]:.8g}", refresh=False)
            bar.update()
            if users_callback:
                _call_as_scipy_does(users_callback, OptimizeResult(latest), arguments["method"])
            if len(values) >= stopping.max_iter:
                raise StopIteration

        try:
            result = minimize(loss, start, jac=True, callback=record, **arguments)
        except StopIteration:  # TNC lets it through.
            result = OptimizeResult(latest, success=False, status=99)
    # A line search (status 2) also fails at the maximum, where any gain is lost in rounding.
    is_at_maximum = result.status == 2 and np.sum(loss(result.x)[1] ** 2) < stopping.tol
    values = values or [loss.objective_at(result.x)]
    trace = Trace(np.array(values), converged=bool(result.success or is_at_maximum))
    return result.x, trace, -float(result.fun)


def _call_as_scipy_does(callback: Callable[..., Any], state: OptimizeResult, method: Any) -> None:
    """Call a user's callback with the arguments that SciPy would give it for this `method`."""
    if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
        callback(intermediate_result=state)
    elif str(method).lower() != "trust-constr":
        callback(state.x.copy())
    elif callback(state.x.copy(), state):
        raise StopIteration


def _scipy_arguments(stopping: Stopping, size: int) -> dict[str, Any]:
    """Return the arguments of `minimize` for `size` parameters. User settings take priority."""
    arguments: dict[str, Any] = {"method": "L-BFGS-B", **stopping.scipy}
    method = str(arguments["method"]).upper()
    evaluations = 20 * stopping.max_iter + 20
    options: dict[str, Any] = {"maxiter": stopping.max_iter}
    if method == "TNC":
        options = {"maxfun": evaluations}
    elif method == "L-BFGS-B":
        tol = arguments.get("tol", stopping.tol)
        # A long L-BFGS history costs little next to our objectives, as long as it fits in memory.
        history = int(np.clip(_MOST_REMEMBERED // size, 5, 40))
        options |= {"ftol": tol, "gtol": tol, "maxcor": history, "maxfun": evaluations}
    return arguments | {"options": options | arguments.get("options", {})}


class _Evaluation(NamedTuple):
    x: Array
    loss: float
    gradient: Array


class _Loss:
    """The objective as SciPy wants it: negated, scaled, zero at the start, and always finite."""

    def __init__(self, objective: Objective, start: Array, scale: float) -> None:
        self._objective = objective
        self._scale = scale
        self._origin, gradient = objective(start)
        if not (np.isfinite(self._origin) and np.isfinite(gradient).all()):
            raise ValueError("The objective or its gradient is not finite at the starting values.")
        self._last = _Evaluation(x=start.copy(), loss=0.0, gradient=-gradient / scale)
        self._best = self._last

    def __call__(self, x: Array) -> tuple[float, Array]:
        if not np.array_equal(x, self._last.x):
            point = x.copy()
            loss, gradient = self._evaluate(x)
            self._last = _Evaluation(x=point, loss=loss, gradient=gradient)
            if loss < self._best.loss:
                self._best = self._last
        return self._last.loss, self._last.gradient

    def objective_at(self, x: Array) -> float:
        return self._origin - self(x)[0] * self._scale

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._objective(x)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return (self._origin - value) / self._scale, -gradient / self._scale
        # The objective is not finite here. Make the line search back off, by reporting a parabola
        # whose minimum is a quarter of the way from the best point to this one.
        best = self._best
        return best.loss + abs(best.gradient @ (x - best.x)), -3 * best.gradient

"""The regression of the between-run products on hypotheses about the second moment.

A "structure" is any symmetric conditions x conditions matrix that serves as a regressor. If the
patterns have the second moment G, the sum S of the between-run products has the expectation

    E(G) = sum over r != s of A_r G A_s,

where ``A_r`` is the information in the design of run r. So ``<H, E(G)>`` is an inner product
between structures. Every model includes the same nuisance structures: ``1 v' + v 1'``, which covers
any pattern common to all conditions, and a free value for each pair that is left out.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...._core.linalg import pseudo_inverse
from ...._core.typing import Array
from ..._first_level.blocks import Blocks

#: A structure with less than this fraction of the design's information counts as not estimable.
_MIN_INFORMATION = 1e-10


class MomentRegression:
    """Regresses the nuisance structures out, for a design whose runs have this `information`."""

    def __init__(self, information: Blocks, left_out: Array | None = None) -> None:
        self.information = information
        self.left_out = left_out
        self._row_sums = information.row_sums()
        self._row_sums_of_other_runs = self._row_sums.sum(axis=0) - self._row_sums
        self._tolerance = _MIN_INFORMATION * information.overlaps.sum() / information.size

    @cached_property
    def is_tested(self) -> Array:
        """The mask of the off-diagonal entries that are not left out."""
        is_pair = ~np.eye(self.information.size, dtype=bool)
        return is_pair if self.left_out is None else is_pair & ~self.left_out

    def expected(self, moments: Array) -> Array:
        """Return E(G) for a stack of symmetric matrices."""
        return self.information.between(moments)

    def residuals(self, structures: Array) -> Array:
        """Regress the nuisance structures out of each structure of a stack."""
        residuals = self._without_common_pattern(structures)
        if self.left_out is None:
            return residuals
        return residuals - self._fit_left_out(self.expected(residuals))

    def unexplained(self, between: Array) -> Array:
        """Regress the nuisance out of S. The result's product with H is ``<residuals(H), S>``."""
        unexplained = between - self.expected(self._fit_common_pattern(between.sum(axis=-1)))
        if self.left_out is None:
            return unexplained
        return unexplained - self.expected(self._fit_left_out(unexplained))

    def is_estimable(self, power: Array | float, sums_of_squares: Array) -> Array:
        """Return whether the `power` ``<H*, E(H*)>`` is above rounding error, given H's size."""
        return power > self._tolerance * sums_of_squares

    def solve(self, between: Array) -> Array:
        """Return a symmetric G with ``E(G) == between``."""
        return conjugate_gradients(self.expected, between, self.information.inverse.around)

    def _without_common_pattern(self, structures: Array) -> Array:
        """Regress ``1 v' + v 1'`` out of each structure."""
        # The fit needs only the row sums of E(structure), which are cheaper than the whole matrix.
        columns = structures @ self._row_sums_of_other_runs.T
        row_sums = np.zeros(structures.shape[:-1])
        for run, (present, run_information) in enumerate(self.information):
            row_sums[..., present] += columns[..., present, run] @ run_information
        return structures - self._fit_common_pattern(row_sums)

    def _fit_common_pattern(self, row_sums: Array) -> Array:
        """Return the ``1 v' + v 1'`` whose expectation has these row sums."""
        v = row_sums @ self._common_pattern_inverse
        return v[..., None] + v[..., None, :]

    @cached_property
    def _common_pattern_inverse(self) -> Array:
        """The matrix that maps the row sums of ``E(1 v' + v 1')`` back to v."""
        other_runs = self._row_sums_of_other_runs
        gram = self._row_sums.T @ other_runs + self.information.total(other_runs.sum(axis=1))
        return pseudo_inverse(gram, self._tolerance)

    def _fit_left_out(self, target: Array) -> Array:
        """Return the nuisance whose expectation equals `target` at the pairs that are left out."""

        def normal_operator(values: Array) -> Array:
            return self.left_out * self.expected(self._without_common_pattern(values))

        def precondition(values: Array) -> Array:
            return self.left_out * self.information.inverse.around(values)

        scale = np.linalg.norm(target, axis=(-2, -1), keepdims=True)
        values = conjugate_gradients(normal_operator, self.left_out * target, precondition, scale)
        return self._without_common_pattern(values)


def departures(moments: Array) -> Array:
    """Return how each second moment of a stack departs from that of independent patterns.

    This is the centred moment minus the centred identity with the same trace. It is exactly zero
    if only rounding error is left.
    """
    departure = centred(moments)
    n_conditions = moments.shape[-1]
    mean_variance = np.trace(departure, axis1=1, axis2=2)[:, None] / max(n_conditions - 1, 1)
    departure += mean_variance[:, None] / n_conditions
    diagonals = np.einsum("nii->ni", departure)  # A writable view.
    diagonals -= mean_variance
    departure_norms = np.linalg.norm(departure, axis=(1, 2), keepdims=True)
    moment_norms = np.linalg.norm(moments, axis=(1, 2), keepdims=True)
    departure *= departure_norms > 1e-6 * moment_norms
    return departure


def centred(moments: Array) -> Array:
    """Double-centre the second moments, which is the same as removing the mean pattern."""
    result = moments - moments.mean(axis=-1, keepdims=True)
    result -= result.mean(axis=-2, keepdims=True)
    return result


def filled(moments: Array, left_out: Array) -> Array:
    """Give the left-out pairs the mean distance of the others, so that labels can be permuted."""
    variances = np.diagonal(moments, axis1=-2, axis2=-1)
    variance_sums = variances[..., None] + variances[..., None, :]
    is_pair = ~np.eye(len(left_out), dtype=bool)
    distances = (variance_sums - 2 * moments)[..., is_pair & ~left_out]
    mean_distance = distances.sum(axis=-1)[..., None, None] / max(distances.shape[-1], 1)
    return np.where(left_out & is_pair, (variance_sums - mean_distance) / 2, moments)


def conjugate_gradients(
    operator: Callable[[Array], Array],
    targets: Array,
    precondition: Callable[[Array], Array],
    scale: Array | None = None,
) -> Array:
    """Solve ``operator(X) == targets`` for a stack of symmetric X, by conjugate gradients.

    SciPy's ``cg`` cannot solve a whole stack at once. A matrix has converged when the norm of its
    residual is at most 1e-9 times `scale`, which by default is the norm of its target.
    """

    def dot(first: Array, second: Array) -> Array:
        return np.einsum("...ij,...ij->...", first, second)[..., None, None]

    solution = np.zeros(targets.shape)
    residual = targets.copy()
    direction = 0 * targets
    rho = np.ones(())  # The product of the residual with the preconditioned residual.
    tolerance = 1e-18 * (dot(targets, targets) if scale is None else scale**2)
    for _ in range(1000):
        is_active = dot(residual, residual) > tolerance
        if not is_active.any():
            break
        preconditioned = precondition(residual)
        previous_rho = rho
        rho = np.where(is_active, dot(residual, preconditioned), 0) + 1e-300
        preconditioned = (preconditioned + preconditioned.swapaxes(-1, -2)) / 2
        direction = is_active * (preconditioned + rho / previous_rho * direction)
        change = operator(direction)
        curvature = dot(direction, change)
        step_size = rho / np.where(curvature > 0, curvature, np.inf)
        solution += step_size * direction
        residual -= step_size * change
    return solution

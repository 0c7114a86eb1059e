"""The step of an alternating fit that updates one covariance from a scatter matrix."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.convergence import Stopping
from ..._core.mpi import Ranks
from ..._core.solvers.optimize import ascend
from ..._core.typing import Array, Tensor
from .. import ops
from ..covs._base import CovBase
from .autodiff import Differentiable
from .engines import check_enough_samples, has_closed_form, is_unconstrained

#: Yields pairs of matrices, each (size, n_columns); the scatter is the sum of ``left @ right.T``.
Scatter = Callable[[], Iterable[tuple[Array, Array]]]

#: The next sweep changes the scatter anyway, so a gradient update need not finish.
_FEW_STEPS = Stopping(max_iter=30, tol=1e-12)


class ScatterFit:
    """Makes `cov` likelier for a scatter summed over `ranks`: exactly, or by gradient steps."""

    def __init__(self, cov: CovBase, gradient: bool = False, ranks: Ranks | None = None) -> None:
        self._cov = cov
        self._ranks = ranks or Ranks()
        self._is_exact = has_closed_form(cov) and not gradient

    def __call__(self, left: Array, right: Array, n_samples: float) -> None:
        """Fit the scatter ``left @ right.T``."""
        self.to_sum(lambda: [(left, right)], n_samples)

    def to_sum(self, scatter: Scatter, n_samples: float) -> None:
        """Fit a sum of scatters, which need not all be in memory at once."""
        cov = self._cov
        if not cov._trainables():
            return
        check_enough_samples(cov, n_samples)
        if not self._is_exact:
            return self._take_steps(scatter, n_samples)
        shape = np.shape(cov._statistics(*np.zeros((2, cov._known_size, 1))))
        total = self._ranks.total((cov._statistics(*pair) for pair in scatter()), shape)
        cov._fit_statistics(total / n_samples)

    def _take_steps(self, scatter: Scatter, n_samples: float) -> None:
        volume, misfit = self._terms

        def objective(x: Array) -> tuple[float, Array]:
            terms = (np.append(*misfit(x, *pair)) for pair in scatter())
            total = self._ranks.total(terms, len(x) + 1) + np.append(*volume(x, n_samples))
            total = self._ranks.agree(total)
            return total[0], total[1:]

        scale = n_samples * self._cov._known_size
        volume.move_to(ascend(objective, volume.position(), _FEW_STEPS, scale)[0])

    @cached_property
    def _terms(self) -> tuple[Any, Any]:
        """The two parts of the objective, traced once for all sweeps."""
        cov = self._cov

        def volume(n_samples: Tensor) -> Tensor:
            return cov.logp - 0.5 * n_samples * cov.logdet

        def misfit(left: Tensor, right: Tensor) -> Tensor:
            return -0.5 * ops.sum(cov.solve(left) * right)

        return Differentiable(volume, [cov]), Differentiable(misfit, [cov])


def start_covs(residual: Array, row_cov: CovBase, col_cov: CovBase) -> None:
    """Give both covariances a cheap start in the units of `residual`, before gradient steps."""
    for cov, other, matrix in [(col_cov, row_cov, residual.T), (row_cov, col_cov, residual)]:
        check_enough_samples(cov, matrix.shape[1])
        weighted = np.asarray(other.solve(matrix.T)).T
        # Residuals have lost dimensions, so an unconstrained covariance would start singular.
        if has_closed_form(cov) and not is_unconstrained(cov):
            ScatterFit(cov)(matrix, weighted, matrix.shape[1])
        else:
            cov._rescale(float(np.vdot(np.asarray(cov.solve(matrix)), weighted)) / matrix.size)

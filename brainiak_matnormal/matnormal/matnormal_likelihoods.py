"""Log densities of zero-mean matrix-normal distributions, on NumPy arrays or tensors.

For X (m x n) with row covariance R and column covariance C, the log density is
``-(m n log(2 pi) + n log|R| + m log|C| + tr(inv(C) X' inv(R) X)) / 2``. No function forms a
Kronecker product, or any matrix larger than its arguments. A covariance without a size takes
it from the data.
"""

import numpy as np

from .._core.typing import Tensor
from . import ops
from ._algebra.eager import returns_eager
from ._algebra.solves import low_rank_update
from .covs import CovBase

__all__ = [
    "matnorm_logp",
    "matnorm_logp_conditional_col",
    "matnorm_logp_conditional_row",
    "matnorm_logp_marginal_col",
    "matnorm_logp_marginal_row",
    "solve_det_conditional",
    "solve_det_marginal",
]


@returns_eager
def solve_det_marginal(x: Tensor, sigma: CovBase, A: Tensor, Q: CovBase) -> tuple[Tensor, Tensor]:
    """Solve with ``sigma + A Q A'``.

    Parameters
    ----------
    x : array or tensor of shape (m, n)
    sigma : CovBase of size m
    A : array or tensor of shape (m, k)
    Q : CovBase of size k

    Returns
    -------
    solution : array or tensor of shape (m, n)
    logdet : scalar
    """
    x, A = _checked_update(x, sigma, A, Q)
    solution, logdet = low_rank_update(x, sigma, A, Q._prec)
    return solution, logdet + Q.logdet


@returns_eager
def solve_det_conditional(
    x: Tensor, sigma: CovBase, A: Tensor, Q: CovBase
) -> tuple[Tensor, Tensor]:
    """Solve with ``sigma - A inv(Q) A'``. Arguments and results are as in `solve_det_marginal`."""
    x, A = _checked_update(x, sigma, A, Q)
    try:
        solution, logdet = low_rank_update(x, sigma, A, Q.dense(), sign=-1.0)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The conditional covariance is not positive definite: its cross term is too large."
        ) from None
    return solution, logdet - Q.logdet


def matnorm_logp(x: Tensor, row_cov: CovBase, col_cov: CovBase) -> Tensor:
    """Return the log density of `x` under ``MN(0, row_cov, col_cov)``.

    Parameters
    ----------
    x : array or tensor of shape (m, n)
    row_cov, col_cov : CovBase of sizes m and n
    """
    x = row_cov._operand(x)
    return _logp(x, row_cov.solve(x), row_cov.logdet, col_cov)


def matnorm_logp_marginal_row(
    x: Tensor, row_cov: CovBase, col_cov: CovBase, marg: Tensor, marg_cov: CovBase
) -> Tensor:
    """Return the log density of ``x = marg @ Z + noise``, with Z integrated out.

    The row covariance becomes ``row_cov + marg @ marg_cov @ marg.T``.

    Parameters
    ----------
    x : array or tensor of shape (m, n)
    row_cov, col_cov : CovBase of sizes m and n
    marg : array or tensor of shape (m, k)
    marg_cov : CovBase of size k
        The row covariance of Z, whose column covariance is `col_cov`.
    """
    return _logp(x, *solve_det_marginal(x, row_cov, marg, marg_cov), col_cov)


def matnorm_logp_marginal_col(
    x: Tensor, row_cov: CovBase, col_cov: CovBase, marg: Tensor, marg_cov: CovBase
) -> Tensor:
    """Return the log density of ``x = Z @ marg + noise``, with Z integrated out.

    The column covariance becomes ``col_cov + marg.T @ marg_cov @ marg``.

    Parameters
    ----------
    x : array or tensor of shape (m, n)
    row_cov, col_cov : CovBase of sizes m and n
    marg : array or tensor of shape (k, n)
    marg_cov : CovBase of size k
        The column covariance of Z, whose row covariance is `row_cov`.
    """
    return matnorm_logp_marginal_row(_flip(x), col_cov, row_cov, _flip(marg), marg_cov)


def matnorm_logp_conditional_row(
    x: Tensor, row_cov: CovBase, col_cov: CovBase, cond: Tensor, cond_cov: CovBase
) -> Tensor:
    """Return the log density of some rows, given k others.

    The row covariance becomes ``row_cov - cond @ inv(cond_cov) @ cond.T``.

    Parameters
    ----------
    x : array or tensor of shape (m, n)
        The rows, less their conditional mean.
    row_cov, col_cov : CovBase of sizes m and n
    cond : array or tensor of shape (m, k)
        The covariance between these rows and the given ones.
    cond_cov : CovBase of size k
        The covariance of the given rows.
    """
    return _logp(x, *solve_det_conditional(x, row_cov, cond, cond_cov), col_cov)


def matnorm_logp_conditional_col(
    x: Tensor, row_cov: CovBase, col_cov: CovBase, cond: Tensor, cond_cov: CovBase
) -> Tensor:
    """Return the log density of some columns, given k others.

    The column covariance becomes ``col_cov - cond.T @ inv(cond_cov) @ cond``.

    Parameters
    ----------
    x : array or tensor of shape (m, n)
        The columns, less their conditional mean.
    row_cov, col_cov : CovBase of sizes m and n
    cond : array or tensor of shape (k, n)
        The covariance between the given columns and these.
    cond_cov : CovBase of size k
        The covariance of the given columns.
    """
    return matnorm_logp_conditional_row(_flip(x), col_cov, row_cov, _flip(cond), cond_cov)


@returns_eager
def _logp(x: Tensor, row_solution: Tensor, row_logdet: Tensor, col_cov: CovBase) -> Tensor:
    columns = col_cov._operand(_flip(x))
    n_columns, n_rows = columns.shape
    misfit = ops.sum(col_cov.solve(columns) * ops.transpose(row_solution))
    volume = n_columns * row_logdet + n_rows * col_cov.logdet
    return -0.5 * (n_rows * n_columns * np.log(2 * np.pi) + volume + misfit)


def _checked_update(x: Tensor, sigma: CovBase, A: Tensor, Q: CovBase) -> tuple[Tensor, Tensor]:
    x = sigma._operand(x)
    A = sigma._operand(A)
    Q._adopt_size(A.shape[1])
    return x, A


def _flip(matrix: Tensor) -> Tensor:
    return ops.transpose(ops.as_float(matrix))

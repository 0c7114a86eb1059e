"""Solves with a covariance and a few columns: low-rank changes, least squares, factors.

A `cov` here is anything with ``solve`` and ``logdet``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.tensors import tensorflow
from ..._core.typing import Array, Tensor
from .. import ops


def low_rank_update(
    x: Tensor, cov: Any, factor: Tensor, inner: Tensor, sign: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Solve with ``cov + sign * factor @ inv(inner) @ factor.T``.

    Returns the solution, and the matrix's log-determinant plus that of `inner`.
    """
    weighted = cov.solve(factor)
    capacitance = ops.cholesky(inner + sign * (ops.transpose(factor) @ weighted))
    correction = weighted @ ops.cho_solve(capacitance, ops.transpose(weighted) @ x)
    logdet = cov.logdet + 2 * ops.sum(ops.log(ops.diagonal(capacitance)))
    return cov.solve(x) - sign * correction, logdet


def gls_weights(design: Tensor, data: Tensor, cov: Any) -> Tensor:
    """Return the generalised least-squares weights."""
    weighted = ops.transpose(cov.solve(design))
    return ops.cho_solve(ops.cholesky(weighted @ design), weighted @ data)


def factor_posterior(maps: Tensor, cov: Any) -> tuple[Tensor, Tensor]:
    """Infer standard normal z from ``x = z @ maps + noise``, where the noise has `cov`.

    Returns the matrix that turns x into z's posterior mean, and z's posterior covariance.
    """
    weighted = cov.solve(ops.transpose(maps))
    identity = np.eye(maps.shape[0])
    posterior_cov = ops.cho_solve(ops.cholesky(identity + maps @ weighted), identity)
    return weighted @ posterior_cov, posterior_cov


def implicit_solve(
    solve: Callable[..., Array], multiply: Callable[..., Tensor], X: Tensor, *inputs: Tensor
) -> Tensor:
    """Differentiate ``solve(X, *inputs)``, a NumPy solver for a symmetric matrix.

    ``multiply(X, *inputs)`` is the product with that matrix, written with `ops`. The gradient
    is one more solve, so the solver's loops never enter the graph.
    """
    tf = tensorflow()

    @tf.custom_gradient
    def solved(X: Tensor, *inputs: Tensor) -> tuple[Tensor, Callable[..., list[Tensor]]]:
        def run(operand: Tensor) -> Tensor:
            result = tf.numpy_function(solve, [operand, *inputs], tf.float64, stateful=False)
            return tf.ensure_shape(result, X.shape)

        solution = run(X)

        def gradient(upstream: Tensor) -> list[Tensor]:
            adjoint = run(tf.convert_to_tensor(upstream))
            with tf.GradientTape() as tape:
                tape.watch(inputs)
                product = multiply(solution, *inputs)
            return [adjoint, *tape.gradient(product, list(inputs), output_gradients=-adjoint)]

        return solution, gradient

    return solved(*(tf.convert_to_tensor(array, tf.float64) for array in (X, *inputs)))

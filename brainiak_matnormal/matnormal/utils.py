"""The helpers of `brainiak.matnormal.utils`, on NumPy arrays or tensors."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_positive_definite
from .._core.tensors import tensorflow
from .._core.typing import Array, Seed, Tensor
from . import ops
from ._algebra.eager import returns_eager

__all__ = [
    "flatten_cholesky_unique",
    "make_val_and_grad",
    "pack_trainable_vars",
    "rmn",
    "scaled_I",
    "unflatten_cholesky_unique",
    "unpack_trainable_vars",
    "x_tx",
    "xx_t",
]


def rmn(rowcov: ArrayLike, colcov: ArrayLike, random_state: Seed = None) -> Array:
    """Draw from a zero-mean matrix-normal distribution.

    Parameters
    ----------
    rowcov, colcov : array-like of shapes (m, m) and (n, n)
    random_state : int, Generator or None
        None draws from NumPy's global generator, so ``np.random.seed`` applies, as in BrainIAK.

    Returns
    -------
    ndarray of shape (m, n)
    """
    rows = check_positive_definite(rowcov, "rowcov")
    columns = check_positive_definite(colcov, "colcov")
    rng = np.random if random_state is None else np.random.default_rng(random_state)
    return rows @ rng.standard_normal((len(rows), len(columns))) @ columns.T


@returns_eager
def xx_t(x: Tensor) -> Tensor:
    """Return ``x @ x.T``."""
    return x @ ops.transpose(x)


@returns_eager
def x_tx(x: Tensor) -> Tensor:
    """Return ``x.T @ x``."""
    return ops.transpose(x) @ x


@returns_eager
def scaled_I(x: Tensor, size: int) -> Tensor:
    """Return `x` times the identity of the given size."""
    return ops.as_float(x) * np.eye(size)


@returns_eager
def flatten_cholesky_unique(L: Tensor) -> Tensor:
    """Return the lower triangle of a Cholesky factor as a vector, with the diagonal's logarithm.

    The order of the entries is BrainIAK's.
    """
    L = ops.as_float(L)
    size = L.shape[0]
    eye = np.eye(L.shape[0])
    logged = L * (1 - eye) + eye * ops.log(ops.diagonal(L))
    lower = np.flatnonzero(np.tri(size))
    return ops.take(ops.reshape(logged, (-1,)), lower[np.argsort(_spiral(size).ravel()[lower])])


@returns_eager
def unflatten_cholesky_unique(L_flat: Tensor) -> Tensor:
    """Invert `flatten_cholesky_unique`: any vector gives a valid Cholesky factor."""
    L_flat = ops.as_float(L_flat)
    size = math.isqrt(2 * L_flat.shape[0])
    if tuple(L_flat.shape) != (size * (size + 1) // 2,):
        raise ValueError(
            f"L_flat has shape {tuple(L_flat.shape)}, but the lower triangle of an n x n matrix "
            "needs a vector of n * (n + 1) / 2 entries."
        )
    square = ops.take(L_flat, _spiral(size))
    return square * np.tri(size, k=-1) + np.eye(size) * ops.exp(ops.diagonal(square))


@returns_eager
def pack_trainable_vars(trainable_vars: Sequence[Tensor]) -> Tensor:
    """Join variables into one vector."""
    return ops.concatenate([ops.reshape(variable, (-1,)) for variable in trainable_vars])


@returns_eager
def unpack_trainable_vars(x: Tensor, trainable_vars: Sequence[Tensor]) -> list[Tensor]:
    """Cut a vector into pieces with the shapes of the variables."""
    shapes = [tuple(variable.shape) for variable in trainable_vars]
    bounds = np.cumsum([0, *map(math.prod, shapes)])
    if bounds[-1] != x.shape[0]:
        raise ValueError(f"x has {x.shape[0]} entries but the variables have {bounds[-1]}.")
    return [ops.reshape(x[bounds[i] : bounds[i + 1]], shape) for i, shape in enumerate(shapes)]


def make_val_and_grad(
    lossfn: Callable[[Tensor], Tensor], train_vars: Sequence[Tensor]
) -> Callable[[Array], tuple[float, Array]]:
    """Return a function for ``scipy.optimize.minimize(..., jac=True)``.

    It assigns a packed vector to `train_vars`, and returns ``lossfn(vector)`` and its gradient.
    As in BrainIAK nothing is traced, so `lossfn` may be any Python; `maximize` is faster.
    """
    tf = tensorflow()

    def val_and_grad(theta: Array) -> tuple[float, Array]:
        values = unpack_trainable_vars(theta, train_vars)
        for variable, value in zip(train_vars, values, strict=True):
            variable.assign(value)
        with tf.GradientTape() as tape:
            tape.watch(train_vars)
            loss = lossfn(theta)
        gradients = tape.gradient(loss, list(train_vars), unconnected_gradients="zero")
        return loss.numpy(), pack_trainable_vars(gradients).numpy()

    return val_and_grad


def _spiral(size: int) -> Array:
    """Return where in the vector each entry of the lower triangle lies."""
    index = np.arange(size * (size + 1) // 2)
    return np.concatenate([index[size:], index[::-1]]).reshape(size, size)

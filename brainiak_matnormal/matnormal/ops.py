"""Array functions that work on NumPy arrays and on TensorFlow tensors alike.

Write a covariance with these and Python's operators, and it runs on both engines.
Each function returns a tensor if it is given one, and a NumPy array otherwise.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from .._core.tensors import is_tensor
from .._core.typing import Tensor

__all__ = [
    "as_float",
    "cho_solve",
    "cholesky",
    "concatenate",
    "diagonal",
    "exp",
    "inv",
    "is_tensor",
    "log",
    "logsumexp",
    "maximum",
    "reshape",
    "sin",
    "sqrt",
    "stack",
    "sum",
    "take",
    "tanh",
    "transpose",
    "where",
]


def _tensorflow_for(*arrays: Any) -> Any:
    """Return TensorFlow if any of the arrays needs it, and None otherwise."""
    return sys.modules["tensorflow"] if any(map(is_tensor, arrays)) else None


def _of_one_type(tf: Any, *arrays: Any) -> list[Tensor]:
    """Promote as NumPy does. TensorFlow does not, and would make Python's numbers float32."""
    kinds = [
        x.dtype.as_numpy_dtype if is_tensor(x) else x if np.isscalar(x) else np.asarray(x)
        for x in arrays
    ]
    dtype = np.result_type(*kinds) if any(map(is_tensor, arrays)) else np.float64
    return [tf.cast(x if is_tensor(x) else np.asarray(x), dtype) for x in arrays]


def as_float(x: Any) -> Tensor:
    """Return `x` in double precision."""
    tf = _tensorflow_for(x)
    return tf.cast(tf.convert_to_tensor(x), tf.float64) if tf else np.asarray(x, dtype=float)


def exp(x: Tensor) -> Tensor:
    """Return the exponential of each entry."""
    return (_tensorflow_for(x) or np).exp(x)


def log(x: Tensor) -> Tensor:
    """Return the natural logarithm of each entry."""
    tf = _tensorflow_for(x)
    return tf.math.log(x) if tf else np.log(x)


def sqrt(x: Tensor) -> Tensor:
    """Return the square root of each entry."""
    return (_tensorflow_for(x) or np).sqrt(x)


def tanh(x: Tensor) -> Tensor:
    """Return the hyperbolic tangent of each entry."""
    return (_tensorflow_for(x) or np).tanh(x)


def sin(x: Tensor) -> Tensor:
    """Return the sine of each entry."""
    return (_tensorflow_for(x) or np).sin(x)


def where(condition: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """Choose between two arrays, entry by entry."""
    if tf := _tensorflow_for(condition, if_true, if_false):
        return tf.where(tf.cast(condition, bool), *_of_one_type(tf, if_true, if_false))
    return np.where(condition, if_true, if_false)


def logsumexp(x: Tensor, axis: int) -> Tensor:
    """Return the logarithm of the sum of exponentials along `axis`, without overflow."""
    tf = _tensorflow_for(x)
    return tf.reduce_logsumexp(x, axis) if tf else scipy.special.logsumexp(x, axis)


def sum(x: Tensor, axis: int | None = None) -> Tensor:
    """Add up all entries, or those along `axis`."""
    tf = _tensorflow_for(x)
    return tf.reduce_sum(as_float(x) if x.dtype == tf.bool else x, axis) if tf else np.sum(x, axis)


def concatenate(arrays: Sequence[Tensor], axis: int = 0) -> Tensor:
    """Join arrays along `axis`."""
    tf = _tensorflow_for(*arrays)
    return tf.concat(_of_one_type(tf, *arrays), axis) if tf else np.concatenate(arrays, axis)


def stack(arrays: Sequence[Tensor]) -> Tensor:
    """Join arrays along a new first axis."""
    tf = _tensorflow_for(*arrays)
    return tf.stack(_of_one_type(tf, *arrays)) if tf else np.stack(list(arrays))


def maximum(x: Tensor, floor: Tensor) -> Tensor:
    """Return the larger of each pair of entries."""
    tf = _tensorflow_for(x, floor)
    return tf.maximum(*_of_one_type(tf, x, floor)) if tf else np.maximum(x, floor)


def reshape(x: Tensor, shape: int | Sequence[int]) -> Tensor:
    """Give the entries, in row-major order, a new shape."""
    return (_tensorflow_for(x) or np).reshape(x, [shape] if np.isscalar(shape) else shape)


def transpose(x: Tensor, axes: Sequence[int] | None = None) -> Tensor:
    """Reverse the axes, or put them in the given order."""
    order = None if axes is None else [axis + len(axes) * (axis < 0) for axis in axes]
    return (_tensorflow_for(x) or np).transpose(x, order)


def take(x: Tensor, indices: Any) -> Tensor:
    """Pick entries along the first axis."""
    if tf := _tensorflow_for(x, indices):
        picks = tf.cast(indices, tf.int64)
        length = tf.shape(x, tf.int64)[0]
        source = x if is_tensor(x) else np.asarray(x)
        return tf.gather(source, tf.where(picks < 0, picks + length, picks))
    return np.take(x, indices, axis=0)


def diagonal(matrix: Tensor) -> Tensor:
    """Return the diagonal of a matrix."""
    tf = _tensorflow_for(matrix)
    return tf.linalg.diag_part(matrix) if tf else np.diagonal(matrix)


def inv(matrix: Tensor) -> Tensor:
    """Return the inverse of a matrix."""
    return (_tensorflow_for(matrix) or np).linalg.inv(matrix)


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor of a positive definite matrix."""
    return (_tensorflow_for(matrix) or np).linalg.cholesky(matrix)


def cho_solve(factor: Tensor, x: Tensor) -> Tensor:
    """Return ``inv(factor @ factor.T) @ x`` for a lower-triangular `factor`."""
    if not (tf := _tensorflow_for(factor, x)):
        return scipy.linalg.cho_solve((factor, True), x)
    factor, x = _of_one_type(tf, factor, x)
    if len(x.shape) == 1:
        return tf.linalg.cholesky_solve(factor, x[:, None])[:, 0]
    return tf.linalg.cholesky_solve(factor, x)

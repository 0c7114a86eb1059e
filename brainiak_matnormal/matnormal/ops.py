"""Array functions that work on NumPy arrays and on TensorFlow tensors alike.

Write a covariance with these and Python's operators, and it runs on both engines.
Each function returns a tensor if it is given one, and a NumPy array otherwise.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Tensor

__all__ = ["as_float", "concatenate", "exp", "is_tensor", "log", "sqrt", "sum", "tanh"]


def is_tensor(x: Any) -> bool:
    """Tell whether `x` is a TensorFlow tensor or variable, without importing TensorFlow."""
    return "tensorflow" in sys.modules and sys.modules["tensorflow"].is_tensor(x)


def _tensorflow_for(*arrays: Any) -> Any:
    """Return TensorFlow if any of the arrays needs it, and None otherwise."""
    return sys.modules["tensorflow"] if any(map(is_tensor, arrays)) else None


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


def sum(x: Tensor, axis: int | None = None) -> Tensor:
    """Add up all entries, or those along `axis`."""
    tf = _tensorflow_for(x)
    return tf.reduce_sum(x, axis) if tf else np.sum(x, axis)


def concatenate(arrays: Sequence[Tensor], axis: int = 0) -> Tensor:
    """Join arrays along `axis`."""
    tf = _tensorflow_for(*arrays)
    return tf.concat(list(arrays), axis) if tf else np.concatenate(arrays, axis)

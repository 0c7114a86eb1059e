"""A subject's second moments, over voxels or over time points, whichever are fewer."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from ..._core.typing import Array
from .subject import Subject


@dataclass(frozen=True)
class Moments:
    """A subject's centred data Z, scaled so that its voxels have a mean variance of one.

    Attributes
    ----------
    is_wide : bool
        Whether it has more voxels than time points.
    rows : ndarray of shape (n_rows, n_timepoints)
        Z itself or, if wide, only its coordinates on the axes that the subjects have in common.
    products : ndarray
        ``Z @ Z.T`` (voxels x voxels) or, if wide, ``Z.T @ Z`` (time x time).
    """

    is_wide: bool
    rows: Array
    products: Array

    @classmethod
    def of(cls, subject: Subject, axes: Array) -> "Moments":
        """Compute a subject's moments. `axes` is voxels x common axes, and may be empty."""
        scale = subject.rms
        if subject.n_voxels <= subject.n_timepoints:
            rows = subject.rows() / scale
            return cls(is_wide=False, rows=rows, products=rows @ rows.T)
        rows = subject.project(axes) if axes.size else np.empty((0, subject.n_timepoints))
        return cls(is_wide=True, rows=rows / scale, products=subject.gram() / scale**2)

    @property
    def scatter(self) -> Array:
        """The scatter matrix ``rows @ rows.T``."""
        return self.rows @ self.rows.T if self.is_wide else self.products

    @property
    def power(self) -> float:
        """The total sum of squares of Z."""
        return float(np.trace(self.products))

    def on(self, axes: Array) -> "Moments":
        """Rotate a wide subject's `rows` to new `axes`, which are given in the current ones."""
        return replace(self, rows=axes.T @ self.rows) if self.is_wide else self

    def autocorrelation(self, lag: int) -> float:
        """Return the temporal autocorrelation at `lag`, pooled over voxels."""
        if self.is_wide:
            return float(np.trace(self.products, lag)) / self.power
        return float(np.einsum("vt,vt->", self.rows[:, lag:], self.rows[:, :-lag])) / self.power

    def without(self, left_out: slice, dtype: DTypeLike) -> "Moments":
        """Return the moments of the data without the time points `left_out`, centred again."""
        rows = _centred(np.delete(self.rows, left_out, axis=1), 1).astype(dtype)
        if not self.is_wide:
            return replace(self, rows=rows, products=rows @ rows.T)
        gram = np.delete(np.delete(self.products, left_out, axis=0), left_out, axis=1)
        return replace(self, rows=rows, products=_centred(_centred(gram, 0), 1).astype(dtype))

    def during(self, held_out: slice, left_out: slice, dtype: DTypeLike) -> tuple[Array, Array]:
        """Return the rows at the `held_out` time points, and their products with the training data.

        The products, training time x held-out time, are empty unless the subject is wide.
        """
        products = np.empty((0, 0))
        if self.is_wide:
            products = _centred(np.delete(self.products[:, held_out], left_out, axis=0), 0)
        return self.rows[:, held_out].astype(dtype), products.astype(dtype)


def _centred(matrix: Array, axis: int) -> Array:
    return matrix - matrix.mean(axis=axis, keepdims=True)

"""Parameters that own their transforms: users see a value, optimisers a free number."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real_array
from .._typing import Array, Tensor
from . import ops

__all__ = ["Correlation", "Parameter", "Positive"]


class Parameter:
    """An array of real numbers that a model learns.

    A subclass constrains the value by overriding `to_value` and `to_free`.

    Parameters
    ----------
    value : array-like
        The starting value.
    fixed : bool
        Hold the value where it is while the model is fitted.
    name : str
        What error messages call the parameter.

    Attributes
    ----------
    free : ndarray
        The unconstrained numbers behind `value`.
    """

    #: Completes the error "<name> must be ...".
    requirement = "finite"

    def __init__(self, value: ArrayLike, *, fixed: bool = False, name: str = "value") -> None:
        self.name = name
        self.fixed = fixed
        self.free: Tensor = self._checked_free(value)

    @property
    def value(self) -> Tensor:
        """The current value. Assigning to it checks the constraint."""
        return self.to_value(self.free)

    @value.setter
    def value(self, value: ArrayLike) -> None:
        free = self._checked_free(value)
        if free.shape != tuple(self.free.shape):
            raise ValueError(
                f"{self.name} has shape {tuple(self.value.shape)}, got {np.shape(value)}."
            )
        self.free = free

    def to_value(self, free: Tensor) -> Tensor:
        """Map free numbers to the value, with functions from `ops`."""
        return free

    def to_free(self, value: Array) -> Array:
        """Invert `to_value`. The result is not finite if the value is out of range."""
        return value

    def _checked_free(self, value: Any) -> Array:
        with np.errstate(all="ignore"):
            free = np.asarray(self.to_free(as_real_array(value, self.name).astype(float)))
        if not np.all(np.isfinite(free)):
            shown = f", got {value}" if np.size(value) == 1 else ""
            raise ValueError(f"{self.name} must be {self.requirement}{shown}.")
        return free


class Positive(Parameter):
    """A parameter above zero, such as a variance."""

    requirement = "positive and finite"

    def to_value(self, free: Tensor) -> Tensor:
        return ops.exp(free)

    def to_free(self, value: Array) -> Array:
        return np.log(value)


class Correlation(Parameter):
    """A parameter strictly between -1 and 1."""

    requirement = "strictly between -1 and 1"

    def to_value(self, free: Tensor) -> Tensor:
        return ops.tanh(free)

    def to_free(self, value: Array) -> Array:
        return np.arctanh(value)

"""The contract that every covariance keeps."""

import abc
import copy
from typing import Any, Self

import numpy as np

from ..._checks import check_count
from ..._typing import Array, Tensor
from .. import ops
from ..parameters import Parameter


class CovBase(abc.ABC):
    """A covariance matrix, known through its inverse and its determinant.

    A subclass assigns a `Parameter` to an attribute for each thing that it learns, and
    writes `solve` and `logdet` with functions from `ops`. Reading such an attribute gives
    the parameter's current value, and assigning to it sets the value.

    Parameters
    ----------
    size : int, optional
        The number of rows. If left out, it is taken from the data.

    Attributes
    ----------
    logp : float
        The log prior of the current parameters; zero unless a subclass makes it a property.
    """

    logp: Tensor = 0.0

    def __init__(self, size: int | None = None) -> None:
        self.size: int | None = None
        if size is not None:
            self._set_size(check_count(size, "size"))

    @abc.abstractmethod
    def solve(self, X: Tensor) -> Tensor:
        """Return ``inv(Sigma) @ X`` for `X` of shape (size, n_columns)."""

    @property
    @abc.abstractmethod
    def logdet(self) -> Tensor:
        """The logarithm of the determinant."""

    def dense(self) -> Tensor:
        """Return the matrix itself, of shape (size, size)."""
        return np.linalg.inv(self.solve(np.eye(self._known_size)))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters, by name."""
        return dict(self._own_parameters)

    def sized(self, size: int) -> Self:
        """Return an independent copy with `size` rows; it is an error if the size differs."""
        duplicate = copy.deepcopy(self)
        duplicate._adopt_size(size)
        return duplicate

    def _set_size(self, size: int) -> None:
        """Take on a size. Subclasses extend this to check it, or to shape their parameters."""
        self.size = size

    def _adopt_size(self, size: int) -> None:
        if self.size is None:
            self._set_size(size)
        elif self.size != size:
            raise ValueError(f"{type(self).__name__} has size {self.size}, but {size} is needed.")

    def _statistics(self, root: Array) -> Array:
        """Return the part of the scatter ``root @ root.T`` that a closed-form fit needs."""
        raise NotImplementedError

    def _fit_statistics(self, statistics: Array) -> None:
        """Set the parameters to the likeliest, given `_statistics` averaged over samples."""
        raise NotImplementedError

    def _operand(self, X: Any) -> Tensor:
        """Return `X` in double precision, having checked that it fits."""
        matrix = ops.as_float(X)
        if len(matrix.shape) != 2:
            raise ValueError(f"X must be 2-D (size x columns), got shape {tuple(matrix.shape)}.")
        self._adopt_size(matrix.shape[0])
        return matrix

    @property
    def _known_size(self) -> int:
        if self.size is None:
            raise ValueError(f"This {type(self).__name__} has no size yet: pass size=.")
        return self.size

    @property
    def _own_parameters(self) -> dict[str, Parameter]:
        # Made on demand, so that a subclass may set parameters before calling __init__.
        return self.__dict__.setdefault("_parameters", {})

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_parameters", ()):
            return self._own_parameters[name].value
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Parameter):
            value.name = name
            self._own_parameters[name] = value
        elif name in self._own_parameters:
            self._own_parameters[name].value = value
        else:
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        values = {name: np.asarray(p.value) for name, p in self._own_parameters.items()}
        scalars = [f", {name}={float(v):.4g}" for name, v in values.items() if v.ndim == 0]
        return f"{type(self).__name__}(size={self.size}{''.join(scalars)})"

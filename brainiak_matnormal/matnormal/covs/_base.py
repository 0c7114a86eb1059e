"""The contract that every covariance keeps."""

import abc
from typing import Any, Self

import numpy as np

from ..._core.checks import check_count
from ..._core.typing import Array, Tensor
from .. import ops
from .._algebra.eager import eager, give_results_numpy_method
from .._holder import ParameterHolder
from ..parameters import Parameter


class CovBase(ParameterHolder, abc.ABC):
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

    logp: Tensor = eager(np.float64(0))

    def __init_subclass__(cls) -> None:
        give_results_numpy_method(cls, "solve", "logdet", "logp", "L", "Linv")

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
        return ops.inv(self._prec)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters by name; those of a part have names such as ``"base.rho"``."""
        named = dict(self._own_parameters)
        for prefix, part in self._parts().items():
            named |= {f"{prefix}.{name}": value for name, value in part.parameters.items()}
        return named

    def fix(self, *names: str) -> Self:
        """Hold the named `parameters`, or all of them, at their values. Returns `self`."""
        parameters = self.parameters
        for name in names:
            if name not in parameters:
                raise ValueError(
                    f"{type(self).__name__} has no parameter {name!r}. Its parameters are "
                    f"{list(parameters)}."
                )
        for name in names or parameters:
            parameters[name].fixed = True
        return self

    def get_optimize_vars(self) -> list[Tensor]:
        """Return a ``tf.Variable`` for each parameter that is not fixed.

        From then on the covariance follows those variables, and its results are tensors.
        """
        self._known_size  # noqa: B018 (the size decides the variables' shapes)
        return [p._as_variable() if isinstance(p, Parameter) else p for p in self._own_trainables()]

    def _set_size(self, size: int) -> None:
        """Take on a size. Subclasses extend this to check it, or to shape their parameters."""
        self.size = size

    def _adopt_size(self, size: int) -> None:
        if self.size is None:
            self._set_size(size)
        elif self.size != size:
            raise ValueError(f"{type(self).__name__} has size {self.size}, but {size} is needed.")

    def _parts(self) -> dict[str, "CovBase"]:
        """Return the covariances that this one holds as attributes, alone or in lists."""
        held = dict(vars(self))
        for name, value in vars(self).items():
            if isinstance(value, list | tuple):
                held |= {f"{name}.{index}": item for index, item in enumerate(value)}
        return {name: value for name, value in held.items() if isinstance(value, CovBase)}

    def _family(self) -> list["CovBase"]:
        return [self, *(member for part in self._parts().values() for member in part._family())]

    def _trainables(self) -> list[Any]:
        """Return what a fit may change: parameters, or the variables of a BrainIAK-style class."""
        overridden = type(self).get_optimize_vars is not CovBase.get_optimize_vars
        return list(self.get_optimize_vars()) if overridden else self._own_trainables()

    def _own_trainables(self) -> list[Any]:
        found = self._held_trainables()
        found += [one for part in self._parts().values() for one in part._trainables()]
        return list({id(one): one for one in found}.values())

    def _rescale(self, factor: float) -> bool:
        """Multiply the matrix by `factor` if the free parameters can; tell whether they could."""
        return False

    def _multiply(self, name: str, factor: float) -> bool:
        parameter = self._own_parameters[name]
        if not parameter.fixed:
            parameter.value = factor * np.asarray(parameter.value)
        return not parameter.fixed

    def _statistics(self, left: Array, right: Array) -> Array:
        """Return the part of the scatter ``left @ right.T`` that a closed-form fit needs."""
        raise NotImplementedError

    def _fit_statistics(self, statistics: Array) -> None:
        """Set the parameters to the likeliest, given `_statistics` averaged over samples."""
        raise NotImplementedError

    def _operand(self, X: Any) -> Tensor:
        """Return `X` in double precision, having checked that it fits."""
        matrix = ops.as_float(X)
        if len(matrix.shape) != 2:
            raise ValueError(f"X must be 2-D (size x columns), got shape {tuple(matrix.shape)}.")
        self._adopt_size(int(matrix.shape[0]))
        return matrix

    # Scripts written for BrainIAK read these two, despite their underscores.
    @property
    def _prec(self) -> Tensor:
        return self.solve(np.eye(self._known_size))

    @property
    def _cov(self) -> Tensor:
        return self.dense()

    @property
    def _known_size(self) -> int:
        if self.size is None:
            raise ValueError(f"This {type(self).__name__} has no size yet: pass size=.")
        return self.size

    def __repr__(self) -> str:
        values = {name: np.asarray(p.value) for name, p in self._own_parameters.items()}
        scalars = [f", {name}={float(v):.4g}" for name, v in values.items() if v.ndim == 0]
        return f"{type(self).__name__}(size={self.size}{''.join(scalars)})"

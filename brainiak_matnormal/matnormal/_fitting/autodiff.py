"""From a log density written with tensors to a function of one vector, for SciPy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._core.convergence import Stopping, Trace
from ..._core.solvers.optimize import ascend
from ..._core.tensors import is_tensor, tensorflow
from ..._core.typing import Array, Tensor
from ..covs import CovBase
from ..parameters import Parameter

#: Tracing copies NumPy arrays into the graph, and TensorFlow cannot hold one of over 2 GiB.
_MOST_CONSTANT_BYTES = 2**30


class _TooLargeToTrace(Exception):
    pass


class Differentiable:
    """``logp(*data)`` and its gradient, traced once, as a function of a flat vector.

    `learned` lists covariances, parameters and variables, each alone or paired with the length of
    a unit step. Parameters are tensors only while the function is traced.
    """

    def __init__(self, logp: Callable[..., Tensor], learned: Sequence[Any]) -> None:
        self._logp = logp
        self._traced: dict[Any, Any] = {}
        slots: dict[int, tuple[Any, float]] = {}
        for entry in learned:
            item, step = entry if isinstance(entry, tuple) else (entry, 1.0)
            for slot in _slots(item):
                # A covariance's entry that serves one row in n is seen by 1/n of the data.
                rows = _free(slot).shape[:1] if isinstance(item, CovBase) else ()
                slots[id(slot)] = slot, step * float(np.sqrt(np.prod(rows)))
        self._slots = [slot for slot, _ in slots.values()]
        sizes = [int(np.prod(_free(slot).shape)) for slot in self._slots]
        self._bounds = np.cumsum([0, *sizes])
        self._steps = np.repeat([step for _, step in slots.values()], sizes)

    def position(self) -> Array:
        """Return the vector of the current values."""
        return np.concatenate([[], *(np.ravel(_free(slot)) for slot in self._slots)]) / self._steps

    def move_to(self, x: Array) -> None:
        """Set the parameters and variables."""
        self._set(self._split(x * self._steps, np))

    def _set(self, parts: list[Tensor]) -> None:
        for slot, part in zip(self._slots, parts, strict=True):
            if is_tensor(_free(slot)):
                _free(slot).assign(part)
            else:
                slot.free = part

    def __call__(self, x: Array, *data: Array) -> tuple[float, Array]:
        tf = tensorflow()
        inputs = [tf.constant(array, tf.float64) for array in (x * self._steps, *data)]
        shapes = tuple(tuple(array.shape) for array in inputs)
        if shapes not in self._traced:
            self._traced[shapes] = self._trace(inputs)
        try:
            value, gradient = self._traced[shapes](*inputs)
        except tf.errors.InvalidArgumentError as error:
            if not any(word in error.message for word in ("Cholesky", "not invertible")):
                raise
            return np.nan, np.full(len(x), np.nan)
        return float(value), gradient.numpy() * self._steps

    def _trace(self, inputs: list[Tensor]) -> Callable[..., tuple[Tensor, Tensor]]:
        """Return a graph of the function or, if that would be too large, the function itself."""
        tf = tensorflow()

        def checked(*arguments: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = self._value_and_gradient(*arguments)
            constants = (op.outputs[0] for op in value.graph.get_operations() if op.type == "Const")
            if sum(x.shape.num_elements() * x.dtype.size for x in constants) > _MOST_CONSTANT_BYTES:
                raise _TooLargeToTrace
            return value, gradient

        try:
            return tf.function(checked, autograph=False).get_concrete_function(*inputs)
        except (_TooLargeToTrace, ValueError) as error:
            if isinstance(error, ValueError) and "larger than 2GB" not in str(error):
                raise
            return self._value_and_gradient

    def _value_and_gradient(self, x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        tf = tensorflow()
        with self._standing_in(self._split(x, tf)) as sources, tf.GradientTape() as tape:
            tape.watch(sources)
            value = tf.reshape(tf.convert_to_tensor(self._logp(*data), tf.float64), [])
        gradients = tape.gradient(value, sources, unconnected_gradients="zero")
        flat = [tf.reshape(tf.convert_to_tensor(gradient), [-1]) for gradient in gradients]
        return value, tf.concat([tf.zeros(0, tf.float64), *flat], 0)

    @contextmanager
    def _standing_in(self, parts: list[Tensor]) -> Iterator[list[Tensor]]:
        """Give each slot its part of the vector, and yield what to differentiate by."""
        before = {slot: slot.free for slot in self._slots if not is_tensor(_free(slot))}
        try:
            self._set(parts)
            yield [_free(slot) for slot in self._slots]
        finally:
            for slot, free in before.items():
                slot.free = free

    def _split(self, x: Tensor, library: Any) -> list[Tensor]:
        spans = zip(self._slots, self._bounds[:-1], self._bounds[1:], strict=True)
        return [library.reshape(x[a:b], tuple(_free(slot).shape)) for slot, a, b in spans]


def run_ascent(
    logp: Callable[[], Tensor], learned: Sequence[Any], stopping: Stopping, scale: float
) -> Trace:
    """Maximise `logp` plus the covariances' priors, and leave `learned` at the maximum."""
    covs = {id(item): item for item in learned if isinstance(item, CovBase)}.values()
    function = Differentiable(lambda: sum((cov.logp for cov in covs), start=logp()), learned)
    best, trace = ascend(function, function.position(), stopping, scale)
    function.move_to(best)
    return trace


def _slots(item: Any) -> list[Any]:
    if isinstance(item, CovBase):
        return item._trainables()
    if isinstance(item, Parameter):
        return [] if item.fixed else [item]
    if isinstance(item, tensorflow().Variable) and item.dtype == np.float64:
        return [item]
    raise ValueError(
        f"Only covariances, Parameters and float64 tf.Variables can be learned, got {item!r}."
    )


def _free(slot: Any) -> Tensor:
    return slot.free if isinstance(slot, Parameter) else slot

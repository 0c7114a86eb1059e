"""Subjects spread over MPI ranks. Without a communicator, one process holds them all."""

import hashlib
import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from .storage.codec import Encoder
from .threads import share_busy_cores
from .typing import Array

T = TypeVar("T")


class Ranks:
    """The ranks that fit one model. Every rank must call each method, in the same order."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "allgather"):
            raise ValueError(f"comm must be an mpi4py communicator or None, got {comm!r}.")
        self._comm = comm if comm is not None and comm.Get_size() > 1 else None
        self.is_alone = self._comm is None
        self.is_first = self._comm is None or comm.Get_rank() == 0
        self.index: int = comm.Get_rank() if self._comm else 0
        self.count: int = comm.Get_size() if self._comm else 1
        #: This rank's items of a list that all ranks divide among them.
        self.local_slice = slice(self.index, None, self.count)

    def gather(self, value: T) -> list[T]:
        """Return every rank's value."""
        return [value] if self._comm is None else self._comm.allgather(value)

    def agree(self, value: T) -> T:
        """Broadcast the first rank's value, so that rounding cannot make the ranks diverge."""
        return value if self._comm is None else self._comm.bcast(value)

    def exchange(self, parts: list[T]) -> list[T]:
        """Send ``parts[i]`` to rank i, and return the list of what each rank sent to this one."""
        if self._comm is None:
            return parts
        from mpi4py.util import pkl5

        # pkl5 sends arrays without copying them, whereas plain pickling copies them twice.
        others = [None if index == self.index else part for index, part in enumerate(parts)]
        received = pkl5.Intracomm(self._comm).alltoall(others)
        received[self.index] = parts[self.index]
        return received

    def merge(self, local: dict[int, T]) -> dict[int, T]:
        """Merge the dictionaries of all ranks, sorted by their keys, which are usually subjects."""
        items = [item for of_rank in self.gather(local) for item in of_rank.items()]
        return dict(sorted(items))

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on any rank, raise on every rank. The block must not communicate."""
        share_busy_cores()  # Every solver passes here once an iteration.
        if self._comm is None:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        errors = [error for error in self.gather(_portable(failure)) if error is not None]
        if errors:
            raise errors[0] from failure

    def total(self, terms: Iterable[Any], shape: int | tuple[int, ...] = ()) -> Array:
        """Add up the terms of all ranks; a rank may have none."""
        local_sum = np.zeros(shape)
        with self.together():
            for term in terms:
                local_sum += term
                share_busy_cores()
        if self._comm is None:
            return local_sum
        summed = np.empty_like(local_sum)
        self._comm.Allreduce(local_sum.reshape(-1), summed.reshape(-1))
        return summed

    def check_same(self, **settings: Any) -> None:
        """Refuse settings that differ between ranks, which would otherwise hang or mislead."""
        if self._comm is None:
            return
        with self.together():
            local = {name: (_comparable(value), repr(value)) for name, value in settings.items()}
        by_rank = self.gather(local)
        for name in settings:
            values, texts = zip(*(of_rank[name] for of_rank in by_rank), strict=True)
            if any(value != values[0] for value in values):
                raise ValueError(
                    f"The MPI ranks differ in {name}: {', '.join(texts)}. Every rank must pass "
                    "the same."
                )

    def check_held_once(self, subjects: Sequence[Any]) -> None:
        """Refuse lists in which a subject is None on every rank, or given on several."""
        self.check_same(**{"the number of subjects": len(subjects)})
        holders = np.sum(self.gather([subject is not None for subject in subjects]), axis=0)
        for index, count in enumerate(holders):
            if count == 0:
                raise ValueError(
                    f"Subject {index} is None, and no MPI rank has its data. Pass None only for a "
                    "subject that another rank of comm holds."
                )
            if count > 1:
                raise ValueError(
                    f"Subject {index} is on {count} ranks: pass None on all but one of them."
                )


class MPIEstimator(BaseEstimator):
    """An estimator with an MPI communicator, `comm`, which clones share and pickles drop."""

    comm: Any = None

    def __sklearn_clone__(self) -> Self:
        # A copy has no comm, so scikit-learn can clone it, with its metadata requests.
        twin = BaseEstimator.__sklearn_clone__(copy(self))
        twin.comm = self.comm
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {k: None if k == "comm" else v for k, v in super().__getstate__().items()}

    def _ranks(self) -> Ranks:
        """Return the ranks, having checked that they fit the same model."""
        ranks = Ranks(self.comm)
        settings = self.get_params(deep=False)
        ranks.check_same(**{k: v for k, v in settings.items() if k not in ("comm", "verbose")})
        return ranks


def _comparable(value: Any) -> Any:
    """Return a compact form of a setting that can be compared between processes."""
    if isinstance(value, Mapping):
        return {str(key): _comparable(item) for key, item in value.items()}
    if hasattr(value, "__array__") and np.size(value) > 1000 and np.isrealobj(value):
        numbers = np.asarray(value, dtype=float) + 0.0  # Adding zero turns -0.0 into 0.0.
        return numbers.shape, hashlib.sha256(numbers.tobytes()).digest()
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple | range):
        return [_comparable(item) for item in value]
    if value is None or isinstance(value, int | float | str):
        return value if value == value else "NaN"
    # Random generators may differ in state between ranks. They, and objects that cannot be
    # encoded, are compared by name only.
    if not isinstance(value, np.random.Generator | np.random.RandomState):
        with suppress(ValueError):
            encoder = Encoder()
            return _comparable([encoder.encode(value), encoder.arrays])
    return getattr(value, "__name__", type(value).__name__)


def _portable(error: Exception | None) -> Exception | None:
    """Return an error that can be sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")

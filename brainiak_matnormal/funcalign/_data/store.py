"""Intermediate results, one for each of a rank's subjects."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

from ..._core.mpi import Ranks

T = TypeVar("T")
U = TypeVar("U")


class Store(Generic[T]):
    """A sequence of results, kept in a temporary file if the subjects are `on_disk`.

    Memory use then does not grow with the number of subjects. Creating a store is a collective
    operation: every rank must do it at the same point.
    """

    def __init__(self, items: Iterable[T], ranks: Ranks, on_disk: bool) -> None:
        self.ranks = ranks
        self._items: list[T] = []
        self._offsets: list[int] = []
        with ranks.together():
            self._file = tempfile.TemporaryFile() if on_disk else None  # noqa: SIM115
            if self._file is None:
                self._items.extend(items)
                return
            weakref.finalize(self, self._file.close)
            for item in items:
                self._offsets.append(self._file.tell())
                pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[T]:
        yield from self._items
        if self._file is not None:
            for offset in self._offsets:
                self._file.seek(offset)
                yield pickle.load(self._file)

    def map(self, function: Callable[[T], U]) -> "Store[U]":
        return Store(map(function, self), self.ranks, self._file is not None)

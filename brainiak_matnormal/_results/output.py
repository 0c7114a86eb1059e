"""A row of the table of outputs, and the kinds of value that a row can take from a result."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from .._core.typing import Array
from ..io._images.spaces import Space
from .names import bids_label


class Kind(Enum):
    """What `Output.take` returns."""

    MAP = auto()  #: An array with a value for each region or, without regions, voxel; or `Maps`
    RUN = auto()  #: A `Run`
    TABLE = auto()  #: A `OutputTable`
    MATRIX = auto()  #: A `Matrix`
    ARCHIVE = auto()  #: Anything with a method ``save(path)``
    PAGE = auto()  #: A `Report`
    STATISTIC = auto()  #: An array that has no file of its own, and is only for the group


class OutputTable(NamedTuple):
    header: Sequence[str]
    rows: Iterable[Sequence[Any]]


class Matrix(NamedTuple):
    conditions: Sequence[Any]
    values: Array


class Maps(NamedTuple):
    """Several maps in one image. With a `space`, the `values` are those of its voxels."""

    values: Array
    labels: Sequence[str] | None = None
    space: Space | None = None


class Run(NamedTuple):
    """Time x voxels, and the content of its JSON sidecar."""

    series: Array
    sidecar: dict[str, Any]


@dataclass(frozen=True)
class Output:
    """One file of a result, or one for each hypothesis, subject or run.

    Attributes
    ----------
    name : str
        A map's has no suffix, as that follows the input's format. In the name of a family of files,
        ``{name}`` or ``{number}`` stands for a key, and ``{label}`` for its letters and digits.
    take : callable
        From the result to the value; for a family, to a dict or to pairs of key and value. A value
        that is None is not written.
    needs : str
        The result's attributes, separated by spaces, that must be neither None nor False.
    bids_name : str
        What follows the subject, task and space in a BIDS folder, if it is not `name`.
    outside : float
        A map's value outside the mask. That of p-values is NaN, as zero would be significant.
    for_group : str
        The name under which the group level reads the value, if it does.
    """

    name: str
    kind: Kind
    take: Callable[[Any], Any]
    needs: str = ""
    bids_name: str = ""
    outside: float = 0.0
    for_group: str = ""

    @property
    def is_family(self) -> bool:
        return "{" in self.name

    def applies_to(self, result: Any) -> bool:
        parts = (getattr(result, name) for name in self.needs.split())
        return all(part is not None and part is not False for part in parts)

    def values(self, result: Any) -> Iterator[tuple[str, Any]]:
        """Yield each key and its value. The key of a single file is empty."""
        taken = self.take(result) if self.is_family else {"": self.take(result)}
        pairs = taken.items() if isinstance(taken, Mapping) else taken
        return ((key, value) for key, value in pairs if value is not None)

    def file_name(self, key: str = "", is_bids: bool = False) -> str:
        template = self.bids_name if is_bids and self.bids_name else self.name
        return template.format(name=key, number=key, label=bids_label(key))

"""`Output`, which describes one file of a result, and the kinds of content that a file can have."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from .._core.typing import Array
from ..io._images.spaces import Space
from .names import bids_label


class Kind(Enum):
    """What `Output.take` returns."""

    MAP = auto()  #: `Maps`, or an array with a value for each region (for one mask, voxel)
    RUN = auto()  #: A `Run`
    TABLE = auto()  #: An `OutputTable`
    MATRIX = auto()  #: A `Matrix`
    ARCHIVE = auto()  #: Anything with a method ``save(path)``
    PAGE = auto()  #: A `Report`
    STATISTIC = auto()  #: An array for the group level, which is stored in statistics.npz


class OutputTable(NamedTuple):
    """The content of a TSV file."""

    header: Sequence[str]
    rows: Iterable[Sequence[Any]]


class Matrix(NamedTuple):
    """A matrix of conditions x conditions."""

    conditions: Sequence[Any]
    values: Array


class Maps(NamedTuple):
    """Several maps in one image.

    With a `space`, the `values` are by voxel of it. Without one, they are by the result's regions
    or, for one mask, its voxels.
    """

    values: Array
    labels: Sequence[str] | None = None
    space: Space | None = None


class Run(NamedTuple):
    """A run's series, as time x voxels, and the content of its JSON sidecar."""

    series: Array
    sidecar: dict[str, Any]


@dataclass(frozen=True)
class Output:
    """One file of a result, or a *family* of files with one for each hypothesis, subject or run.

    Attributes
    ----------
    name : str
        The file's name. A map's has no suffix, as that depends on the input's format. In a family's
        name, ``{name}`` or ``{number}`` stands for each file's key, and ``{label}`` for the key's
        letters and digits.
    kind : Kind
    take : callable
        Returns the file's content, given the result. For a family, it returns a dict or pairs of
        key and content. If the content is None, no file is written.
    needs : str
        Attributes of the result, separated by spaces. The output is skipped if any of them is None
        or False.
    bids_name : str
        What follows the subject, task and space in a BIDS folder, if it differs from `name`.
    outside : float
        A map's value outside the mask. For p-values it is NaN, as zero would look significant.
    for_group : str
        If the group level reads the content, its name in ``statistics.npz``.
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
        """Whether `result` has everything that this output needs."""
        needed = (getattr(result, name) for name in self.needs.split())
        return all(value is not None and value is not False for value in needed)

    def values(self, result: Any) -> Iterator[tuple[str, Any]]:
        """Yield the key and the content of each file. The key of a single file is empty."""
        contents = self.take(result) if self.is_family else {"": self.take(result)}
        pairs = contents.items() if isinstance(contents, Mapping) else contents
        return ((key, content) for key, content in pairs if content is not None)

    def file_name(self, key: str = "", is_bids: bool = False) -> str:
        template = self.bids_name if is_bids and self.bids_name else self.name
        return template.format(name=key, number=key, label=bids_label(key))

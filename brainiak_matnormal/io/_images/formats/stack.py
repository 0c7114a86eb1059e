"""The interface that all image formats share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...._core.typing import Array
from .meshes import Mesh


class Grid(ABC):
    """The places at which an image has values: voxels, vertices, grayordinates or parcels."""

    kind: str
    suffix: str
    shape: tuple[int, ...]

    #: What one place is called.
    unit: str

    @property
    def units(self) -> str:
        return "vertices" if self.unit == "vertex" else f"{self.unit}s"

    @abstractmethod
    def difference(self, other: Any) -> str:
        """Say how another grid of the same kind differs, or return an empty string."""

    @abstractmethod
    def image(self, values: Array, names: Sequence[str]) -> Any:
        """Return an image of `values`, which have the grid's shape and perhaps an axis of maps."""

    @abstractmethod
    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        """Return, for each place in `mask`, the sorted indices of those within `radius` mm."""

    def edges(self, meshes: Mapping[str, Mesh]) -> Array:
        """Return the flat indices of places that touch, of shape (2, n_edges)."""
        raise ValueError(f"Neighbours are not defined for the {self.units} of {self.kind}.")

    def location(self, place: int) -> str:
        """Describe the location of a flat index for the user."""
        return f"{self.unit} {place}"

    def meshes(self, surfaces: Sequence[Any]) -> dict[str, Mesh]:
        """Read surface meshes, and return them by the name of their structure."""
        if surfaces:
            raise ValueError(f"A surface was given, but each run is {self.kind}.")
        return {}

    def check_same(self, other: "Grid") -> None:
        if other.kind != self.kind:
            raise ValueError(f"it is {other.kind}, not {self.kind}.")
        if cause := self.difference(other):
            raise ValueError(cause)

    def take(self, values: Array, source: "Grid") -> Array:
        """Return a mask's or an atlas's values, which lie on `source`, on this grid."""
        self.check_same(source)
        return values

    def series(self, values: Array, tr: float, stem: Path) -> dict[Path, Any]:
        """Return the files of a run, whose `values` have the grid's shape and then time."""
        return self.files(self.image(values, [""] * values.shape[-1]), stem)

    def files(self, image: Any, stem: Path) -> dict[Path, Any]:
        """Return the files that hold an image, and what each holds."""
        return {Path(f"{stem}{self.suffix}"): image}

    @property
    def medial_wall(self) -> Array | bool:
        """The places that the format itself names as no part of the cortex."""
        return False


@dataclass(frozen=True)
class ImageSeries:
    """A run's time points, or a file's maps. Their values are read only on request.

    Attributes
    ----------
    blocks : callable
        Yields the values in order, in arrays of shape ``(*grid.shape, n_maps_in_block)``.
    name : str
        For messages.
    path : str
        The file, folder or pattern, for pairing and finding sidecars; empty for an image in memory.
    tr, start_time : float
        As the header states them, in seconds, or else zero.
    labels : list of dict
        For a label file, the name of each number in its first map. Two hemispheres' files have a
        dict each.
    kept : ndarray of bool, or None
        Which of the acquired volumes remain in the run, if some were censored.
    raw_sidecars : list of Path, or None if the raw run has not been looked for
        The raw run's sidecars, which supply any timing that this run's sidecars lack.
    raw_length : int
        The raw run's number of volumes, or zero if it is not known.
    is_slice_timed : bool
        Whether its pipeline corrects slice timing without saying so.
    """

    grid: Grid
    length: int
    dtype: Any
    blocks: Callable[[], Iterator[Array]]
    name: str
    path: str
    tr: float = 0.0
    start_time: float = 0.0
    labels: Sequence[dict[int, str]] = ()
    kept: Array | None = None
    raw_sidecars: Sequence[Path] | None = None
    raw_length: int = 0
    is_slice_timed: bool = False

    @property
    def n_taken(self) -> int:
        """The number of acquired volumes, including those that are known to be censored."""
        return self.length if self.kept is None else len(self.kept)

"""Convert between arrays of a mask's voxels and images, whatever the images' format."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.typing import Array
from .._tables.text import PathLike, is_path
from .files import on_another_grid, open_stack
from .formats.cifti import GrayordinateGrid, ParcelGrid
from .formats.gifti import VertexGrid
from .formats.meshes import Mesh
from .formats.sides import hemisphere_stems
from .formats.stack import Grid, ImageSeries
from .formats.volumes import VolumeGrid

#: The suffixes that a written map can have.
MAP_SUFFIXES = [kind.suffix for kind in (VolumeGrid, GrayordinateGrid, ParcelGrid, VertexGrid)]


@dataclass(frozen=True)
class Space:
    """A mask on a grid. A `stem` is a path without its format's suffix, such as ``out/snr``.

    "Voxels" are vertices, grayordinates or parcels where the grid has those.
    """

    grid: Grid
    mask: Array
    name: str = "the mask"
    meshes: Mapping[str, Mesh] = field(default_factory=dict)

    @classmethod
    def of(cls, mask: Any) -> "Space":
        """Return the space of the non-zero voxels of a mask or a map: an image, path or stem."""
        stack = _open(mask)
        inside = np.zeros(stack.grid.shape, dtype=bool)
        for block in stack.blocks():
            inside |= np.nan_to_num(block).any(axis=-1)
        return cls(stack.grid, inside, stack.name if stack.path else cls.name)

    def on(self, surfaces: Sequence[Any] | None) -> "Space":
        """Return this space with the surface meshes that its vertices lie on."""
        return replace(self, meshes=self.grid.meshes(surfaces or []))

    def shared_with(self, other: "Space") -> "Space":
        """Return the intersection of two masks, which must be on the same grid."""
        with on_another_grid(other.name, self.name):
            self.grid.check_same(other.grid)
        return replace(self, mask=self.mask & other.mask)

    def neighbours(self) -> Any:
        """Return which of the mask's voxels touch, as a symmetric sparse matrix."""
        edges = self.grid.edges(self.meshes)
        size = int(self.mask.sum())
        is_in_mask = self.mask.ravel()[edges].all(axis=0)
        index_in_mask = np.cumsum(self.mask) - 1
        first, second = index_in_mask[edges[:, is_in_mask]]
        graph = sparse.csr_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
        return graph + graph.T

    def within(self, is_kept: Array) -> "Space":
        """Return this space with only the mask's voxels for which `is_kept` is true."""
        mask = self.mask.copy()
        mask[self.mask] = is_kept
        return replace(self, mask=mask)

    def image(
        self, values: ArrayLike, names: Sequence[str] | None = None, outside: float = 0.0
    ) -> Any:
        """Return a map, (n_voxels,), or maps, (n_maps, n_voxels), as an image on the grid."""
        values = np.asarray(values)
        n_voxels = self.mask.sum()
        if values.ndim not in (1, 2) or values.shape[-1] != n_voxels:
            raise ValueError(
                f"values has shape {values.shape}, but the mask has {n_voxels} voxels."
            )
        n_maps = len(np.atleast_2d(values))
        if names is None:
            names = [f"map {i + 1}" for i in range(n_maps)]
        elif isinstance(names, str):
            names = [names]
        else:
            names = list(map(str, names))
        if len(names) != n_maps:
            raise ValueError(f"There are {n_maps} maps but {len(names)} names.")
        whole = np.full(self.mask.shape + values.shape[:-1], outside, dtype=np.float32)
        whole[self.mask] = values.T
        # XML cannot hold control characters.
        printable = [
            "".join(char if char.isprintable() else " " for char in name) for name in names
        ]
        return self.grid.image(whole, printable)

    def counted(self) -> str:
        """Return the mask's size in words, such as "530 voxels"."""
        return f"{self.mask.sum()} {self.grid.units}"

    def mask_image(self) -> Any:
        return self.image(np.ones(self.mask.sum()), ["mask"])

    def write(
        self,
        values: ArrayLike,
        stem: PathLike,
        names: Sequence[str] | None = None,
        outside: float = 0.0,
    ) -> list[Path]:
        """Write `image`, and return its files: one, or one for each hemisphere."""
        stem = Path(os.fspath(stem).removesuffix(self.grid.suffix)).expanduser()
        if names is None and np.ndim(values) == 1:
            names = [stem.name]
        return _write_files(self.grid.files(self.image(values, names, outside), stem))

    def write_series(self, data: Array, stem: Path, tr: float) -> list[Path]:
        """Write time x voxels as a run in the grid's format, and return its files."""
        whole = np.zeros((*self.mask.shape, len(data)), dtype=np.float32)
        whole[self.mask] = data.T
        return _write_files(self.grid.series(whole, tr, stem))

    def read(self, maps: Any) -> Array:
        """Return (n_maps, n_voxels) from an image, a path or a stem on this grid. NaN is kept."""
        stack = _open(maps)
        with on_another_grid(stack.name, self.name):
            self.grid.check_same(stack.grid)
        return np.vstack([block[self.mask].T for block in stack.blocks()])


def map_files(stem: PathLike) -> list[Path]:
    """Return the files that `Space.write` left at a stem, if any."""
    paths = [Path(f"{stem}{suffix}") for suffix in MAP_SUFFIXES]
    paths += [Path(f"{side}{VertexGrid.suffix}") for side in hemisphere_stems(Path(stem))]
    return [path for path in paths if path.is_file()]


def _write_files(files: dict[Path, Any]) -> list[Path]:
    for path, image in files.items():
        image.to_filename(path)
    return list(files)


def _open(source: Any) -> ImageSeries:
    """Open an image, a path, or the files that `Space.write` left at a stem."""
    if is_path(source) and (files := map_files(source)):
        return open_stack(files)
    return open_stack(source)

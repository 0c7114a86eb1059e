"""Data whose columns are the voxels of a mask, and the way from results back to images."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._core.typing import Array
from ._images.spaces import Space
from ._tables.text import PathLike


class Masked:
    """A subclass has the attribute `mask_img`."""

    mask_img: Any

    @property
    def mask(self) -> Array:
        """The mask as booleans: 3-D for volumes, and otherwise one for each place in a run."""
        return self._space.mask.copy()

    def to_image(self, values: ArrayLike) -> Any:
        """Return a map, (n_voxels,), or maps, (n_maps, n_voxels), that are zero outside the mask.

        They are NIfTI, CIFTI scalars or GIFTI, as the runs were; for two hemispheres, a pair of
        GIFTI images named ``left`` and ``right``.
        """
        return self._space.image(values)

    def save_map(
        self,
        values: ArrayLike,
        stem: PathLike,
        *,
        names: Sequence[str] | None = None,
        outside: float = 0.0,
    ) -> list[Path]:
        """Write `to_image` at a path without a suffix, and return the files.

        ``snr`` becomes ``snr.nii.gz``, ``snr.dscalar.nii``, ``snr.pscalar.nii``, ``snr.func.gii``,
        or ``hemi-L_snr.func.gii`` and its right twin. `names` label the maps, except in NIfTI.
        `outside` is the value beyond the mask, which for p-values should be NaN.
        """
        return self._space.write(values, stem, names, outside)

    @cached_property
    def _space(self) -> Space:
        return Space.of(self.mask_img)

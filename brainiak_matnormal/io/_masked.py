"""The base class of data whose columns are a mask's voxels, which turns results into images."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._core.typing import Array
from ._images.spaces import Space
from ._tables.text import PathLike


class Masked:
    """Mixin that converts values for each voxel to images. A subclass must provide `mask_img`."""

    mask_img: Any

    @property
    def mask(self) -> Array:
        """The mask as booleans: 3-D for volumes, and 1-D for vertices, grayordinates or parcels."""
        return self._space.mask.copy()

    def to_image(self, values: ArrayLike) -> Any:
        """Convert a map, (n_voxels,), or maps, (n_maps, n_voxels), to an image.

        The image is zero outside the mask. It is NIfTI, CIFTI scalars or GIFTI, to match the runs.
        For two hemispheres, it is a pair of GIFTI images named ``left`` and ``right``.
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
        """Save a map or maps as `to_image` makes them, and return the paths of the files.

        `stem` is a path without a suffix. Depending on the runs' format, ``snr`` becomes
        ``snr.nii.gz``, ``snr.dscalar.nii``, ``snr.pscalar.nii``, ``snr.func.gii``, or both
        ``hemi-L_snr.func.gii`` and ``hemi-R_snr.func.gii``. `names` label the maps, except in
        NIfTI. `outside` is the value outside the mask, which for p-values should be NaN.
        """
        return self._space.write(values, stem, names, outside)

    @cached_property
    def _space(self) -> Space:
        return Space.of(self.mask_img)

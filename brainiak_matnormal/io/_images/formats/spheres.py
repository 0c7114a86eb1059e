"""Find the voxels within a radius of each voxel of a mask, for a searchlight."""

import numpy as np

from ...._core.memory import check_memory
from ...._core.typing import Array

_BLOCK_VALUES = 2**21


def spheres(mask: Array, affine: Array, radius: float) -> list[Array]:
    """Return the sphere around each voxel of a mask, as sorted indices into ``volume[mask]``.

    `affine` must map voxels to millimetres.
    """
    reach = radius * np.linalg.norm(np.linalg.pinv(affine[:3, :3]), axis=1)
    reach = np.minimum(reach, np.array(mask.shape) - 1).astype(int)
    steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    steps = steps[np.linalg.norm(steps @ affine[:3, :3].T, axis=1) <= radius]
    n_voxels = int(mask.sum())
    check_searchlight_memory(n_voxels, min(len(steps), n_voxels))

    # With a border, every sphere has the same offsets in the flattened volume.
    padded = np.pad(mask, np.c_[reach, reach])
    centres = np.flatnonzero(padded)
    index = np.full(padded.size, -1, dtype=np.int32)
    index[centres] = np.arange(n_voxels)
    offsets = steps @ [padded.shape[1] * padded.shape[2], padded.shape[2], 1]
    regions = []
    batch_size = max(1, _BLOCK_VALUES // len(offsets))
    for start in range(0, n_voxels, batch_size):
        near = index[centres[start : start + batch_size, None] + offsets]
        regions += rows_where(near, near >= 0)
    return regions


def face_neighbours(index: Array) -> Array:
    """Return the pairs of entries that share a face, of shape (2, n_edges); -1 is no entry."""
    turned = (np.moveaxis(index, axis, 0) for axis in range(3))
    pairs = np.hstack([[volume[:-1].ravel(), volume[1:].ravel()] for volume in turned])
    return pairs[:, (pairs >= 0).all(axis=0)]


def rows_where(values: Array, is_kept: Array) -> list[Array]:
    """Return the values of each row where `is_kept` is true, as views of one array."""
    kept = values[is_kept]
    stops = np.cumsum(is_kept.sum(axis=1)).tolist()
    return [kept[start:stop] for start, stop in zip([0, *stops], stops, strict=False)]


def check_searchlight_memory(n_regions: int, size: float) -> None:
    what = f"A searchlight of {n_regions:,} regions of up to {size:,.0f} voxels"
    check_memory(n_regions * (4.0 * size + 120), what, "use a smaller radius")

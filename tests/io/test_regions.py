"""Atlases, searchlights, and maps that are written and read back."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from brainiak_matnormal import io
from brainiak_matnormal.io._images.formats import spheres
from brainiak_matnormal.io._images.spaces import Space, map_files


@pytest.mark.parametrize("radius", [2.6, 6.1, 1000])
@pytest.mark.parametrize("shape", [(7, 6, 5), (9, 8, 1)])
def test_spheres_on_a_sheared_grid(monkeypatch, radius, shape):
    monkeypatch.setattr(spheres, "_BLOCK_VALUES", 500)
    mask = np.random.default_rng(0).uniform(size=shape) < 0.7
    affine = np.array([[-2, 1.5, 0, 9], [0, 2, 0.4, 0], [0.3, 0, 3, 1], [0, 0, 0, 1]])
    points = apply_affine(affine, np.argwhere(mask))
    regions = io.searchlight_regions(nib.Nifti1Image(mask.astype("u1"), affine), radius)
    for found, distances in zip(regions, cdist(points, points), strict=True):
        assert_array_equal(found, np.flatnonzero(distances <= radius))


def test_an_atlas_has_labels_and_is_painted():
    def image(*values):
        return nib.Nifti1Image(np.array(values, dtype=float).reshape(3, 2, 1), np.eye(4))

    with pytest.warns(UserWarning, match=r"\[9\] lie outside"):
        regions = io.atlas_regions(image(7, 0, -2, 9, 7, np.nan), image(1, 1, 1, 0, 1, 1))
    assert ([x.tolist() for x in regions], regions.labels.tolist()) == ([[2], [0, 3]], [-2, 7])
    assert_array_equal(regions.paint([5, 6]), [6, np.nan, 5, 6, np.nan])
    with pytest.raises(ValueError, match="2 regions"):
        regions.paint([1, 2, 3])


def test_maps_are_read_back_in_the_voxels_that_two_masks_share(files):
    study, stem = io.load_study(files.bold, files.events, files.mask), files.folder / "maps.v1"
    assert study.save_map(study.data[:2], stem) == map_files(stem) != []
    study.save_map(np.arange(32) < 5, files.folder / "few")
    space = Space.of(files.mask).shared_with(Space.of(files.folder / "few"))
    assert_array_equal(space.read(stem), study.data[:2, :5])

"""Hemispheres, labels and distances in CIFTI and GIFTI."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from brainiak_matnormal import io
from brainiak_matnormal.io._images.formats import meshes
from tests.io import formats
from tests.io.formats import IS_CORTEX, N_VERTICES, cortex, gifti, saved, series, sheet, surface

RNG = np.random.default_rng(0)
DATA, DESIGN = RNG.normal(size=(2, 10, N_VERTICES)).astype("f4"), RNG.normal(size=(10, 2))


def study_of(bold, mask=None, **options):
    return io.load_study(bold, mask=mask, **{"design": DESIGN} | options)


@pytest.mark.parametrize(
    "names", [("lh.a", "rh.a"), ("a.L.32k", "a.R.32k"), ("a_left", "a_Right"), ("hemi-L", "hemi-R")]
)
def test_hemispheres_are_known_by_name(tmp_path, names):
    paths = [saved(gifti(x), tmp_path / f"{n}.func.gii") for x, n in zip(DATA, names, strict=True)]
    assert_array_equal(study_of(paths[::-1]).data, np.hstack(DATA))
    assert study_of(paths[1]).mask_img.meta["AnatomicalStructurePrimary"] == "CortexRight"


def test_hemispheres_are_paired_by_their_runs(tmp_path):
    files = [("a_run1", "L", 1), ("a_run2", "L", 2), ("b_run2", "R", 2), ("b_run1", "R", 1)]
    paths = [saved(gifti(k * DATA[0], side), tmp_path / f"{name}.gii") for name, side, k in files]
    expected = np.kron([[1, 1], [2, 2]], DATA[0])
    assert_array_equal(study_of(paths, design=[DESIGN] * 2).data, expected)
    with pytest.raises(ValueError, match="2 are left hemispheres and 1 right"):
        study_of(paths[:3])
    assert_array_equal(study_of([list(map(gifti, DATA))]).data, np.hstack(DATA))
    assert_array_equal(study_of(gifti([DATA[0].T])).data, DATA[0])


@pytest.mark.filterwarnings("error")
def test_timing_from_the_series_axis_and_from_sidecars(tmp_path, write):
    def times(bold):
        return study_of(bold, high_pass=0.01).volume_times[0][:2].tolist()

    path = saved(series(DATA[0, :, :12], cortex()[:12], 0.5), tmp_path / "a_bold.dtseries.nii")
    assert times(path) == [0.5, 2.5]
    write('{"StartTime": 1}', name="a_bold.json")
    write('{"grayordinates": "91k"}', name="a_bold.dtseries.json")
    assert times(path) == [1, 3]
    path = saved(gifti(DATA[0], TimeStep="0.000000"), tmp_path / "b_hemi-L_bold.func.gii")
    with pytest.raises(ValueError, match="states no TR"):
        times(path)
    write('{"RepetitionTime": 1.5}', name="b_hemi-L_bold.json")
    assert times(path) == [0, 1.5]


def test_masks_and_atlases_are_matched_by_structure_and_vertex(tmp_path):
    bold = series(np.hstack(DATA[..., IS_CORTEX]), cortex())
    assert_array_equal(study_of(bold, gifti([np.arange(16) < 6], "R")).data, DATA[1, :, 4:6])
    table = {0: "???", 1: "MEDIAL.WALL", 5: "a", 9: "b"}
    atlas = formats.dlabel(np.repeat([1, 1, 5, 0, 1, 9, 9, 5], 4), table, cortex(np.ones(16)))
    regions = io.atlas_regions(atlas, study_of(bold))
    assert (regions.labels.tolist(), regions.names) == ([5, 9], ["a", "b"])
    assert_array_equal(regions.paint([5, 9]), np.repeat([np.nan, 5, np.nan, 9, 9, 5], 4))
    twins = formats.dlabel(np.repeat([1, 2], 12), {1: "V1", 2: "V1"}, cortex())
    assert io.atlas_regions(twins, study_of(bold)).names == ["V1 (1)", "V1 (2)"]
    colors, path = np.arange(12).reshape(3, 4) + 1, tmp_path / "lh.aparc.annot"
    nib.freesurfer.write_annot(path, np.repeat([-1, 0, 2, 1], 4), colors, ["unknown", "a", "b"])
    regions = io.atlas_regions(path, study_of(bold))
    assert [x.tolist() for x in regions] == [[8, 9, 10, 11], [4, 5, 6, 7]]


@pytest.mark.parametrize("wall", [0, np.nan])
def test_a_mask_that_strays_into_the_medial_wall(wall):
    with pytest.warns(UserWarning, match="4 of 6 vertices"):
        study = study_of(gifti(np.where(IS_CORTEX, DATA[0], wall)), gifti([np.arange(16) < 6]))
    assert_array_equal(study.data, DATA[0, :, 4:6])


def test_a_parcel_that_is_the_medial_wall_is_dropped():
    bold = series(DATA[0, :, :3], formats.parcels(["a", "MEDIAL.WALL", "b"]))
    assert_array_equal(study_of(bold).data, DATA[0][:, [0, 2]])


def test_a_searchlight_follows_a_fold_and_not_the_gap_across_it(monkeypatch):
    monkeypatch.setattr(meshes, "_BATCH", 16)
    (flat, faces), inside = sheet(15), np.random.default_rng(1).uniform(size=225) < 0.8
    height = flat[:, 2] - flat[7 * 15, 2]
    folded = np.c_[height * np.sin(0.05), flat[:, 1], np.abs(height) * np.cos(0.05)]
    regions = io.searchlight_regions(gifti([inside]), 4.5, surface=surface(folded, faces))
    for found, distances in zip(regions, cdist(flat[inside], flat[inside]), strict=True):
        assert distances[found].max() <= 4.5
        assert np.isin(np.flatnonzero(distances < 4.5 / 1.04), found).all()


def test_subcortical_spheres_stay_in_their_structure(tmp_path):
    def nucleus(name, xs):
        voxels = np.c_[xs, np.zeros((len(xs), 2), int)]
        return BrainModelAxis(name, voxels, None, np.diag([2, 2, 2, 1]), (6, 1, 1))

    axis = cortex()[:2] + nucleus("ThalamusLeft", [1, 2, 0]) + nucleus("BrainStem", [3, 4])
    nib.freesurfer.write_geometry(tmp_path / "lh.white", *sheet())
    study = study_of(series(DATA[0, :, :7], axis))
    regions = io.searchlight_regions(study, 2, surface=tmp_path / "lh.white")
    expected = [[0, 1], [0, 1], [2, 3, 4], [2, 3], [2, 4], [5, 6], [5, 6]]
    assert [x.tolist() for x in regions] == expected
    assert study.to_image(np.ones(7)).header.get_axis(1) == axis


def test_what_does_not_belong_together_is_refused(tmp_path, files):
    left, dense = gifti(DATA[0], "L"), series(np.hstack(DATA[..., IS_CORTEX]), cortex())
    whole = saved(left, tmp_path / "a.gii").read_bytes()
    (cut := tmp_path / "cut.gii").write_bytes(whole[:-300])
    whole = saved(dense, tmp_path / "a.dtseries.nii").read_bytes()
    (short := tmp_path / "cut.dtseries.nii").write_bytes(whole[:-300])
    for bold, mask, message in [
        ([left, gifti(DATA[1, :9], "R")], None, "10 and 9 time points"),
        ([left, dense], None, "dense CIFTI, not GIFTI"),
        (
            [dense, series(dense.dataobj, cortex(IS_CORTEX[::-1]))],
            None,
            "not cover the same locations",
        ),
        (saved(gifti(DATA[0], "L"), tmp_path / "hemi-R.gii"), None, "other hemisphere"),
        (surface(*sheet()), None, "mesh, and not values"),
        (left, files.mask, "a volume, not GIFTI"),
        (left, gifti([IS_CORTEX], "R"), "CortexRight .*, not CortexLeft"),
        (dense, gifti([np.ones(9)], "L"), "9 vertices.* not in the space"),
        (dense, gifti([~IS_CORTEX], "L"), "empty where"),
        (cut, None, "truncated"),
        (short, None, "truncated"),
    ]:
        with pytest.raises(ValueError, match=message):
            study_of(bold, mask)
    for given, message in [(None, "needs the mesh"), (surface(*sheet(5)), "has 25 vertices")]:
        with pytest.raises(ValueError, match=message):
            io.searchlight_regions(study_of(left), 2, surface=given)
    with pytest.warns(UserWarning, match="not the brain's"):
        io.searchlight_regions(study_of(left), 2, surface=surface(*sheet(), GeometricType="Flat"))

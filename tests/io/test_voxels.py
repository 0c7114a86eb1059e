"""Which voxels are read: computed masks, other grids, gaps in coverage, and atlases' names."""

import struct
from contextlib import nullcontext

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from brainiak_matnormal import io
from brainiak_matnormal.reprsimil import PatternRSA

DESIGN = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
AFFINE = nib.affines.from_matvec(2 * np.eye(3), [-8, -6, -4])


def image(values, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(values, np.float32), affine)


def noise(*grid):
    return np.random.default_rng(0).normal(size=(*grid, 40))


def load(run, mask=None):
    return io.load_study(
        run, mask=mask, design=[DESIGN] * (len(run) if isinstance(run, list) else 1)
    )


@pytest.mark.parametrize("slices", [np.s_[:], np.s_[8:9], np.s_[6:10]])
@pytest.mark.parametrize("kind", ["raw", "resliced", "scaled", "stripped"])
def test_the_computed_mask_is_the_brain(kind, slices):
    x, y, z = np.indices((16, 16, 16))
    brain = (x - 7.5) ** 2 + (y - 7.5) ** 2 + (z - 7.5) ** 2 < 36
    volumes = np.where(brain, 500 + 40.0 * x, 30)[..., None] + 8 * noise(16, 16, 16)
    if kind == "scaled":
        volumes *= 100 / volumes.mean(axis=-1, keepdims=True)
    volumes[{"resliced": (x + y < 9) & ~brain, "stripped": ~brain}.get(kind, x < 0)] = 0
    assert_array_equal(load(image(volumes[:, :, slices])).mask, brain[:, :, slices])


def test_a_crop_keeps_all_and_data_without_a_mean_ask_for_a_mask():
    assert load(image(np.linspace(600, 1100, 9)[:, None] + noise(9, 9, 9))).mask.all()
    with pytest.warns(UserWarning, match="give a mask"):
        assert load(image(noise(11, 11, 11))).mask.all()


@pytest.mark.parametrize(("level", "blank"), [(0, 3), (100, 3), (50, 0)])
def test_air_that_cannot_be_seen_is_not_kept_in_silence(level, blank):
    (volumes := level + noise(12, 12, 12))[:blank] = 0
    with pytest.warns(UserWarning, match="give a mask"):
        assert load(image(volumes)).mask[blank:].all()


def test_a_computed_mask_counts_what_one_run_lacks():
    first = np.where(np.arange(6) < 4, 900, 20)[:, None] + noise(3, 3, 6)
    second = first[..., ::-1].copy()
    second[0, 0], second[1, 1, 1, 0], second[2, 2, 2, 9] = 0, np.nan, np.inf
    with pytest.warns(UserWarning, match="6 of 36 voxels"):
        assert load([image(first), image(second)]).mask.sum() == 30


@pytest.mark.parametrize("gap", [np.nan, np.inf, 0.0, 7.0])
def test_a_voxel_that_one_run_lacks_is_left_out_of_images_and_patterns(gap):
    first, second = 100 + noise(3, 3, 3), 100 - noise(3, 3, 3)
    second[0, 0, :2] = gap
    with pytest.warns(UserWarning, match="2 of 27 voxels"):
        study = load([image(first), image(second)], image(np.ones((3, 3, 3))))
    assert_array_equal(study.data[:40], first.astype("f4").reshape(27, 40)[2:].T)
    assert study.mask.sum() == 25
    patterns, labels = (
        np.r_[first.T, second.T].reshape(80, 27),
        (np.arange(80) % 4, np.arange(80) // 40),
    )
    with pytest.warns(UserWarning, match="2 of 27 voxels"):
        fitted = PatternRSA().fit(patterns, *labels)
    assert_array_equal(fitted.C_, PatternRSA().fit(np.delete(patterns, [0, 9], 1), *labels).C_)


@pytest.mark.parametrize("mask", [image(np.ones((2, 2, 2))), None])
def test_a_volume_of_nan_is_named(mask):
    (volumes := noise(2, 2, 2))[..., 7] = np.nan
    with pytest.raises(ValueError, match="volume 7 has no finite value"):
        load(image(volumes), mask)


def test_another_order_or_border_changes_nothing(recwarn):
    labels = np.random.default_rng(0).integers(0, 4, (6, 5, 4))
    labels[0] = 0
    run, atlas = image(100 + noise(6, 5, 4)), image(labels)
    study = load(run, image(labels > 0))
    for change in (lambda x: x.as_reoriented([[1, -1], [2, 1], [0, -1]]), lambda x: x.slicer[1:]):
        assert_array_equal(load(run, change(image(labels > 0))).data, study.data)
        assert_array_equal(*(io.atlas_regions(x, study).shown for x in (atlas, change(atlas))))
    assert not recwarn


def test_a_finer_atlas_is_resampled_unless_its_space_is_another(tmp_path):
    labels = np.random.default_rng(0).integers(1, 4, (6, 5, 4))
    affine = AFFINE @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    fine = image(np.kron(labels, np.ones((3, 3, 3))), affine)
    image(100 + noise(6, 5, 4)).to_filename(run := tmp_path / "sub-1_space-T1w_bold.nii")
    with pytest.warns(UserWarning, match="by nearest neighbour"):
        assert_array_equal(io.atlas_regions(fine, load(run)).shown, labels.ravel() - 1)
    fine.to_filename(template := tmp_path / "tpl-MNI152NLin6Asym_dseg.nii")
    with pytest.raises(ValueError, match="it is in MNI152NLin6Asym, and the runs in T1w"):
        io.atlas_regions(template, load(run))


@pytest.mark.filterwarnings("ignore:.*nearest neighbour")
def test_ties_in_resampling_do_not_depend_on_the_storage_order():
    labels = np.random.default_rng(0).integers(1, 5, (10, 10, 10))
    fine = image(labels, nib.affines.from_matvec(np.eye(3), [-8.5, -6.5, -4.5]))
    for atlas in (fine, fine.as_reoriented([[1, -1], [0, 1], [2, -1]])):
        shown = io.atlas_regions(atlas, image(np.ones((5, 5, 5)))).shown
        assert_array_equal(shown + 1, labels[1::2, 1::2, 1::2].ravel())


@pytest.mark.parametrize(
    ("name", "space", "is_same"),
    [
        ("anat/sub-1_desc-brain_mask", "T1w", True),
        ("anat/sub-1_desc-brain_mask", "MNI152NLin6Asym", False),
        ("anat/sub-1_space-anat_mask", "T1w", True),
        ("anat/space-MNI152_mask", "MNI152NLin6Asym", True),
        ("anat/tpl-MNI152NLin6Asym_mask", "T1w", False),
    ],
)
def test_a_mask_with_another_border_must_be_of_the_same_space(tmp_path, name, space, is_same):
    (tmp_path / "anat").mkdir()
    image(100 + noise(3, 3, 3)).to_filename(run := tmp_path / f"sub-1_space-{space}_bold.nii")
    (mask := image(np.ones((2, 3, 3)))).set_sform(AFFINE, "scanner")
    mask.to_filename(path := tmp_path / f"{name}.nii")
    with nullcontext() if is_same else pytest.raises(ValueError, match=f"the runs in {space}"):
        assert load(run, path).mask.sum() == 18


@pytest.mark.parametrize(
    "table", ["index\tlabel\tnetwork\n1\tV1\ta\n2\tMT\tb\n", "index\tname\n0\tV1\n1\tMT\n"]
)
def test_tables_of_names_as_atlases_ship_them(tmp_path, write, table, recwarn):
    write(table, name="atlas-own_dseg.tsv")
    image(np.arange(8).reshape(2, 2, 2) % 3).to_filename(path := tmp_path / "atlas-own_dseg.nii")
    assert io.atlas_regions(path, image(np.ones((2, 2, 2)))).names == ["V1", "MT"]
    assert len(recwarn) == ("\n0" in table)


@pytest.mark.parametrize("name", ["sub-1_desc-aseg_dseg.tsv", "../desc-aseg_dseg.tsv", "dseg.tsv"])
def test_regions_are_named_by_their_table(tmp_path, write, name):
    write("index\tname\n1\twrong\n", name="sub-1/desc-other_dseg.tsv")
    write("index,name,color\n0,Background,#000000\n2,V1,#ff0000\n", name=f"sub-1/{name}")
    path = tmp_path / "sub-1" / "sub-1_desc-aseg_dseg.nii.gz"
    image(np.arange(8).reshape(2, 2, 2) % 3).to_filename(path)
    assert io.atlas_regions(path, image(np.ones((2, 2, 2)))).names == ["1", "V1"]


def test_an_annotation_is_read_by_its_indices_and_exact_colours(tmp_path):
    def packed(*values):
        return struct.pack(f">{len(values)}i", *values)

    entries = {0: (b"V1\0", 9), 5: (b"MT\0", 3), 7: (b"Medial_wall\0", 6)}
    content = packed(5, 4, 9, 3, 8, 2, 6, 1, 3, 0, 9, 1, -2, 8, 1) + b"\0" + packed(3)
    for index, (name, red) in entries.items():
        content += packed(index, len(name)) + name + packed(red, 0, 0, 0)
    (path := tmp_path / "lh.own.annot").write_bytes(content)
    regions = io.atlas_regions(
        path, nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.ones(5, "f4"))])
    )
    assert (regions.names, regions.labels.tolist()) == (["V1", "MT"], [0, 5])
    assert [own.tolist() for own in regions] == [[0, 4], [1]]


@pytest.mark.parametrize(
    ("name", "grid"), [("a.mgz", (700, 1, 1)), ("lh.a.nii", (600, 1, 2)), ("a.nii", (4999, 1, 2))]
)
def test_a_surface_in_a_volume_keeps_its_vertices_and_needs_a_mesh(tmp_path, name, grid):
    values = noise(*grid).astype("f4")
    nib.save(
        (nib.MGHImage if "mgz" in name else nib.Nifti1Image)(values, np.eye(4)), tmp_path / name
    )
    study = load(tmp_path / name)
    assert_array_equal(study.data.T, values.reshape(-1, 40, order="F"))
    with pytest.raises(ValueError, match="needs the mesh"):
        io.searchlight_regions(study, 5)


def test_analyze_states_its_sides_only_by_spms_mat(tmp_path):
    values = (100 + noise(3, 3, 3)).astype("f4")
    nib.AnalyzeImage(values, None).to_filename(tmp_path / "bare.img")
    nib.Spm2AnalyzeImage(values, AFFINE).to_filename(tmp_path / "spm.img")
    for name, code in [("bare", 0), ("spm", 2)]:
        [path] = load(tmp_path / f"{name}.img").save_map(np.ones(27), tmp_path / name)
        assert nib.load(path).header["sform_code"] == code


@pytest.mark.parametrize("suffix", ["img", "mat"])
def test_a_part_of_an_image_that_was_not_fetched_is_named(tmp_path, suffix):
    nib.Spm2AnalyzeImage(noise(2, 2, 2), AFFINE).to_filename(tmp_path / "f.hdr")
    (tmp_path / f"f.{suffix}").unlink()
    (tmp_path / f"f.{suffix}").symlink_to("absent")
    with pytest.raises(FileNotFoundError, match=f"f.{suffix} is a link"):
        load(tmp_path / "f.hdr")


def test_a_run_that_was_only_estimated_is_refused(tmp_path):
    image(100 + noise(2, 2, 2)).to_filename(run := tmp_path / "f.nii.gz")
    positions = np.dstack([np.zeros((4, 4)), *[np.eye(4)] * 39])
    savemat(tmp_path / "f.mat", {"mat": positions})
    assert len(load(run).data) == 40
    positions[1, 3, 20:] = 0.4
    savemat(tmp_path / "f.mat", {"mat": positions})
    with pytest.raises(ValueError, match="is not resliced"):
        load(run)

"""Masks, the space of results, and memory."""

import errno
import tracemalloc
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal._core import memory
from brainiak_matnormal.io import load_study
from brainiak_matnormal.io._images import files as _images
from brainiak_matnormal.io._images import voxels as _voxels
from brainiak_matnormal.io._images.formats.volumes import affine_in_mm

RNG = np.random.default_rng(0)
BOLD, DESIGN = RNG.normal(size=(4, 3, 2, 12)), RNG.normal(size=(12, 2))
AFFINE = np.diag([2.0, 2, 3, 1])


def study_of(mask, bold=None):
    mask = nib.Nifti1Image(mask, AFFINE) if isinstance(mask, np.ndarray) else mask
    return load_study(bold or nib.Nifti1Image(BOLD, AFFINE), mask=mask, design=DESIGN)


def volume(*values):
    return np.resize(np.array(values, dtype=float), BOLD.shape[:3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [(0, 255), (np.nan, 1), (1e-17, 1 - 1e-7), (0, -1), (0, 0.2)])
def test_binary_masks_of_any_height(values):
    assert_array_equal(study_of(volume(*values)).mask, volume(0, 1))


@pytest.mark.parametrize(
    ("values", "inside"),
    [((-0.08, 1e-9, 0.3, 0.7, 1, 1.1), (0, 0, 0, 1, 1, 1)), ((0, 1, 7), (0, 1, 1))],
)
def test_other_masks_are_taken_aloud(values, inside):
    with pytest.warns(UserWarning, match=f"not a binary mask.* {volume(*inside).sum():g} voxels"):
        assert_array_equal(study_of(volume(*values)).mask, volume(*inside))
    with pytest.raises(ValueError, match=r"none is above 0\.5"):
        study_of(volume(0, 0.1, 0.3))


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("codes", [(0, 4), (4, 1), (3, 0)])
@pytest.mark.parametrize("stated_by", ["mask", "bold"])
def test_results_keep_kind_space_and_unit(tmp_path, kind, codes, stated_by):
    stated = kind(volume(1) if stated_by == "mask" else BOLD, AFFINE)
    stated.set_sform(AFFINE, codes[0])
    stated.set_qform(AFFINE, codes[1])
    stated.header.set_xyzt_units("micron", "sec")
    study = study_of(**{"mask": volume(1), stated_by: stated})
    study.to_image(np.ones((2, 24))).to_filename(tmp_path / "maps.nii")
    maps = nib.load(tmp_path / "maps.nii")
    assert (type(maps), maps.header.get_xyzt_units()) == (kind, ("micron", "unknown"))
    assert (maps.header["sform_code"], maps.header["qform_code"]) == codes
    assert_allclose(affine_in_mm(maps), np.diag([0.002, 0.002, 0.003, 1]))


def test_more_maps_than_nifti1_holds():
    assert study_of(volume(1)).to_image(np.ones((40_000, 24))).shape == (4, 3, 2, 40_000)


def test_grids_are_compared_in_millimetres():
    bold = nib.Nifti1Image(BOLD, np.diag([0.002, 0.002, 0.003, 1]))
    bold.header.set_xyzt_units("meter")
    assert_allclose(affine_in_mm(study_of(volume(1), bold).mask_img), AFFINE)
    shifted = nib.Nifti1Image(volume(1), bold.affine + 0.0009 * np.eye(4, k=3), bold.header)
    with pytest.warns(UserWarning, match="resampled"):
        study_of(shifted, bold)


@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz", "bold.img", "bold.mgz"])
def test_runs_are_read_a_few_volumes_at_a_time(tmp_path, monkeypatch, name):
    monkeypatch.setattr(_voxels, "_BLOCK_VALUES", 5 * 24)
    values = BOLD * volume(0, 1)[..., None]
    nib.save(nib.Nifti1Image(values, AFFINE, dtype=np.int16), tmp_path / name)
    expected = nib.load(tmp_path / name).get_fdata()[volume(0, 1) > 0].T
    assert_allclose(study_of(None, tmp_path / name).data, expected, atol=1e-6)


def test_a_small_mask_on_a_large_image_takes_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(_voxels, "_BLOCK_VALUES", 1)
    mask = np.zeros((40, 40, 40), dtype=np.uint8)
    mask[0, 0] = 1
    nib.save(nib.Nifti1Image(np.ones((*mask.shape, 100), "f4"), AFFINE), tmp_path / "bold.nii.gz")
    tracemalloc.start()
    data = _images.read_masked(_images.open_runs([tmp_path / "bold.nii.gz"]), mask > 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.shape == (100, 40)
    assert peak < 4 * 100 * mask.size / 5


def test_each_limit_on_memory_gives_its_own_advice(tmp_path, monkeypatch):
    def refuses(advice):
        with pytest.raises(MemoryError, match=f"24 voxels x 12 time points .* GiB.* {advice}"):
            study_of(volume(1))

    used = SimpleNamespace(rss=10**6, vms=10**7, data=10**6)
    limits = dict.fromkeys([psutil.RLIMIT_AS, psutil.RLIMIT_DATA], (psutil.RLIM_INFINITY,))
    process = SimpleNamespace(memory_info=lambda: used, rlimit=limits.get)
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=90_000))
    refuses("a machine with more")
    limits[psutil.RLIMIT_AS] = (used.vms + 80_000,)
    refuses("limit .ulimit -v., or use a smaller mask")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text(f"{used.rss + 70_000}\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "_PROCESS_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    refuses("the job or container")


@pytest.mark.parametrize(("code", "kind"), [(errno.ENOMEM, MemoryError), (errno.EIO, OSError)])
def test_a_sound_file_is_not_blamed_for_the_system(files, monkeypatch, code, kind):
    def fail(*_):
        raise OSError(code, "no")

    monkeypatch.setattr(_voxels, "ImageOpener", fail)
    with pytest.raises(kind):
        load_study(files.bold, files.events, files.mask)

"""fMRIPrep's CIFTI and GIFTI series, from a BIDS folder to a group's maps."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal import cli, io
from brainiak_matnormal.io._images.spaces import Space
from tests import bids_folder
from tests.io import formats


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Give each run's first 24 voxels in both formats too, with a TR in their sidecars."""
    root = bids_folder.lay_out(tmp_path_factory.mktemp("raw"), bids_folder.simulated_runs())
    for path in sorted(root.rglob("*preproc_bold.nii.gz")):
        data = nib.load(path).get_fdata()[:3, 1:, :2].reshape(24, -1).T
        stem = path.name.partition("_space")[0]
        images = {"space-fsLR_den-91k_bold.dtseries.nii": formats.series(data, formats.cortex())}
        images["space-fsLR_den-91k_bold.dtseries.nii"].header.get_index_map(0).series_step = 2.5
        for side, own in zip("LR", formats.with_wall(data).swapaxes(0, 1), strict=True):
            images[f"hemi-{side}_space-fsaverage5_bold.func.gii"] = formats.gifti(own, side)
        for name, image in images.items():
            image.to_filename(path.with_name(f"{stem}_{name}"))
            sidecar = path.with_name(f"{stem}_{name.partition('.')[0]}.json")
            sidecar.write_text('{"RepetitionTime": 2.5, "StartTime": 1}')
    for side in "LR":
        formats.surface(*formats.sheet()).to_filename(root / "code" / f"hemi-{side}.surf.gii")
        labels = formats.label_gifti(np.repeat([0, 1, 2, 2], 4), {0: "???", 1: "V1", 2: "V2"})
        labels.to_filename(root / "code" / f"hemi-{side}.label.gii")
    return root


@pytest.mark.filterwarnings("error::UserWarning")
def test_both_formats_give_the_same_study(root):
    cifti, gifti = (io.load_bids(root, "objects", space=x)["02"] for x in ("fsLR", "fsaverage5"))
    assert cifti.data.shape == (240, 24)
    assert cifti.volume_times[0][:2].tolist() == [1, 3.5]
    for ours, theirs in zip(cifti.arrays, gifti.arrays, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("regions", ["--searchlight 2 --surface", "--atlas"])
def test_both_formats_give_the_same_group_maps(root, tmp_path, regions):
    files = sorted((root / "code").glob("*.label.gii" if "atlas" in regions else "*.surf.gii"))
    options = [*regions.split(), *files, "--hypotheses", root / "code" / "animacy.tsv"]
    options += ["--task", "objects", "--lag", 0, "--n-nureg", 0, "--surrogates", 19, "--quiet"]
    options += ["--jobs", 1]
    maps = []
    for space, pattern in [("fsLR", "*.dscalar.nii"), ("fsaverage5", "*hemi-R*.func.gii")]:
        for level in ("participant", "group"):
            words = ["bids", root, tmp_path / space, level, "--space", space, *options]
            assert cli.main(list(map(str, words))) == 0
        paths = sorted((tmp_path / space / "group").glob(pattern))
        if space == "fsaverage5":
            paths = [[x.with_name(x.name.replace("hemi-R", "hemi-L")), x] for x in paths]
        own = Space.of(next(x for x in paths if "mask" in str(x).rpartition("/")[2]))
        maps.append(np.vstack(list(map(own.read, paths))))
    assert maps[0].shape[1] == 24
    assert_allclose(*maps, rtol=1e-5)

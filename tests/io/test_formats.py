"""The same study as volumes, folders, CIFTI and GIFTI, through the commands."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal import cli, io, load
from brainiak_matnormal._report.drawing import surface_map
from brainiak_matnormal.io._images.spaces import Space, map_files
from brainiak_matnormal.reprsimil import MNRSA
from tests.io import formats

MAPS = {
    "nifti": ["snr.nii.gz"],
    "nii": ["snr.nii.gz"],
    "img": ["snr.nii.gz"],
    "dtseries": ["snr.dscalar.nii"],
    "ptseries": ["snr.pscalar.nii"],
    "gifti": ["hemi-L_snr.func.gii", "hemi-R_snr.func.gii"],
}


@pytest.fixture
def study(files):
    whole = io.load_study(files.bold, files.events, files.mask)
    return whole.data[:, :24], whole.design


def write_runs(kind, data, folder, entity="run"):
    runs = enumerate(np.split(data, 2), 1)
    return [x for i, own in runs for x in formats.write_run(kind, own, folder / f"{entity}-{i}")]


def command(*words):
    return cli.main([*map(str, words), "--quiet"])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", MAPS)
def test_each_format_gives_the_same_fit_and_its_own_maps(files, study, kind, tmp_path):
    data, design = study
    loaded = io.load_study(write_runs(kind, data, tmp_path / kind), files.events[::-1])
    assert_array_equal(loaded.data, data)
    model = MNRSA().fit(*loaded.arrays)
    assert_allclose(model.C_, MNRSA().fit(data, design, scan_onsets=[0, 60]).C_, atol=1e-8)
    assert [x.name for x in loaded.save_map(model.nSNR_, tmp_path / "snr")] == MAPS[kind]
    space = Space.of(tmp_path / "snr")
    assert_array_equal(space.mask, loaded.mask)
    space.write(data[:3], stem := tmp_path / "sub-1_task-a_space-x_beta")
    assert_array_equal(space.read(stem), data[:3])
    assert kind != "gifti" or map_files(stem)[0].name == "sub-1_task-a_hemi-L_space-x_beta.func.gii"


@pytest.mark.parametrize("kind", ["dtseries", "ptseries", "gifti"])
def test_rsa_and_srm_write_the_inputs_kind(files, study, kind, tmp_path):
    runs, out = write_runs(kind, study[0], tmp_path), tmp_path / "out"
    assert command("rsa", "--bold", *runs, "--events", *files.events, "--out", out) == 0
    model, written = load(out / "model.npz"), nib.load(map_files(out / "beta")[-1])
    assert_allclose(Space.of(out / "mask").read(out / "beta"), model.beta_, rtol=1e-6)
    if kind == "gifti":
        assert written.meta["AnatomicalStructurePrimary"] == "CortexRight"
        assert [array.meta["Name"] for array in written.darrays] == list(model.conditions_)
    else:
        assert written.header.get_axis(1) == nib.load(runs[0]).header.get_axis(1)
        assert list(written.header.get_axis(0).name) == list(model.conditions_)
        assert written.nifti_header["intent_code"] == {"dtseries": 3006, "ptseries": 3008}[kind]

    srm = "srm", "--bold", *write_runs(kind, study[0], tmp_path, "sub"), "--features", 2
    assert command(*srm, "--out", out, "--overwrite") == 0
    assert not map_files(out / "beta")
    loadings = Space.of(out / "mask").read(out / "loadings-02")
    assert_allclose(loadings, load(out / "model.npz").loadings_[1].T, rtol=1e-6)


def test_regions_on_gifti_and_cifti_agree(files, study, tmp_path):
    meshes, atlases = ([tmp_path / f"{x}h.{kind}.gii" for x in "rl"] for kind in ("surf", "label"))
    for mesh, atlas in zip(meshes, atlases, strict=True):
        formats.surface(*formats.sheet()).to_filename(mesh)
        table = {0: "???", 1: "Medial_Wall", 2: "V1", 3: "V2"}
        formats.label_gifti(np.repeat([1, 2, 3, 3], 4), table).to_filename(atlas)
    for regions in (["--searchlight", 2, "--surface", *meshes], ["--atlas", *atlases]):
        maps = []
        for kind in ("gifti", "dtseries"):
            inputs = "--bold", *write_runs(kind, study[0], tmp_path), "--events", *files.events
            options = "--out", (out := tmp_path / kind), "--jobs", 1, "--overwrite"
            assert command("rsa", *inputs, *regions, *options) == 0
            maps.append(Space.of(out / "mask").read(out / "similarity"))
        assert np.isfinite(maps).all()
        assert_allclose(*maps)
    table = pd.read_table(out / "regions.tsv", index_col="region")["voxels"]
    assert table.to_dict() == {"left V1": 4, "left V2": 8, "right V1": 4, "right V2": 8}


def test_fsaverage_is_known_by_its_wall_and_drawn_on_the_right_side():
    mesh, is_wall = surface_map._fsaverage5("left")
    assert not surface_map.has_mesh(Space.of(formats.gifti([~is_wall[::-1]], "L")))
    space, figure = Space.of(formats.gifti([~is_wall], "L")), Figure()
    x, y, _ = (mesh.points - mesh.points.mean(axis=0))[~is_wall].T
    surface_map.plot_surface_map(1.0 * ((x < -25) & (y > 0)), ax := figure.subplots(), space)
    (canvas := FigureCanvasAgg(figure)).draw()
    picture = np.asarray(canvas.buffer_rgba(), dtype=int)[::-1]
    rows, columns = np.nonzero(picture[..., 0] - picture[..., 2] > 100)
    lateral, medial = (view.bbox for view in ax.child_axes)
    is_drawn = rows > medial.y0  # Below is the colour bar.
    assert np.mean(rows[is_drawn] > lateral.y0) > 0.95
    assert np.median(columns[is_drawn]) < lateral.x0 + lateral.width / 2  # The front faces left.

"""What the command reads."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal import cli, io
from brainiak_matnormal._analysis.timing import lag_in_trs
from brainiak_matnormal._commands.loading.study import read_study


def words(files, *options):
    inputs = ["--bold", *files.bold, "--mask", files.mask, "--out", files.folder / "out"]
    return [str(word) for word in ["rsa", *inputs, *options]]


def read(files, *options):
    return read_study(cli._options(words(files, *options)).loading)


def test_strategy_patterns_and_start_time(files):
    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(60, 3)))
    table.columns = ["framewise_displacement", "std_dvars", "cosine00"]
    for path in files.confounds:
        table.to_csv(path, index=False)
    study = read(
        files,
        *("--events", *files.events[::-1], "--confounds", *files.confounds, "--start-time", 1),
        *("--confound-strategy", "scrub", "scrub=0", "fd_threshold=0.9"),
        *("--confound-columns", "cos*"),
    )
    expected = np.c_[table["cosine00"], np.eye(60)[:, table["framewise_displacement"] > 0.9]]
    assert_allclose(study.nuisance, np.kron(np.eye(2), expected))
    events = list(map(io.read_events, files.events))
    assert_array_equal(study.design, io.make_design(events, [60, 60], 2, start_time=1))


@pytest.mark.filterwarnings("ignore:.*names no columns")
def test_conditions_of_a_design_and_the_lag_of_uneven_volumes(files):
    np.savetxt(path := files.folder / "design.1D", np.random.default_rng(0).normal(size=(120, 3)))
    study = read(files, "--design", path, "--conditions", "ev[13]")
    assert (list(study.design), lag_in_trs(3, study)) == (["ev1", "ev3"], 1.5)
    (files.folder / "bold.json").write_text(
        json.dumps({"VolumeTiming": list(np.arange(60) ** 1.2)})
    )
    with pytest.warns(UserWarning, match="VolumeTiming"), pytest.raises(ValueError, match="evenly"):
        lag_in_trs(3, read(files, "--design", path))


def test_a_searchlights_radius_is_in_millimetres_whatever_the_unit(files, capsys):
    for path in [*files.bold, files.mask]:
        image = nib.Nifti1Image(nib.load(path).get_fdata(), np.diag([0.003, 0.003, 0.004, 1]))
        image.header.set_xyzt_units("meter")
        image.to_filename(path)
    assert cli.main(words(files, "--events", *files.events, "--tr", 2, "--searchlight", 2)) == 1
    assert "holds one voxel" in capsys.readouterr().err

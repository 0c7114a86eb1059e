"""SPM's folders of images, its conditions and its realignment parameters."""

import h5py
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from brainiak_matnormal import io
from tests.io.formats import saved

DESIGN = np.random.default_rng(0).normal(size=(12, 2))
EVENTS = [[0, 2, 1, "b"], [1, 3, 1, "a"], [4, 2, 1, "b"], [7, 5, 1, "a"]]


def cells(*values):
    return np.fromiter(values, dtype=object)


def conditions(path, **changes):
    given = {"names": cells("a", "b"), "onsets": cells([1, 7], [0, 4])}
    savemat(path, given | {"durations": cells([3, 5], 2)} | changes)
    return path


def write_volumes(folder, name, numbers=range(1, 13), shift=0):
    affine = np.eye(4) + shift * np.eye(4, k=3)
    for number in numbers:
        image = nib.Nifti1Image(np.full((2, 2, 2), number, "f4"), affine)
        saved(image, folder / name.format(number))


def read(run):
    mask = nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4))
    return io.load_study(run, mask=mask, design=DESIGN).data[:, 0].tolist()


def test_a_folder_must_hold_one_series(tmp_path):
    write_volumes(tmp_path, "f{}.img")
    write_volumes(tmp_path, "meanf{}.img", [1])
    (tmp_path / "._f1.img").touch()
    with pytest.warns(UserWarning, match=r"\['meanf1.img'\] are not part"):
        assert read(tmp_path) == list(range(1, 13))
    assert read([[tmp_path / f"f{13 - i}.hdr" for i in range(1, 13)]]) == list(range(12, 0, -1))
    write_volumes(tmp_path, "wf{}.nii", [*range(1, 6), *range(7, 14)])
    with pytest.raises(ValueError, match=r"several series.*wf\*\.nii'"):
        read(tmp_path)
    with pytest.warns(UserWarning, match="skip after wf5.nii"):
        assert read(tmp_path / "wf*.nii")[4:6] == [5, 7]
    write_volumes(tmp_path, "f{}.img", [9], shift=0.3)
    with pytest.raises(ValueError, match=r"f9\.img is not resliced"):
        read(tmp_path / "f*")
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "swf*")
    for run in (1, 2):
        write_volumes(tmp_path / "two", f"run{run}_{{}}.nii", range(6))
    with pytest.raises(ValueError, match="several runs"):
        read(tmp_path / "two")


def test_a_folders_tr_is_that_of_the_sidecar_in_it(tmp_path, write):
    write_volumes(tmp_path, "f{}.nii")
    with pytest.raises(ValueError, match="states no TR"):
        io.load_study(tmp_path, design=DESIGN, high_pass=0.01)
    write('{"RepetitionTime": 1.5}', name="f.json")
    mask = tmp_path / "f1.nii"
    assert io.load_study(tmp_path, mask=mask, design=DESIGN, high_pass=0.01).tr == [1.5]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"names": ["a ", "b"], "onsets": [[1, 7], [0, 4]], "durations": [[3, 5], [2, 2]]},
        {"onsets": cells([[1], [7]], cells(0, 4)), "tmod": cells(0, 0), "units": "secs"},
        {
            "names": cells("a", "b", "c", "d")[:, None],
            "onsets": cells([1, 7], [0, 4], [], np.nan),
            "durations": cells([3, 5], 2, [], 0),
        },
    ],
)
def test_conditions_as_people_save_them(tmp_path, changes):
    path = conditions(tmp_path / "a.mat", **changes)
    assert io.read_spm_conditions(path, units="secs").to_numpy().tolist() == EVENTS


def test_conditions_saved_as_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        given = {"names": [[97], [98]], "onsets": [[1, 7], [0, 4]], "durations": [[3, 5], [2]]}
        for name, values in given.items():
            own = [file.create_dataset(f"#refs#/{name}{i}", data=np.c_[values[i]]) for i in (0, 1)]
            for cell in own:
                cell.attrs["MATLAB_class"] = np.bytes_("char" if name == "names" else "double")
            file.create_dataset(name, data=[[cell.ref] for cell in own], dtype=h5py.ref_dtype)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert io.read_spm_conditions(path, units="secs").to_numpy().tolist() == EVENTS


def test_scans_are_counted_in_their_own_runs_tr(bold, tmp_path):
    runs = [bold("run1.nii", step=2), bold("run2.nii", step=3)]
    events = [conditions(tmp_path / f"run{i}.mat") for i in (2, 1)]
    motion = np.random.default_rng(0).normal(size=(40, 6))
    np.savetxt(rp := tmp_path / "rp_f1.txt", motion, "%16.7e", delimiter="")
    study = io.load_study(runs, events, confounds=[rp, rp], spm_units="scans")
    for table, tr in zip(study.events, (2, 3), strict=True):
        assert_array_equal(table[["onset", "duration"]] / tr, [row[:2] for row in EVENTS])
    assert_allclose(study.nuisance, np.kron(np.eye(2), motion), rtol=1e-6)
    with pytest.raises(ValueError, match=r"seconds or in scans.*--spm-units"):
        io.load_study(runs, events)


def test_doubtful_conditions_are_named(tmp_path, write):
    path = tmp_path / "a.mat"
    for changes, message in [
        ({"units": "scans"}, "states times in scans"),
        ({"durations": cells([1, 2, 3], 0)}, "2 onsets but 3 durations"),
        ({"onsets": cells([1])}, "2 names but 1 sets"),
        ({"names": cells("a", "a")}, "a name of its own"),
        ({"onsets": cells("x", 1)}, "must be numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            io.read_spm_conditions(conditions(path, **changes), units="secs")
    with pytest.raises(ValueError, match="3 values for 2 onsets"):
        io.read_spm_conditions(conditions(path, pmod={"param": [1, 2, 3]}), units="secs")
    with pytest.raises(ValueError, match="not a MATLAB file"):
        io.read_spm_conditions(write("/NumWaves 2\n" * 20, name="design.mat"), units="secs")

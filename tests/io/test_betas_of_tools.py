"""Betas in the layouts of SPM, AFNI, FEAT, GLMsingle and bidspm."""

import html

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from brainiak_matnormal import io
from brainiak_matnormal._core.haemodynamics.hrf import canonical_hrf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHAPE = (4, 3, 2)
TRUE = np.random.default_rng(0).normal(size=(8, 24)).astype("f4")
JUNK = np.random.default_rng(1).normal(size=24).astype("f4")
NAMES = ["face", "house"]


def volume(*maps):
    values = np.stack(maps, axis=-1).reshape(*SHAPE, -1).astype("f4")
    return nib.Nifti1Image(values if len(maps) > 1 else values[..., 0], np.eye(4))


def check(patterns, rows, conditions, runs, tolerance=1e-6):
    assert_allclose(patterns.data, TRUE[rows], rtol=tolerance)
    assert list(map(str, patterns.condition)) == conditions
    assert list(patterns.run) == runs


def write_spm(folder, regressors, **model):
    folder.mkdir(exist_ok=True)
    for number, (name, values) in enumerate(regressors.items(), 1):
        image = volume(values)
        image.header["descrip"] = f"spm_spm:beta ({number:04d}) - {name}"[:80]
        image.to_filename(folder / f"beta_{number:04d}.nii")
    if model:
        savemat(folder / "SPM.mat", {"SPM": model})
    return folder


def test_each_spm_folder_has_runs_of_its_own(tmp_path):
    for session, first in (("ses-1", 0), ("ses-2", 4)):
        names = [f"Sn({run}) {name}*bf(1)" for run in (1, 2) for name in NAMES]
        write_spm(tmp_path / session, dict(zip(names, TRUE[first:], strict=False)))
    runs = [f"ses-{session}_{run}" for session in (1, 2) for run in (1, 1, 2, 2)]
    for images in (sorted(tmp_path.iterdir()), sorted(tmp_path.glob("*/beta*"))):
        check(io.load_patterns(images), range(8), NAMES * 4, runs)
    with pytest.raises(ValueError, match="given twice"):
        io.load_patterns([tmp_path / "ses-1", tmp_path / "ses-2" / ".." / "ses-1"])


def test_spm_derivatives_modulators_and_interactions_are_no_conditions(tmp_path):
    regressors = {
        "Sn(1) face*bf(1)": TRUE[0],
        "Sn(1) face*bf(2)": JUNK,
        "Sn(1) facexRT^1*bf(1)": JUNK,
        "Sn(1) box*bf(1)": TRUE[1],
        "Sn(1) box*bf(2)": JUNK,
        "Sn(1) face*bf(1)xbox*bf(1)": JUNK,
        "Sn(1) R1": JUNK,
        "Sn(1) constant": JUNK,
    }
    with pytest.warns(UserWarning, match="taken as the canonical HRF and its derivatives"):
        check(io.load_patterns(write_spm(tmp_path, regressors)), [0, 1], ["face", "box"], ["1"] * 2)
    write_spm(tmp_path, regressors, xBF={"name": "hrf (with time derivative)"})
    check(io.load_patterns(tmp_path / "SPM.mat"), [0, 1], ["face", "box"], ["1"] * 2)


@pytest.mark.parametrize("stores_functions", [False, True])
def test_an_spm_basis_set_gives_the_amplitude_of_the_response(tmp_path, stores_functions):
    heights = canonical_hrf(np.arange(16) + 0.5)
    regressors = {
        f"Sn(1) {name}*bf({bin_})": height * pattern
        for name, pattern in zip(NAMES, TRUE, strict=False)
        for bin_, height in enumerate(heights, 1)
    }
    with pytest.raises(ValueError, match=r"16 betas for each condition, and no SPM\.mat"):
        io.load_patterns(write_spm(tmp_path, regressors))
    basis = {"name": "Finite Impulse Response", "order": 16, "length": 16}
    if stores_functions:
        basis = {"name": "Gamma functions", "dt": 0.1, "bf": np.repeat(np.eye(16), 10, axis=0)}
    with pytest.warns(UserWarning, match="amplitude of the canonical HRF"):
        patterns = io.load_patterns(write_spm(tmp_path, regressors, xBF=basis))
    check(patterns, [0, 1], NAMES, ["1", "1"], tolerance=0.02)


def test_names_too_long_for_a_header_come_from_spm_mat(tmp_path):
    long = ["x" * 60 + name for name in NAMES]
    names = [f"Sn(1) {name}*bf(1)" for name in long]
    regressors = dict(zip(names, TRUE, strict=False))
    with pytest.raises(ValueError, match="cut short"):
        io.load_patterns(write_spm(tmp_path, regressors))
    write_spm(tmp_path, regressors, xX={"name": np.array(names, object)})
    check(io.load_patterns(tmp_path), [0, 1], long, ["1", "1"])


def write_bucket(path, maps, history=""):
    """Write it as AFNI does: along the fifth axis, with long texts cut into pieces."""
    elements = ""
    for name, text in {"BRICK_LABS": "~".join(maps), "HISTORY_NOTE": history}.items():
        pieces = "\n".join(f' "{html.escape(text[i : i + 25])}"' for i in range(0, len(text), 25))
        elements += f'<AFNI_atr\n ni_type="String"\n atr_name="{name}" >\n{pieces}\n</AFNI_atr>\n'
    image = nib.Nifti1Image(np.stack(list(maps.values()), -1).reshape(*SHAPE, 1, -1), np.eye(4))
    xml = f"<?xml version='1.0' ?>\n<AFNI_attributes>\n{elements}</AFNI_attributes>\n"
    image.header.extensions.append(nib.nifti1.Nifti1Extension(4, xml.encode()))
    image.to_filename(path)
    return path


def write_brik(path, maps):
    def attribute(kind, name, values):
        text = " ".join(map(str, values))
        return f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(values)}\n {text}\n"

    def string(name, text):
        return f"\ntype = string-attribute\nname = {name}\ncount = {len(text) + 1}\n'{text}~\n"

    path.write_text(
        attribute("integer", "DATASET_RANK", [3, len(maps)])
        + attribute("integer", "DATASET_DIMENSIONS", SHAPE)
        + attribute("integer", "BRICK_TYPES", [3] * len(maps))
        + attribute("float", "DELTA", [1, 1, 1])
        + attribute("float", "IJK_TO_DICOM_REAL", np.eye(3, 4).ravel())
        + string("BYTEORDER_STRING", "LSB_FIRST")
        + string("BRICK_LABS", "~".join(maps))
    )
    values = np.stack(list(maps.values()), -1).reshape(*SHAPE, -1)
    path.with_suffix(".BRIK").write_bytes(values.astype("<f4").tobytes("F"))
    return path


def bucket(first):
    return {
        "Full_Fstat": JUNK,
        "Run#1Pol#0_Coef": JUNK,
        "face#0_Coef": TRUE[first],
        "face#0_Tstat": JUNK,
        "face_Fstat": JUNK,
        "house#0_Coef": TRUE[first + 1],
        "house#0_Tstat": JUNK,
        "mot_demean[0]#0_Coef": JUNK,
        "roll_01#0_Coef": JUNK,
        "face-house_GLT#0_Coef": JUNK,
    }


@pytest.mark.parametrize(
    ("write", "suffix"), [(write_bucket, ".nii.gz"), (write_brik, "+orig.HEAD")]
)
def test_afni_buckets_give_their_coefficients(tmp_path, write, suffix):
    paths = [write(tmp_path / f"stats{run}{suffix}", bucket(2 * run)) for run in (0, 1)]
    runs = [path.name.replace("HEAD", "BRIK") for path in paths for _ in NAMES]
    check(io.load_patterns(paths), range(4), NAMES * 2, runs)
    table = pd.DataFrame({"condition": NAMES * 2, "run": [1, 1, 2, 2]})
    check(io.load_patterns(paths, table), range(4), NAMES * 2, list("1122"))
    with pytest.raises(ValueError, match="does not say which run"):
        io.load_patterns(paths[0])


def test_a_bucket_of_all_runs_may_state_them_in_its_labels(tmp_path):
    labels = ["face_run1#0", "house_run1#0", "r02.face#0", "r02.house#0", "pulse#0", "diff#0_Coef"]
    history = "3dDeconvolve -stim_base 5 -stim_label 5 pulse -gltsym 'SYM: a' -glt_label 1 diff"
    path = write_bucket(tmp_path / "b.nii", dict(zip(labels, TRUE, strict=False)), history)
    check(io.load_patterns(path), range(4), NAMES * 2, list("1122"))


def test_the_history_tells_trials_from_basis_functions(tmp_path):
    def load(option, model, maps):
        history = f"3dDeconvolve {option} 1 face.1D '{model}' -stim_label 1 face_run1" * bool(model)
        labelled = {}
        for index, values in enumerate(maps):
            labelled |= {f"face_run1#{index}_Coef": values, f"face_run1#{index}_Tstat": JUNK}
        labelled["house_run1#0_Coef"] = TRUE[7]
        return io.load_patterns(write_bucket(tmp_path / "b.nii", labelled, history))

    trials = load("-stim_times_IM", "BLOCK(2,1)", TRUE[:3])
    check(trials, [0, 1, 2, 7], ["face"] * 3 + ["house"], ["1"] * 4)
    check(load("-stim_times", "SPMG2", TRUE[:2]), [0, 7], NAMES, ["1"] * 2)
    with pytest.warns(UserWarning, match="amplitude of the canonical HRF"):
        tents = load(
            "-stim_times", "TENT(0,16,17)", np.outer(canonical_hrf(np.arange(17)), TRUE[0])
        )
    check(tents, [0, 7], NAMES, ["1"] * 2, tolerance=0.02)
    with pytest.raises(ValueError, match="3 coefficients for 'face_run1'"):
        load("", "", TRUE[:3])


def write_feat(folder, evs, maps, **settings):
    (folder / "stats").mkdir(parents=True)
    settings = {"level": 1, "evs_orig": len(evs)} | settings
    for number, ev in enumerate(evs, 1):
        settings |= {f"{k}{number}": v for k, v in ({"shape": 3, "convolve": 3} | ev).items()}
    lines = [f"# Comment\nset fmri({name}) {value}\n" for name, value in settings.items()]
    (folder / "design.fsf").write_text("\n".join(lines))
    for number, values in enumerate(maps, 1):
        volume(values).to_filename(folder / "stats" / f"pe{number}.nii.gz")
    return folder


def test_feat_folders_give_the_estimates_of_their_conditions(tmp_path):
    evs = [
        {"evtitle": '"absent"', "shape": 10, "deriv_yn": 1},
        {"evtitle": '"face"', "deriv_yn": 1},
        {"evtitle": '"pulse"', "shape": 2, "convolve": 0},
        {"evtitle": '"house"'},
        {"evtitle": '"both"', "shape": 4},
    ]
    folders = [
        write_feat(tmp_path / f"run{i}.feat", evs, [JUNK, JUNK, TRUE[i], JUNK, JUNK, TRUE[i + 1]])
        for i in (0, 2)
    ]
    check(io.load_patterns(folders), range(4), NAMES * 2, ["run0.feat"] * 2 + ["run2.feat"] * 2)
    with pytest.raises(ValueError, match="higher-level"):
        io.load_patterns(write_feat(tmp_path / "all.gfeat", evs, [], level=2))
    gammas = [{"evtitle": '"face"', "convolve": 4, "basisfnum": 3}]
    with pytest.raises(ValueError, match="'face' has 3 basis functions"):
        io.load_patterns(write_feat(tmp_path / "gamma.feat", gammas, TRUE[:3]))


def test_feat_runs_with_references_of_their_own_get_a_warning(tmp_path):
    evs = [{"evtitle": name} for name in NAMES]
    folders = [write_feat(tmp_path / f"{i}.feat", evs, TRUE[i : i + 2], mc=1) for i in (0, 2)]
    with pytest.warns(UserWarning, match="voxels may not correspond"):
        io.load_patterns(folders)


ORDER, RUNS = np.array([0, 1, 1, 0, 1, 0, 0, 1]), list("11112222")
TRIALS = pd.DataFrame({"condition": np.array(NAMES)[ORDER], "run": RUNS, "onset": [*range(4)] * 2})


def test_glmsingle_in_each_of_its_formats(tmp_path):
    betas, mask = TRUE.T.reshape(*SHAPE, 8), volume(np.ones(24))
    savemat(tmp_path / "TYPEB_FITHRF.mat", {"modelmd": betas})
    np.save(tmp_path / "TYPEB_FITHRF.npy", {"betasmd": betas})
    with h5py.File(tmp_path / "TYPEB_FITHRF.hdf5", "w") as file:
        file["betasmd"] = betas
    by_condition = TRIALS.sort_values(["run", "condition"])
    for path in sorted(tmp_path.iterdir()):
        patterns = io.load_patterns(path, by_condition, mask, allow_pickle=True)
        check(patterns, range(8), list(TRIALS["condition"]), RUNS)
    with pytest.raises(ValueError, match="is a pickle"):
        io.load_patterns(tmp_path / "TYPEB_FITHRF.npy", TRIALS, mask)


@pytest.mark.parametrize("language", ["matlab", "python"])
def test_glmsingle_lists_its_own_trials_and_voxels(tmp_path, language):
    inside = np.arange(24).reshape(SHAPE) % 5 > 0
    whole = TRUE.T.reshape(*SHAPE, 8)
    if language == "matlab":
        betas = whole.reshape(24, 8, order="F")[inside.ravel("F")][:, None, None]
        savemat(tmp_path / "TYPEC_FITHRF_GLMDENOISE.mat", {"modelmd": betas})
        savemat(tmp_path / "DESIGNINFO.mat", {"stimorder": ORDER + 1, "numtrialrun": [4, 4]})
    else:
        np.save(tmp_path / "TYPEC_FITHRF_GLMDENOISE.npy", {"betasmd": whole[inside][:, None, None]})
        np.save(tmp_path / "DESIGNINFO.npy", {"stimorder": list(ORDER), "numtrialrun": [4, 4]})
    about = pd.DataFrame({"condition": NAMES, "alive": ["yes", "no"]})
    patterns = io.load_patterns(tmp_path, about, volume(inside.ravel()), allow_pickle=True)
    assert_allclose(patterns.data, TRUE[:, inside.ravel()])
    assert (list(patterns.condition), list(patterns.run)) == (list(TRIALS["condition"]), RUNS)
    assert patterns.condition_table["alive"].to_dict() == {"face": "yes", "house": "no"}


def test_the_table_of_bidspm(tmp_path):
    labels = ["face*bf(1)", "face*bf(2)", "house*bf(1)", "facexRT^1*bf(1)"] * 2
    path = tmp_path / "labelfold.tsv"
    pd.DataFrame({"folds": RUNS, "labels": labels}).to_csv(path, sep="\t", index=False)
    check(io.load_patterns(volume(*TRUE), path), [0, 2, 4, 6], NAMES * 2, list("1122"))
    path.write_text(path.read_text().replace("bf(2)", "bf(4)"))
    with pytest.raises(ValueError, match="belongs to a basis set"):
        io.load_patterns(volume(*TRUE), path)


def test_one_column_names_the_conditions_of_glmsingle(tmp_path):
    savemat(tmp_path / "TYPEB_FITHRF.mat", {"modelmd": TRUE.T})
    savemat(tmp_path / "DESIGNINFO.mat", {"stimorder": ORDER + 1, "numtrialrun": [4, 4]})
    (names := tmp_path / "names.tsv").write_text('condition\r\nface\r\n"house"\r\n')
    check(io.load_patterns(tmp_path, names), range(8), list(TRIALS["condition"]), RUNS)

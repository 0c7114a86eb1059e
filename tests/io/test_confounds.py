"""Choosing confounds, removing volumes, and keeping both out of the conditions."""

import json

import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy
from numpy.testing import assert_allclose, assert_array_equal

from brainiak_matnormal import io
from brainiak_matnormal.reprsimil import MNRSA

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
EARLY = ["X", "Y", "Z", "RotX", "RotY", "RotZ"]
DESIGN = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 2)), columns=["face", "house"])
MASKS = {f"a_comp_cor_0{i}": {"Mask": x} for i, x in enumerate(["combined", "CSF", "WM"] * 2)}


def fmripreps(outliers=(), non_steady=()):
    rng = np.random.default_rng(0)
    signals = pd.DataFrame(rng.normal(size=(40, 9)))
    signals.columns = ["global_signal", "csf", "white_matter", *MOTION]
    signals = signals.join(signals.diff().add_suffix("_derivative1"))
    table = signals.join((signals**2).add_suffix("_power2"))
    table[["cosine00", "t_comp_cor_00", "aroma_motion_03", *MASKS]] = rng.normal(size=(40, 9))
    table["framewise_displacement"] = [np.nan, *np.isin(range(1, 40), [8, 12, 18]) * 0.7]
    table["std_dvars"] = [np.nan, *np.where(np.arange(1, 40) == 36, 2.0, 1.0)]
    for kind, volumes in [("motion", outliers), ("non_steady_state", non_steady)]:
        for number, volume in enumerate(volumes):
            table[f"{kind}_outlier{number:02}"] = np.eye(40)[volume]
    return table


@pytest.fixture
def save(write):
    def save(table, name="sub-1_desc-confounds_timeseries", **options):
        write(json.dumps(MASKS | {"t_comp_cor_00": {}}), name=f"{name}.json")
        text = table.to_csv(**{"sep": "\t", "na_rep": "n/a", "index": False} | options)
        return write(text, name=f"{name}.tsv")

    return save


def removed(nuisance):
    return np.flatnonzero(np.diag(nuisance @ np.linalg.pinv(nuisance)) > 1 - 1e-9).tolist()


@pytest.mark.parametrize("is_early", [False, True])
@pytest.mark.parametrize("index", [False, True])
def test_motion_and_non_steady_volumes_by_default(bold, save, is_early, index):
    table = fmripreps([20], [0, 1])
    names = {x: x.title().replace("_", "") for x in table} | dict(zip(MOTION, EARLY, strict=True))
    path = save(table.rename(columns=names) if is_early else table, index=index)
    for source in (path, pd.read_csv(path, sep="\t")):
        nuisance = io.load_study(bold(), design=DESIGN, confounds=source).nuisance
        assert_allclose(nuisance, np.c_[table[MOTION], np.eye(40, 2)])
    with pytest.warns(UserWarning, match=r"volumes \[0, 1\] as non-steady-state"):
        assert list(io.read_confounds(path)) == (EARLY if is_early else MOTION)
    chosen = io.read_confounds(path, ["trans_y", "white_matter", "non_steady_state*"])
    assert_allclose(chosen, np.c_[table[["trans_y", "white_matter"]], np.eye(40, 2)])


def test_a_removed_volume_does_not_reach_the_fit(bold, save):
    study = io.load_study(bold(), design=DESIGN, confounds=save(fmripreps(non_steady=[0])))
    data = study.data + DESIGN.to_numpy() @ np.random.default_rng(2).normal(size=(2, 8))
    bright = data + 50 * np.eye(40, 1) * np.arange(8)
    fits = [MNRSA(n_nureg=0, lag=0).fit(x, *study.arrays[1:]).U_ for x in (data, bright)]
    assert_allclose(*fits, rtol=1e-3)


def test_patterns_choose_run_by_run(bold, save):
    paths = [save(fmripreps(x), f"run-{i}") for i, x in enumerate([(3, 9), (), (5,)])]
    options = {"bold": [bold()] * 3, "design": [DESIGN] * 3, "confounds": paths}
    study = io.load_study(**options, confound_columns=["rot_?", "rot_x", "motion_outlier*"])
    assert (study.nuisance.shape[1], removed(study.nuisance)) == (12, [3, 9, 85])
    with pytest.warns(UserWarning, match=r"matches 'moton\*'"):
        io.load_study(**options, confound_columns=["csf", "moton*"])


def test_a_frame_that_was_chosen_from_is_used_whole(bold, save):
    table, columns = fmripreps(), [*MOTION, "csf", "std_dvars"]
    for chosen in (table[columns[:-1]], io.read_confounds(save(table), columns)):
        assert_array_equal(io.load_study(bold(), design=DESIGN, confounds=chosen).nuisance, chosen)
    with pytest.warns(UserWarning, match="taking the six motion parameters"):
        io.load_study(bold(), design=DESIGN, confounds=table[columns].fillna(0))
    with pytest.raises(ValueError, match="row labelled 38 follows 39"):
        io.load_study(bold(), design=DESIGN, confounds=table[::-1])


def test_an_index_is_never_a_confound(bold, save):
    twice = save(pd.read_csv(save(DESIGN, index=True), sep="\t"), index=True)
    for source in (twice, pd.read_csv(twice, sep="\t"), DESIGN.reset_index()):
        assert_allclose(io.load_study(bold(), design=source, confounds=source).nuisance, DESIGN)
    with pytest.warns(UserWarning, match="counts the rows"):
        assert_allclose(io.read_confounds(save(DESIGN, index=True, header=False)), DESIGN)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"denoise_strategy": "simple", "global_signal": "power2"},
        {"denoise_strategy": "scrubbing", "fd_threshold": 0.5, "std_dvars_threshold": 1.5},
        {"denoise_strategy": "compcor"},
        {
            "strategy": ["high_pass", "compcor"],
            "compcor": "temporal_anat_separated",
            "n_compcor": 1,
        },
        {"strategy": ["motion", "ica_aroma"], "motion": "derivatives", "ica_aroma": "basic"},
        {
            "strategy": ["wm_csf", "scrub"],
            "scrub": 0,
            "fd_threshold": 1,
            "std_dvars_threshold": 1.9,
        },
    ],
)
def test_strategies_are_nilearns(bold, save, options):
    path, image = save(fmripreps([30], [0])), bold("sub-1_desc-preproc_bold.nii.gz")
    load = load_confounds if "strategy" in options else load_confounds_strategy
    expected, kept = load(str(image), demean=False, **options)
    ours = io.read_confounds(path, strategy=options)
    assert_allclose(ours[expected.columns], expected)
    assert_array_equal(ours.drop(columns=expected.columns), np.delete(np.eye(40), kept, axis=1))
    study = io.load_study(image, design=DESIGN, confounds=path, confound_strategy=options)
    assert_array_equal(study.nuisance, ours)


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ("simpel", "must be one of"),
        ({"motion": "most"}, "motion must be one of"),
        ({"fd": 1}, "option must be one of"),
        (["motion", "compcor"], "needs high_pass"),
        ("compcor", "needs the JSON file"),
    ],
)
def test_strategies_that_cannot_be_followed(bold, strategy, message):
    with pytest.raises(ValueError, match=message):
        io.load_study(bold(), design=DESIGN, confounds=fmripreps(), confound_strategy=strategy)


def test_confounds_in_a_design_are_nuisance(bold, save):
    table = fmripreps([3], [0]).join(DESIGN)
    early = table.rename(columns=dict(zip(MOTION, EARLY, strict=True)))
    for design in (table, save(early)):
        study = io.load_study(bold(), design=design)
        assert list(study.design) == ["face", "house"]
        assert_allclose(study.nuisance, table.iloc[:, :-2].bfill())


def test_a_designs_doubtful_columns_are_named(save):
    path = save(DESIGN.assign(face_derivative=DESIGN["face"] ** 2, seconds=2.5 * np.arange(40)))
    with pytest.warns(UserWarning, match=r"'face_derivative', 'seconds'.* taken as nuisance"):
        assert list(io.read_design(path).design) == ["face", "house"]
    path = save(DESIGN.assign(reg0=DESIGN["face"] ** 2, blink=np.eye(40)[4]))
    with pytest.warns(UserWarning, match=r"'reg0', 'blink'. look like confounds"):
        io.read_design(path)
    read = io.read_design(path, conditions=["face", "h*"])
    assert (list(read.design), read.nuisance.shape) == (["face", "house"], (40, 2))


def test_feats_setup_tells_derivatives_and_motion_from_evs(write):
    settings = {"evs_orig": 2, "evs_real": 3, "deriv_yn1": 1, "deriv_yn2": 0}
    write("".join(f"set fmri({k}) {v}\n" for k, v in settings.items()), name="design.fsf")
    read = io.read_design(write("/NumWaves 4\n/Matrix\n1 2 3 4\n5 6 7 8\n", name="design.mat"))
    assert read.design.to_dict("list") == {"ev1": [1, 5], "ev3": [3, 7]}
    assert read.nuisance.tolist() == [[2, 4], [6, 8]]


def test_listed_components_take_no_other_columns(write):
    names = ["aroma_motion_01", "cosine00", "csf", "white_matter", "global_signal"]
    path = write(pd.DataFrame(np.eye(5), columns=names).to_csv(sep="\t", index=False))
    strategy = {"strategy": ("ica_aroma",), "ica_aroma": "basic", "global_signal": "basic"}
    with pytest.warns(UserWarning, match=r"\['global_signal'\] have no effect"):
        assert list(io.read_confounds(path, strategy=strategy)) == names[:1]
    assert set(io.read_confounds(path, strategy=strategy | {"strategy": "ica_aroma"})) == set(names)

"""A small simulated study in BIDS, with fMRIPrep's derivatives, on which to try every command."""

import json
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import lfilter

from .._core.typing import Array
from ..io import make_design

_README = """\
A simulated study, written by `brainiak-matnormal demo --study`.

The "brain" is a strip of right ventral cortex. atlas.nii.gz divides it into three regions.

Task objects: every object has a pattern of its own in the occipital and the fusiform region.
On top of that, occipital patterns follow the objects' size (size.tsv), and fusiform patterns
follow their animacy (animacy.tsv). The temporal region does not respond.

Task film: each region follows five time courses that all subjects share, but every subject has
different patterns for them.

The groups in participants.tsv do not differ.
"""

#: Sizes are on a logarithmic scale, and are the same for animals as for tools and vehicles.
_OBJECTS = pd.DataFrame(
    {"animacy": ["animate"] * 6 + ["inanimate"] * 6, "size": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5] * 2},
    index=pd.Index(
        [
            *("bee", "mouse", "cat", "sheep", "horse", "whale"),
            *("coin", "cup", "kettle", "chair", "car", "ship"),
        ],
        name="condition",
    ),
)
_PARTICIPANTS = pd.DataFrame(
    {"group": ["control", "patient"] * 4, "age": [24, 31, 27, 45, 38, 22, 52, 35]},
    index=pd.Index([f"sub-{number:02}" for number in range(1, 9)], name="participant_id"),
)
_REGIONS = {1: "occipital", 2: "fusiform", 3: "temporal"}
_MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
_SPACE = "space-MNI152NLin2009cAsym"
_AFFINE = np.array([[3.0, 0, 0, 24], [0, 3, 0, -84], [0, 0, 3, -24], [0, 0, 0, 1]])
_GRID = (7, 18, 5)
_TR = 2.0
_N_VOLUMES = 100
_N_OBJECT_RUNS = 4
_N_FILM_RUNS = 3
_N_FILM_FEATURES = 5


def write_study(root: Path) -> None:
    """Write the study into an empty folder. It is the same every time."""
    rng = np.random.default_rng(0)
    atlas = _atlas()
    _write_descriptions(root)
    _write_regions_and_models(root, atlas)

    labels = atlas[atlas > 0]
    film_shape = _N_FILM_RUNS, len(_REGIONS), _N_VOLUMES, _N_FILM_FEATURES
    film = gaussian_filter1d(rng.normal(size=film_shape), sigma=1.5, axis=2)
    for subject in _PARTICIPANTS.index:
        _write_objects_task(root, subject, atlas, _object_patterns(labels, rng), rng)
        _write_film_task(root, subject, atlas, film, rng)


def _atlas() -> Array:
    """Return a rounded strip, divided into three regions from back to front."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in _GRID), indexing="ij")
    is_inside = x**2 + y**8 + z**2 <= 1.3
    return is_inside * (1 + np.digitize(y, [-1 / 3, 1 / 3])).astype(np.uint8)


def _write_descriptions(root: Path) -> None:
    raw = {"Name": "A simulated study", "BIDSVersion": "1.9.0"}
    derived = raw | {"DatasetType": "derivative", "GeneratedBy": [{"Name": "a simulation"}]}
    _write_json(root / "dataset_description.json", raw)
    _write_json(root / "derivatives" / "fmriprep" / "dataset_description.json", derived)
    for task in ("objects", "film"):
        _write_json(root / f"task-{task}_bold.json", {"TaskName": task, "RepetitionTime": _TR})
    (root / "README").write_text(_README)
    _PARTICIPANTS.to_csv(root / "participants.tsv", sep="\t")
    (root / ".bidsignore").write_text("atlas.*\nfusiform.nii.gz\nanimacy.tsv\nsize.tsv\n")


def _write_regions_and_models(root: Path, atlas: Array) -> None:
    _write_image(root / "atlas.nii.gz", atlas)
    pd.Series(_REGIONS, name="name").to_csv(root / "atlas.tsv", sep="\t", index_label="index")
    _write_image(root / "fusiform.nii.gz", (atlas == 2).astype(np.uint8))
    for model in _OBJECTS:
        _OBJECTS[[model]].to_csv(root / f"{model}.tsv", sep="\t")


def _object_patterns(labels: Array, rng: np.random.Generator) -> Array:
    """Return one subject's responses, as objects x voxels."""
    animacy = np.where(_OBJECTS["animacy"] == "animate", 1.0, -1.0)
    size = ((_OBJECTS["size"] - _OBJECTS["size"].mean()) / _OBJECTS["size"].std()).to_numpy()
    patterns = 1 + rng.normal(size=(len(_OBJECTS), len(labels)))
    patterns += np.outer(size, rng.normal(size=len(labels)) * (labels == 1))
    patterns += np.outer(animacy, rng.normal(size=len(labels)) * (labels == 2))
    return patterns * (labels != 3)


def _write_objects_task(
    root: Path, subject: str, atlas: Array, patterns: Array, rng: np.random.Generator
) -> None:
    folder = root / subject / "func"
    folder.mkdir(parents=True)
    for run in range(1, _N_OBJECT_RUNS + 1):
        names = rng.permutation(np.tile(_OBJECTS.index, 2))
        onsets = 8 + 7 * np.arange(len(names)) + rng.uniform(0, 3, len(names))
        events = pd.DataFrame({"onset": onsets.round(1), "duration": 2.0, "trial_type": names})
        events = events.join(_OBJECTS, on="trial_type")
        stem = f"{subject}_task-objects_run-{run}"
        events.to_csv(folder / f"{stem}_events.tsv", sep="\t", index=False)
        design = make_design([events], [_N_VOLUMES], _TR)[_OBJECTS.index].to_numpy()
        _write_run(root, stem, atlas, 0.25 * design @ patterns, rng)


def _write_film_task(
    root: Path, subject: str, atlas: Array, film: Array, rng: np.random.Generator
) -> None:
    """`film` is the shared response, as runs x regions x time x features."""
    labels = atlas[atlas > 0]
    loadings = rng.normal(size=(_N_FILM_FEATURES, len(labels)))
    for run, shared in enumerate(film, start=1):
        response = np.einsum("vtf,fv->tv", shared[labels - 1], loadings)
        _write_run(root, f"{subject}_task-film_run-{run}", atlas, 0.25 * response, rng)


def _write_run(
    root: Path, stem: str, atlas: Array, response: Array, rng: np.random.Generator
) -> None:
    """Add noise that is smooth in space and time, and write what fMRIPrep would."""
    white = rng.normal(size=(*_GRID, _N_VOLUMES))
    smooth = white + 3 * gaussian_filter(white, sigma=(1, 1, 1, 0))
    noise = lfilter([1], [1, -0.3], smooth / smooth.std(), axis=3)
    volumes = np.zeros(white.shape, np.float32)
    volumes[atlas > 0] = 100 + response.T + noise[atlas > 0]
    motion = np.cumsum(rng.normal(scale=0.01, size=(_N_VOLUMES, len(_MOTION))), axis=0)

    folder = root / "derivatives" / "fmriprep" / stem.split("_")[0] / "func"
    folder.mkdir(parents=True, exist_ok=True)
    _write_image(folder / f"{stem}_{_SPACE}_desc-preproc_bold.nii.gz", volumes)
    _write_image(folder / f"{stem}_{_SPACE}_desc-brain_mask.nii.gz", (atlas > 0).astype(np.uint8))
    confounds = pd.DataFrame(motion.round(4), columns=_MOTION)
    confounds.to_csv(folder / f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)


def _write_image(path: Path, values: Array) -> None:
    image = nibabel.Nifti1Image(values, _AFFINE)
    image.set_sform(_AFFINE, code="mni")
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((3, 3, 3, _TR)[: values.ndim])
    image.to_filename(path)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=2) + "\n")

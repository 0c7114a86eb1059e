"""GLMsingle's single-trial betas, from MATLAB or Python. Its files hold arrays, and no affine."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ..._core.memory import check_memory
from ..._core.typing import Array
from .._images.files import first_map, open_stack
from .._images.formats.stack import ImageSeries
from .._images.voxels import in_blocks
from .._tables.matlab import read_matlab
from .._tables.text import check_fetched
from .model import Beta, Glm

SUFFIXES = (".mat", ".hdf5", ".npy")

#: In the order in which a folder is searched.
_MODELS = ("TYPED_FITHRF_GLMDENOISE_RR", "TYPEC_FITHRF_GLMDENOISE", "TYPEB_FITHRF")

#: The betas' names in Python and in MATLAB.
_KEYS = ("betasmd", "modelmd")


def model_file(folder: Path) -> Path | None:
    candidates = (folder / f"{model}{suffix}" for model in _MODELS for suffix in SUFFIXES)
    return next((path for path in candidates if path.exists()), None)


def read_glmsingle(path: Path, mask: Any, allow_pickle: bool) -> Glm:
    if path.name.startswith("TYPEA"):
        raise ValueError(f"{path} has one beta for all trials. Give the file of type B, C or D.")
    check_memory(3.0 * check_fetched(path).stat().st_size, f"Reading {path}")
    variables = _variables(path, list(_KEYS), allow_pickle)
    values = next((variables[key] for key in _KEYS if key in variables), None)
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f" or values.ndim < 2:
        raise ValueError(f"{path} is no result of GLMsingle's: it has no betasmd or modelmd.")
    stack = _as_stack(values, path, mask)
    try:
        betas = _trials(path, stack.length, allow_pickle)
        problem = ""
    except ValueError as error:
        betas = []
        problem = f"{error} Or give a table with each trial's condition and run."
    return Glm(str(path), [stack], betas, problem, is_chronological=True)


def _variables(path: Path, names: list[str], allow_pickle: bool) -> dict[str, Any]:
    if path.suffix == ".mat":
        return read_matlab(path, names)
    if path.suffix == ".hdf5":
        import h5py

        with h5py.File(path) as file:
            return {name: file[name][()] for name in names if name in file}
    try:
        content = np.load(path, allow_pickle=allow_pickle)
    except (ValueError, EOFError) as error:
        if "pickle" not in str(error):
            raise ValueError(f"{path} is damaged or no NumPy file: {error}") from error
        raise ValueError(
            f"{path} is a pickle, which can run any code when it is opened. If you trust it, pass "
            "--allow-pickle, or allow_pickle=True."
        ) from None
    is_dictionary = content.shape == () and isinstance(content.item(), dict)
    return content.item() if is_dictionary else {_KEYS[0]: content}


def _trials(path: Path, n_trials: int, allow_pickle: bool) -> list[Beta]:
    """Conditions are the design's columns, counted from 1 whichever language wrote them."""
    is_matlab = path.suffix == ".mat"
    design = path.with_name("DESIGNINFO.mat" if is_matlab else "DESIGNINFO.npy")
    if not design.exists():
        raise ValueError(f"Put GLMsingle's {design.name} beside {path}.")
    variables = _variables(design, ["stimorder", "numtrialrun"], allow_pickle)
    columns = np.ravel(variables.get("stimorder", [])).astype(int) + (0 if is_matlab else 1)
    counts = np.ravel(variables.get("numtrialrun", [])).astype(int)
    if not len(columns) == counts.sum() == n_trials:
        raise ValueError(f"{design} does not list the {n_trials} trials of {path}: replace it.")
    runs = np.repeat(np.arange(1, len(counts) + 1), counts)
    return [Beta(str(columns[trial]), str(runs[trial]), trial) for trial in range(n_trials)]


def _as_stack(values: Array, path: Path, mask: Any) -> ImageSeries:
    """Put the betas on the mask's grid. A list of voxels is in the order of its own language."""
    shape = values.shape[:-1]
    n_trials = values.shape[-1]
    if mask is None:
        image = nib.Nifti1Image(values.reshape(*(*shape, 1, 1)[:3], n_trials), None)
        return replace(open_stack(image), name=str(path))
    grid = (mask_stack := open_stack(mask)).grid
    inside = first_map(mask_stack) != 0
    is_list = math.prod(shape) == shape[0]
    order: Any = "F" if path.suffix == ".mat" else "C"
    if _without_ones(shape) == _without_ones(grid.shape):
        whole = values.reshape(*grid.shape, n_trials)
    elif is_list and shape[0] in (inside.sum(), inside.size):
        places = np.flatnonzero(inside.ravel(order) | (shape[0] == inside.size))
        check_memory(float(inside.size * n_trials * values.itemsize), f"Reading {path}")
        whole = np.zeros((*grid.shape, n_trials), values.dtype)
        whole[np.unravel_index(places, grid.shape, order)] = values.reshape(-1, n_trials)
    else:
        raise ValueError(
            f"The betas in {path} have the shape {shape}, but {mask_stack.name} has {grid.shape} "
            f"and keeps {inside.sum()} {grid.units}. Give the mask that GLMsingle's data had."
        )
    blocks = partial(_blocks, whole)
    return ImageSeries(grid, n_trials, values.dtype, blocks, str(path), "")


def _blocks(whole: Array) -> Any:
    for block in in_blocks(whole.reshape(-1, whole.shape[-1]), whole.dtype):
        yield block.reshape(*whole.shape[:-1], -1)


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length > 1]

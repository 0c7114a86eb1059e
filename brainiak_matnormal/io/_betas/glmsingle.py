"""Read GLMsingle's single-trial betas, from MATLAB or Python. Its files have no affine."""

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

#: GLMsingle's result files, in the order in which they are looked for in a folder.
_MODELS = ("TYPED_FITHRF_GLMDENOISE_RR", "TYPEC_FITHRF_GLMDENOISE", "TYPEB_FITHRF")

#: The betas' names in Python and in MATLAB.
_KEYS = ("betasmd", "modelmd")


def model_file(folder: Path) -> Path | None:
    """Return the most complete GLMsingle model in a folder (type D, C or B), or None."""
    candidates = (folder / f"{model}{suffix}" for model in _MODELS for suffix in SUFFIXES)
    return next((path for path in candidates if path.exists()), None)


def read_glmsingle(path: Path, mask: Any, allow_pickle: bool) -> Glm:
    if path.name.startswith("TYPEA"):
        raise ValueError(
            f"{path} is GLMsingle's type A model, which has one beta for all trials. Give the file "
            "of type B, C or D."
        )
    file_size = check_fetched(path).stat().st_size
    check_memory(3.0 * file_size, f"Reading {path}")
    variables = _variables(path, list(_KEYS), allow_pickle)
    values = next((variables[key] for key in _KEYS if key in variables), None)
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f" or values.ndim < 2:
        raise ValueError(f"{path} is not a GLMsingle result: it has no betasmd or modelmd.")
    stack = _as_stack(values, path, mask)
    try:
        betas = _trials(path, stack.length, allow_pickle)
        problem = ""
    except ValueError as error:
        betas = []
        problem = f"{error} Or give a table with each trial's condition and run."
    return Glm(str(path), [stack], betas, problem=problem, is_chronological=True)


def _variables(path: Path, names: list[str], allow_pickle: bool) -> dict[str, Any]:
    """Read variables from a MATLAB, HDF5 or NumPy file. A bare array is taken to be the betas."""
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
            raise ValueError(f"{path} is damaged or is not a NumPy file: {error}") from error
        raise ValueError(
            f"{path} is a pickle, which can run any code when it is opened. If you trust it, pass "
            "--allow-pickle, or allow_pickle=True."
        ) from None
    is_dictionary = content.shape == () and isinstance(content.item(), dict)
    return content.item() if is_dictionary else {_KEYS[0]: content}


def _trials(path: Path, n_trials: int, allow_pickle: bool) -> list[Beta]:
    """Return each trial's condition and run, from GLMsingle's DESIGNINFO file.

    A condition is named by its column in the design, counted from 1 for both MATLAB and Python.
    """
    is_matlab = path.suffix == ".mat"
    design = path.with_name("DESIGNINFO.mat" if is_matlab else "DESIGNINFO.npy")
    if not design.exists():
        raise ValueError(
            f"The trials' conditions and runs are unknown. Put GLMsingle's {design.name} beside "
            f"{path}."
        )
    variables = _variables(design, ["stimorder", "numtrialrun"], allow_pickle)
    columns = np.ravel(variables.get("stimorder", [])).astype(int)
    if not is_matlab:
        columns += 1
    trials_per_run = np.ravel(variables.get("numtrialrun", [])).astype(int)
    if not len(columns) == trials_per_run.sum() == n_trials:
        raise ValueError(
            f"{design} does not list the {n_trials} trials of {path}. Replace it with the file "
            "from the same GLMsingle fit."
        )
    runs = np.repeat(np.arange(1, len(trials_per_run) + 1), trials_per_run)
    return [Beta(str(columns[trial]), str(runs[trial]), trial) for trial in range(n_trials)]


def _as_stack(values: Array, path: Path, mask: Any) -> ImageSeries:
    """Put the betas on the mask's grid.

    They may be a volume, or a flat list of all voxels or of those in the mask. A flat list is in
    column-major order if it is from MATLAB, and in row-major order if it is from Python.
    """
    shape = values.shape[:-1]
    n_trials = values.shape[-1]
    if mask is None:
        shape_3d = (*shape, 1, 1)[:3]
        image = nib.Nifti1Image(values.reshape(*shape_3d, n_trials), None)
        return replace(open_stack(image), name=str(path))
    mask_stack = open_stack(mask)
    grid = mask_stack.grid
    inside = first_map(mask_stack) != 0
    is_flat = math.prod(shape) == shape[0]
    order: Any = "F" if path.suffix == ".mat" else "C"
    if _without_ones(shape) == _without_ones(grid.shape):
        on_grid = values.reshape(*grid.shape, n_trials)
    elif is_flat and shape[0] in (inside.sum(), inside.size):
        if shape[0] == inside.size:
            voxels = np.arange(inside.size)
        else:
            voxels = np.flatnonzero(inside.ravel(order))
        check_memory(float(inside.size * n_trials * values.itemsize), f"Reading {path}")
        on_grid = np.zeros((*grid.shape, n_trials), values.dtype)
        on_grid[np.unravel_index(voxels, grid.shape, order)] = values.reshape(-1, n_trials)
    else:
        raise ValueError(
            f"The betas in {path} have the shape {shape}, but {mask_stack.name} has {grid.shape} "
            f"and keeps {inside.sum()} {grid.units}. Give the mask of the data that were passed "
            "to GLMsingle."
        )
    blocks = partial(_blocks, on_grid)
    return ImageSeries(grid, n_trials, values.dtype, blocks, str(path), "")


def _blocks(on_grid: Array) -> Any:
    for block in in_blocks(on_grid.reshape(-1, on_grid.shape[-1]), on_grid.dtype):
        yield block.reshape(*on_grid.shape[:-1], -1)


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length > 1]

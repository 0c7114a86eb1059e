"""One subject's beta images, with their conditions and runs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.memory import check_memory
from .._core.statistics.coverage import measured_voxels
from .._core.statistics.outliers import listing, unusable_patterns
from .._core.typing import Array
from .._core.warn import warn
from ._betas import open_glms
from ._betas.model import Beta
from ._betas.table import Described, describe
from ._design.events import COLUMN
from ._design.selection import Selection, as_texts
from ._design.trials import as_single_trials, condition_table
from ._images.files import read_masked
from ._images.formats.stack import ImageSeries
from ._images.masks import read_mask
from ._images.runs import listed
from ._images.spaces import Space
from ._masked import Masked


@dataclass(frozen=True)
class Patterns(Masked):
    """What `load_patterns` read.

    Attributes
    ----------
    data : ndarray of shape (n_observations, n_voxels)
    condition, run : ndarray of shape (n_observations,)
        Text; but if all conditions are whole numbers, they are integers, so that 10 follows 9.
    mask_img, condition_table
        As in `Study`. The conditions are sorted, as `PatternRSA` has them.
    """

    data: Array
    condition: Array
    run: Array
    mask_img: Any
    condition_table: pd.DataFrame

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The arguments of `PatternRSA.fit`."""
        return self.data, self.condition, self.run


def load_patterns(
    images: Any,
    table: Any = None,
    mask: Any = None,
    *,
    condition_column: str | Sequence[str] | None = None,
    conditions: Sequence[str] | None = None,
    trials: Mapping[str, Any] | Sequence[str] | None = None,
    single_trials: bool = False,
    allow_pickle: bool = False,
) -> Patterns:
    """Read the patterns that a GLM estimated.

    A map that is empty, or over five times as large as the others, is left out with a warning.

    Parameters
    ----------
    images : list of paths or images
        Volumes, CIFTI or GIFTI files, each with one map or several; AFNI's buckets; SPM's or FEAT's
        folders; or GLMsingle's folder or one of its files.
    table : path or DataFrame, optional
        A row for each map, with the columns ``condition`` and ``run``, and n/a as the condition of
        a map to leave out. Rows are matched to the maps by a column ``file``, or else by the runs
        and conditions in the files' names, or else by their order. No table is needed if the files
        state conditions and runs; one without ``run`` then adds columns for each condition.
    mask : path or image, optional
        As in `load_study`. By default it keeps the voxels that are finite and vary in every run.
    condition_column, conditions, trials, single_trials
        As in `load_study`; the maps that are not chosen are left out.
    allow_pickle : bool, default False
        Open GLMsingle's ``.npy`` files. They are pickles, which can run any code.

    Returns
    -------
    Patterns
    """
    glms = open_glms(listed(images), mask, allow_pickle)
    columns = as_texts(condition_column or None)
    described = describe(glms, table, columns)
    rows = _chosen_rows(described, Selection.of(columns or "condition", conditions, trials, None))
    if single_trials:
        [rows] = as_single_trials([rows])

    stacks = [stack for glm in glms for stack in glm.stacks]
    space = _whole_grid(stacks) if mask is None else read_mask(mask, stacks)
    betas = [described.betas[row] for row in rows.index]
    data = _read(stacks, space, betas)
    if mask is None:  # What lies outside the brain in every map is not worth a warning.
        is_inside = np.asarray(np.nan_to_num(data).any(axis=0))
        space = space.within(is_inside)
        data = data[:, is_inside]
    is_usable = _is_usable(data, betas, stacks)
    return _as_patterns(data if is_usable.all() else data[is_usable], rows[is_usable], space)


def _chosen_rows(described: Described, selection: Selection) -> pd.DataFrame:
    """Return the chosen rows, by their number, with the columns that `as_events` gives."""
    table = described.table
    names = np.array([beta.condition for beta in described.betas], object)
    runs = np.array([beta.run for beta in described.betas], object)
    for criterion in selection.criteria:
        criterion.warn_of_typing_errors([table])
    is_chosen = (names != "") & selection.is_wanted(names) & selection.meets_criteria(table)
    selection.check_found(set(names) - {""}, set(names[is_chosen]))
    if (is_lacking := is_chosen & (runs == "")).any():
        raise table.error(int(is_lacking.argmax()), "the run is missing.")
    if not is_chosen.any():
        raise ValueError(f"{table.source} gives no map a condition.")
    columns = {f"{COLUMN}{name}": table.raw_texts(i) for i, name in enumerate(table.names) if name}
    rows = pd.DataFrame(columns | {"trial_type": names, "run": runs, "onset": range(len(table))})
    return rows[is_chosen]


def _whole_grid(stacks: list[ImageSeries]) -> Space:
    grid = stacks[0].grid
    return Space(grid, np.ones(grid.shape, bool) & np.logical_not(grid.medial_wall))


def _read(stacks: list[ImageSeries], space: Space, betas: list[Beta]) -> Array:
    n_values = int(space.mask.sum()) * sum(stack.length for stack in stacks)
    check_memory(12.0 * n_values, "Reading the patterns", "give a mask")
    maps = read_masked(stacks, space.mask)
    patterns = maps[[beta.first for beta in betas]]
    for row, beta in enumerate(betas):
        if len(beta.weights) > 1:
            patterns[row] = np.array(beta.weights) @ maps[beta.first :][: len(beta.weights)]
    return patterns


def _is_usable(data: Array, betas: list[Beta], stacks: list[ImageSeries]) -> Array:
    maps = [
        stack.name if stack.length == 1 else f"map {index + 1} of {stack.name}"
        for stack in stacks
        for index in range(stack.length)
    ]
    conditions = np.array([beta.condition for beta in betas])
    runs = np.array([beta.run for beta in betas])
    is_usable = np.ones(len(data), bool)
    for cause, rows in unusable_patterns(data, conditions, runs).items():
        names = [f"{conditions[x]} in run {runs[x]} ({maps[betas[x].first]})" for x in rows]
        warn(f"{len(rows)} maps {cause}, and are left out: {listing(names)}.")
        is_usable[rows] = False
    return is_usable


def _as_patterns(data: Array, rows: pd.DataFrame, space: Space) -> Patterns:
    names = rows["trial_type"].to_numpy(str)
    runs = rows["run"].to_numpy(str)
    labels = list(dict.fromkeys(runs))
    by_run = [data[runs == label] for label in labels]
    is_kept = measured_voxels(by_run, [f"run {label}" for label in labels], space.grid.units)
    attributes = condition_table([rows.drop(columns="run")], np.unique(names).tolist())
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names):
        names = names.astype(int)
        attributes = attributes.set_axis(attributes.index.astype(int)).sort_index()
    return Patterns(data[:, is_kept], names, runs, space.within(is_kept).mask_image(), attributes)

"""Load one subject's beta images, with their conditions and runs."""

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
    """One subject's activity patterns (betas), as `load_patterns` returns them.

    Attributes
    ----------
    data : ndarray of shape (n_observations, n_voxels)
        One pattern in each row.
    condition, run : ndarray of shape (n_observations,)
        Each pattern's condition and run, as strings. If all conditions are whole numbers, they are
        integers instead, so that 10 sorts after 9.
    mask_img, condition_table
        As in `Study`. The conditions are sorted, as they are in `PatternRSA`.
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
    """Load the activity patterns (beta maps) that a first-level GLM estimated for one subject.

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
        state their conditions and runs. In that case, a table without ``run`` may be given to add
        columns that describe each condition.
    mask : path or image, optional
        As in `load_study`. By default it keeps the voxels that are finite and vary in every run.
    condition_column, conditions, trials, single_trials
        As in `load_study`; the maps that are not chosen are left out.
    allow_pickle : bool, default False
        Whether to open GLMsingle's ``.npy`` files. They are pickles, which can run any code.

    Returns
    -------
    Patterns
    """
    glms = open_glms(listed(images), mask, allow_pickle)
    columns = as_texts(condition_column or None)
    described = describe(glms, table, columns)
    selection = Selection.of(columns or "condition", conditions, trials, None)
    rows = _chosen_rows(described, selection)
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
    if not is_usable.all():
        data = data[is_usable]
    return _as_patterns(data, rows[is_usable], space)


def _chosen_rows(described: Described, selection: Selection) -> pd.DataFrame:
    """Return the selected maps as a table of events like `as_events`'s, indexed by row number."""
    table = described.table
    names = np.array([beta.condition for beta in described.betas], object)
    runs = np.array([beta.run for beta in described.betas], object)
    for criterion in selection.criteria:
        criterion.warn_of_typing_errors([table])
    is_chosen = (names != "") & selection.is_wanted(names) & selection.meets_criteria(table)
    selection.check_found(set(names) - {""}, set(names[is_chosen]))
    lacks_run = is_chosen & (runs == "")
    if lacks_run.any():
        raise table.error(int(lacks_run.argmax()), "the run is missing.")
    if not is_chosen.any():
        raise ValueError(f"{table.source} does not assign a condition to any map.")
    columns = {f"{COLUMN}{name}": table.raw_texts(i) for i, name in enumerate(table.names) if name}
    rows = pd.DataFrame(columns | {"trial_type": names, "run": runs, "onset": range(len(table))})
    return rows[is_chosen]


def _whole_grid(stacks: list[ImageSeries]) -> Space:
    grid = stacks[0].grid
    return Space(grid, np.ones(grid.shape, bool) & np.logical_not(grid.medial_wall))


def _read(stacks: list[ImageSeries], space: Space, betas: list[Beta]) -> Array:
    """Read one pattern for each beta. A beta with several weights is a weighted sum of maps."""
    n_values = int(space.mask.sum()) * sum(stack.length for stack in stacks)
    check_memory(12.0 * n_values, "Reading the patterns", "give a mask")
    maps = read_masked(stacks, space.mask)
    patterns = maps[[beta.first for beta in betas]]
    for row, beta in enumerate(betas):
        if len(beta.weights) > 1:
            beta_maps = maps[beta.first : beta.first + len(beta.weights)]
            patterns[row] = np.array(beta.weights) @ beta_maps
    return patterns


def _is_usable(data: Array, betas: list[Beta], stacks: list[ImageSeries]) -> Array:
    """Return which patterns are neither empty nor outliers in size, and warn of the others."""
    map_names = [
        stack.name if stack.length == 1 else f"map {index + 1} of {stack.name}"
        for stack in stacks
        for index in range(stack.length)
    ]
    conditions = np.array([beta.condition for beta in betas])
    runs = np.array([beta.run for beta in betas])
    is_usable = np.ones(len(data), bool)
    for cause, rows in unusable_patterns(data, conditions, runs).items():
        names = [
            f"{conditions[row]} in run {runs[row]} ({map_names[betas[row].first]})" for row in rows
        ]
        warn(f"{len(rows)} maps {cause}, and are left out: {listing(names)}.")
        is_usable[rows] = False
    return is_usable


def _as_patterns(data: Array, rows: pd.DataFrame, space: Space) -> Patterns:
    """Assemble the result, without the voxels that are NaN or constant in any run."""
    names = rows["trial_type"].to_numpy(str)
    runs = rows["run"].to_numpy(str)
    labels = list(dict.fromkeys(runs))
    by_run = [data[runs == label] for label in labels]
    is_kept = measured_voxels(by_run, [f"run {label}" for label in labels], space.grid.units)
    attributes = condition_table([rows.drop(columns="run")], np.unique(names).tolist())
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names):
        names = names.astype(int)
        attributes = attributes.set_axis(attributes.index.astype(int)).sort_index()
    return Patterns(
        data=data[:, is_kept],
        condition=names,
        run=runs,
        mask_img=space.within(is_kept).mask_image(),
        condition_table=attributes,
    )

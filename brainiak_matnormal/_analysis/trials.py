"""Each trial's betas and patterns, the reliability of voxels, and decoding in each region."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._core.typing import Array
from .._options import Options
from ..io import Regions, Study
from ..io._backdrop import Backdrop
from ..io._images.spaces import Space
from ..reprsimil import MNTrials
from .decoding import Decoding, check_decodable, decode
from .timing import lag_in_trs

#: The columns that the table of trials has first.
_LEADING = ["condition", "run", "trial"]


@dataclass(frozen=True)
class TrialData:
    """One subject's data. `regions` come from an atlas; `is_region` is True for an ROI mask."""

    name: str
    study: Study
    space: Space
    regions: Regions | None
    is_region: bool
    backdrop: Backdrop

    @property
    def named_regions(self) -> dict[str, Array]:
        """The sets of voxels within which patterns are whitened."""
        if self.regions is not None:
            return dict(zip(self.regions.names or [], self.regions, strict=True))
        return {"mask": np.arange(self.study.data.shape[1])} if self.is_region else {}


@dataclass(frozen=True)
class TrialResult:
    """One subject's single-trial analysis. Anything that was not computed is None.

    Attributes
    ----------
    table : DataFrame
        The trials that could be estimated, in the order of time. Its index is their rows in `fit`.
    reliability : ndarray of shape (n_voxels,)
    """

    data: TrialData
    options: Options
    fit: MNTrials
    table: pd.DataFrame
    reliability: Array | None
    decoding: Decoding | None
    notes: list[str] = field(default_factory=list)

    @property
    def space(self) -> Space:
        return self.data.space

    @property
    def has_patterns(self) -> bool:
        return bool(self.data.named_regions)

    @property
    def delay(self) -> Array:
        """The delay of each voxel's HRF, in seconds."""
        return self.fit.lag_ * np.mean(self.data.study.tr or np.nan)

    def paint(self, values: Array) -> Array:
        """Return `values` unchanged: unlike other results, this one has them for each voxel."""
        return values


def analyse_trials(data: TrialData, options: Options) -> TrialResult:
    """Estimate each trial's betas, the voxels' reliability and, if asked for, the decoding."""
    study = data.study
    regions = data.named_regions
    column = options.question.decode
    table = _trial_table(study)
    if column:
        check_decodable(table, column)
    model = MNTrials(
        regions=list(regions.values()),
        lag=lag_in_trs(options.model.lag, study),
        verbose=not options.resources.quiet,
    )
    model.fit(*study.arrays)
    table = table.drop(index=list(model.problems_))
    decoding = decode(model, table, column, regions) if column else None
    return TrialResult(
        data=data,
        options=options,
        fit=model,
        table=table,
        reliability=reliability(model.beta_, table),
        decoding=decoding,
    )


def reliability(betas: Array, table: pd.DataFrame) -> Array | None:
    """Correlate each voxel's trials with the mean of their condition in the other runs.

    Each run's mean is removed first. Return None unless two conditions occur in several runs.
    """
    if (table.groupby("condition")["run"].nunique() > 1).sum() < 2:
        return None
    codes = pd.Series(pd.factorize(table["condition"])[0], table.index)
    runs = [run.index.to_numpy() for _, run in table.groupby("run")]
    indicators = [np.eye(codes.max() + 1, dtype=np.float32)[codes[rows]] for rows in runs]
    counts = np.sum([indicator.sum(axis=0) for indicator in indicators], axis=0)
    sums = np.zeros((len(counts), betas.shape[1]), np.float32)
    for rows, indicator in zip(runs, indicators, strict=True):
        sums += indicator.T @ (betas[rows] - betas[rows].mean(axis=0))
    products, trial_squares, mean_squares = np.zeros((3, betas.shape[1]))
    for rows, indicator in zip(runs, indicators, strict=True):
        centred = betas[rows] - betas[rows].mean(axis=0)
        n_others = indicator @ (counts - indicator.sum(axis=0))
        is_repeated = n_others > 0
        other_sums = indicator @ (sums - indicator.T @ centred)
        other_means = other_sums[is_repeated] / n_others[is_repeated, None]
        products += np.sum(centred[is_repeated] * other_means, axis=0)
        trial_squares += np.sum(centred[is_repeated] ** 2, axis=0)
        mean_squares += np.sum(other_means**2, axis=0)
    with warnings.catch_warnings(action="ignore"):  # A voxel with constant betas gets NaN.
        return products / np.sqrt(trial_squares * mean_squares)


def _trial_table(study: Study) -> pd.DataFrame:
    """Return a row for each column of the design, with all columns of its event."""
    assert study.condition_table is not None
    assert study.events is not None
    names = list(study.design)
    timing = pd.concat(run.assign(run=number) for number, run in enumerate(study.events, 1))
    timing = timing.set_index("trial_type").loc[names, ["run", "onset", "duration"]]
    table = timing.assign(trial=names, condition=[name.rpartition("_")[0] for name in names])
    table = table[[*_LEADING, "onset", "duration"]]
    for name, values in study.condition_table.drop(columns="run").items():
        if name not in table:
            table[name] = values
        elif name in _LEADING and list(map(str, values)) != list(map(str, table[name])):
            # The events have a different column of this name, so keep both.
            table[f"events_{name}"] = values
    return table.reset_index(drop=True).sort_values(["run", "onset"], kind="stable")

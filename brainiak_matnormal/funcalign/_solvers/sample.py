"""Choose one set of settings for all regions, by cross-validation in a sample of the regions."""

from collections.abc import Sequence

import numpy as np

from ..._core.typing import Array
from .._data.brains import Brains
from .._data.cohort import Cohort
from .._data.common_space import correspondence, exceeds_chance
from .folds import LEAST_TIMEPOINTS, Regularisation, folds_needed, make_folds
from .region import RegionData, n_features
from .search import best_settings, check_can_choose, shrinkage_grid
from .template import training_set

#: One region in this many is sampled, or more if the scan is short, within the two limits below.
_REGIONS_PER_SAMPLE = 12
_MIN_SAMPLE_SIZE = 2
_MAX_SAMPLE_SIZE = 8


def settings_from_sample(
    brains: Brains,
    regions: list[Array],
    presence: Array,
    counts: Sequence[int],
    anatomy: float | None,
    shrinkage: tuple[float, float] | None,
    verbose: bool,
) -> tuple[Regularisation, int]:
    """Fill in the settings that are None, and choose among the `counts` of features.

    This is `choose_settings` for many regions. Each rank scores its slice of the sample.
    """
    n_timepoints = presence.shape[1]
    check_can_choose(counts, n_timepoints)
    is_too_short = n_timepoints < LEAST_TIMEPOINTS
    if is_too_short and shrinkage is None:
        raise ValueError(
            f"Choosing the shrinkage needs {LEAST_TIMEPOINTS} time points or more, got "
            f"{n_timepoints}. Pass a number in (0, 1] as shrinkage."
        )
    if shrinkage and len(counts) == 1 and (anatomy is not None or is_too_short):
        return Regularisation(anatomy or 0.0, *shrinkage), counts[0]
    ranks = brains.ranks
    cohorts = _sampled_cohorts(brains, regions, presence)
    if anatomy is None:
        by_region = ranks.merge({i: correspondence(cohort) for i, cohort in cohorts.items()})
        if not exceeds_chance(np.concatenate(list(by_region.values()))):
            anatomy = 0.0
    with ranks.together():
        trainings = {i: training_set(cohort, anatomy != 0) for i, cohort in cohorts.items()}
        folds = {}
        for index, training in trainings.items():
            region_counts = [n_features(training.cohort, count) for count in counts]
            # Regions alternate between holding out the end of the scan and its start.
            folds[index] = make_folds(training, region_counts, only=index)[0]
    grids = ranks.merge({i: shrinkage_grid(training) for i, training in trainings.items()})
    grid = np.median(list(grids.values()), axis=0)
    segment_counts = ranks.merge({i: fold.n_segments for i, fold in folds.items()})
    n_segments = sum(segment_counts.values())

    def score(settings: Regularisation) -> Array:
        with ranks.together():
            local_scores = {i: fold.score(settings) for i, fold in folds.items()}
        return np.mean(list(ranks.merge(local_scores).values()), axis=0)

    settings, count_index = best_settings(
        score, n_segments, grid.tolist(), anatomy, shrinkage, verbose and ranks.is_first
    )
    return settings, counts[count_index]


def _sampled_cohorts(brains: Brains, regions: list[Array], presence: Array) -> dict[int, Cohort]:
    """Read the first sample in which any region can be fitted, and return this rank's regions."""
    for sample in _samples(regions, presence.shape[1]):
        loaded = {i: blocks for batch in brains.rounds(sample) for i, blocks in batch.items()}
        cohorts = {}
        for index, blocks in loaded.items():
            cohort = RegionData(blocks, presence).cohort()
            if cohort is not None:
                cohorts[index] = cohort
        if any(brains.ranks.gather(bool(cohorts))):
            return cohorts
    raise ValueError(
        "No region could be fitted. A region needs non-constant data from at least two subjects "
        "in every run. Check that the regions lie within the subjects' masks."
    )


def _samples(regions: list[Array], n_timepoints: int) -> list[list[Array]]:
    """Return samples of regions, in the order in which to try them.

    The first is spread evenly between the quartiles of the regions' sizes. The others go through
    all regions, largest first, in case no region of the first sample can be fitted.
    """
    by_size = sorted((region for region in regions if len(region)), key=len)
    if not by_size:
        return []
    wanted = max(len(regions) // _REGIONS_PER_SAMPLE, folds_needed(n_timepoints), _MIN_SAMPLE_SIZE)
    count = min(wanted, _MAX_SAMPLE_SIZE, len(by_size))
    quantiles = 0.25 + 0.5 * (np.arange(count) + 0.5) / count
    positions = np.unique((quantiles * len(by_size)).astype(int))
    samples = [[by_size[i] for i in positions]]
    largest_first = by_size[::-1]
    for start in range(0, len(largest_first), _MAX_SAMPLE_SIZE):
        samples.append(largest_first[start : start + _MAX_SAMPLE_SIZE])
    return samples

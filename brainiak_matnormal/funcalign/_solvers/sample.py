"""One choice of settings for all regions, from a sample of them."""

from collections.abc import Sequence

import numpy as np

from ..._core.typing import Array
from .._data.brains import Brains
from .._data.common_space import correspondence, exceeds_chance
from .folds import LEAST_TIMEPOINTS, Regularisation, folds_needed, make_folds
from .region import RegionData, n_features
from .search import best_settings, check_can_choose, shrinkage_grid
from .template import training_set

#: The sample is every so many regions, or more of a short scan, within these limits.
_SPACING = 12
_FEWEST = 2
_MOST = 8


def settings_from_sample(
    brains: Brains,
    regions: list[Array],
    presence: Array,
    counts: Sequence[int],
    anatomy: float | None,
    shrinkage: tuple[float, float] | None,
    verbose: bool,
) -> tuple[Regularisation, int]:
    """Do what `choose_settings` does. Each rank judges its own part of the sample."""
    check_can_choose(counts, presence.shape[1])
    if presence.shape[1] < LEAST_TIMEPOINTS and shrinkage is None:
        raise ValueError(
            f"Choosing the shrinkage needs {LEAST_TIMEPOINTS} time points: pass a number."
        )
    is_settled = len(counts) == 1 and (anatomy is not None or presence.shape[1] < LEAST_TIMEPOINTS)
    if shrinkage and is_settled:
        return Regularisation(anatomy or 0.0, *shrinkage), counts[0]
    ranks = brains.ranks
    cohorts = {}
    for sample in _samples(regions, presence.shape[1]):
        loaded = {k: v for blocks in brains.rounds(sample) for k, v in blocks.items()}
        found = {place: RegionData(blocks, presence).cohort() for place, blocks in loaded.items()}
        if any(ranks.gather(bool(cohorts := {k: v for k, v in found.items() if v is not None}))):
            break
    else:
        raise ValueError("No region could be fitted: none varies in two subjects, in every run.")
    if anatomy is None:
        by_voxel = ranks.merge({place: correspondence(one) for place, one in cohorts.items()})
        anatomy = None if exceeds_chance(np.concatenate(list(by_voxel.values()))) else 0.0
    with ranks.together():
        trainings = {place: training_set(one, anatomy != 0) for place, one in cohorts.items()}
        # Regions take turns in holding out the scan's end and its start.
        folds = {
            i: make_folds(x, [n_features(x.cohort, count) for count in counts], only=i)[0]
            for i, x in trainings.items()
        }
    grid = np.median(
        list(ranks.merge({i: shrinkage_grid(x) for i, x in trainings.items()}).values()), axis=0
    )
    n_segments = sum(
        ranks.merge({place: fold.n_segments for place, fold in folds.items()}).values()
    )

    def score(settings: Regularisation) -> Array:
        with ranks.together():
            own = {place: fold.score(settings) for place, fold in folds.items()}
        return np.mean(list(ranks.merge(own).values()), axis=0)

    settings, place = best_settings(
        score, n_segments, grid.tolist(), anatomy, shrinkage, verbose and ranks.is_first
    )
    return settings, counts[place]


def _samples(regions: list[Array], n_timepoints: int) -> list[list[Array]]:
    """Return regions spread over the middle half of the sizes; then others, if those are blank."""
    by_size = sorted((region for region in regions if len(region)), key=len)
    wanted = max(len(regions) // _SPACING, folds_needed(n_timepoints), _FEWEST)
    count = min(wanted, _MOST, len(by_size))
    places = np.unique(
        ((0.25 + 0.5 * (np.arange(count) + 0.5) / max(count, 1)) * len(by_size)).astype(int)
    )
    others = by_size[::-1]
    return [[by_size[i] for i in places]] * bool(count) + [
        others[i : i + _MOST] for i in range(0, len(others), _MOST)
    ]

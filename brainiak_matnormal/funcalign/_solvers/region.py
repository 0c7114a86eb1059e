"""The default model in one region, whose subjects are small enough to hold in memory."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.mpi import Ranks
from ..._core.tasks import Result
from ..._core.typing import Array
from ...matnormal.covs import CovIdentity
from .._data.cohort import Cohort
from .._data.moments import Moments
from .._data.runs import padded
from .._data.subject import Subject
from .alignment import with_maps
from .common_map import CommonMap
from .folds import Regularisation
from .maps import Regression
from .multiset import WhitenedGram
from .template import AxesCov, training_set

#: The relative residual of a region's eigenvectors, far below what any data determine.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class RegionData:
    """One region's data: each subject's voxels x time, and which time points each subject has."""

    blocks: list[Array]
    presence: Array

    @cached_property
    def usable(self) -> Array:
        """The indices of the subjects in whom the region is not constant."""
        return np.flatnonzero([(block != block[:, :1]).any() for block in self.blocks])

    def cohort(self) -> Cohort | None:
        """Return the usable subjects, or None if some time point has fewer than two of them."""
        presence = self.presence[self.usable]
        if presence.sum(axis=0).min() < 2:
            return None
        subjects = [Subject(self.blocks[i], f"Subject {i}") for i in self.usable]
        cohort = Cohort(
            local_subjects=dict(enumerate(subjects)),
            voxel_counts=[len(self.blocks[0])] * len(subjects),
            n_timepoints=presence.shape[1],
            ranks=Ranks(),
        )
        if presence.all():
            return cohort
        padded_subjects = [
            Subject(padded(subject.rows(), present), subject.name)
            for subject, present in zip(subjects, presence, strict=True)
        ]
        return replace(
            cohort,
            local_subjects=dict(enumerate(padded_subjects)),
            presence=presence,
            unpadded=cohort.local_subjects,
        )


def n_features(cohort: Cohort, most: int) -> int:
    """Return how many features the region's data can support, up to `most`."""
    n_varying = np.any(
        [subject.varying for subject in cohort.local_subjects.values()], axis=0
    ).sum()
    return min(most, int(n_varying), cohort.n_timepoints - 1)


def fit_region(data: RegionData, features: int, settings: Regularisation) -> Result:
    """Fit one region, and return its shared response, its subjects' maps and its prior's arrays.

    "maps" is subjects x (projection, loadings) x voxels x features. A region that cannot be fitted
    has no features.
    """
    shape = (len(data.blocks), 2, len(data.blocks[0]))
    cohort = data.cohort()
    if cohort is None:
        return {"shared": np.empty((0, data.presence.shape[1])), "maps": np.empty((*shape, 0))}
    training = training_set(cohort, has_anatomy=settings.anatomy > 0)
    count = n_features(cohort, features)
    gram = WhitenedGram(training, settings.anatomy, settings.response)
    directions = gram.top_in_memory(count, _TOLERANCE)
    time_cov = CovIdentity(len(directions))
    shared, subject_maps, prior = with_maps(training, settings, directions.T, time_cov)
    maps = np.zeros((*shape, count))
    maps[data.usable] = [(fitted.projection, fitted.loadings) for fitted in subject_maps.values()]
    return {
        "shared": shared,
        "maps": maps,
        "rest": np.array(prior.pooled.rest),
        "common": prior.loadings,
        "axes": prior.pooled.axes.astype(np.float32),
        "variances": prior.pooled.variances,
    }


def prior_of(result: Result, anatomy: float) -> CommonMap:
    """Rebuild the prior for new subjects from a result of `fit_region`."""
    if not (anatomy and result["shared"].size):
        return CommonMap()
    pooled = AxesCov(result["axes"], result["variances"], float(result["rest"]))
    return CommonMap(
        anatomy=anatomy, pooled=pooled, loadings=result["common"], shared=result["shared"]
    )


def map_newcomers(
    data: RegionData, shared: Array, prior: CommonMap, shrinkage: float, has_unit_gain: bool
) -> Result:
    """Fit new subjects to a region's shared response, and return "maps" as `fit_region` does."""
    maps = np.zeros((len(data.blocks), 2, len(data.blocks[0]), len(shared)))
    if not len(shared):  # The region could not be fitted.
        return {"maps": maps}
    for index in data.usable:
        subject = Subject(data.blocks[index], "")
        time_cov = CovIdentity(subject.n_timepoints)
        regression = Regression(shared, time_cov, prior, data.presence[index], has_unit_gain)
        moments = Moments.of(subject, prior.pooled.axes)
        fitted = regression.whitening_maps(subject, moments, shrinkage)
        maps[index] = (fitted.projection, fitted.loadings)
    return {"maps": maps}

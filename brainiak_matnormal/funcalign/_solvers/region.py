"""The default model in one region, whose subjects are small enough to hold in memory."""

from dataclasses import dataclass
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
    """Each subject's voxels x its own time points, and which time points those are."""

    blocks: list[Array]
    presence: Array

    @cached_property
    def usable(self) -> Array:
        """The subjects in whom the region varies."""
        return np.flatnonzero([(block != block[:, :1]).any() for block in self.blocks])

    def cohort(self) -> Cohort | None:
        """Return the usable subjects, or None unless two of them have each time point."""
        usable = self.usable
        if self.presence[usable].sum(axis=0).min() < 2:
            return None
        own = [Subject(self.blocks[i], f"Subject {i}") for i in usable]
        sizes = [len(self.blocks[0])] * len(own), self.presence.shape[1], Ranks()
        if (presence := self.presence[usable]).all():
            return Cohort(dict(enumerate(own)), *sizes)
        pairs = zip(own, presence, strict=True)
        filled = (Subject(padded(one.rows(), present), one.name) for one, present in pairs)
        return Cohort(dict(enumerate(filled)), *sizes, presence, dict(enumerate(own)))


def n_features(cohort: Cohort, most: int) -> int:
    n_varying = np.any([subject.varying for subject in cohort.own.values()], axis=0).sum()
    return min(most, int(n_varying), cohort.n_timepoints - 1)


def fit_region(data: RegionData, features: int, settings: Regularisation) -> Result:
    """Return `shared`, the prior's arrays, and `maps`.

    Those are subjects x (projection, loadings) x voxels x features. A region that cannot be fitted
    has no features.
    """
    shape = len(data.blocks), 2, len(data.blocks[0])
    if (cohort := data.cohort()) is None:
        return {"shared": np.empty((0, data.presence.shape[1])), "maps": np.empty((*shape, 0))}
    training = training_set(cohort, settings.anatomy > 0)
    count = n_features(cohort, features)
    gram = WhitenedGram(training, settings.anatomy, settings.response)
    directions = gram.top_in_memory(count, _TOLERANCE)
    shared, found, prior = with_maps(training, settings, directions.T, CovIdentity(len(directions)))
    maps = np.zeros((*shape, count))
    maps[data.usable] = [(one.projection, one.loadings) for one in found.values()]
    pooled = {"axes": prior.pooled.axes.astype("f4"), "variances": prior.pooled.variances}
    return {
        "shared": shared,
        "maps": maps,
        "rest": np.array(prior.pooled.rest),
        "common": prior.loadings,
    } | pooled


def prior_of(result: Result, anatomy: float) -> CommonMap:
    """Return what `fit_region` learned for subjects yet to come."""
    if not (anatomy and result["shared"].size):
        return CommonMap()
    pooled = AxesCov(result["axes"], result["variances"], float(result["rest"]))
    return CommonMap(anatomy, pooled, result["common"], result["shared"])


def map_newcomers(
    data: RegionData, shared: Array, prior: CommonMap, shrinkage: float, has_unit_gain: bool
) -> Result:
    """Return the `maps` of subjects who had no part in `shared`."""
    maps = np.zeros((len(data.blocks), 2, len(data.blocks[0]), len(shared)))
    for index in data.usable if len(shared) else []:
        subject = Subject(data.blocks[index], "")
        present = data.presence[index]
        regression = Regression(
            shared, CovIdentity(subject.n_timepoints), prior, present, has_unit_gain
        )
        found = regression.whitening_maps(
            subject, Moments.of(subject, prior.pooled.axes), shrinkage
        )
        maps[index] = found.projection, found.loadings
    return {"maps": maps}

"""The two routes from a cohort to its shared response and maps."""

from dataclasses import dataclass, field

import numpy as np

from ..._core.convergence import Stopping, Trace
from ..._core.typing import Array
from ...matnormal.covs import CovBase, CovIdentity
from .._data.cohort import Cohort
from .._data.moments import Moments
from .common_map import CommonMap
from .folds import Regularisation
from .maps import Regression, SubjectMaps, common_projection, least_squares
from .multiset import ShrunkNoise, WhitenedGram, fit_white
from .paper.ecm import fit_ecm
from .paper.spatial import ScaledNoise
from .template import Training


@dataclass(frozen=True)
class Alignment:
    """The shared response, this rank's subjects' maps, and what serves subjects yet to come."""

    shared: Array
    maps: dict[int, SubjectMaps]
    trace: Trace
    prior: CommonMap = field(default_factory=CommonMap)
    common_projection: Array | None = None


def align_learned(
    cohort: Cohort,
    space: ScaledNoise,
    time_cov: CovBase,
    features: int,
    stopping: Stopping,
    gradient: bool,
) -> Alignment:
    """Fit the paper's model, and in place `space`, with levels relative to `time_cov`."""
    marginal, trace = fit_ecm(space, time_cov, features, stopping, cohort.ranks, gradient)
    space.noise_var = {i: var / marginal.time.scale for i, var in space.noise_var.items()}
    shared = Regression(marginal.shared, time_cov, CommonMap()).in_data_units(cohort)
    regression = Regression(shared, time_cov, CommonMap())
    with cohort.ranks.together():
        maps = {i: regression.orthonormal_maps(subject) for i, subject in cohort.own.items()}
    return Alignment(shared, maps, trace)


def align_whitened(
    training: Training,
    settings: Regularisation,
    time_cov: CovBase,
    features: int,
    stopping: Stopping,
    gradient: bool,
) -> Alignment:
    """Fit the default model, and `time_cov` in place."""
    shared, trace = _response(training, settings, time_cov, features, stopping, gradient)
    shared, maps, prior = with_maps(training, settings, shared, time_cov)
    common = _common_projection(training.cohort, prior, maps, settings.projection)
    return Alignment(shared, maps, trace, prior if prior.anatomy else CommonMap(), common)


def with_maps(
    training: Training, settings: Regularisation, shared: Array, time_cov: CovBase
) -> tuple[Array, dict[int, SubjectMaps], CommonMap]:
    """Return the response in the data's units, this rank's subjects' maps, and their prior."""
    cohort = training.cohort
    mean = training.mean
    if cohort.presence is not None:  # The mean of those who have a time point, without padding.
        mean = mean / np.mean(cohort.presence / np.sqrt(cohort.presence.mean(axis=1))[:, None], 0)

    def prior_for(shared: Array) -> CommonMap:
        loadings = mean @ least_squares(shared, time_cov)
        return CommonMap(settings.anatomy, training.pooled, loadings, shared.copy())

    shared = Regression(shared, time_cov, prior_for(shared)).in_data_units(cohort)
    prior = prior_for(shared)
    maps = {}
    complete = Regression(shared, time_cov, prior)
    with cohort.ranks.together():
        for (index, subject), moments in zip(cohort.own.items(), training.subjects, strict=True):
            regression = complete
            if cohort.presence is not None and not cohort.presence[index].all():
                regression = Regression(shared, time_cov, prior, cohort.presence[index])
                moments = Moments.of(subject := cohort.unpadded[index], prior.pooled.axes)
            maps[index] = regression.whitening_maps(subject, moments, settings.projection)
    return shared, maps, prior


def _response(
    training: Training,
    settings: Regularisation,
    time_cov: CovBase,
    features: int,
    stopping: Stopping,
    gradient: bool,
) -> tuple[Array, Trace]:
    gram = WhitenedGram(training, settings.anatomy, settings.response)
    ranks = training.cohort.ranks
    if type(time_cov) is CovIdentity:
        shared, trace = fit_white(gram, features, stopping)
    else:
        marginal, trace = fit_ecm(ShrunkNoise(gram), time_cov, features, stopping, ranks, gradient)
        shared = marginal.shared
    # Whitening is blind to each subject's unit, which the density of its data is not.
    log_unit = ranks.total(s.varying.sum() * np.log(s.rms) for s in training.cohort.own.values())
    weight = 1 - settings.anatomy + settings.anatomy / len(training.cohort)
    loglike = trace.loglike - weight * training.n_timepoints * log_unit
    return ranks.agree((shared, Trace(loglike, trace.converged)))


def _common_projection(
    cohort: Cohort, prior: CommonMap, maps: dict[int, SubjectMaps], shrinkage: float
) -> Array | None:
    ranks = cohort.ranks
    shape = (cohort.voxel_counts[0], len(prior.shared))
    if prior.loadings.size:
        rms = ranks.total(subject.rms for subject in cohort.own.values()) / len(cohort)
        return common_projection(prior, shrinkage, float(rms))
    if not cohort.has_equal_voxels:
        return None
    return ranks.total((one.projection for one in maps.values()), shape) / len(cohort)

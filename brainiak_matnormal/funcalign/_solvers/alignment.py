"""Fit the shared response and the subjects' maps, by the paper's model or by the default one."""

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
    """The shared response, the maps of this rank's subjects, and the prior for new subjects."""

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
    """Fit the paper's model, in which the spatial noise covariance is learned.

    `space` and `time_cov` are fitted in place. The subjects' noise variances end up relative to the
    scale of `time_cov`.
    """
    marginal, trace = fit_ecm(space, time_cov, features, stopping, cohort.ranks, gradient)
    space.noise_var = {i: var / marginal.time.scale for i, var in space.noise_var.items()}
    shared = Regression(marginal.shared, time_cov, CommonMap()).in_data_units(cohort)
    regression = Regression(shared, time_cov, CommonMap())
    with cohort.ranks.together():
        maps = {
            i: regression.orthonormal_maps(subject) for i, subject in cohort.local_subjects.items()
        }
    return Alignment(shared, maps, trace)


def align_whitened(
    training: Training,
    settings: Regularisation,
    time_cov: CovBase,
    features: int,
    stopping: Stopping,
    gradient: bool,
) -> Alignment:
    """Fit the default model, which whitens each subject. `time_cov` is fitted in place."""
    shared, trace = _response(training, settings, time_cov, features, stopping, gradient)
    shared, maps, prior = with_maps(training, settings, shared, time_cov)
    common = _common_projection(training.cohort, prior, maps, settings.projection)
    return Alignment(
        shared=shared,
        maps=maps,
        trace=trace,
        prior=prior if prior.anatomy else CommonMap(),
        common_projection=common,
    )


def with_maps(
    training: Training, settings: Regularisation, shared: Array, time_cov: CovBase
) -> tuple[Array, dict[int, SubjectMaps], CommonMap]:
    """Return the response in the data's units, this rank's subjects' maps, and their prior."""
    cohort = training.cohort
    mean = training.mean
    if cohort.presence is not None:
        # Undo the padding, to get the mean of the subjects who have each time point.
        fraction_present = cohort.presence.mean(axis=1)
        padding_weights = cohort.presence / np.sqrt(fraction_present)[:, None]
        mean = mean / np.mean(padding_weights, axis=0)

    def prior_for(shared: Array) -> CommonMap:
        loadings = mean @ least_squares(shared, time_cov)
        return CommonMap(
            anatomy=settings.anatomy,
            pooled=training.pooled,
            loadings=loadings,
            shared=shared.copy(),
        )

    shared = Regression(shared, time_cov, prior_for(shared)).in_data_units(cohort)
    prior = prior_for(shared)
    maps = {}
    on_all_runs = Regression(shared, time_cov, prior)
    with cohort.ranks.together():
        for (index, subject), moments in zip(
            cohort.local_subjects.items(), training.subjects, strict=True
        ):
            regression = on_all_runs
            if cohort.presence is not None and not cohort.presence[index].all():
                regression = Regression(shared, time_cov, prior, cohort.presence[index])
                subject = cohort.unpadded[index]
                moments = Moments.of(subject, prior.pooled.axes)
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
    """Fit the default model's shared response, and return it with the log-likelihood's trace."""
    gram = WhitenedGram(training, settings.anatomy, settings.response)
    ranks = training.cohort.ranks
    if type(time_cov) is CovIdentity:
        shared, trace = fit_white(gram, features, stopping)
    else:
        marginal, trace = fit_ecm(ShrunkNoise(gram), time_cov, features, stopping, ranks, gradient)
        shared = marginal.shared
    # Each subject was divided by its RMS. Add the Jacobian, for the likelihood of the raw data.
    subjects = training.cohort.local_subjects.values()
    log_unit = ranks.total(subject.varying.sum() * np.log(subject.rms) for subject in subjects)
    weight = 1 - settings.anatomy + settings.anatomy / len(training.cohort)
    loglike = trace.loglike - weight * training.n_timepoints * log_unit
    return ranks.agree((shared, Trace(loglike, trace.converged)))


def _common_projection(
    cohort: Cohort, prior: CommonMap, maps: dict[int, SubjectMaps], shrinkage: float
) -> Array | None:
    """Return `common_w_`: the common map's projection or, without one, the subjects' mean."""
    ranks = cohort.ranks
    shape = (cohort.voxel_counts[0], len(prior.shared))
    if prior.loadings.size:
        rms = ranks.total(subject.rms for subject in cohort.local_subjects.values()) / len(cohort)
        return common_projection(prior, shrinkage, float(rms))
    if not cohort.has_equal_voxels:
        return None
    return ranks.total((subject_maps.projection for subject_maps in maps.values()), shape) / len(
        cohort
    )

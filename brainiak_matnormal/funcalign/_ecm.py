"""Expectation conditional maximisation for MN-SRM.

Only the temporal covariance needs the E-step over W. S, the means and the spatial noise each
maximise the marginal posterior itself, which takes far fewer sweeps and never lowers it either.
"""

import numpy as np

from .._ascent import Stopping, Trace
from .._group import Group
from .._linalg import gram_root
from .._progress import progress_bar
from .._typing import Array
from ..matnormal.covs import CovBase, CovIdentity
from ..matnormal.covs._update import fit_to_scatter
from ._marginal import Marginal, TimeCov, about_means
from ._spatial import SpatialNoise


def fit_ecm(
    space: SpatialNoise, time_cov: CovBase, features: int, stopping: Stopping, group: Group
) -> tuple[Marginal, Trace]:
    """Fit S, and fit `space` and `time_cov` in place. The tolerance is for each data value."""
    time, gram = TimeCov(time_cov), space.gram()
    mean_weights = np.full(len(gram), 1 / len(gram))
    objective: list[float] = []
    converged = False
    with progress_bar("ECM", stopping.verbose and group.is_first, stopping.max_iter) as bar:
        while not converged and len(objective) < stopping.max_iter:
            centred = about_means(gram, mean_weights)
            shared = group.agree(time.best_response(centred, space.n_voxels, features))
            if type(time_cov) is not CovIdentity:
                scatter = Marginal(time, shared).noise_scatter(centred, space.n_voxels)
                time = _refit_time(time, scatter, space.n_voxels + features)
            marginal = Marginal(time, shared)
            space.update(marginal)
            gram, mean_weights = space.gram(), marginal.mean_weights
            objective.append(group.agree(_log_posterior(space, marginal, gram)))
            gain = np.diff(objective[-2:]) / (space.n_voxels * len(gram))
            converged = len(gain) > 0 and bool(gain[0] < stopping.tol)
            bar.update()
    return marginal, Trace(np.array(objective), converged)


def _refit_time(time: TimeCov, scatter: Array, n_samples: int) -> TimeCov:
    """Fit the shape of `Sigma_t`. Every rank holds the scatter, so none need communicate."""
    # At this scale the current covariance is already the likeliest multiple of itself.
    scale = time.scale * n_samples * len(scatter) / np.vdot(time.precision, scatter)
    root = gram_root(scale * scatter)
    fit_to_scatter(time.cov, lambda: [root], n_samples, Group())
    return TimeCov(time.cov)


def _log_posterior(space: SpatialNoise, marginal: Marginal, gram: Array) -> float:
    n_timepoints = len(gram)
    deviance = space.n_voxels * (n_timepoints * np.log(2 * np.pi) + marginal.logdet)
    deviance += n_timepoints * space.logdet() + marginal.misfit(gram)
    priors = marginal.log_prior + space.log_prior() + np.asarray(marginal.time.cov.logp)
    return float(priors - deviance / 2)

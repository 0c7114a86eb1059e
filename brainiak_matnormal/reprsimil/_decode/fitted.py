"""From a subject's fit to decoded time courses and scores of new data.

A new run has an unknown baseline, so its mean is removed. A stretch of only a few volumes is too
short to estimate a baseline from, so the training data's baseline is used for it.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_columns, check_onsets, check_regressors
from ..._core.labels import check_same_rows, in_order
from ..._core.typing import Array
from ..._core.warn import warn
from ...matnormal._algebra.runs import Runs
from .._fit.estimate import SubjectFit
from .._fit.noise import noise_model
from .ar1 import AR1, LatentModel
from .levels import Levels, infer_levels
from .separable import SeparableLatentModel

#: A stretch of this many volumes counts as a run, however long the training runs were.
_SHORTEST_RUN = 30

#: If a stretch's mean has this many times its expected variance, the baseline has moved. The slow
#: noise of real scans alone gives about a third of this.
_MOVED = 30

#: Below this inflation of the variance of its mean, a run has the training baseline.
_UNMOVED = 3

#: A run's mean response matters once it is this fraction of the design's variance.
_SUSTAINED = 0.25


def decode(fit: SubjectFit, X: ArrayLike, scan_onsets: ArrayLike | None) -> tuple[Array, Array]:
    """Return the time courses of the conditions and of the nuisance."""
    data, runs = _checked_data(fit, X, scan_onsets)
    components, maps = _nuisance(fit)
    components = np.hstack([fit.design, components])
    maps = np.vstack([fit.beta, maps])
    latents = runs.center(_latent_model(fit, components, maps).decode(data, runs))

    offsets = _offsets(fit, data, runs) - fit.design.mean(axis=0) @ fit.beta
    levels = infer_levels(_ar1_model(fit, components, maps), offsets, runs.lengths)
    is_brief = _is_brief(fit, runs)
    _warn_if_moved(levels.inflation[is_brief])
    _warn_if_sustained(fit, levels, ~is_brief)
    latents += np.repeat(levels.latents * is_brief[:, None], runs.lengths, axis=0)

    task, nuisance = np.split(latents + components.mean(axis=0), [len(fit.beta)], axis=1)
    return fit.response.undo(task, runs.onsets), nuisance


def score(fit: SubjectFit, X: ArrayLike, design: ArrayLike, scan_onsets: ArrayLike | None) -> float:
    """Return the log-likelihood, with the nuisance time courses integrated out."""
    data, runs = _checked_data(fit, X, scan_onsets)
    check_same_rows({"X": X, "design": design})
    design = in_order(design, fit.conditions, "design", "conditions")
    matrix = check_regressors(design, "design", data.shape)
    check_columns(matrix, "design", len(fit.beta), "conditions")
    matrix = fit.response.apply(matrix, runs.onsets)
    components, maps = _nuisance(fit)
    loglike = _latent_model(fit, components, maps).loglike(data, runs, (matrix, fit.beta))
    is_brief = _is_brief(fit, runs)
    if not is_brief.any():
        return loglike
    offsets = (_offsets(fit, data, runs) - _means(matrix, runs) @ fit.beta)[is_brief]
    levels = infer_levels(_ar1_model(fit, components, maps), offsets, runs.lengths[is_brief])
    return loglike + float(levels.loglike.sum())


def _checked_data(fit: SubjectFit, X: ArrayLike, onsets: ArrayLike | None) -> tuple[Array, Runs]:
    ordered = in_order(X, fit.voxel_names, "X", "voxels")
    data = check_columns(ordered, "X", fit.beta.shape[1], "voxels")
    return data, Runs(check_onsets(onsets, len(data)), len(data))


def _nuisance(fit: SubjectFit) -> tuple[Array, Array]:
    """Return `X0_` and `beta0_` without the baselines."""
    n_runs = len(fit.scan_onsets)
    return fit.X0[:, :-n_runs], fit.beta0[:-n_runs]


def _latent_model(
    fit: SubjectFit, components: Array, maps: Array
) -> LatentModel | SeparableLatentModel:
    """Return the AR(1) model if it covers the fitted covariances, and else the general one."""
    if noise_model(fit.time_cov, fit.space_cov) is not None:
        return _ar1_model(fit, components, maps)
    centred = fit.runs.center(components)
    return SeparableLatentModel(
        maps=maps,
        components=centred,
        time_cov=fit.time_cov,
        space_cov=fit.space_cov,
        varying=fit.sigma > 0,
    )


def _ar1_model(fit: SubjectFit, components: Array, maps: Array) -> LatentModel:
    prior = AR1.fitted_to(fit.runs.center(components), fit.runs)
    return LatentModel(maps, prior, AR1(fit.rho, fit.sigma**2))


def _means(series: Array, runs: Runs) -> Array:
    return np.array([run.mean(axis=0, dtype=float) for run in runs.split(series)])


def _offsets(fit: SubjectFit, data: Array, runs: Runs) -> Array:
    """Return each run's mean, less the training baseline."""
    return _means(data, runs) - fit.X0.mean(axis=0) @ fit.beta0


def _is_brief(fit: SubjectFit, runs: Runs) -> Array:
    """Return which of the new `runs` are too short to estimate a baseline from."""
    return runs.lengths < min(_SHORTEST_RUN, np.median(fit.runs.lengths) / 2)


def _warn_if_moved(inflation: Array) -> None:
    if inflation.size and np.median(inflation) > _MOVED:
        warn(
            "X does not have the training data's baseline, and it has too few volumes to estimate "
            "a new baseline from, so little can be decoded. Pass whole runs. Or subtract each "
            "run's mean, in the training data too, before you cut volumes out of the runs."
        )


def _warn_if_sustained(fit: SubjectFit, levels: Levels, is_centred: Array) -> None:
    """Warn if centring a run removes a response that lasts for the whole run."""
    variance_fraction = np.mean(
        levels.latents[:, : len(fit.beta)] ** 2 / fit.design.var(axis=0), axis=1
    )
    lost = np.flatnonzero(
        is_centred & (variance_fraction > _SUSTAINED) & (levels.inflation < _UNMOVED)
    )
    if lost.size:
        warn(
            f"Run {lost[0]} of X seems to hold one response from start to end. That response "
            "is removed with the run's mean, so it cannot be decoded. If this is one block of a "
            "longer run, pass the whole run, or pass a few volumes at a time."
        )

"""A response pattern for every single trial."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._core.checks import check_matrix, check_onsets, check_regressors, condition_names
from .._core.haemodynamics.response import Response
from .._core.labels import check_same_rows, column_labels
from .._core.progress import progress_bar
from .._core.regions import check_regions, is_region_list, plain_settings
from .._core.statistics.outliers import listing
from .._core.storage.saving import SaveMixin
from .._core.typing import Array
from .._core.warn import warn
from ..matnormal._algebra.runs import Runs
from ._data.regressors import Regressors, build_regressors
from ._first_level.timing import ResponseSettings, learned_response
from ._trials.candidates import Candidates
from ._trials.posterior import Priors, TrialModel, evenly_spaced
from ._trials.runs import LEAST_POWER, TrialRun, whitened_runs
from ._trials.space import whiten_in_space


class MNTrials(SaveMixin, BaseEstimator):
    """Estimate single-trial betas, for decoding, encoding models and item analyses.

    Each voxel gets its own HRF, shrunk toward the subject's, and its own ridge penalty. Both come
    from the marginal likelihood. No condition label is used, so cross-validating the result between
    runs is not circular. Trials need not repeat, and may overlap and differ in duration.

    Parameters
    ----------
    regions : list of array-like of int, optional
        Columns of `X` that do not overlap, as `io.atlas_regions` gives them. `patterns_` is
        whitened within each, and is NaN in all other voxels. By default `X` is one region.
        Whitening mixes a region's voxels, so for a whole brain give an atlas, or an empty list.
    lag, shape
        The subject's HRF, as in `MNRSA`. With "auto", each voxel may differ from the subject in
        that parameter. A number is used for every voxel.
    verbose : bool, default False
        Show progress.

    Attributes
    ----------
    beta_ : ndarray of shape (n_trials, n_voxels)
        Each trial's response, in the data's units for a unit of its regressor. No other voxel's
        time series is mixed in.
    patterns_ : ndarray of shape (n_trials, n_voxels)
        The same for data that are whitened by their noise's spatial covariance. Use these for
        decoding and RSA.
    lag_ : ndarray of shape (n_voxels,)
        Each voxel's posterior mean delay in TRs, positive if it is later than the design.
    shape_ : ndarray of shape (2, n_voxels)
        Each voxel's extra HRF width and undershoot, as in `MNRSA`. All voxels have the same
        undershoot.
    subject_lag_, subject_shape_, time_scale_
        The subject's HRF, as `MNRSA` has it in ``lag_``, ``shape_`` and ``time_scale_``.
    trials_ : ndarray of shape (n_trials,)
        The design's column names if it is a data frame, and otherwise their indices.
    run_ : ndarray of shape (n_trials,)
        Each trial's run, counted from 0; -1 if its regressor is zero.
    problems_ : dict of int to str
        Why each trial that is NaN could not be estimated, by its row.
    voxel_names_ : list of str, or None
        The column names of `X` if it is a data frame.

    Notes
    -----
    A constant voxel is zero in `beta_` and `patterns_`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> seconds = 2.0 * np.arange(200)[:, None] - np.arange(10, 370, 12)
    >>> design = np.exp(-(((seconds - 5) / 3) ** 2))
    >>> truth = rng.normal(size=(30, 50))
    >>> model = MNTrials().fit(design @ truth + 0.5 * rng.normal(size=(200, 50)), design)
    >>> model.beta_.shape, bool(np.corrcoef(model.beta_.ravel(), truth.ravel())[0, 1] > 0.8)
    ((30, 50), True)
    """

    def __init__(
        self,
        *,
        regions: Any = None,
        lag: float | Literal["auto"] = "auto",
        shape: tuple[float, float] | Literal["auto"] | None = "auto",
        verbose: bool = False,
    ) -> None:
        self.regions = regions
        self.lag = lag
        self.shape = shape
        self.verbose = verbose

    def fit(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> Self:
        """Estimate every trial's response.

        Parameters
        ----------
        X, nuisance, scan_onsets
            As in `MNRSA.fit`. Each run gets its own weights for the nuisance regressors.
        design : array-like of shape (n_timepoints, n_trials)
            Each trial's expected response, as ``io.load_study(single_trials=True)`` gives it.

        Returns
        -------
        self
        """
        data = check_matrix(X, "X", "time x voxels")
        regressors = _checked_regressors(data, design, nuisance, scan_onsets)
        check_same_rows({"X": X, "design": design, "nuisance": nuisance})
        regions = _checked_regions(self.regions, data.shape[1])
        settings = ResponseSettings.checked(self.lag, self.shape)

        subject_hrf = _subject_response(data, regressors, settings)
        candidates = Candidates.around(
            subject_hrf,
            regressors.design,
            by_lag=settings.lag is None,
            by_width=settings.shape is None,
        )
        series, unit, runs = whitened_runs(data, regressors, candidates.responses)
        model = TrialModel.of(series, runs)
        varying = np.flatnonzero(unit > 0)
        priors = model.learn_priors(varying, candidates.priors())
        shape = regressors.n_conditions, data.shape[1]
        beta, hrf_posterior = self._estimate("Estimating betas", model, varying, priors, shape)
        beta *= unit.astype(np.float32)

        patterns = self._patterns(model, regions, unit > 0, candidates, shape)
        self.problems_ = _problems(runs, regressors)
        beta[list(self.problems_)] = np.nan
        patterns[list(self.problems_)] = np.nan
        self.beta_ = beta
        self.patterns_ = patterns
        hrf_parameters = (hrf_posterior @ candidates.parameters).T
        self.lag_ = hrf_parameters[0]
        self.shape_ = hrf_parameters[1:]
        self.subject_lag_ = subject_hrf.lag
        self.subject_shape_ = subject_hrf.shape
        self.time_scale_ = subject_hrf.time_scale
        self.trials_ = regressors.conditions
        self.voxel_names_ = column_labels(X)
        is_in_run = _is_in_run(regressors)
        self.run_ = np.where(is_in_run.any(axis=0), is_in_run.argmax(axis=0), -1)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"regions": plain_settings(self.regions, None)["regions"]}

    def _patterns(
        self,
        model: TrialModel,
        regions: list[Array],
        is_varying: Array,
        candidates: Candidates,
        shape: tuple[int, int],
    ) -> Array:
        """Whiten each region's time series in space, in place, and estimate its betas again.

        The time series are whitened, and not the betas, because shared noise cancels between voxels
        only if they have been through the same temporal filter.
        """
        is_inside = np.zeros(len(is_varying), bool)
        for region in regions:
            is_inside[region] = True
            if is_varying[region].sum() > 1:
                whiten_in_space(model.series, model.runs, region[is_varying[region]])
        voxels = np.flatnonzero(is_inside & is_varying)
        if not len(voxels):
            return np.tile(np.where(is_inside, 0, np.nan).astype(np.float32), (shape[0], 1))
        priors = model.learn_priors(voxels, candidates.priors())
        patterns = self._estimate("Estimating patterns", model, voxels, priors, shape)[0]
        patterns[:, ~is_inside] = np.nan
        return patterns

    def _estimate(
        self,
        activity: str,
        model: TrialModel,
        voxels: Array,
        priors: Priors,
        shape: tuple[int, int],
    ) -> tuple[Array, Array]:
        """Return trials x voxels, and each voxel's posterior over the candidate HRFs."""
        trials = np.concatenate([run.trials for run in model.runs])
        responses = np.zeros(shape, np.float32)
        hrfs = np.tile(np.eye(len(priors.hrfs))[0], (shape[1], 1))
        with progress_bar(activity, self.verbose, len(voxels)) as bar:
            for block, estimates in model.estimate(voxels, priors):
                responses[np.ix_(trials, block)] = estimates.responses.T
                hrfs[block] = estimates.hrfs
                bar.update(len(block))
        return responses, hrfs


def _checked_regressors(data: Array, design: Any, nuisance: Any, scan_onsets: Any) -> Regressors:
    """Validate a design of single trials, each of which must lie within one run."""
    matrix = check_regressors(design, "design", data.shape)
    confounds = np.empty((len(data), 0))
    if nuisance is not None and np.shape(nuisance) != confounds.shape:
        confounds = check_regressors(nuisance, "nuisance", data.shape)
    runs = Runs(check_onsets(scan_onsets, len(data)), len(data))
    regressors = build_regressors(matrix, condition_names(design, matrix.shape[1]), confounds, runs)
    n_runs = _is_in_run(regressors).sum(axis=0)
    if not n_runs.any():
        raise ValueError("design is zero everywhere, so there is no trial to estimate.")
    if n_runs.max() > 1:
        raise ValueError(
            f"The column {regressors.conditions.tolist()[n_runs.argmax()]!r} of the design has "
            f"responses in {n_runs.max()} runs, but a trial must lie within one run. Give a "
            "column for each trial, as io.load_study(single_trials=True) does."
        )
    return regressors


def _is_in_run(regressors: Regressors) -> Array:
    """Return whether each trial's regressor is nonzero in each run, as runs x trials."""
    return np.array([run.any(axis=0) for run in regressors.runs.split(regressors.design)])


def _checked_regions(requested: Any, n_voxels: int) -> list[Array]:
    """Return the regions to whiten, which must not overlap. None stands for all voxels."""
    if requested is None:
        return [np.arange(n_voxels)]
    if is_region_list(requested) and not len(requested):
        return []
    regions = check_regions(requested, n_voxels)
    counts = np.bincount(np.concatenate(regions), minlength=1)
    if counts.max() > 1:
        raise ValueError(
            f"Voxel {counts.argmax()} is in several regions, but it can be whitened in only one. "
            "For a searchlight, give beta_ to RegionPatternRSA."
        )
    return regions


def _subject_response(data: Array, regressors: Regressors, settings: ResponseSettings) -> Response:
    """Estimate the subject's HRF from the sum of all trials, in a sample of the voxels."""
    sample = data[:, evenly_spaced(np.arange(data.shape[1]))]
    known = settings.known(regressors)
    return learned_response(sample, regressors.summed(), known, settings, needs_noise=False)


def _problems(runs: list[TrialRun], regressors: Regressors) -> dict[int, str]:
    """Warn of the trials that cannot be estimated, and return the reason for each.

    Their posterior would only repeat the prior, or another trial's estimate.
    """
    power = np.zeros(regressors.n_conditions)
    has_twin = np.zeros(regressors.n_conditions, bool)
    for run in runs:
        power[run.trials] = run.power
        has_twin[run.trials] = run.has_twin
    causes = {
        "have the same regressor as another trial": has_twin,
        "fall on censored volumes, outside the scan, or within the nuisance regressors": (
            power <= LEAST_POWER * np.median(power)
        ),
    }
    problems = {
        int(trial): cause for cause, rows in causes.items() for trial in np.flatnonzero(rows)
    }
    for cause in dict.fromkeys(problems.values()):
        trials = [trial for trial in sorted(problems) if problems[trial] == cause]
        names = [str(regressors.conditions[trial]) for trial in trials]
        warn(f"{len(names)} trials {cause}, so their betas are NaN: {listing(names)}.")
    return {trial: f"Such trials {problems[trial]}." for trial in sorted(problems)}

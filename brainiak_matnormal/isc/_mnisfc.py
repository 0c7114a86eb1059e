"""Matrix-normal intersubject functional connectivity."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_count, check_level, naming
from .._core.convergence import Stopping, iterate, record_trace
from .._core.storage.saving import SaveMixin
from .._core.typing import Array
from .._core.warn import warn
from ..matnormal._fitting.engines import choose_engine
from ..matnormal._fitting.resolve import resolve_time_cov, time_cov_for_new_data
from ..matnormal.covs import CovBase
from ._jackknife import ISFCTest, Jackknife, PairCorrelations
from ._solver import ISFCSolver
from ._subjects import check_subjects, standardise


class MNISFC(SaveMixin, BaseEstimator):
    """Estimate the connectivity that subjects share: the covariance of their common response.

    Each subject's data are a common response plus noise of the subject's own level. Both have
    the temporal covariance `time_cov`. The common response has one size in all subjects, so
    z-score each subject if their units differ.

    Parameters
    ----------
    time_cov : a covariance's name, or CovBase, default "ar1"
    rank : int, optional
        The highest rank that `C_` may have.
    max_iter : int, default 200
    tol : float, default 1e-5
        Stop once an iteration gains less log-likelihood than this for each data value.
    verbose : bool, default False
        Show progress.

    Attributes
    ----------
    C_ : ndarray of shape (n_regions, n_regions)
        The covariance of the common response; always positive semidefinite.
    isfc_ : ndarray of shape (n_regions, n_regions)
        `C_` over the total standard deviations: the expected correlation between two subjects'
        regions, which ``brainiak.isc.isfc(pairwise=True)`` estimates.
    isfc_loo_ : ndarray of shape (n_regions, n_regions)
        The expected correlation between a subject and the others' mean, which that function
        estimates by default. It grows with the number of subjects.
    noise_cov_ : ndarray of shape (n_regions, n_regions)
    noise_scale_ : ndarray of shape (n_subjects,)
        Subject i's noise has covariance ``noise_scale_[i] * noise_cov_``. Their mean is one.
        It is NaN for a subject who has none of the fitted regions.
    time_cov_ : CovBase
        Fitted up to scale: the spatial covariances are those of a single time point.
    engine_ : str
    loglike_ : ndarray of shape (n_iterations,)
        The restricted log-likelihood after each iteration.
    n_iter_ : int
    converged_ : bool

    Notes
    -----
    A subject lacks a region that is constant there, or has any NaN, and the estimate uses all
    that remains. A region that is constant in every subject gets zeros; any other that fewer than
    two subjects have gets NaN. Where the samples are few for the number of regions, what is missing
    is filled in once, and `loglike_` counts it as data.

    Keeping `C_` positive semidefinite lifts its diagonal, above all with more regions than time
    points, so for intersubject correlation read the diagonal of `test`.

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018), "Matrix-normal models for fMRI
    analysis", AISTATS; arXiv:1711.03058, Appendix A.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> response = rng.normal(size=(2000, 1, 1))  # Both regions follow it, in all six subjects.
    >>> data = response + rng.normal(size=(2000, 2, 6))
    >>> data[:, 1, 0] = np.nan
    >>> MNISFC().fit(data).isfc_.round(1)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    def __init__(
        self,
        time_cov: CovBase | str = "ar1",
        rank: int | None = None,
        *,
        max_iter: int = 200,
        tol: float = 1e-5,
        verbose: bool = False,
    ) -> None:
        self.time_cov = time_cov
        self.rank = rank
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def fit(self, X: Any, scan_onsets: ArrayLike | None = None) -> Self:
        """Estimate the shared and the noise covariances.

        Parameters
        ----------
        X : array of shape (n_timepoints, n_regions, n_subjects), or list of 2-D arrays
            A list has each subject's time x regions. As in BrainIAK, a lone 2-D array is time x
            subjects, for one region. Data frames' regions are matched by label, in the order of
            the first.
        scan_onsets : array-like of shape (n_runs,), optional
            The first index of each run. Each run has its own means.

        Returns
        -------
        self
        """
        subjects = check_subjects(X)
        time_cov, runs = resolve_time_cov(self.time_cov, len(subjects[0]), scan_onsets)
        rank = None if self.rank is None else check_count(self.rank, "rank")
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose)
        data = standardise(subjects, runs)
        solver = ISFCSolver(data, time_cov, runs, rank)
        trace = iterate(solver.sweep, stopping, runs.n_timepoints * data.has_region.sum())

        variance = np.mean(np.diag(np.asarray(time_cov.dense())))
        level = solver.noise_var.mean()
        self.C_ = data.in_data_units(variance * solver.spectrum.shared_cov())
        self.noise_cov_ = data.in_data_units(variance * level * solver.spectrum.noise_cov())
        self.noise_scale_ = np.full(len(subjects), np.nan)
        self.noise_scale_[data.is_fitted] = scales = solver.noise_var / level
        self.isfc_, self.isfc_loo_ = _correlations(self.C_, self.noise_cov_, scales)
        self._run_edges: Array | None = np.append(runs.onsets, runs.n_timepoints)
        self.time_cov_ = time_cov
        self.engine_ = choose_engine("auto", [time_cov])
        log_units = np.sum(solver.is_counted * np.log(data.sd[data.sd > 0]))
        loglike = trace.loglike - (runs.n_timepoints - len(runs)) * log_units
        record_trace(self, replace(trace, loglike=loglike))
        return self

    def test(
        self,
        X: Any,
        scan_onsets: ArrayLike | None = None,
        *,
        group: Any = None,
        level: float = 0.95,
        paired: Any = None,
        paired_onsets: ArrayLike | None = None,
        whiten: bool = True,
    ) -> ISFCTest:
        """Return intervals and p-values for the connectivity, or for a difference in it.

        Subjects are resampled by the jackknife, so the result holds for new subjects who see this
        stimulus. Time is whitened by `time_cov_`; `rank` has no effect.

        Parameters
        ----------
        X, scan_onsets
            As in `fit`, and usually the same. Data of the fitted length have the fitted runs by
            default. A group needs three subjects or more.
        group : array-like of shape (n_subjects,), optional
            Two labels, which are sorted. Subjects with a missing label are left out, with a
            warning.
        level : float, default 0.95
        paired, paired_onsets : optional
            A second task of the same subjects, in the same order and with the same regions, and its
            runs. The test is then of the second task less the first; with `group`, of whether that
            differs between the groups.
        whiten : bool, default True
            False tests the classical, unwhitened estimate.

        Returns
        -------
        ISFCTest
        """
        check_is_fitted(self)
        check_level(level)
        subjects = check_subjects(X)
        edges = self._run_edges
        if scan_onsets is None and edges is not None and edges[-1] == len(subjects[0]):
            scan_onsets = edges[:-1]
        tasks = [(subjects, scan_onsets)]
        if paired is not None:
            tasks.append((_checked_pair(X, paired, subjects), paired_onsets))
        elif paired_onsets is not None:
            raise ValueError(
                "paired_onsets was given without paired. It holds the run onsets of a second task, "
                "so pass that task's data as paired."
            )
        groups = _members(group, len(subjects))

        def estimated(is_whitened: bool) -> Jackknife:
            first, *second = (
                Jackknife.of(
                    *(self._pair_correlations(*task, members, is_whitened) for task in tasks)
                )
                for members in groups
            )
            return second[0].less(first) if second else first

        classical = estimated(is_whitened=False)
        return (estimated(is_whitened=True) if whiten else classical).test(
            level, classical.estimate
        )

    def _pair_correlations(
        self, subjects: list[Array], scan_onsets: Any, members: Array, is_whitened: bool
    ) -> PairCorrelations:
        time_cov, runs = resolve_time_cov("identity", len(subjects[0]), scan_onsets)
        if is_whitened:
            time_cov = time_cov_for_new_data(self.time_cov_, runs.n_timepoints, runs.onsets)
        return PairCorrelations([subjects[index] for index in members], time_cov, runs)


def _checked_pair(X: Any, paired: Any, subjects: list[Array]) -> list[Array]:
    """Data frames' regions are put in the order of the first task's."""
    if isinstance(X, list | tuple) and isinstance(paired, list | tuple):
        labels = getattr(X[0], "columns", None)
        if labels is not None and all(
            set(getattr(x, "columns", [])) == set(labels) for x in paired
        ):
            paired = [one[labels] for one in paired]
    with naming("paired"):
        second = check_subjects(paired)
    if (sizes := (len(second), second[0].shape[1])) != (len(subjects), subjects[0].shape[1]):
        raise ValueError(
            f"paired has {sizes[0]} subjects and {sizes[1]} regions, but X has {len(subjects)} and "
            f"{subjects[0].shape[1]}. Both tasks need the same subjects and regions, in the same "
            "order."
        )
    return second


def _members(group: Any, n_subjects: int) -> list[Array]:
    import pandas as pd

    labels = np.zeros(n_subjects) if group is None else np.asarray(group, dtype=object)
    advice = f"group must give each of the {n_subjects} subjects one of two labels."
    if labels.shape != (n_subjects,):
        raise ValueError(advice)
    codes, levels = pd.factorize(pd.Series(labels).mask(lambda x: x.isin(["n/a", ""])), sort=True)
    if len(levels) != 1 + (group is not None):
        raise ValueError(f"{advice} Its labels are {list(levels)}.")
    if (missing := np.flatnonzero(codes < 0)).size:
        warn(f"Subjects {missing.tolist()} have no group label, and are left out of the test.")
    members = [np.flatnonzero(codes == code) for code in range(len(levels))]
    if min(map(len, members)) < 3:
        raise ValueError("A test needs three subjects or more, in each group.")
    return members


def _correlations(shared: Array, noise: Array, scales: Array) -> tuple[Array, Array]:
    """Average the expected correlations over pairs of subjects, and over subjects left out."""

    def inverse_sd(noise_scales: Array) -> Array:
        total = np.diag(shared) + np.outer(noise_scales, np.diag(noise))
        return np.where(total > 0, total, np.inf) ** -0.5

    n = len(scales)
    subjects = inverse_sd(scales)
    others = inverse_sd((scales.sum() - scales) / (n - 1) ** 2)
    summed = subjects.sum(axis=0)
    pairs = (np.outer(summed, summed) - subjects.T @ subjects) / (n * (n - 1))
    return shared * pairs, shared * (subjects.T @ others + others.T @ subjects) / (2 * n)

"""Factor analysis with matrix-normal noise."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_columns, check_count, check_matrix
from .._core.convergence import Stopping, iterate, record_trace
from .._core.labels import column_labels, in_order
from .._core.statistics.baselines import warn_if_baselines_differ
from .._core.storage.saving import SaveMixin
from .._core.typing import Array
from ._algebra.solves import factor_posterior
from ._fitting.engines import choose_engine
from ._fitting.resolve import resolve_covs, time_cov_for_new_data
from ._solvers.factor_analysis import FactorSolver, factor_loglike
from .covs import CovBase

__all__ = ["MatnormalFactorAnalysis"]


class MatnormalFactorAnalysis(SaveMixin, TransformerMixin, BaseEstimator):
    """Latent time courses behind many voxels: ``X = Z @ components_ + mean_ + noise``.

    Z and the noise share `time_cov`. With the identity for it, an isotropic `space_cov` gives
    probabilistic PCA, and a diagonal one classical factor analysis.

    Parameters
    ----------
    n_components : int, default 2
    time_cov, space_cov : a covariance's name, or CovBase
        By default "identity" and "diagonal".
    engine : {"auto", "fast", "gradient"}, default "auto"
        How covariances are updated: in closed form, or by gradient steps in TensorFlow.
    max_iter : int, default 1000
    tol : float, default 1e-7
        Stop once an iteration gains less log-likelihood than this for each data value.
    verbose : bool, default False
        Show progress.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_voxels)
        Strongest first.
    mean_ : ndarray of shape (n_voxels,)
    time_cov_, space_cov_ : CovBase
    engine_ : str
    loglike_ : ndarray of shape (n_iterations,)
        The log-likelihood, plus the covariances' priors, after each iteration.
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018), "Matrix-normal models for fMRI
    analysis", AISTATS; arXiv:1711.03058, section 3.1.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> latent = rng.normal(size=(200, 1))
    >>> data = latent @ rng.normal(size=(1, 30)) + rng.normal(size=(200, 30))
    >>> found = MatnormalFactorAnalysis(1, time_cov="ar1").fit_transform(data)
    >>> print(abs(np.corrcoef(found.T, latent.T)[0, 1]).round(1))
    1.0
    """

    _voxel_labels: list[str] | None = None

    def __init__(
        self,
        n_components: int = 2,
        time_cov: CovBase | str = "identity",
        space_cov: CovBase | str = "diagonal",
        *,
        engine: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-7,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.engine = engine
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: None = None, scan_onsets: ArrayLike | None = None) -> Self:
        """Estimate the components, the mean and both covariances.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_voxels)
        y : None
            Ignored, as in other unsupervised estimators.
        scan_onsets : array-like of shape (n_runs,), optional
            Where an autoregressive `time_cov` restarts. A voxel has one mean in all runs, so
            centre each run first; there is a warning if their means differ.

        Returns
        -------
        self
        """
        data = check_matrix(X, "X", "time x voxels").astype(float)
        _check_not_onsets(y, data)
        check_count(self.n_components, "n_components")
        time_cov, space_cov, runs = resolve_covs(self.time_cov, self.space_cov, data, scan_onsets)
        warn_if_baselines_differ(data, runs.onsets, "X")
        engine = choose_engine(self.engine, [time_cov, space_cov])
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose)
        by_gradient = self.engine == "gradient"
        solver = FactorSolver(data, self.n_components, time_cov, space_cov, by_gradient)
        trace = iterate(solver.sweep, stopping, data.size)

        self.components_ = solver.components
        self.mean_ = solver.mean
        self.time_cov_ = time_cov
        self.space_cov_ = space_cov
        self.engine_ = engine
        self._voxel_labels = column_labels(X)
        record_trace(self, trace)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the posterior mean of Z, of shape (n_timepoints, n_components)."""
        return self._centred(X) @ np.asarray(factor_posterior(self.components_, self.space_cov_)[0])

    def inverse_transform(self, Z: ArrayLike) -> Array:
        """Return the expected data, (n_timepoints, n_voxels), for latent time courses."""
        check_is_fitted(self)
        latents = check_columns(Z, "Z", len(self.components_), "components")
        return latents @ self.components_ + self.mean_

    def score(self, X: ArrayLike, y: None = None, scan_onsets: ArrayLike | None = None) -> float:
        """Return the log-likelihood for each time point, as scikit-learn does.

        Without `scan_onsets`, data of the training length have the training runs.
        """
        centred = self._centred(X)
        _check_not_onsets(y, centred)
        time_cov = time_cov_for_new_data(self.time_cov_, len(centred), scan_onsets)
        return factor_loglike(centred, self.components_, time_cov, self.space_cov_) / len(centred)

    def _centred(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        data = in_order(X, self._voxel_labels, "X", "voxels")
        return check_columns(data, "X", len(self.mean_), "voxels") - self.mean_


def _check_not_onsets(y: Any, data: Array) -> None:
    """A pipeline may pass a target for each row. Anything else is in the wrong place."""
    if y is not None and np.shape(y)[:1] != data.shape[:1]:
        raise ValueError("The second argument, y, is ignored: pass run onsets as scan_onsets=.")

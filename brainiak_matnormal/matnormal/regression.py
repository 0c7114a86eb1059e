"""Linear regression with matrix-normal noise."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._core.checks import (
    as_columns,
    check_choice,
    check_columns,
    check_design,
    check_matrix,
    condition_names,
)
from .._core.convergence import Stopping, record_trace
from .._core.labels import check_same_rows, column_labels, in_order
from .._core.statistics.baselines import warn_if_baselines_differ
from .._core.storage.saving import SaveMixin
from .._core.typing import Array, Tensor
from . import ops
from ._algebra.eager import eager
from ._algebra.solves import gls_weights
from ._fitting.engines import choose_engine
from ._fitting.resolve import resolve_covs, time_cov_for_new_data
from ._solvers.regression import fit_by_alternating, fit_by_gradient
from .covs import CovBase
from .matnormal_likelihoods import matnorm_logp

__all__ = ["MatnormalRegression"]


class MatnormalRegression(SaveMixin, BaseEstimator):
    """Regress voxels on a design: ``Y ~ MN(X @ beta_, time_cov, space_cov)``. No mean is added.

    Parameters
    ----------
    time_cov, space_cov : a covariance's name, or CovBase
        By default "ar1" and "diagonal".
    optimizer : str, default "L-BFGS-B"
    optCtrl : dict, optional
        The method and further arguments of `scipy.optimize.minimize`. They steer the gradient
        engine; the fast engine's steps are in closed form, so there they have no effect.
        A callback sees the free numbers, and a loss that is scaled and zero at the start.
    engine : {"auto", "fast", "gradient"}, default "auto"
    max_iter : int, default 1000
    tol : float, default 1e-9
        Stop once an iteration gains less log-likelihood than this for each data value. An
        `optimizer` other than L-BFGS-B has a rule of its own, and takes its ``tol`` from `optCtrl`.
    verbose : bool, default False
        Show progress.

    Attributes
    ----------
    beta_ : ndarray of shape (n_conditions, n_voxels)
    conditions_ : ndarray of shape (n_conditions,)
        The design's column names, by which new data frames are matched, or else their indices.
    time_cov_, space_cov_ : CovBase
        Fitted copies. Only the product of their scales is determined.
    engine_ : str
    loglike_ : ndarray of shape (n_iterations,)
        The log-likelihood, plus the covariances' priors, after each iteration.
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018), "Matrix-normal models for fMRI
    analysis", AISTATS; arXiv:1711.03058, section 3.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> design = rng.normal(size=(1000, 1))
    >>> data = design @ [[2.0, -1.0]] + rng.normal(size=(1000, 2))
    >>> MatnormalRegression("ar1", "diagonal").fit(design, data).beta_.round(1)
    array([[ 2., -1.]])
    """

    _voxel_labels: list[str] | None = None

    def __init__(
        self,
        time_cov: CovBase | str = "ar1",
        space_cov: CovBase | str = "diagonal",
        optimizer: str = "L-BFGS-B",
        optCtrl: Mapping[str, Any] | None = None,
        *,
        engine: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-9,
        verbose: bool = False,
    ) -> None:
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.optimizer = optimizer
        self.optCtrl = optCtrl
        self.engine = engine
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        naive_init: bool = True,
        scan_onsets: ArrayLike | None = None,
    ) -> Self:
        """Estimate the weights and both covariances.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_conditions)
            The design.
        y : array-like of shape (n_timepoints, n_voxels)
        naive_init : bool
            Has no effect: the weights are always at their closed-form best, and need no start.
        scan_onsets : array-like of shape (n_runs,), optional
            Where an autoregressive `time_cov` restarts. To give each run a baseline, put a column
            for it in the design; there is a warning if that seems needed.

        Returns
        -------
        self
        """
        check_choice(naive_init, "naive_init, the third argument,", (True, False))
        data = check_matrix(y, "y", "time x voxels").astype(float)
        design = check_design(X, "X", data, "y")
        check_same_rows({"X": X, "y": y})
        time_cov, space_cov, runs = resolve_covs(self.time_cov, self.space_cov, data, scan_onsets)
        engine = choose_engine(self.engine, [time_cov, space_cov])
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose)
        stopping = stopping.with_scipy(self.optimizer, self.optCtrl)
        solver = fit_by_alternating if engine == "fast" else fit_by_gradient
        trace = solver(design, data, time_cov, space_cov, stopping)

        self.beta_ = np.asarray(gls_weights(design, data, time_cov))
        self.time_cov_ = time_cov
        self.space_cov_ = space_cov
        self.engine_ = engine
        self.conditions_ = condition_names(X, design.shape[1])
        self._voxel_labels = column_labels(y)
        self.n_c = design.shape[1]
        (self.n_t, self.n_v) = data.shape
        warn_if_baselines_differ(data - design @ self.beta_, runs.onsets, "y")
        record_trace(self, trace)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Return the expected data, (n_timepoints, n_voxels), for a design."""
        check_is_fitted(self)
        design = as_columns(in_order(X, self.conditions_, "X", "conditions"), "X")
        return check_columns(design, "X", len(self.beta_), "conditions") @ self.beta_

    def calibrate(self, Y: ArrayLike) -> Array:
        """Decode: return the likeliest design, (n_timepoints, n_conditions), for new data."""
        check_is_fitted(self)
        n_conditions, n_voxels = self.beta_.shape
        if n_voxels <= n_conditions:  # BrainIAK's exception, which scripts may catch.
            raise RuntimeError(
                f"{n_voxels} voxels are too few to decode {n_conditions} conditions."
            )
        data = check_columns(
            in_order(Y, self._voxel_labels, "Y", "voxels"), "Y", n_voxels, "voxels"
        )
        return np.asarray(gls_weights(self.beta_.T, data.T, self.space_cov_)).T

    def score(self, X: ArrayLike, y: ArrayLike, scan_onsets: ArrayLike | None = None) -> float:
        """Return the log-likelihood of data `y` given design `X`; compare noise models by it.

        Without `scan_onsets`, data of the training length have the training runs.
        """
        expected = self.predict(X)
        check_same_rows({"X": X, "y": y})
        data = check_columns(
            in_order(y, self._voxel_labels, "y", "voxels"), "y", self.beta_.shape[1], "voxels"
        )
        if len(data) != len(expected):
            raise ValueError(f"X has {len(expected)} time points but y has {len(data)}.")
        time_cov = time_cov_for_new_data(self.time_cov_, len(data), scan_onsets)
        return float(matnorm_logp(data - expected, time_cov, self.space_cov_))

    def logp(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the log-likelihood of training-length data, which may be tensors."""
        check_is_fitted(self)
        check_same_rows({"X": X, "Y": Y})
        design = ops.as_float(in_order(X, self.conditions_, "X", "conditions"))
        residual = (
            ops.as_float(in_order(Y, self._voxel_labels, "Y", "voxels")) - design @ self.beta_
        )
        return matnorm_logp(residual, self.time_cov_, self.space_cov_)

    @property
    def beta(self) -> Tensor:
        """`beta_`, under the name of BrainIAK's variable."""
        return eager(self.beta_)

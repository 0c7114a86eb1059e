"""Simultaneous modelling of brain and behaviour."""

import copy
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_columns, check_count, check_design, check_matrix, check_regressors
from .._core.convergence import Stopping, iterate, record_trace
from .._core.labels import check_same_rows, column_labels, in_order
from .._core.statistics.baselines import warn_if_baselines_differ
from .._core.storage.saving import SaveMixin
from .._core.typing import Array
from ._fitting.resolve import resolve_covs, time_cov_for_new_data
from ._solvers.factor_analysis import FactorSolver
from ._solvers.factor_count import ROUGHLY, choose_factors
from ._solvers.joint_model import JointModel, neural_readout
from .cognitive import CognitiveModel
from .covs import CovBase

__all__ = ["MNSimultaneous"]


class MNSimultaneous(SaveMixin, BaseEstimator):
    """Explain neural data and behaviour by the same latent variables.

    Latent factors drive the voxels, and their linear readout is each trial's parameters in a
    cognitive model. Factors that behaviour does not read take up the noise that voxels share.

    Parameters
    ----------
    cognitive_model : CognitiveModel
        To `load` a saved model that holds a class of your own, pass ``classes=[YourModel]``.
    time_cov, space_cov : a covariance's name, or CovBase
        By default "identity" and "diagonal". The factors share `time_cov` with the noise.
    n_nureg : int or "auto", default "auto"
        The number of factors beyond one for each parameter. "auto" chooses it by how well held-out
        trials' behaviour is predicted; `components_` shows the total.
    max_iter : int, default 2000
    tol : float, default 1e-8
        Stop once an iteration gains less than this for each neural value.
    verbose : bool, default False
        Show progress.

    Attributes
    ----------
    parameters_ : ndarray of shape (n_trials, n_parameters)
    parameters_cov_ : ndarray of shape (n_trials, n_parameters, n_parameters)
        Each trial's posterior, given the neural data and the behaviour.
    loadings_ : ndarray of shape (n_parameters, n_voxels)
        How each voxel changes with each parameter.
    components_ : ndarray of shape (n_factors, n_voxels)
    readout_ : ndarray of shape (n_parameters, n_factors)
        The maps from the factors to the voxels and to the parameters.
    beta_ : ndarray of shape (1 + n_regressors, n_voxels)
    parameter_beta_ : ndarray of shape (1 + n_regressors, n_parameters)
        The mean, then the design's weights, for the voxels and for the parameters.
    cognitive_model_, time_cov_, space_cov_
        Fitted copies.
    engine_ : str
    loglike_ : ndarray of shape (n_iterations,)
        A lower bound on the log-likelihood, plus the priors. It is exact for Gaussian behaviour
        and independent trials.
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018), "Matrix-normal models for fMRI
    analysis", AISTATS; arXiv:1711.03058, Appendix A.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> from brainiak_matnormal.matnormal.cognitive import LogisticChoice
    >>> odds = 2 * rng.normal(size=150)
    >>> voxels = np.outer(odds, rng.normal(size=20)) + rng.normal(size=(150, 20))
    >>> choices = odds > rng.logistic(size=150)
    >>> model = MNSimultaneous(LogisticChoice()).fit(voxels[:100], choices[:100])
    >>> mean, cov = model.predict(voxels[100:])
    >>> print(np.corrcoef(mean[:, 0], odds[100:])[0, 1].round(1))
    1.0
    """

    _voxel_labels: list[str] | None = None
    _design_labels: list[str] | None = None

    def __init__(
        self,
        cognitive_model: CognitiveModel,
        time_cov: CovBase | str = "identity",
        space_cov: CovBase | str = "diagonal",
        *,
        n_nureg: int | Literal["auto"] = "auto",
        max_iter: int = 2000,
        tol: float = 1e-8,
        verbose: bool = False,
    ) -> None:
        self.cognitive_model = cognitive_model
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.n_nureg = n_nureg
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def fit(
        self,
        Y: ArrayLike,
        behaviour: ArrayLike,
        design: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> Self:
        """Learn the maps, the covariances and each trial's parameters together.

        Parameters
        ----------
        Y : array-like of shape (n_trials, n_voxels)
        behaviour : array-like of shape (n_trials,) or (n_trials, n_measures)
        design : array-like of shape (n_trials, n_regressors), optional
            Known causes of the voxels and of the parameters, without a constant.
        scan_onsets : array-like of shape (n_runs,), optional
            Where an autoregressive `time_cov` restarts. There is a warning if the runs' means
            differ: centre each run, or put a column for each run but the first in `design`.

        Returns
        -------
        self
        """
        data = check_matrix(Y, "Y", "trials x voxels").astype(float)
        measures = check_regressors(behaviour, "behaviour", data.shape, "Y")
        regressors = _with_constant(design, data)
        check_same_rows({"Y": Y, "behaviour": behaviour, "design": design})
        check_design(regressors, "design, beside a constant,", data, "Y")
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose)
        cognitive = copy.deepcopy(self.cognitive_model)
        guess = _first_guess(cognitive, measures)
        start = self._factor_analysis(data, regressors, guess, scan_onsets)
        joint = JointModel((data, measures, regressors), cognitive, guess, start)
        trace = joint.fit(stopping)

        self.parameters_, roots = map(np.asarray, joint.posterior())
        self.parameters_cov_ = roots @ roots.swapaxes(1, 2)
        self.components_ = joint.components
        self.readout_ = joint.readout
        self.loadings_ = np.linalg.lstsq(self.readout_.T, self.components_)[0]
        self.beta_ = np.asarray(joint.beta)
        self.parameter_beta_ = joint.mean_weights
        self.cognitive_model_ = cognitive
        self.engine_ = "gradient"
        self.time_cov_ = joint.time_cov
        self.space_cov_ = joint.space_cov
        self._voxel_labels = column_labels(Y)
        self._design_labels = column_labels(design)
        record_trace(self, trace)
        return self

    def predict(
        self, Y: ArrayLike, design: ArrayLike | None = None, scan_onsets: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return the distribution of new trials' parameters, given their neural data alone.

        Parameters
        ----------
        Y : array-like of shape (n_trials, n_voxels)
        design : array-like of shape (n_trials, n_regressors), if `fit` had one
        scan_onsets : array-like of shape (n_runs,), optional

        Returns
        -------
        mean : ndarray of shape (n_trials, n_parameters)
        cov : ndarray of shape (n_trials, n_parameters, n_parameters)
        """
        check_is_fitted(self)
        check_same_rows({"Y": Y, "design": design})
        voxels = in_order(Y, self._voxel_labels, "Y", "voxels")
        data = check_columns(voxels, "Y", self.beta_.shape[1], "voxels")
        regressors = _with_constant(
            in_order(design, self._design_labels, "design", "regressors"), data
        )
        expected = len(self.beta_) - 1
        if regressors.shape[1] - 1 != expected:
            raise ValueError(
                f"design has {regressors.shape[1] - 1} regressors, but the model was fitted "
                f"with {expected}."
            )
        readout = neural_readout(self.components_, self.readout_, self.space_cov_)
        to_mean, cov = map(np.asarray, readout)
        temporal = time_cov_for_new_data(self.time_cov_, len(data), scan_onsets).dense()
        mean = regressors @ self.parameter_beta_ + (data - regressors @ self.beta_) @ to_mean
        return mean, np.diag(np.asarray(temporal))[:, None, None] * cov

    def _factor_analysis(
        self, data: Array, regressors: Array, guess: Array, scan_onsets: ArrayLike | None
    ) -> tuple[Array, CovBase, CovBase]:
        """Fit the neural side alone, roughly, as a start."""
        if not (spread := np.ptp(data, axis=0)).all():
            raise ValueError(f"Voxel {np.argmin(spread)} of Y is constant: remove it.")
        residual = data - regressors @ np.linalg.lstsq(regressors, data)[0]
        if isinstance(self.n_nureg, str) and self.n_nureg == "auto":
            beyond = guess - regressors @ np.linalg.lstsq(regressors, guess)[0]
            n_factors = choose_factors(residual, beyond, len(data) - regressors.shape[1])
        else:
            n_factors = guess.shape[1] + check_count(self.n_nureg, "n_nureg", 0)
        time_cov, space_cov, runs = resolve_covs(self.time_cov, self.space_cov, data, scan_onsets)
        warn_if_baselines_differ(residual, runs.onsets, "Y")
        solver = FactorSolver(residual, n_factors, time_cov, space_cov, gradient=False)
        iterate(solver.sweep, ROUGHLY, data.size)
        return solver.components, time_cov, space_cov


def _with_constant(design: ArrayLike | None, data: Array) -> Array:
    given = [] if design is None else [check_regressors(design, "design", data.shape, "Y")]
    return np.hstack([np.ones((len(data), 1)), *given])


def _first_guess(cognitive: CognitiveModel, measures: Array) -> Array:
    """Start the cognitive model, and check its guess of each trial's parameters."""
    if not isinstance(cognitive, CognitiveModel):
        raise ValueError(f"cognitive_model must be a CognitiveModel, got {cognitive!r}.")
    name = "The cognitive model's start"
    guess = check_regressors(cognitive.start(measures), name, measures.shape, "behaviour")
    if not np.ptp(guess, axis=0).all():
        raise ValueError(
            "The behaviour is the same on every trial, so the model has nothing to explain."
        )
    return guess

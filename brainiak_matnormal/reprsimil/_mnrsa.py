"""Matrix-normal representational similarity analysis."""

from dataclasses import fields
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_choice, check_level
from .._core.convergence import Stopping, Trace, warn_unless_converged
from .._core.labels import in_order
from .._core.mpi import Ranks
from .._core.storage.saving import SaveMixin
from .._core.typing import Array, Seed
from ..matnormal._fitting.engines import choose_engine
from ..matnormal._fitting.resolve import stated_onsets
from ..matnormal.covs import CovBase
from ._data.subject import SubjectData, check_subject, nuisance_rank
from ._decode import fitted
from ._first_level.timing import ResponseSettings
from ._fit.estimate import SubjectFit, similarity
from ._fit.fit import FitSettings, fit_subjects
from ._fit.noise import NoiseModel, noise_model, subject_fit
from ._fit.separable.fast import fit_separable
from ._fit.separable.gradient import fit_gradient, nearest_noise
from ._fit.separable.start import separable_start
from ._inference.compare import Request, run_comparison
from ._inference.comparison import Comparison
from ._inference.crossvalidation import CrossValidation, crossvalidate
from ._inference.interval import interval_around, resample_errors
from ._inference.null_test import NullTestResult, run_null_test


class MNRSA(SaveMixin, BaseEstimator):
    """Estimate the similarity of conditions' response patterns from fMRI time series.

    The data are ``design @ beta + X0 @ beta0 + noise``. Each voxel's responses `beta` are
    drawn with covariance U, and are integrated out, as are the run baselines and nuisance
    regressors. Time courses learned from the data capture the noise that voxels share. The
    response may be earlier, later, wider or narrower than the design says. The manual's page on
    representational similarity has the whole method.

    Parameters
    ----------
    time_cov : {"ar1", "identity", "isotropic", "diagonal", "full"} or CovBase, default "ar1"
        The temporal covariance of the noise. In a voxelwise fit, "ar1" stands for noise with any
        smooth spectrum, which `rho_` then summarises.
    space_cov : a name as above, or CovBase, default "diagonal"
        The spatial covariance of the noise and of the responses.
    n_nureg : int or "auto", default "auto"
        The number of nuisance time courses to learn. "auto" takes the number of principal
        components of the residuals that stand out from their noise, up to 200.
    rank : int, optional
        The highest rank that U may have. By default the number of conditions.
    voxelwise : bool or "auto", default "auto"
        Give each voxel its own SNR and its own temporal noise. This needs the fast engine and a
        diagonal `space_cov`; "auto" turns it on whenever they are in use. Only a voxelwise fit
        keeps a response whose spatial pattern matches that of a nuisance time course.
        ``MNRSA(n_nureg=15, voxelwise=False, lag=0)`` is the model of Shvartsman et al.
    engine : {"auto", "fast", "gradient"}, default "auto"
        The fast engine covers an identity, isotropic or AR(1) `time_cov` with an identity,
        isotropic or diagonal `space_cov`, if none of their parameters is held fixed. The gradient
        engine covers all covariances, but cannot fit voxelwise.
    max_iter : int, default 1000
        The maximum number of iterations.
    tol : float, default 1e-6
        Stop once an iteration raises the log-likelihood by less than this per voxel. In a voxelwise
        fit, that is per voxel and per free entry of U.
    random_state : int, Generator or None
        Seeds `compare`, `null_test` and `similarity_interval`. `fit` draws no random numbers.
    verbose : bool, default False
        Show progress.
    lag : float or "auto", default "auto"
        The delay of the HRF in TRs, relative to the design; 0 takes the design as given. "auto"
        learns one delay for all voxels, and warns if it is so long that events and images may be
        out of step.
    shape : "auto", None or a pair of floats, default "auto"
        How much wider the response is than the design's, and how much deeper its undershoot.
        "auto" learns both with the delay, and so only if `lag` is "auto" too. None keeps the
        design's own. To reuse a model's response, pass its `lag_` and `shape_`.

    Attributes
    ----------
    C_ : ndarray of shape (n_conditions, n_conditions)
        The similarity matrix: `U_` as correlations.
    U_ : ndarray of shape (n_conditions, n_conditions)
        The second moment of the region's patterns, each in units of its voxel's noise, at a
        typical voxel's SNR. Voxel v's responses have covariance ``(nSNR_[v] * sigma_[v])**2 * U_``.
    L_ : ndarray of shape (n_conditions, rank)
        Lower triangular, with ``L_ @ L_.T == U_``.
    signal_fraction_ : float
        The fraction of a voxel's variance that the design explains, on average, leaving aside
        baselines and nuisance regressors. Near zero, `C_` is mostly noise.
    lag_ : float
        The delay in TRs, positive if the response is later than the design. A learned delay is 0
        unless it clearly improves the fit.
    shape_ : ndarray of shape (2,)
        The HRF's extra width and undershoot; zeros if the design's shape was kept.
    time_scale_ : float
        The time scale, in TRs, on which `shape_` acts; 0 if the design was taken as given.
    conditions_ : ndarray of shape (n_conditions,)
        The design's column names if it is a data frame, and otherwise their indices.
    voxel_names_ : list of str, or None
        The column names of `X` if it is a data frame. New data frames are matched to them.
    beta_ : ndarray of shape (n_conditions, n_voxels)
        Posterior mean responses.
    X0_ : ndarray of shape (n_timepoints, n_nureg + n_nuisance + n_runs)
        The learned time courses, then the nuisance regressors, then each run's baseline.
    beta0_ : ndarray of shape (n_nureg + n_nuisance + n_runs, n_voxels)
        The weights of `X0_`.
    sigma_, rho_ : ndarray of shape (n_voxels,)
        The innovation standard deviation and AR(1) coefficient of each voxel's own noise.
    nSNR_ : ndarray of shape (n_voxels,)
        Each voxel's relative SNR, with a geometric mean of one.
    n_nureg_ : int
    time_cov_, space_cov_ : CovBase
        Fitted copies of the covariances. After a voxelwise fit, rho is the voxels' mean.
    design_, scan_onsets_ : ndarray
        Those of the training data. `design_` has the delay `lag_` and the shape `shape_`.
    engine_ : str
    solver_ : {"dense", "randomized"}
        How the nuisance time courses were found. "randomized" is used for large data.
    loglike_ : ndarray of shape (n_iterations,)
        The objective after each iteration: the restricted log-likelihood, or in a voxelwise
        fit the log posterior of U, up to a constant.
    n_iter_ : int
    converged_ : bool

    Notes
    -----
    Constant voxels are left out of the fit. They keep their place, with zeros in `beta_`,
    `sigma_`, `rho_` and `nSNR_`, and a variance of one in `space_cov_`.

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018), "Matrix-normal models for fMRI
    analysis", AISTATS.

    Examples
    --------
    >>> from brainiak_matnormal.metrics import correlation_rmse
    >>> from brainiak_matnormal.simulate import simulate_rsa
    >>> study = simulate_rsa(n_voxels=400, n_runs=2, random_state=0)
    >>> model = MNRSA().fit(study.data, study.design, scan_onsets=study.scan_onsets)
    >>> model.C_.shape, correlation_rmse(model.C_, study.C) < 0.15
    ((16, 16), True)
    """

    loglike_: Array
    n_iter_: int
    converged_: bool
    voxel_names_: list[str] | None = None  # Models that were saved without it had none.

    def __init__(
        self,
        time_cov: CovBase | str = "ar1",
        space_cov: CovBase | str = "diagonal",
        n_nureg: int | Literal["auto"] = "auto",
        *,
        rank: int | None = None,
        voxelwise: bool | Literal["auto"] = "auto",
        engine: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-6,
        random_state: Seed = None,
        verbose: bool = False,
        lag: float | Literal["auto"] = "auto",
        shape: tuple[float, float] | Literal["auto"] | None = "auto",
    ) -> None:
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.n_nureg = n_nureg
        self.rank = rank
        self.voxelwise = voxelwise
        self.engine = engine
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.lag = lag
        self.shape = shape

    def fit(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> Self:
        """Estimate U and the noise.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_voxels)
            The runs, one after another, in any units.
        design : array-like of shape (n_timepoints, n_conditions)
            Each condition's expected response, without baselines or confounds.
        nuisance : array-like of shape (n_timepoints, n_nuisance), optional
            Confounds, such as head motion or drift. Redundant columns get no weight.
        scan_onsets : array-like of shape (n_runs,), optional
            The first index of each run. By default there is one run. A last entry equal to the
            number of time points ends the last run.

        Returns
        -------
        self
        """
        subject = self._open(X, design, nuisance, scan_onsets)
        time_cov = subject.time_cov
        space_cov = subject.space_cov
        noise = noise_model(time_cov, space_cov)
        engine = choose_engine(self.engine, [time_cov, space_cov], can_be_fast=noise is not None)
        voxelwise = self._checked_voxelwise(noise if engine == "fast" else None)
        n_nureg, response = self._first_level()
        rank = subject.rank(self.rank)
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose)

        if voxelwise:
            settings = FitSettings(n_nureg, rank, response, stopping)
            estimates, trace = fit_subjects({0: subject}, settings, Ranks())
            estimate = estimates[0]
        else:
            noise = nearest_noise(time_cov, space_cov)
            voxels, start = separable_start(subject, noise, n_nureg, rank, response)
            if engine == "fast":
                estimate, trace = fit_separable(voxels, noise, start, stopping)
            else:
                estimate, trace = fit_gradient(voxels, time_cov, space_cov, start, stopping)
        if engine == "fast":
            fit = subject_fit(estimate, subject)
        else:
            # The gradient engine has already fitted the covariances in place.
            fit = SubjectFit.of(estimate, subject)
        self._record(fit, trace, engine)
        warn_unless_converged("MNRSA", trace, "max_iter")
        return self

    def transform(self, X: ArrayLike, scan_onsets: ArrayLike | None = None) -> tuple[Array, Array]:
        """Decode the time courses of the conditions and of the nuisance from new data.

        Each time course has an AR(1) prior that matches the same time course in the training data.
        If the fast engine does not cover the covariances, the prior has the shape of `time_cov_`.

        New runs have unknown baselines, so each decoded run is given the training mean. A stretch
        of under 30 volumes and under half a training run is too short to estimate a baseline from.
        It is measured from the training baseline instead, so single volumes can be decoded.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_voxels)
            The same voxels as in `fit`, in the same units.
        scan_onsets : array-like of shape (n_runs,), optional
            The new data's runs. By default there is one, or those that `time_cov` states.

        Returns
        -------
        ts : ndarray of shape (n_timepoints, n_conditions)
            The decoded design, with the timing of the given design: `lag_` and `shape_` are undone.
        ts0 : ndarray of shape (n_timepoints, n_nureg + n_nuisance)
            The decoded columns of `X0_`, without the baselines.
        """
        return fitted.decode(self._fitted(), X, self._onsets_of(X, scan_onsets))

    def score(self, X: ArrayLike, design: ArrayLike, scan_onsets: ArrayLike | None = None) -> float:
        """Return the log-likelihood of new data, given the fitted responses and noise.

        The predicted response and each run's mean are subtracted, and the nuisance time courses
        are integrated out. A short stretch keeps its mean, as in `transform`. An all-zero design
        scores the null model.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_voxels)
            The same voxels as in `fit`, in the same units.
        design : array-like of shape (n_timepoints, n_conditions)
            The same conditions as in `fit`. A data frame's columns are matched by name if
            the training design had names. `lag_` and `shape_` are applied to it.
        scan_onsets : array-like of shape (n_runs,), optional
            The new data's runs. By default there is one, or those that `time_cov` states.

        Returns
        -------
        float
        """
        return fitted.score(self._fitted(), X, design, self._onsets_of(X, scan_onsets))

    def compare(
        self,
        hypotheses: Any,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        *,
        n_permutations: int = 1999,
        control: Any = None,
        pairs: Any = None,
        metric: str = "mahalanobis",
    ) -> Comparison:
        """Test which hypothesis explains the patterns, and how much is left unexplained.

        Each hypothesis is tested against a null model without structure: a pattern common to all
        conditions, plus an independent pattern for each. Only products between different runs are
        used, so the test stays valid if the noise model is wrong. The model need not be fitted. The
        noise is whitened as in `null_test`, so `rank`, `voxelwise` and `engine` have no effect.

        Parameters
        ----------
        hypotheses : dict
            Maps each name to a `Hypothesis`, a similarity matrix, or rsatoolbox ``RDMs``.
        X, design, nuisance, scan_onsets
            As in `fit`. A single run is split into halves, with 5% of it left out between them.
        n_permutations : int, default 1999
            The number of permutations of the condition labels, for the p-values. If no more than
            this many exist, all are used.
        control : dict or "amplitude", optional
            Structures to control for, which are added to the null model. They are given like
            `hypotheses`. The word "amplitude", alone or as a value, removes differences in the
            region's mean response. The categories of a control may have any patterns, if a
            hypothesis has at least as many categories.
        pairs : array-like of bool, shape (n_conditions, n_conditions), optional
            False for the pairs of conditions to leave out. The diagonal always counts.
        metric : {"mahalanobis", "euclidean"}
            The metric of the tests. "mahalanobis" whitens the voxels by the noise covariance, and
            has more power. "euclidean" only scales each voxel by its noise. Shares are always
            Euclidean.

        Returns
        -------
        Comparison
        """
        subject = self._open(X, design, nuisance, scan_onsets)
        request = Request(
            hypotheses=hypotheses,
            control=control,
            pairs=pairs,
            metric=metric,
            n_permutations=n_permutations,
            random_state=self.random_state,
        )
        conditions = subject.regressors.conditions
        n_nureg, response = self._first_level()
        return run_comparison(request, conditions, {0: subject}, n_nureg, response, Ranks())

    def crossvalidate(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> CrossValidation:
        """Estimate the second moment and crossnobis distances, by cross-validating over runs.

        The estimates are noisier than `U_`, but unbiased, so their mean over subjects tends to the
        truth. The model need not be fitted, and the arguments and settings are as in `compare`.

        Returns
        -------
        CrossValidation
            With the RDM and the tests of its distances.
        """
        subject = self._open(X, design, nuisance, scan_onsets)
        n_nureg, response = self._first_level()
        summary, _ = crossvalidate(subject, n_nureg, response)
        return summary

    def null_test(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        n_surrogates: int = 199,
    ) -> NullTestResult:
        """Test whether the data respond to the design at all. Do this before you read `C_`.

        The variance that the design explains in the whitened data is compared with what surrogate
        designs explain. A surrogate has all columns shifted circularly by the same amount within
        each run, or within each half of a single run. If `lag` is "auto", the HRF is learned anew
        for each surrogate.

        The model need not be fitted, and `rank`, `voxelwise` and `engine` have no effect. The data
        are whitened in time and over voxels, unless that covariance is identity or isotropic.
        Spatial whitening uses at most `n_nureg` components.

        Parameters
        ----------
        X, design, nuisance, scan_onsets
            As in `fit`.
        n_surrogates : int, default 199
            The smallest p-value is ``1 / (n_surrogates + 1)``. If fewer different shifts
            exist, all are used.

        Returns
        -------
        NullTestResult
            With `statistic`, `pvalue` and `null_distribution`.
        """
        subjects = {0: self._open(X, design, nuisance, scan_onsets)}
        n_nureg, response = self._first_level()
        return run_null_test(
            subjects, n_nureg, response, n_surrogates, self.random_state, self.verbose, Ranks()
        )

    def similarity_interval(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        *,
        level: float = 0.95,
        n_resamples: int = 40,
    ) -> tuple[Array, Array]:
        """Return a confidence interval for each entry of `C_`, by resampling.

        Responses are drawn from the fitted model, added to its residuals under a shifted design,
        and fitted again. The noise keeps its real correlations, but the simulated responses are
        independent between voxels. So the interval is too narrow if the true responses are
        spatially smooth.

        Parameters
        ----------
        X, design, nuisance, scan_onsets
            Those that were given to `fit`.
        level : float, default 0.95
            The coverage to aim at; the manual gives the coverage that was measured.
        n_resamples : int, default 40
            The number of simulated data sets. Each costs one fit.

        Returns
        -------
        lower, upper : ndarray of shape (n_conditions, n_conditions)
        """
        check_level(level)

        def refit(data: dict[int, Array], designs: dict[int, Array]) -> Array:
            model = clone(self).set_params(verbose=False)
            return model.fit(data[0], designs[0], nuisance, scan_onsets).C_

        X = in_order(X, self.voxel_names_, "X", "voxels")
        subjects = {0: (self._open(X, design, nuisance, scan_onsets), self._fitted())}
        errors = resample_errors(
            subjects, refit, n_resamples, self.random_state, self.verbose, Ranks()
        )
        return interval_around(self.C_, errors, level)

    def _open(self, X: Any, design: Any, nuisance: Any, scan_onsets: Any) -> SubjectData:
        """Validate the data against each other and against the covariances."""
        return check_subject(X, design, nuisance, scan_onsets, (self.time_cov, self.space_cov))

    def _first_level(self) -> tuple[int | None, ResponseSettings]:
        """Return the validated number of nuisance time courses and HRF settings."""
        return nuisance_rank(self.n_nureg), ResponseSettings.checked(self.lag, self.shape)

    def _record(self, fit: SubjectFit, trace: Trace, engine: str = "fast") -> Self:
        """Set the fitted attributes."""
        self.L_, self.U_, self.C_ = similarity(fit.L)
        self.beta_ = fit.beta
        self.X0_ = fit.X0
        self.beta0_ = fit.beta0
        self.n_nureg_ = fit.n_nureg
        self.sigma_ = fit.sigma
        self.rho_ = fit.rho
        self.nSNR_ = fit.nSNR
        self.design_ = fit.design
        self.lag_ = fit.lag
        self.scan_onsets_ = fit.scan_onsets
        self.conditions_ = fit.conditions
        self.signal_fraction_ = fit.signal_fraction
        self.shape_ = fit.shape
        self.time_scale_ = fit.time_scale
        self.voxel_names_ = fit.voxel_names
        self.solver_ = fit.solver
        self.time_cov_ = fit.time_cov
        self.space_cov_ = fit.space_cov
        self.engine_ = engine
        self.loglike_ = trace.loglike
        self.n_iter_ = trace.n_iter
        self.converged_ = trace.converged
        return self

    def _fitted(self) -> SubjectFit:
        """Collect the fitted attributes. They are read on each call, as scripts may edit them."""
        check_is_fitted(self)
        attributes = {field.name: getattr(self, f"{field.name}_") for field in fields(SubjectFit)}
        return SubjectFit(**attributes)

    def _onsets_of(self, X: Any, scan_onsets: ArrayLike | None) -> ArrayLike | None:
        """Return the onsets of new data.

        They default to the training onsets if `time_cov` states onsets and `X` is as long as the
        training data.
        """
        is_stated = stated_onsets(self.time_cov) and np.shape(X)[:1] == self.design_.shape[:1]
        return self.scan_onsets_ if scan_onsets is None and is_stated else scan_onsets

    def _checked_voxelwise(self, noise: NoiseModel | None) -> bool:
        """Return whether to fit voxelwise. `noise` is None unless the fast engine is in use."""
        check_choice(self.voxelwise, "voxelwise", ("auto", True, False))
        possible = noise is not None and noise.variances == "each"
        if self.voxelwise != "auto" and self.voxelwise and not possible:
            raise ValueError("voxelwise=True needs the fast engine and a diagonal space_cov.")
        return possible and bool(self.voxelwise)

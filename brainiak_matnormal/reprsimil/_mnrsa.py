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
        The number of nuisance time courses to learn. "auto" counts the residuals'
        components that stand above their noise, up to 200.
    rank : int, optional
        The highest rank that U may have. By default the number of conditions.
    voxelwise : bool or "auto", default "auto"
        Give each voxel its own SNR and its own noise in time. It needs
        the fast engine and a diagonal `space_cov`, and "auto" does so whenever it can. Only
        then is a response kept whose spatial pattern is that of a nuisance time course.
        ``MNRSA(n_nureg=15, voxelwise=False, lag=0)`` is the model of Shvartsman et al.
    engine : {"auto", "fast", "gradient"}, default "auto"
        The fast engine covers an identity, isotropic or AR(1) `time_cov` with an identity,
        isotropic or diagonal `space_cov`, none held fixed. The gradient engine covers all, but
        has no voxelwise stage.
    max_iter : int, default 1000
        The most iterations.
    tol : float, default 1e-6
        Stop once an iteration gains less log-likelihood than this for each voxel, and in a
        voxelwise fit for each free entry of U.
    random_state : int, Generator or None
        Seeds `compare`, `null_test` and `similarity_interval`. `fit` draws no random numbers.
    verbose : bool, default False
        Show progress.
    lag : float or "auto", default "auto"
        The TRs by which the response is later than the design; 0 takes the design as given.
        "auto" learns one delay, and warns if it is so long that events and images may be out
        of step.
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
        The share of a voxel's variance that the design explains, on average, leaving aside
        baselines and nuisance regressors. Near zero, `C_` is mostly noise.
    lag_ : float
        The delay in TRs, positive if the response is later than the design. A learned one is 0
        unless it gains clearly.
    shape_ : ndarray of shape (2,)
        The response's further width and undershoot; zeros for the design's own.
    time_scale_ : float
        The TRs over which they act; 0 if the design was taken as given.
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
        How the nuisance time courses were found. The second serves large data.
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
        (n_nureg, response) = self._first_level()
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
        self._record(
            (subject_fit if engine == "fast" else SubjectFit.of)(estimate, subject), trace, engine
        )
        warn_unless_converged("MNRSA", trace, "max_iter")
        return self

    def transform(self, X: ArrayLike, scan_onsets: ArrayLike | None = None) -> tuple[Array, Array]:
        """Decode the time courses of the conditions and of the nuisance from new data.

        Each time course has an AR(1) prior that matches its training counterpart, or the
        shape of `time_cov_` if the fast engine does not cover the covariances. New runs
        have unknown baselines, so each run of a time course has the training mean. A stretch
        too brief to show its baseline, under 30 volumes and under half a training run, is
        measured from the training baseline instead, so single volumes can be decoded.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_voxels)
            The same voxels as in `fit`, in the same units.
        scan_onsets : array-like of shape (n_runs,), optional
            The new data's runs. By default there is one, or those that `time_cov` states.

        Returns
        -------
        ts : ndarray of shape (n_timepoints, n_conditions)
            The decoded design, on the design's own clock: `lag_` and `shape_` are taken out.
        ts0 : ndarray of shape (n_timepoints, n_nureg + n_nuisance)
            The decoded columns of `X0_`, without the baselines.
        """
        return fitted.decode(self._fitted(), X, self._onsets_of(X, scan_onsets))

    def score(self, X: ArrayLike, design: ArrayLike, scan_onsets: ArrayLike | None = None) -> float:
        """Return the log-likelihood of new data, given the fitted responses and noise.

        The predicted response and each run's mean are subtracted, and the nuisance time courses
        are integrated out. A brief stretch keeps its mean, as in `transform`. An all-zero design
        scores the null model.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_voxels)
            The same voxels as in `fit`, in the same units.
        design : array-like of shape (n_timepoints, n_conditions)
            The same conditions as in `fit`. A data frame's columns are matched by name if
            the training design had names. It is given `lag_` and `shape_`.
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
        """Say which hypothesis explains the patterns, and how much is left unexplained.

        Each is held against a response with no structure: a pattern common to all conditions,
        plus independent ones. Only products between different runs are used, so the test stays
        valid if the model of the noise is wrong. The model need not be fitted. The noise is
        whitened as in `null_test`, so `rank`, `voxelwise` and `engine` have no effect.

        Parameters
        ----------
        hypotheses : dict
            Each name's `Hypothesis`, similarity matrix, or rsatoolbox ``RDMs``.
        X, design, nuisance, scan_onsets
            As in `fit`. A lone run is cut into halves, with a twentieth of it left out between.
        n_permutations : int, default 1999
            Of the conditions' labels, for the p-values. If there are no more, all are used.
        control : dict or "amplitude", optional
            Structures that the null holds too, given like `hypotheses`. The word "amplitude",
            alone or as a value, removes differences in the region's mean response. Categories
            may have any patterns, if a hypothesis has at least as many.
        pairs : array-like of bool, shape (n_conditions, n_conditions), optional
            False for the pairs to leave out. The diagonal always counts.
        metric : {"mahalanobis", "euclidean"}
            That of the tests. "mahalanobis" whitens the voxels by the noise's covariance, and has
            more power. "euclidean" scales each voxel by its own noise only. Shares are always
            Euclidean.

        Returns
        -------
        Comparison
        """
        subject = self._open(X, design, nuisance, scan_onsets)
        request = Request(hypotheses, control, pairs, metric, n_permutations, self.random_state)
        conditions = subject.regressors.conditions
        return run_comparison(request, conditions, {0: subject}, *self._first_level(), Ranks())

    def crossvalidate(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> CrossValidation:
        """Estimate the second moment and the distances without bias, from products between runs.

        They are noisier than `U_`, but their mean over subjects tends to the truth. The model need
        not be fitted, and the arguments and settings are as in `compare`.

        Returns
        -------
        CrossValidation
            With the RDM and the tests of its distances.
        """
        subject = self._open(X, design, nuisance, scan_onsets)
        return crossvalidate(subject, *self._first_level())[0]

    def null_test(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        n_surrogates: int = 199,
    ) -> NullTestResult:
        """Test whether the data respond to the design at all. Do this before you read `C_`.

        The variance that the design explains in the whitened data is ranked among that of
        surrogate designs, whose columns are shifted together within each run, or each half of a
        lone run. If `lag` is "auto", each surrogate learns its own response. The model need not be
        fitted, and `rank`, `voxelwise` and `engine` have no effect. Time and voxels are whitened
        unless their covariance is identity or isotropic, and space by at most `n_nureg` components.

        Parameters
        ----------
        X, design, nuisance, scan_onsets
            As in `fit`.
        n_surrogates : int, default 199
            The least p-value is ``1 / (n_surrogates + 1)``. If there are fewer different shifts
            than this, all are used.

        Returns
        -------
        NullTestResult
            With `statistic`, `pvalue` and `null_distribution`.
        """
        subjects = {0: self._open(X, design, nuisance, scan_onsets)}
        options = *self._first_level(), n_surrogates, self.random_state
        return run_null_test(subjects, *options, self.verbose, Ranks())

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
        """Return an interval for each entry of `C_`.

        Responses are drawn from the fitted model, planted in its residuals under a shifted
        design, and fitted again. The noise keeps its real correlations, but the responses are
        independent between voxels, so the interval is too narrow where the true ones are smooth.

        Parameters
        ----------
        X, design, nuisance, scan_onsets
            Those that were given to `fit`.
        level : float, default 0.95
            The coverage to aim at; the manual gives the coverage that was measured.
        n_resamples : int, default 40
            Each costs one fit.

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
        options = n_resamples, self.random_state, self.verbose, Ranks()
        return interval_around(self.C_, resample_errors(subjects, refit, *options), level)

    def _open(self, X: Any, design: Any, nuisance: Any, scan_onsets: Any) -> SubjectData:
        return check_subject(X, design, nuisance, scan_onsets, (self.time_cov, self.space_cov))

    def _first_level(self) -> tuple[int | None, ResponseSettings]:
        return nuisance_rank(self.n_nureg), ResponseSettings.checked(self.lag, self.shape)

    def _record(self, fit: SubjectFit, trace: Trace, engine: str = "fast") -> Self:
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
        """Read the attributes now, because scripts edit them."""
        check_is_fitted(self)
        return SubjectFit(*(getattr(self, f"{field.name}_") for field in fields(SubjectFit)))

    def _onsets_of(self, X: Any, given: ArrayLike | None) -> ArrayLike | None:
        is_stated = stated_onsets(self.time_cov) and np.shape(X)[:1] == self.design_.shape[:1]
        return self.scan_onsets_ if given is None and is_stated else given

    def _checked_voxelwise(self, noise: NoiseModel | None) -> bool:
        check_choice(self.voxelwise, "voxelwise", ("auto", True, False))
        possible = noise is not None and noise.variances == "each"
        if self.voxelwise != "auto" and self.voxelwise and not possible:
            raise ValueError("voxelwise=True needs the fast engine and a diagonal space_cov.")
        return possible and bool(self.voxelwise)

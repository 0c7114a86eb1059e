"""BRSA, on the solvers of MNRSA."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike
from scipy.stats import gmean
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ..._core.checks import plain_number
from ..._core.convergence import record_trace
from ..._core.mpi import Ranks
from ..._core.storage.saving import SaveMixin
from ..._core.typing import Array
from .._data.subject import check_subject
from .._first_level.timing import ResponseSettings
from .._fit.estimate import similarity
from .._fit.fit import FitSettings, decompose, estimates, fit_regions
from .._fit.noise import subject_fit
from . import layout
from .contrasts import Contrasts
from .functions import prior_GP_var_inv_gamma
from .gp_arguments import gp_features, gp_prior
from .gp_snr import fit_gp


class BRSA(SaveMixin, layout.FitTransformMixin, BaseEstimator):
    """Bayesian RSA, with BrainIAK's arguments and attributes.

    As in BrainIAK, the design is taken as given; `MNRSA` also learns the response's delay.

    Parameters
    ----------
    rank : int, optional
        The highest rank that U may have.
    auto_nuisance : bool, default True
        Learn time courses of the noise that voxels share.
    n_nureg : int, optional
        The number of those time courses. By default, the number of principal components of the
        residuals that stand out from their noise.
    baseline_single : bool, default False
        Give a voxel one baseline, and not one for each run.
    GP_space, GP_inten : bool, default False
        Put a Gaussian-process prior on the log SNR, over `coords`, and over `inten` as well.
        Time then grows with the cube of the number of voxels.
    space_smooth_range, inten_smooth_range : float, optional
        The scale of each length's half-Cauchy prior; by default half the greatest distance.
    tau_range : float, default 5
    tau2_prior : callable, default `prior_GP_var_inv_gamma`
        The prior on the process's variance, and its scale.
    eta : float, default 1e-4
        The fraction of that variance that is independent between voxels.
    nureg_zscore, nureg_method
        No effect: the time courses come from the likelihood, which weighs each voxel by its noise.
    n_iter, init_iter, optimizer, anneal_speed, tol, minimize_options
        No effect: they control BrainIAK's alternating optimiser. Ours runs to convergence.
    random_state : int, RandomState or None
        Sets `random_state_`, and nothing else: the fit draws no random numbers.

    Attributes
    ----------
    U_, L_, C_, nSNR_, sigma_, rho_, beta_, n_nureg_, design_, loglike_, n_iter_, converged_
        As in `MNRSA`.
    X0_ : ndarray of shape (n_timepoints, 1 + n_nuisance + n_nureg)
        A constant, the nuisance regressors, then the learned time courses. If the nuisance holds
        a constant, none is added. If it holds several runs' baselines, their sum comes first.
    beta0_ : ndarray of shape (1 + n_nuisance + n_nureg, n_voxels)
        The weights of `X0_`. The constant's weight is the mean of the runs' baselines.
    X0_null_, beta0_null_, sigma_null_, rho_null_
        The same for a model without the design.
    bGP_, lGPspace_, lGPinten_ : float
        The Gaussian process's standard deviation and lengths, where they apply.
    model_ : MNRSA
        The same fit, with `signal_fraction_` and `null_test`.
    random_state_ : RandomState

    References
    ----------
    Cai, Schuck, Pillow and Niv (2016), "A Bayesian method for reducing bias in neural
    representational similarity analysis", NIPS 29, as `brainiak.reprsimil.brsa` implements it.

    Examples
    --------
    >>> from brainiak_matnormal.simulate import simulate_rsa
    >>> study = simulate_rsa(n_voxels=200, n_runs=2, random_state=0)
    >>> model = BRSA().fit(study.data[:186], study.design[:186])
    >>> model.C_.shape
    (16, 16)
    >>> with_design, without = model.score(study.data[186:], study.design[186:])
    >>> with_design > without
    True
    """

    def __init__(
        self,
        n_iter: int = 100,
        rank: int | None = None,
        auto_nuisance: bool = True,
        n_nureg: int | None = None,
        nureg_zscore: bool = True,
        nureg_method: str = "PCA",
        baseline_single: bool = False,
        GP_space: bool = False,
        GP_inten: bool = False,
        space_smooth_range: float | None = None,
        inten_smooth_range: float | None = None,
        tau_range: float = 5.0,
        tau2_prior: Callable[[float, int, float], tuple[float, float]] = prior_GP_var_inv_gamma,
        eta: float = 0.0001,
        init_iter: int = 20,
        optimizer: Any = "L-BFGS-B",
        random_state: Any = None,
        anneal_speed: float = 10,
        tol: float = 1e-4,
        minimize_options: dict[str, Any] | None = None,
    ) -> None:
        self.n_iter = n_iter
        self.rank = rank
        self.auto_nuisance = auto_nuisance
        self.n_nureg = n_nureg
        self.nureg_zscore = nureg_zscore
        self.nureg_method = nureg_method
        self.baseline_single = baseline_single
        self.GP_space = GP_space
        self.GP_inten = GP_inten
        self.space_smooth_range = space_smooth_range
        self.inten_smooth_range = inten_smooth_range
        self.tau_range = tau_range
        self.tau2_prior = tau2_prior
        self.eta = eta
        self.init_iter = init_iter
        self.optimizer = optimizer
        self.random_state = random_state
        self.anneal_speed = anneal_speed
        self.tol = tol
        self.minimize_options = minimize_options

    def fit(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        coords: ArrayLike | None = None,
        inten: ArrayLike | None = None,
    ) -> Self:
        """Estimate U and the noise.

        Parameters
        ----------
        X, design, nuisance, scan_onsets
            As in `MNRSA.fit`. A design without rest is fitted too, with a warning: the response
            that its conditions share is left out.
        coords : array-like of shape (n_voxels, n_dimensions), optional
        inten : array-like of shape (n_voxels,), optional
            Positions and mean intensities, used only with `GP_space` and `GP_inten`.

        Returns
        -------
        self
        """
        random_state = check_random_state(self.random_state)
        onsets = layout.tidy_onsets(scan_onsets)
        one_baseline = self.baseline_single
        subject = check_subject(
            X, design, nuisance, onsets, one_baseline=one_baseline, needs_rest=False
        )
        features = gp_features(self.GP_space, self.GP_inten, coords, inten, X)
        n_nureg = layout.requested_nureg(self.auto_nuisance, self.n_nureg, self.nureg_method)
        contrasts = Contrasts.of({0: subject}, plain_number(self.rank))
        ranks = Ranks()
        settings = FitSettings(
            n_nureg=n_nureg,
            rank=contrasts.rank,
            response=ResponseSettings(),
            stopping=layout.STOPPING,
        )
        regions = decompose({0: contrasts.narrow(subject)}, settings, ranks)
        fit = fit_regions(regions, settings.prior, settings.stopping, ranks)
        if features:
            features = [values[regions[0].voxels[0]] for values in features]
            scales = self.space_smooth_range, self.inten_smooth_range
            prior = gp_prior(features, scales, self.tau2_prior, self.tau_range, self.eta)
            fit, tau, lengths = fit_gp(fit, prior, settings.stopping)
        estimate = estimates(fit, {0: subject}, contrasts.rank, ranks)[0]
        unit = gmean(estimate.snr)
        estimate = replace(estimate, u_factor=estimate.u_factor * unit, snr=estimate.snr / unit)
        fitted = contrasts.widen(subject_fit(estimate, subject), subject)
        null = layout.null_fit(subject, fitted.n_nureg)

        self.L_, self.U_, self.C_ = similarity(fitted.L)
        self.beta_ = fitted.beta
        self.sigma_ = fitted.sigma
        self.rho_ = fitted.rho
        self.nSNR_ = fitted.nSNR
        self.X0_, self.beta0_ = layout.nuisance_attributes(fitted, one_baseline)
        self.X0_null_, self.beta0_null_ = layout.nuisance_attributes(null, one_baseline)
        self.sigma_null_ = null.sigma
        self.rho_null_ = null.rho
        self.design_ = fitted.design
        self.n_nureg_ = fitted.n_nureg
        self.random_state_ = random_state
        for stale in ("bGP_", "lGPspace_", "lGPinten_"):
            self.__dict__.pop(stale, None)
        if self.GP_space:
            self.bGP_ = tau
            self.lGPspace_ = float(lengths[0])
        if self.GP_inten:
            self.lGPinten_ = float(lengths[1])
        model = layout.inner_model(self.rank, n_nureg, self.random_state)
        self.model_ = model._record(fitted, fit.trace)
        record_trace(self, fit.trace)
        return self

    def transform(
        self, X: ArrayLike, y: None = None, scan_onsets: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Decode the design and the columns of `X0_`, as `MNRSA.transform` does; `y` is ignored."""
        check_is_fitted(self)
        return layout.decoded_design(self.model_._fitted(), X, scan_onsets, self.baseline_single)

    def score(
        self, X: ArrayLike, design: ArrayLike, scan_onsets: ArrayLike | None = None
    ) -> tuple[float, float]:
        """Return `MNRSA.score` of new data, and the same with no response to the design."""
        check_is_fitted(self)
        return layout.score_pair(self.model_._fitted(), X, design, scan_onsets)

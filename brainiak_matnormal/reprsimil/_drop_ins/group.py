"""GBRSA, on the solvers of GroupMNRSA."""

from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ..._core.checks import check_count, plain_number
from ..._core.convergence import record_trace
from ..._core.mpi import Ranks
from ..._core.storage.saving import SaveMixin
from .._data.group import check_subjects, for_each_subject, per_subject, unzip
from .._first_level.timing import ResponseSettings
from .._fit.estimate import similarity
from .._fit.fit import FitSettings, fit_subjects
from .._fit.noise import subject_fit
from . import layout
from .contrasts import Contrasts
from .grids import fixed_snr_prior


class GBRSA(SaveMixin, layout.FitTransformMixin, BaseEstimator):
    """Group Bayesian RSA, with BrainIAK's arguments and attributes.

    Methods take a list with an entry for each subject, or one subject's array. A design,
    nuisance or onsets that is not a list is used for all subjects. The design is taken as given;
    `GroupMNRSA` also learns each subject's delay.

    Parameters
    ----------
    rank, auto_nuisance, n_nureg, baseline_single
        As in `BRSA`.
    SNR_prior : {"exp", "lognorm", "unif", "equal"}, default "exp"
        The distribution of the voxels' SNRs.
    logS_range : float, default 1
        The standard deviation of the log SNR under "lognorm".
    SNR_bins : int, default 21
        The size of the grid of SNRs.
    rho_bins : int, default 20
        No effect: each voxel's AR(1) coefficient comes from its noise's spectrum, without a grid.
    nureg_zscore, nureg_method, n_iter, tol, optimizer, minimize_options, anneal_speed, random_state
        No effect on the fit, for the reasons given in `BRSA`.

    Attributes
    ----------
    U_, L_, C_, loglike_, n_iter_, converged_, random_state_
        As in `BRSA`.
    nSNR_ : list of ndarray of shape (n_voxels_i,)
        Posterior mean SNRs, on the scale of `SNR_prior`.
    sigma_, rho_, beta_, beta0_, X0_, beta0_null_, X0_null_, sigma_null_, rho_null_, design_ : list
        Each subject's, as in `BRSA`.
    n_nureg_ : ndarray of shape (n_subjects,)
    n_subj_ : int
    n_V_ : list of int
    subjects_ : list of MNRSA
        Each subject's part of the fit.

    References
    ----------
    Cai, Schuck, Pillow and Niv (2019), "Representational structure or task structure? Bias in
    neural representational similarity analysis and a Bayesian method for reducing bias", PLoS
    Computational Biology 15(5), as `brainiak.reprsimil.brsa` implements it.

    Examples
    --------
    >>> from brainiak_matnormal.simulate import simulate_rsa
    >>> group = [simulate_rsa(n_voxels, n_runs=1, random_state=n_voxels) for n_voxels in (80, 120)]
    >>> data = [subject.data for subject in group]
    >>> model = GBRSA().fit(data, [subject.design for subject in group])
    >>> model.C_.shape, model.n_V_
    ((16, 16), [80, 120])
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
        logS_range: float = 1.0,
        SNR_prior: str = "exp",
        SNR_bins: int = 21,
        rho_bins: int = 20,
        tol: float = 1e-4,
        optimizer: Any = "L-BFGS-B",
        minimize_options: dict[str, Any] | None = None,
        random_state: Any = None,
        anneal_speed: float = 10,
    ) -> None:
        self.n_iter = n_iter
        self.rank = rank
        self.auto_nuisance = auto_nuisance
        self.n_nureg = n_nureg
        self.nureg_zscore = nureg_zscore
        self.nureg_method = nureg_method
        self.baseline_single = baseline_single
        self.logS_range = logS_range
        self.SNR_prior = SNR_prior
        self.SNR_bins = SNR_bins
        self.rho_bins = rho_bins
        self.tol = tol
        self.optimizer = optimizer
        self.minimize_options = minimize_options
        self.random_state = random_state
        self.anneal_speed = anneal_speed

    def fit(self, X: Any, design: Any, nuisance: Any = None, scan_onsets: Any = None) -> Self:
        """Estimate U and each subject's noise. Each subject's arguments are as in `MNRSA.fit`."""
        random_state = check_random_state(self.random_state)
        prior = fixed_snr_prior(
            self.SNR_prior, plain_number(self.SNR_bins), plain_number(self.logS_range)
        )
        check_count(plain_number(self.rho_bins), "rho_bins")
        n_nureg = layout.requested_nureg(self.auto_nuisance, self.n_nureg, self.nureg_method)
        inputs = per_subject(_as_list(X), design, nuisance, scan_onsets)
        datasets, designs, confounds, raw_onsets = zip(*inputs, strict=True)
        onsets = tuple(map(layout.tidy_onsets, raw_onsets))
        ranks = Ranks()
        one_baseline = self.baseline_single
        subjects = check_subjects(
            ranks, datasets, designs, confounds, onsets, one_baseline=one_baseline, needs_rest=False
        )
        contrasts = Contrasts.of(subjects, plain_number(self.rank))
        settings = FitSettings(
            n_nureg=n_nureg,
            rank=contrasts.rank,
            response=ResponseSettings(),
            stopping=layout.STOPPING,
            prior=prior,
        )
        narrowed = {index: contrasts.narrow(subject) for index, subject in subjects.items()}
        estimates, trace = fit_subjects(narrowed, settings, ranks)
        fits = [
            contrasts.widen(subject_fit(estimates[index], subject), subject)
            for index, subject in subjects.items()
        ]
        nulls = [
            layout.null_fit(subject, fits[index].n_nureg) for index, subject in subjects.items()
        ]

        self.L_, self.U_, self.C_ = similarity(fits[0].L)
        self.beta_ = [fit.beta for fit in fits]
        self.nSNR_ = [fit.nSNR for fit in fits]
        self.sigma_ = [fit.sigma for fit in fits]
        self.rho_ = [fit.rho for fit in fits]
        self.X0_, self.beta0_ = unzip(
            [layout.nuisance_attributes(fit, one_baseline) for fit in fits]
        )
        self.X0_null_, self.beta0_null_ = unzip(
            [layout.nuisance_attributes(null, one_baseline) for null in nulls]
        )
        self.sigma_null_ = [null.sigma for null in nulls]
        self.rho_null_ = [null.rho for null in nulls]
        self.design_ = [fit.design for fit in fits]
        self.n_V_ = [len(fit.sigma) for fit in fits]
        self.n_nureg_ = np.array([fit.n_nureg for fit in fits])
        self.n_subj_ = len(fits)
        inner = layout.inner_model(self.rank, n_nureg, self.random_state)
        self.subjects_ = [copy(inner)._record(fit, trace) for fit in fits]
        self.random_state_ = random_state
        record_trace(self, trace)
        return self

    def transform(
        self, X: Any, y: None = None, scan_onsets: Any = None
    ) -> tuple[list[Any], list[Any]]:
        """Decode each subject's new data, as `BRSA.transform` does; `y` is ignored.

        Return a list of each subject's `ts` and one of its `ts0`, with None where `X` has None.
        """
        method = partial(layout.decoded_design, one_baseline=self.baseline_single)
        return unzip(for_each_subject(method, self._fits(), _as_list(X), scan_onsets))

    def score(self, X: Any, design: Any, scan_onsets: Any = None) -> tuple[list[Any], list[Any]]:
        """Score each subject's new data, as `BRSA.score` does.

        Return a list of log-likelihoods with the design and one of those without a response, with
        None where `X` has None.
        """
        return unzip(
            for_each_subject(layout.score_pair, self._fits(), _as_list(X), scan_onsets, design)
        )

    def _fits(self) -> list[Any]:
        check_is_fitted(self)
        return [model._fitted() for model in self.subjects_]


def _as_list(X: Any) -> Any:
    return [X] if getattr(X, "ndim", None) == 2 else X

"""One similarity matrix for a group of subjects."""

from dataclasses import replace
from typing import Any, Literal, Self

from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._core.checks import as_matrix, check_choice, check_level
from .._core.convergence import Stopping, record_trace
from .._core.labels import in_order
from .._core.mpi import MPIEstimator, Ranks
from .._core.storage.saving import SaveMixin
from .._core.typing import Array, Seed
from ..matnormal.covs import CovBase
from ._data.group import check_subjects, for_each_subject, unzip
from ._data.subject import SubjectData, nuisance_rank
from ._first_level.timing import ResponseSettings
from ._fit.estimate import SubjectFit, similarity
from ._fit.fit import FitSettings, fit_subjects
from ._fit.likelihood import EQUAL_GAINS, VOXEL_GAINS
from ._fit.noise import subject_fit
from ._inference.compare import Request, run_comparison
from ._inference.comparison import Comparison
from ._inference.interval import interval_around, resample_errors
from ._inference.null_test import NullTestResult, run_null_test
from ._mnrsa import MNRSA


def _each_subjects(name: str) -> Any:
    """Return a property that lists an attribute of `subjects_`."""

    def values(self: Any) -> list[Any]:
        return [None if model is None else getattr(model, name) for model in self.subjects_]

    return property(values, doc=f"Each subject's `{name}`.")


class GroupMNRSA(SaveMixin, MPIEstimator):
    """Run `MNRSA` on a group, with one U for all subjects.

    Each subject may have a different design, length, set of voxels and noise. Methods take a list
    with an entry for each subject. A design, nuisance or onsets that is not such a list is used for
    all subjects. The conditions of data frames are matched by name.

    Parameters
    ----------
    time_cov : {"ar1", "isotropic", "identity"} or such a CovBase, default "ar1"
    space_cov : "diagonal" or a CovDiagonal, default "diagonal"
    n_nureg, rank, max_iter, tol, random_state, verbose
        As in `MNRSA`.
    lag, shape
        As in `MNRSA`. "auto" learns them for each subject.
    voxelwise : bool or "auto", default "auto"
        If false, all voxels have one SNR, and each subject has one AR(1) coefficient. The solver is
        still the default one. This is not the model of Shvartsman et al. that
        ``MNRSA(voxelwise=False)`` fits, as their paper has no model for groups.
    comm : mpi4py communicator, optional
        Each rank passes its own subjects, and None in `X` for the others.

    Attributes
    ----------
    C_, U_, L_, conditions_, engine_, loglike_, n_iter_, converged_
        As in `MNRSA`.
    subjects_ : list of MNRSA
        Each subject's part of the fit; None for another rank's subject.
    beta_, beta0_, X0_, sigma_, rho_, nSNR_, n_nureg_, signal_fraction_, lag_, shape_ : list
        That attribute of each of `subjects_`; `solver_` is such a list too. `nSNR_` has a geometric
        mean of one over all subjects' voxels.

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018), "Matrix-normal models for fMRI
    analysis", AISTATS, has the model of one subject.

    Examples
    --------
    >>> from brainiak_matnormal.simulate import simulate_rsa
    >>> group = [simulate_rsa(n_voxels, n_runs=1, random_state=n_voxels) for n_voxels in (80, 120)]
    >>> data = [subject.data for subject in group]
    >>> model = GroupMNRSA().fit(data, [subject.design for subject in group])
    >>> model.C_.shape, [beta.shape for beta in model.beta_]
    ((16, 16), [(16, 80), (16, 120)])
    """

    beta_ = _each_subjects("beta_")
    beta0_ = _each_subjects("beta0_")
    X0_ = _each_subjects("X0_")
    sigma_ = _each_subjects("sigma_")
    rho_ = _each_subjects("rho_")
    nSNR_ = _each_subjects("nSNR_")
    n_nureg_ = _each_subjects("n_nureg_")
    signal_fraction_ = _each_subjects("signal_fraction_")
    lag_ = _each_subjects("lag_")
    shape_ = _each_subjects("shape_")
    solver_ = _each_subjects("solver_")

    def __init__(
        self,
        time_cov: CovBase | str = "ar1",
        space_cov: CovBase | str = "diagonal",
        n_nureg: int | Literal["auto"] = "auto",
        *,
        rank: int | None = None,
        voxelwise: bool | Literal["auto"] = "auto",
        max_iter: int = 1000,
        tol: float = 1e-6,
        random_state: Seed = None,
        comm: Any = None,
        verbose: bool = False,
        lag: float | Literal["auto"] = "auto",
        shape: tuple[float, float] | Literal["auto"] | None = "auto",
    ) -> None:
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.n_nureg = n_nureg
        self.rank = rank
        self.voxelwise = voxelwise
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.comm = comm
        self.verbose = verbose
        self.lag = lag
        self.shape = shape

    def fit(self, X: Any, design: Any, nuisance: Any = None, scan_onsets: Any = None) -> Self:
        """Estimate U and each subject's noise. Each subject's arguments are as in `MNRSA.fit`."""
        ranks, subjects = self._open(X, design, nuisance, scan_onsets)
        check_choice(self.voxelwise, "voxelwise", ("auto", True, False))
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose and ranks.is_first)
        n_nureg, response = self._first_level()
        prior = VOXEL_GAINS if self.voxelwise else EQUAL_GAINS
        settings = FitSettings(
            n_nureg=n_nureg, rank=self.rank, response=response, stopping=stopping, prior=prior
        )
        estimates, trace = fit_subjects(subjects, settings, ranks)
        if not self.voxelwise:
            for estimate in estimates.values():
                estimate.rho[:] = estimate.rho.mean()
        fits = {
            index: subject_fit(estimates[index], subject) for index, subject in subjects.items()
        }

        # A rank may hold no subject, so every rank takes U and the conditions from subject 0.
        all_subjects = ranks.merge({index: (fit.L, fit.conditions) for index, fit in fits.items()})
        factor, conditions = all_subjects[0]
        self.L_, self.U_, self.C_ = similarity(factor)
        self.conditions_ = conditions
        options = self.get_params(deep=False)
        del options["comm"]
        models = {index: MNRSA(**options)._record(fit, trace) for index, fit in fits.items()}
        self.subjects_: list[Any] = [models.get(index) for index in all_subjects]
        self.engine_ = "fast"
        record_trace(self, trace)
        return self

    def transform(self, X: Any, scan_onsets: Any = None) -> tuple[list[Any], list[Any]]:
        """Decode each subject's new data, as `MNRSA.transform` does.

        Return a list of each subject's `ts` and one of its `ts0`, with None where `X` has None.
        """
        check_is_fitted(self)
        return unzip(for_each_subject(MNRSA.transform, self.subjects_, X, scan_onsets))

    def score(self, X: Any, design: Any, scan_onsets: Any = None) -> float:
        """Return `MNRSA.score` summed over the subjects that are not None, on all ranks."""
        ranks = Ranks(self.comm)
        with ranks.together():
            check_is_fitted(self)
            scores = for_each_subject(MNRSA.score, self.subjects_, X, scan_onsets, design)
        return float(ranks.total(score for score in scores if score is not None))

    def compare(
        self,
        hypotheses: Any,
        X: Any,
        design: Any,
        nuisance: Any = None,
        scan_onsets: Any = None,
        *,
        n_permutations: int = 1999,
        control: Any = None,
        pairs: Any = None,
        metric: str = "mahalanobis",
    ) -> Comparison:
        """Score the hypotheses in each subject as `MNRSA.compare` does, and test over subjects.

        Fitted weights and the lower noise ceiling are scored on held-out subjects. The tests are
        t-tests over subjects, so `n_permutations` has no effect unless there is only one subject.
        """
        ranks, subjects = self._open(X, design, nuisance, scan_onsets)
        conditions = ranks.merge(
            {index: subject.regressors.conditions for index, subject in subjects.items()}
        )[0]
        request = Request(
            hypotheses=hypotheses,
            control=control,
            pairs=pairs,
            metric=metric,
            n_permutations=n_permutations,
            random_state=self.random_state,
        )
        n_nureg, response = self._first_level()
        return run_comparison(request, conditions, subjects, n_nureg, response, ranks)

    def null_test(
        self,
        X: Any,
        design: Any,
        nuisance: Any = None,
        scan_onsets: Any = None,
        n_surrogates: int = 199,
    ) -> NullTestResult:
        """Test whether any subject responds: `MNRSA.null_test` on the sum of their scores."""
        ranks, subjects = self._open(X, design, nuisance, scan_onsets)
        n_nureg, response = self._first_level()
        return run_null_test(
            subjects, n_nureg, response, n_surrogates, self.random_state, self.verbose, ranks
        )

    def similarity_interval(
        self,
        X: Any,
        design: Any,
        nuisance: Any = None,
        scan_onsets: Any = None,
        *,
        level: float = 0.95,
        n_resamples: int = 40,
    ) -> tuple[Array, Array]:
        """Return a confidence interval for each entry of `C_`, as `MNRSA.similarity_interval` does.

        The intervals are for the one U of these subjects (fixed effects), and not for the mean of a
        population in which U varies.
        """
        check_is_fitted(self)
        check_level(level)
        ranks, subjects = self._open(X, design, nuisance, scan_onsets)

        def refit(data: dict[int, Array], designs: dict[int, Array]) -> Array:
            indices = range(len(self.subjects_))
            data_list = [data.get(index) for index in indices]
            design_list = [designs.get(index) for index in indices]
            model = clone(self).set_params(verbose=False)
            return model.fit(data_list, design_list, nuisance, scan_onsets).C_

        if len(X) != len(self.subjects_):
            raise ValueError(f"X has {len(X)} subjects but the model has {len(self.subjects_)}.")
        with ranks.together():
            pairs = {
                index: _as_fitted(subject, X[index], self.subjects_[index])
                for index, subject in subjects.items()
            }
        errors = resample_errors(pairs, refit, n_resamples, self.random_state, self.verbose, ranks)
        return interval_around(self.C_, errors, level)

    def _first_level(self) -> tuple[int | None, ResponseSettings]:
        """Return the validated number of nuisance time courses and HRF settings."""
        return nuisance_rank(self.n_nureg), ResponseSettings.checked(self.lag, self.shape)

    def _open(
        self, X: Any, design: Any, nuisance: Any, scan_onsets: Any
    ) -> tuple[Ranks, dict[int, SubjectData]]:
        """Return the MPI ranks, and the validated data of this rank's subjects."""
        ranks = self._ranks()
        covs = (self.time_cov, self.space_cov)
        return ranks, check_subjects(ranks, X, design, nuisance, scan_onsets, covs=covs)


def _as_fitted(subject: SubjectData, X: Any, model: MNRSA) -> tuple[SubjectData, SubjectFit]:
    """Return the subject with its voxels in the order of its fit, and that fit."""
    fit = MNRSA._fitted(model)
    data = as_matrix(in_order(X, fit.voxel_names, "X", "voxels"), "X")
    return replace(subject, data=data), fit

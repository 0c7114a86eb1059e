"""Matrix-normal RSA of patterns that a GLM has already estimated."""

from typing import Any, Literal, Self

from .._core.convergence import Stopping, record_trace
from .._core.mpi import MPIEstimator, Ranks
from .._core.storage.saving import SaveMixin
from .._core.typing import Seed
from ._data.patterns import check_patterns, in_contrasts
from ._data.subject import nuisance_rank
from ._first_level.timing import ResponseSettings
from ._fit.estimate import similarity
from ._fit.fit import FitSettings, fit_subjects
from ._inference.asked.hypothesis import contrast_basis
from ._inference.compare import Request, run_comparison
from ._inference.comparison import Comparison
from ._inference.crossvalidation import CrossValidation, crossvalidate


class PatternRSA(SaveMixin, MPIEstimator):
    """Run `MNRSA` on betas from SPM, nilearn or GLMsingle, of one subject or of a group.

    Each observed pattern is modelled as its condition's pattern, plus its run's baseline pattern,
    plus noise that is independent between rows and correlated between voxels. The run baselines
    absorb whatever all conditions have in common, so `U_` and `C_` describe patterns from which the
    mean over conditions has been removed. Conditions may be repeated in a run or missing from it.

    Parameters
    ----------
    n_nureg, max_iter, tol, verbose
        As in `MNRSA`.
    random_state : int, Generator or None
        Seeds the permutations of `compare`. `fit` draws no random numbers.
    comm : mpi4py communicator, optional
        Each rank passes its own subjects' patterns, and None for the others'.

    Attributes
    ----------
    conditions_ : ndarray of shape (n_conditions,)
        The labels, sorted.
    U_ : ndarray of shape (n_conditions, n_conditions)
        The second moment of the centred patterns, as in `MNRSA`.
    C_ : ndarray of shape (n_conditions, n_conditions)
        `U_` as correlations.
    solver_ : list of str
        Each subject's solver, as in `MNRSA`.
    loglike_, n_iter_, converged_
        As in `MNRSA`.

    References
    ----------
    Diedrichsen, Yokoi and Arbuckle (2018), "Pattern component modeling: a flexible approach for
    understanding the representational structure of brain activity patterns", NeuroImage 180.

    Examples
    --------
    >>> import numpy as np
    >>> from brainiak_matnormal.reprsimil import Hypothesis
    >>> rng = np.random.default_rng(0)
    >>> condition, run = np.tile(np.arange(6), 5), np.repeat(np.arange(5), 6)
    >>> patterns = rng.normal(size=(2, 80))[condition // 3] + rng.normal(size=(30, 80))
    >>> model = PatternRSA().fit(patterns, condition, run)
    >>> model.C_.shape
    (6, 6)
    >>> kinds = {"halves": [0, 0, 0, 1, 1, 1], "parity": [0, 1, 0, 1, 0, 1]}
    >>> hypotheses = {name: Hypothesis.from_categories(kind) for name, kind in kinds.items()}
    >>> model.compare(hypotheses, patterns, condition, run).best
    'halves'
    """

    def __init__(
        self,
        *,
        n_nureg: int | Literal["auto"] = "auto",
        max_iter: int = 1000,
        tol: float = 1e-6,
        random_state: Seed = None,
        comm: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_nureg = n_nureg
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.comm = comm
        self.verbose = verbose

    def fit(self, patterns: Any, condition: Any, run: Any) -> Self:
        """Estimate U.

        Parameters
        ----------
        patterns : array-like of shape (n_observations, n_voxels), or a list with one per subject
            The betas, with rows in any order. Subjects may have different numbers of voxels. A
            voxel that is NaN or constant in a run is left out, with a warning. So is a pattern that
            is all zero, or over five times as large as the others.
        condition, run : array-like of shape (n_observations,), or lists with one per subject
            Each row's labels: numbers or text.

        Returns
        -------
        self
        """
        ranks = self._ranks()
        conditions, by_condition = check_patterns(patterns, condition, run, ranks=ranks)
        subjects = in_contrasts(by_condition, ranks)
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose and ranks.is_first)
        settings = FitSettings(
            n_nureg=nuisance_rank(self.n_nureg),
            rank=None,
            response=ResponseSettings(),
            stopping=stopping,
        )
        estimates, trace = fit_subjects(subjects, settings, ranks)
        factors = ranks.merge({index: estimate.u_factor for index, estimate in estimates.items()})
        factor = factors[0]  # All subjects have the same U.
        _, self.U_, self.C_ = similarity(contrast_basis(len(conditions)) @ factor)
        self.conditions_ = conditions
        solvers = ranks.merge({index: estimate.solver for index, estimate in estimates.items()})
        self.solver_ = list(solvers.values())
        record_trace(self, trace)
        return self

    def compare(
        self,
        hypotheses: Any,
        patterns: Any,
        condition: Any,
        run: Any,
        *,
        n_permutations: int = 1999,
        control: Any = None,
        pairs: Any = None,
        metric: str = "mahalanobis",
    ) -> Comparison:
        """Test which hypothesis explains the patterns, as `MNRSA` and `GroupMNRSA` do.

        The data are as in `fit`, and the other arguments as in `MNRSA.compare`. A hypothesis
        without condition names must follow the order of the sorted labels. Conditions need not
        repeat: each trial may be a condition. If there is only one run, its rows must be in
        temporal order, because the earlier ones are cross-validated against the later ones.
        """
        ranks = self._ranks()
        conditions, subjects = check_patterns(patterns, condition, run, ranks=ranks)
        request = Request(
            hypotheses=hypotheses,
            control=control,
            pairs=pairs,
            metric=metric,
            n_permutations=n_permutations,
            random_state=self.random_state,
        )
        n_nureg = nuisance_rank(self.n_nureg)
        return run_comparison(request, conditions, subjects, n_nureg, ResponseSettings(), ranks)

    def crossvalidate(self, patterns: Any, condition: Any, run: Any) -> CrossValidation:
        """Summarise one subject's patterns for `group_compare`, as `MNRSA.crossvalidate` does."""
        _, subjects = check_patterns(patterns, condition, run, ranks=Ranks())
        if len(subjects) > 1:
            raise ValueError(
                "patterns must be one subject's array of observations x voxels, but it holds "
                f"{len(subjects)} subjects. Call crossvalidate for each subject separately."
            )
        return crossvalidate(subjects[0], nuisance_rank(self.n_nureg), ResponseSettings())[0]

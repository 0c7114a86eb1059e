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
    """`MNRSA` for patterns from SPM, nilearn or GLMsingle, of one subject or of a group.

    A pattern is its condition's, plus its run's, plus noise that is independent between rows and
    correlated between voxels. The runs take up whatever all conditions share, so `U_` and `C_`
    describe patterns from which the mean over conditions has been removed. Conditions may be
    repeated in a run or missing from it.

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
        That of `MNRSA`, for the centred patterns.
    C_ : ndarray of shape (n_conditions, n_conditions)
        `U_` as correlations.
    solver_ : list of str
        Each subject's, as in `MNRSA`.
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
        patterns : array-like of shape (n_observations, n_voxels), or a list with one a subject
            In any order of rows. Subjects' voxel counts may differ. A voxel that is NaN or
            constant in a run is left out, with a warning. So is a pattern that is all zero, or
            over five times as large as the others.
        condition, run : array-like of shape (n_observations,), or lists with one a subject
            Each row's labels: numbers or text.

        Returns
        -------
        self
        """
        ranks = self._ranks()
        conditions, given = check_patterns(patterns, condition, run, ranks=ranks)
        subjects = in_contrasts(given, ranks)
        stopping = Stopping.checked(self.max_iter, self.tol, self.verbose and ranks.is_first)
        settings = FitSettings(nuisance_rank(self.n_nureg), None, ResponseSettings(), stopping)
        estimates, trace = fit_subjects(subjects, settings, ranks)
        factor = ranks.merge({index: one.u_factor for index, one in estimates.items()})[0]
        _, self.U_, self.C_ = similarity(contrast_basis(len(conditions)) @ factor)
        self.conditions_ = conditions
        self.solver_ = list(ranks.merge({i: one.solver for i, one in estimates.items()}).values())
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
        """Say which hypothesis explains the patterns, as `MNRSA.compare` and `GroupMNRSA`'s do.

        The data are as in `fit`. Hypotheses without names follow the sorted labels. Conditions
        need not repeat: each trial may be one. A lone run's rows must be in the order of time, as
        its earlier ones are held against its later ones.
        """
        ranks = self._ranks()
        conditions, subjects = check_patterns(patterns, condition, run, ranks=ranks)
        request = Request(hypotheses, control, pairs, metric, n_permutations, self.random_state)
        settings = nuisance_rank(self.n_nureg), ResponseSettings()
        return run_comparison(request, conditions, subjects, *settings, ranks)

    def crossvalidate(self, patterns: Any, condition: Any, run: Any) -> CrossValidation:
        """Summarise one subject's patterns for `group_compare`, as `MNRSA.crossvalidate` does."""
        subjects = check_patterns(patterns, condition, run, ranks=Ranks())[1]
        if len(subjects) > 1:
            raise ValueError("patterns must be one subject's, observations x voxels.")
        return crossvalidate(subjects[0], nuisance_rank(self.n_nureg), ResponseSettings())[0]

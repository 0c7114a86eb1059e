"""Drop-in replacements for `brainiak.funcalign.srm`."""

import abc
import math
import os
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, Self

import numpy as np

from .._core.checks import as_real_array, as_subject_list, check_count, plain_number
from .._core.linalg import column_blocks, nearest_orthonormal
from .._core.progress import progress_bar
from .._core.storage.saving import File, open_archive, read_model
from .._core.typing import Array
from .._core.warn import warn
from ._base import SharedResponseModel
from ._data.cohort import training_cohort
from ._data.subject import Subject
from ._solvers.classical import ClassicalSolver, Step
from ._solvers.maps import SubjectMaps

__all__ = ["SRM", "DetSRM", "load"]

#: `converged_` is true if the last iteration changed the objective by less than this fraction.
_CONVERGENCE_TOL = 1e-6


class _ClassicalSRM(SharedResponseModel):
    def __init__(
        self,
        n_iter: int = 10,
        features: int = 50,
        rand_seed: int | None = 0,
        comm: Any = None,
        *,
        verbose: bool = False,
    ) -> None:
        self.n_iter = n_iter
        self.features = features
        self.rand_seed = rand_seed
        self.comm = comm
        self.verbose = verbose

    @abc.abstractmethod
    def _steps(self, solver: ClassicalSolver) -> Iterator[Step]:
        """Return the solver's iterations for this model: probabilistic or deterministic."""

    @property
    def loadings_(self) -> list[Any]:
        """The forward maps, which here are `w_` itself."""
        return self.w_

    @loadings_.setter
    def loadings_(self, loadings: list[Any]) -> None:
        self.w_ = loadings

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn the shared response and each subject's map.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints) or path of a ``.npy`` file)
            With `comm`, None stands for a subject that another rank holds.
        y : None
            Ignored, as in other unsupervised estimators.

        Returns
        -------
        self
        """
        ranks = self._ranks()
        n_iter = check_count(plain_number(self.n_iter), "n_iter", 0)
        with ranks.together():
            sources = as_subject_list(_by_position(X), "X", "voxels x time")
            features = check_count(plain_number(self.features), "features")
            n_fitted = self._n_fitted(features, sources)
        cohort = training_cohort(sources, n_fitted, ranks, self._centers, must_vary=False)
        with ranks.together():
            for subject in cohort.local_subjects.values():
                _warn_if_constant(subject)
        random_state = np.random.RandomState(self._seed())
        seeds = [random_state.randint(2**32, dtype=np.int64) for _ in range(len(cohort))]
        solver = ClassicalSolver(cohort, features, n_iter, ranks.agree(list(map(int, seeds))))
        steps = self._steps(solver)
        step = next(steps)
        objective = []
        with progress_bar("Fitting", self.verbose and ranks.is_first, n_iter) as bar:
            for step in islice(steps, n_iter):
                objective.append(step.objective)
                bar.update()

        self.w_ = cohort.in_order(solver.maps(step))
        means = {index: subject.offset for index, subject in cohort.local_subjects.items()}
        self.mu_ = cohort.in_order(means)
        self.s_, self.sigma_s_ = ranks.agree((step.shared, step.shared_cov))
        self.rho2_ = step.noise_var
        self.random_state_ = random_state
        self.loglike_ = np.array(objective)
        self.n_iter_ = n_iter
        self.converged_ = n_iter > 1 and math.isclose(*objective[-2:], rel_tol=_CONVERGENCE_TOL)
        return self

    def transform(self, X: Any, y: None = None, *, center: bool = False) -> list[Any]:  # type: ignore[override]
        """Project each subject into the shared space: ``w_[i].T @ X[i]``.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints_i), path or None)
            A vector is taken as one volume, and its result is a vector. In an array, a censored
            volume may hold NaN or be masked, and its result is NaN.
        y : None
            Ignored, as in BrainIAK.
        center : bool, default False
            First subtract the training means, `mu_`.

        Returns
        -------
        list of (ndarray of shape (n_features, n_timepoints_i) or None)
        """
        is_one_volume_each = isinstance(X, np.ndarray) and X.ndim == 2
        sources = self._one_for_each_subject(
            list(X) if is_one_volume_each else _by_position(X), "X"
        )
        # The base class reads the files. Arrays may be vectors or hold NaN, which it would refuse.
        paths = [source if isinstance(source, str | os.PathLike) else None for source in sources]
        projected = super().transform(paths, center)
        for index, source in enumerate(sources):
            if source is not paths[index]:
                projected[index] = self._project(index, source, center)
        return projected

    def transform_subject(self, X: Any) -> Array:
        """Return the orthonormal map that best fits `s_` to a new subject's data (Procrustes).

        The data are not centred, so `s_` and the data may be cut to the same part of a run.

        Parameters
        ----------
        X : array-like of shape (n_voxels, n_timepoints) or path
            It must have as many time points as `s_`.

        Returns
        -------
        ndarray of shape (n_voxels, n_features)
        """
        self._fitted_projections()
        subject = self._checked_length(Subject(X, "The new subject", center=False))
        _warn_if_constant(subject)
        if min(subject.n_voxels, subject.n_timepoints) < len(self.s_):
            warn(
                f"The new subject's {subject.n_voxels} voxels and {subject.n_timepoints} time "
                f"points cannot tell {len(self.s_)} features apart, so its map is partly "
                "arbitrary. It needs at least as many voxels and time points as features."
            )
        return nearest_orthonormal(subject.times(self.s_.T))

    def _n_fitted(self, features: int, sources: list[Any]) -> int:
        """Return the number of features that will be fitted when `features` are asked for."""
        return features

    def _seed(self) -> Any:
        # NumPy seeds different streams from [5] and from 5, so an array must stay an array.
        if getattr(self.rand_seed, "ndim", 0):
            return self.rand_seed
        return plain_number(self.rand_seed)

    def _project(self, index: int, source: Any, center: bool) -> Array:
        """Project a subject's array, which may be one volume or hold censored volumes."""
        if np.ma.is_masked(source):
            source = source.astype(float).filled(np.nan)
        data = as_real_array(source, f"Subject {index}")
        if data.ndim not in (1, 2):
            raise ValueError(f"Subject {index} must be voxels x time, got shape {data.shape}.")
        maps = np.asarray(self._entry("w_", index, len(data)))
        # Blocks keep single-precision or mapped data from being copied whole.
        spans = column_blocks(data[:1].size, len(data))
        product = np.sum([maps[span].T @ data[span] for span in spans], axis=0)
        if not center:
            return product
        projected_mean = self._entry("mu_", index, len(data)) @ maps
        return (product.T - projected_mean).T

    def _maps(self, subject: Subject, present: Array | slice = slice(None)) -> SubjectMaps:
        shared = self.s_[:, present]
        target = subject.times(shared.T)
        orthonormal = nearest_orthonormal(target)
        misfit = subject.power.sum() - 2 * np.vdot(orthonormal, target) + np.sum(shared**2)
        noise_var = misfit / (subject.n_voxels * subject.n_timepoints)
        return SubjectMaps(projection=orthonormal, loadings=orthonormal, noise_var=noise_var)


class SRM(_ClassicalSRM):
    """The probabilistic shared response model: ``X[i] ~ w_[i] @ s_ + mu_[i]``, `w_` orthonormal.

    On data whose voxels have zero mean, the results are BrainIAK's for the same `rand_seed`.
    BrainIAK counts a voxel's mean as noise, which shrinks `s_`; here a mean changes only `mu_`.
    As in BrainIAK, the starting values assume variances near one, so z-score data whose values are
    very small. A subject whose voxels are all constant, as outside the brain, gets a warning and
    an arbitrary map.

    Parameters
    ----------
    n_iter : int, default 10
        Exactly this many iterations are run, so there is no warning about convergence.
    features : int, default 50
    rand_seed : int or None, default 0
        Seeds the random start.
    comm : mpi4py communicator, optional
        Each rank passes its own subjects, and None for the others.
    verbose : bool, default False
        Show progress.

    Attributes
    ----------
    s_ : ndarray of shape (n_features, n_timepoints)
        The shared response.
    w_, loadings_ : list of ndarray of shape (n_voxels_i, n_features)
        The orthonormal maps; None for another rank's subject.
    mu_ : list of ndarray of shape (n_voxels_i,)
    rho2_ : ndarray of shape (n_subjects,)
        Noise variances.
    sigma_s_ : ndarray of shape (n_features, n_features)
        The covariance of the shared response.
    random_state_ : RandomState
    loglike_ : ndarray of shape (n_iter,)
    n_iter_ : int
    converged_ : bool
        Whether the last iteration changed the objective by less than a millionth.

    References
    ----------
    Chen, Chen, Yeshurun, Hasson, Haxby and Ramadge (2015), "A reduced-dimension fMRI shared
    response model", NIPS, as `brainiak.funcalign.srm` implements it.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> film = rng.normal(size=(3, 50))
    >>> subjects = [rng.normal(size=(n, 3)) @ film + rng.normal(size=(n, 50)) for n in (30, 40)]
    >>> first, second = SRM(features=3).fit(subjects).transform(subjects)
    >>> first.shape, bool(np.corrcoef(first[0], second[0])[0, 1] > 0.9)
    ((3, 50), True)
    """

    def _steps(self, solver: ClassicalSolver) -> Iterator[Step]:
        return solver.probabilistic()


class DetSRM(_ClassicalSRM):
    """The deterministic shared response model: least squares for ``X[i] ~ w_[i] @ s_``.

    The parameters and attributes are those of `SRM`, and the results are BrainIAK's. This
    model has no mean: `mu_` is zero, and a voxel's mean becomes part of `s_`. `loglike_` is
    minus half the squared error, and `sigma_s_` is the second moment of `s_`. If all subjects
    have the same number of voxels, and that is less than `features`, the model fits one feature
    per voxel and warns.

    References
    ----------
    Chen, Chen, Yeshurun, Hasson, Haxby and Ramadge (2015), "A reduced-dimension fMRI shared
    response model", NIPS, as `brainiak.funcalign.srm` implements it.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> *known, new = rng.normal(size=(3, 30, 2)) @ rng.normal(size=(2, 50))
    >>> DetSRM(features=2).fit(known).transform_subject(new).shape
    (30, 2)
    """

    _centers = False

    def _steps(self, solver: ClassicalSolver) -> Iterator[Step]:
        return solver.deterministic()

    def _n_fitted(self, features: int, sources: list[Any]) -> int:
        voxel_counts = {
            len(source) if getattr(source, "ndim", 0) == 2 else features for source in sources
        }
        if len(voxel_counts) != 1:
            return features
        n_voxels = voxel_counts.pop()
        if not 0 < n_voxels < features:
            return features
        warn(
            f"The subjects have only {n_voxels} voxels, so {n_voxels} features are fitted instead "
            f"of {features}."
        )
        return n_voxels


def load(file: File, *, allow_pickle: bool = False) -> Any:
    """Open a model saved by this package or by BrainIAK's ``SRM.save``.

    Parameters
    ----------
    file : path or binary file
    allow_pickle : bool, default False
        BrainIAK pickles subjects with unequal voxel counts, and a `rand_seed` of None.
        Unpickling can run any code, so allow it only for a file that you trust.

    Returns
    -------
    SRM, or the model that this package saved
    """
    with open_archive(file, allow_pickle) as archive:
        if "format_version" in archive:
            return read_model(archive)
        try:
            saved = {name: archive[name] for name in ("w_", "s_", "sigma_s_", "mu_", "rho2_")}
            features, n_iter, rand_seed = archive["kwargs"].tolist()
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise ValueError(
                "This BrainIAK file needs pickle, which can run any code. If you trust the file, "
                "call load(file, allow_pickle=True), and save it again to be rid of the pickle."
            ) from error
    model = SRM(n_iter=n_iter, features=features, rand_seed=rand_seed)
    model.w_ = list(saved["w_"])
    model.mu_ = list(saved["mu_"])
    model.s_ = saved["s_"]
    model.sigma_s_ = saved["sigma_s_"]
    model.rho2_ = saved["rho2_"]
    return model


def _by_position(X: Any) -> Any:
    """Turn a dictionary with the keys 0, 1, 2, ... into a list, since BrainIAK accepts one."""
    is_numbered = isinstance(X, Mapping) and set(X) == set(range(len(X)))
    return [X[index] for index in range(len(X))] if is_numbered else X


def _warn_if_constant(subject: Subject) -> None:
    if subject.is_constant:
        warn(f"{subject.name} has only constant voxels, so its map is arbitrary.")

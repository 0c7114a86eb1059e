"""Matrix-normal shared response models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.convergence import Stopping, record_trace
from .._core.feature_counts import feature_counts
from .._core.statistics.baselines import warn_if_baselines_differ
from .._core.typing import Array
from ..matnormal._fitting.engines import choose_engine
from ..matnormal._fitting.resolve import resolve_cov, resolve_time_cov
from ..matnormal.covs import CovBase, CovIdentity
from ._base import SharedResponseModel
from ._data.cohort import Cohort, check_room, cohort_of_runs
from ._data.common_space import voxels_correspond
from ._data.moments import Moments
from ._data.subject import Subject
from ._solvers.alignment import align_learned, align_whitened
from ._solvers.common_map import CommonMap
from ._solvers.folds import LEAST_TIMEPOINTS
from ._solvers.maps import Regression, SubjectMaps, by_subject
from ._solvers.paper.spatial import scaled_noise
from ._solvers.search import check_anatomy, check_can_choose, check_shrinkage, choose_settings
from ._solvers.template import training_set

#: The voxels of a subject that are read to compare its runs' means.
_SAMPLED_VOXELS = 500


class MNSRM(SharedResponseModel):
    """Align subjects who saw one stimulus: ``X[i] ~ loadings_[i] @ s_ + mu_[i]``.

    The loadings are integrated out, and the noise has a spatial and a temporal covariance.
    ``MNSRM(space_cov="diagonal", time_cov="ar1")`` is the model of Shvartsman et al. It
    reconstructs well but aligns badly, because it takes one subject's strong private signal as
    readily as a shared one. The default whitens each subject, so only what is shared stands out,
    and draws the maps toward a common one as far as anatomy already aligns the voxels.

    Parameters
    ----------
    n_iter : int, default 100
        The most ECM iterations.
    features : int or "auto", default 50
        "auto" chooses among 5, 10, 20 and 50, together with the shrinkage. It needs the default
        `space_cov`.
    rand_seed : int, default 0
        Has no effect: the fit starts from eigenvectors, which no seed changes.
    comm : mpi4py communicator, optional
        Each rank passes its own subjects, and None for the others.
    space_cov : "subject", another covariance's name, or CovBase, default "subject"
        "subject" is each subject's sample covariance, shrunk toward a multiple of the identity.
        Any other is learned, and is common to all subjects if their voxel counts are equal.
    time_cov : a covariance's name, or CovBase, default "identity"
    shrinkage : "auto", float in (0, 1], or a pair of floats, default "auto"
        The identity's weight in ``space_cov="subject"``; other covariances have none. A pair
        gives one weight for finding the shared response and one for the projections. "auto"
        picks a pair by time-segment matching on held-out blocks of the training data, taking
        the temporal covariance as the identity.
    engine : {"auto", "fast", "gradient"}, default "auto"
        How covariances are updated: in closed form, or by gradient steps in TensorFlow. "auto"
        uses a closed form wherever there is one.
    tol : float, default 1e-6
        Stop once an iteration gains less log-likelihood than this for each data value.
    verbose : bool, default False
        Show progress.
    anatomy : "auto" or float in [0, 1], default "auto"
        The weight of the common map, and of the subjects' pooled covariance, beside a subject's
        own. 0 learns each map from nothing, and 1 gives everyone the same. "auto" chooses it
        together with the shrinkage. It is 0 unless `space_cov` is "subject", the voxel counts
        are equal, and voxel j covaries with voxel j in the other subjects.

    Attributes
    ----------
    s_ : ndarray of shape (n_features, n_timepoints)
        The shared response, strongest feature first. Features have zero mean, and are scaled so
        that their loadings have a mean squared length of one.
    w_ : list of ndarray of shape (n_voxels_i, n_features)
        Projections: ``w_[i].T @ X[i]`` is ``transform(X)[i]``. With ``space_cov="subject"``, they
        give each subject's training data the variances of `s_`; otherwise they are orthonormal.
        Per-subject lists hold None for another rank's subjects.
    loadings_ : list of ndarray of shape (n_voxels_i, n_features)
        Forward maps: generalised least squares, drawn toward the common map by `anatomy_`.
    common_w_ : ndarray of shape (n_voxels, n_features) or None
        The projection of a subject without training data: ``common_w_.T @ x``. It is of use
        only where voxels correspond, and is None if their counts differ or `space_cov` is not
        "subject".
    features_ : int
    anatomy_ : float
    run_lengths_ : ndarray of shape (n_runs,), or None unless the subjects were lists of runs
    mu_ : list of ndarray of shape (n_voxels_i,)
        The voxels' means.
    rho2_ : ndarray of shape (n_subjects,)
        Each subject's multiple of `space_cov_`. With "subject", and for added subjects, it is
        the mean squared residual.
    shrinkage_, projection_shrinkage_ : float, or None unless `space_cov` is "subject"
    time_cov_ : CovBase
    space_cov_ : CovBase, a list with one for each subject, or None for "subject"
    engine_ : str
    loglike_ : ndarray of shape (n_iterations,)
        The log posterior after each iteration.
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018). Matrix-normal models for fMRI
    analysis. AISTATS.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> film = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 100))
    >>> viewers = [film + rng.normal(size=film.shape) for _ in range(4)]
    >>> model = MNSRM(features=3).fit(viewers[:3])
    >>> model.transform(viewers[:3])[0].shape
    (3, 100)
    >>> newcomer = model.common_w_.T @ viewers[3]
    >>> bool(np.corrcoef(newcomer[0], model.s_[0])[0, 1] > 0.9)
    True
    """

    converged_: bool
    _prior: CommonMap | None
    shrinkage_: float | None
    projection_shrinkage_: float | None

    def __init__(
        self,
        n_iter: int = 100,
        features: int | Literal["auto"] = 50,
        rand_seed: int | None = 0,
        comm: Any = None,
        *,
        space_cov: CovBase | str = "subject",
        time_cov: CovBase | str = "identity",
        shrinkage: float | tuple[float, float] | Literal["auto"] = "auto",
        engine: str = "auto",
        tol: float = 1e-6,
        verbose: bool = False,
        anatomy: float | Literal["auto"] = "auto",
    ) -> None:
        self.n_iter = n_iter
        self.features = features
        self.rand_seed = rand_seed
        self.comm = comm
        self.space_cov = space_cov
        self.time_cov = time_cov
        self.shrinkage = shrinkage
        self.engine = engine
        self.tol = tol
        self.verbose = verbose
        self.anatomy = anatomy

    def fit(self, X: Any, y: None = None, scan_onsets: ArrayLike | None = None) -> Self:
        """Learn the shared response and each subject's maps.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints) or path of a ``.npy`` file)
            With `comm`, None stands for a subject that another rank holds. A subject may also be
            a list of such runs, with None for one that it lacks. Each voxel is then standardised
            in each run, and a run's shared response comes from those who have it.
        y : None
            Ignored, as in other unsupervised estimators.
        scan_onsets : array-like of shape (n_runs,), optional
            Where an autoregressive `time_cov` restarts; other covariances do not depend on it.
            A voxel has one mean for all runs, so centre each run first: runs whose means differ
            give a warning.

        Returns
        -------
        self
        """
        ranks = self._ranks()
        stopping = Stopping.checked(self.n_iter, self.tol, self.verbose, "n_iter")
        stopping = replace(stopping, verbose=self.verbose and ranks.is_first)
        with ranks.together():
            counts = self._checked_counts()
        cohort, lengths = cohort_of_runs(X, counts[0] if len(counts) == 1 else 1, ranks)
        check_can_choose(counts, cohort.n_timepoints)
        room = min(*cohort.voxel_counts, cohort.least_timepoints - 1)
        counts = sorted({min(count, room) for count in counts}) if len(counts) > 1 else counts
        if lengths is not None and scan_onsets is None:
            scan_onsets = np.cumsum([0, *lengths[:-1]])
        with ranks.together():
            time_cov, runs = resolve_time_cov(self.time_cov, cohort.n_timepoints, scan_onsets)
            engine = self._checked_engine(time_cov, cohort)
            is_default = self.space_cov == "subject" and type(time_cov) is CovIdentity
            if cohort.presence is not None and not is_default:
                raise ValueError(
                    "Subjects may lack runs only with the default space_cov and time_cov."
                )
        ranks.check_same(scan_onsets=runs.onsets.tolist())
        with ranks.together():
            for subject in cohort.own.values() if len(runs.onsets) > 1 else []:
                warn_if_baselines_differ(_sample(subject).T, runs.onsets, subject.name)
        anatomy = self._checked_anatomy(cohort)
        shrinkage = self._checked_shrinkage(cohort)
        is_gradient = self.engine == "gradient"
        if self.space_cov == "subject":
            if anatomy is None and not voxels_correspond(cohort):
                anatomy = 0.0
            training = training_set(cohort, has_anatomy=anatomy != 0)
            settings, count = choose_settings(training, counts, anatomy, shrinkage, self.verbose)
            space = None
            fit = align_whitened(training, settings, time_cov, count, stopping, is_gradient)
        else:
            settings = None
            space = scaled_noise(cohort, self.space_cov, is_gradient)
            fit = align_learned(cohort, space, time_cov, counts[0], stopping, is_gradient)

        self.s_ = fit.shared
        self.time_cov_ = time_cov
        self.engine_ = engine
        self.anatomy_, self.shrinkage_, self.projection_shrinkage_ = settings or (0.0, None, None)
        self.w_, self.loadings_, self.mu_, self.rho2_ = by_subject(cohort, fit.maps)
        self.run_lengths_ = lengths
        self._has_unit_gain = False
        self.common_w_ = fit.common_projection
        self._prior = fit.prior
        self.space_cov_ = None
        if space is not None:
            self.space_cov_ = space.common or cohort.in_order(space.covs)
            self.rho2_ = cohort.everyones(space.noise_var)
        record_trace(self, fit.trace, "n_iter")
        return self

    @property
    def features_(self) -> int:
        """The number of features that were fitted."""
        return len(self.s_)

    def _checked_counts(self) -> Sequence[int]:
        if len(counts := feature_counts(self.features)) > 1 and self.space_cov != "subject":
            raise ValueError("features='auto' needs MNSRM's default space_cov: pass a number.")
        return counts

    def _checked_engine(self, time_cov: CovBase, cohort: Cohort) -> str:
        covs = [time_cov]
        if self.space_cov != "subject":
            covs.append(resolve_cov(self.space_cov, cohort.voxel_counts[0], "space_cov"))
        return choose_engine(self.engine, covs)

    def _checked_anatomy(self, cohort: Cohort) -> float | None:
        """Return the weight, or None if it is still to be chosen."""
        obstacle = None
        if self.space_cov != "subject":
            obstacle = "space_cov='subject'"
        elif not cohort.has_equal_voxels:
            obstacle = f"equal voxel counts, got {cohort.voxel_counts}"
        if (anatomy := check_anatomy(self.anatomy)) is None:
            return 0.0 if obstacle or cohort.n_timepoints < LEAST_TIMEPOINTS else None
        if self.anatomy and obstacle:
            raise ValueError(f"anatomy={self.anatomy} needs {obstacle}.")
        return anatomy

    def _checked_shrinkage(self, cohort: Cohort) -> tuple[float, float] | None:
        """Return the pair, or None if it is still to be chosen."""
        if (shrinkage := check_shrinkage(self.shrinkage)) is not None:
            return shrinkage
        if self.space_cov == "subject" and cohort.n_timepoints < LEAST_TIMEPOINTS:
            raise ValueError(
                f"Choosing the shrinkage needs {LEAST_TIMEPOINTS} time points, got "
                f"{cohort.n_timepoints}: pass a number as shrinkage."
            )
        return None

    @property
    def _has_prior(self) -> bool:
        return bool(self._prior and self._prior.anatomy)

    def _maps(self, subject: Subject, present: Array | slice = slice(None)) -> SubjectMaps:
        prior = (self._prior or CommonMap()).for_subject(subject.n_voxels, self.s_)
        if not prior.anatomy:
            check_room(subject, len(self.s_))
        regression = Regression(self.s_, self.time_cov_, prior, present, self._has_unit_gain)
        if self.projection_shrinkage_ is None:
            return regression.orthonormal_maps(subject)
        moments = Moments.of(subject, prior.pooled.axes)
        return regression.whitening_maps(subject, moments, self.projection_shrinkage_)


class DPSRM(MNSRM):
    """The paper's dual probabilistic SRM: `MNSRM` with white noise of each subject's own level.

    It differs from SRM in integrating out the loadings, which are not held orthonormal, and not
    the shared response. The parameters that it takes, and its methods and attributes, are as in
    `MNSRM`.

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018). Matrix-normal models for fMRI
    analysis. AISTATS.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> film = rng.normal(size=(3, 100))
    >>> viewers = [rng.normal(size=(v, 3)) @ film + rng.normal(size=(v, 100)) for v in (30, 40)]
    >>> [w.shape for w in DPSRM(features=3).fit(viewers).w_]
    [(30, 3), (40, 3)]
    """

    def __init__(
        self,
        n_iter: int = 100,
        features: int = 50,
        rand_seed: int | None = 0,
        comm: Any = None,
        *,
        tol: float = 1e-6,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            n_iter, features, rand_seed, comm, space_cov="identity", tol=tol, verbose=verbose
        )


def _sample(subject: Subject) -> Array:
    return subject.block(slice(None, None, -(-subject.n_voxels // _SAMPLED_VOXELS)))

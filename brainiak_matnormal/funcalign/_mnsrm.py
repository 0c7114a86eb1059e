"""Matrix-normal shared response models."""

import math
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

#: At most this many of a subject's voxels are read to check whether its runs differ in mean.
_SAMPLED_VOXELS = 500


class MNSRM(SharedResponseModel):
    """Matrix-normal shared response model: ``X[i] ~ loadings_[i] @ s_ + mu_[i]``.

    It aligns subjects who saw the same stimulus. The loadings are integrated out, and the noise
    has a spatial and a temporal covariance.

    ``MNSRM(space_cov="diagonal", time_cov="ar1")`` is the model of Shvartsman et al. It
    reconstructs the data well but aligns them badly, because a strong signal in one subject can
    become a feature as easily as a signal that all subjects share. The default model whitens each
    subject's data, so that only shared signals stand out. It also shrinks each subject's maps
    toward a common map, to the extent that the voxels are already aligned anatomically.

    Parameters
    ----------
    n_iter : int, default 100
        The maximum number of iterations of expectation conditional maximisation (ECM).
    features : int or "auto", default 50
        The number of shared features. "auto" chooses among 5, 10, 20 and 50, together with the
        shrinkage, and needs the default `space_cov`.
    rand_seed : int, default 0
        Has no effect: the fit starts from eigenvectors, which no seed changes.
    comm : mpi4py communicator, optional
        Each rank passes its own subjects, and None for the others.
    space_cov : "subject", another covariance's name, or CovBase, default "subject"
        The spatial noise covariance. "subject" is each subject's sample covariance, shrunk toward
        a multiple of the identity. Any other covariance is learned from the data, and is the same
        for all subjects if they have the same number of voxels.
    time_cov : a covariance's name, or CovBase, default "identity"
        The temporal noise covariance.
    shrinkage : "auto", float in (0, 1], or a pair of floats, default "auto"
        The weight of the identity in ``space_cov="subject"``; other covariances are not shrunk. In
        a pair, the first weight is used to estimate the shared response and the second to estimate
        the projections. "auto" chooses a pair by time-segment matching on held-out blocks of the
        training data, assuming temporally white noise.
    engine : {"auto", "fast", "gradient"}, default "auto"
        How covariances are updated: in closed form, or by gradient steps in TensorFlow. "auto"
        uses a closed form wherever there is one.
    tol : float, default 1e-6
        Stop when an iteration raises the log-likelihood by less than this per data value.
    verbose : bool, default False
        Show progress.
    anatomy : "auto" or float in [0, 1], default "auto"
        How much to rely on anatomical alignment: the weight of the common map and of the subjects'
        pooled covariance, relative to each subject's own. With 0, a subject's map is learned from
        its data alone. With 1, all subjects get the same map. "auto" chooses the weight together
        with the shrinkage, and gives 0 unless `space_cov` is "subject", the subjects have the same
        number of voxels, and a voxel covaries with the same voxel in the other subjects.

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
        Forward maps, from features to voxels: generalised least-squares estimates, shrunk toward
        the common map with the weight `anatomy_`.
    common_w_ : ndarray of shape (n_voxels, n_features) or None
        The projection for a subject who has no training data: ``common_w_.T @ x``. It is useful
        only if the voxels correspond between subjects. It is None if their numbers of voxels
        differ or `space_cov` is not "subject".
    features_ : int
    anatomy_ : float
    run_lengths_ : ndarray of shape (n_runs,), or None unless the subjects were lists of runs
    mu_ : list of ndarray of shape (n_voxels_i,)
        The voxels' means.
    rho2_ : ndarray of shape (n_subjects,)
        Each subject's noise level: its spatial covariance is this multiple of `space_cov_`. With
        ``space_cov="subject"``, and for added subjects, it is the mean squared residual.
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
            a list of runs, with None for a missing run. Each voxel is then z-scored within each
            run, and a run's shared response is estimated from the subjects who have that run.
        y : None
            Ignored, as in other unsupervised estimators.
        scan_onsets : array-like of shape (n_runs,), optional
            The first time point of each run, where an autoregressive `time_cov` restarts; other
            covariances do not depend on it. The model has one mean per voxel for all runs, so
            centre each run first. There is a warning if the runs' means differ.

        Returns
        -------
        self
        """
        ranks = self._ranks()
        stopping = Stopping.checked(self.n_iter, self.tol, self.verbose, "n_iter")
        stopping = replace(stopping, verbose=self.verbose and ranks.is_first)
        with ranks.together():
            counts = self._checked_counts()
        chooses_features = len(counts) > 1
        cohort, lengths = cohort_of_runs(X, 1 if chooses_features else counts[0], ranks)
        check_can_choose(counts, cohort.n_timepoints)
        if chooses_features:
            max_features = min(*cohort.voxel_counts, cohort.least_timepoints - 1)
            counts = sorted({min(count, max_features) for count in counts})
        if lengths is not None and scan_onsets is None:
            scan_onsets = np.cumsum([0, *lengths[:-1]])
        with ranks.together():
            time_cov, runs = resolve_time_cov(self.time_cov, cohort.n_timepoints, scan_onsets)
            engine = self._checked_engine(time_cov, cohort)
            is_default = self.space_cov == "subject" and type(time_cov) is CovIdentity
            if cohort.presence is not None and not is_default:
                raise ValueError(
                    "Some subjects are missing runs, which is supported only with the default "
                    "space_cov and time_cov. Use the defaults, or leave out those subjects or runs."
                )
        ranks.check_same(scan_onsets=runs.onsets.tolist())
        with ranks.together():
            if len(runs.onsets) > 1:
                for subject in cohort.local_subjects.values():
                    warn_if_baselines_differ(_sample_voxels(subject).T, runs.onsets, subject.name)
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
        if settings is None:
            self.anatomy_ = 0.0
            self.shrinkage_ = None
            self.projection_shrinkage_ = None
        else:
            self.anatomy_ = settings.anatomy
            self.shrinkage_ = settings.response
            self.projection_shrinkage_ = settings.projection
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
        """Return the candidate numbers of features."""
        counts = feature_counts(self.features)
        if len(counts) > 1 and self.space_cov != "subject":
            raise ValueError(
                "features='auto' works only with MNSRM's default space_cov, 'subject'. Pass a "
                "number of features."
            )
        return counts

    def _checked_engine(self, time_cov: CovBase, cohort: Cohort) -> str:
        covs = [time_cov]
        if self.space_cov != "subject":
            covs.append(resolve_cov(self.space_cov, cohort.voxel_counts[0], "space_cov"))
        return choose_engine(self.engine, covs)

    def _checked_anatomy(self, cohort: Cohort) -> float | None:
        """Return the weight of the common map, or None if it is still to be chosen."""
        unmet_need = None
        if self.space_cov != "subject":
            unmet_need = "space_cov='subject'"
        elif not cohort.has_equal_voxels:
            unmet_need = f"equal voxel counts, got {cohort.voxel_counts}"
        anatomy = check_anatomy(self.anatomy)
        if anatomy is None:
            return 0.0 if unmet_need or cohort.n_timepoints < LEAST_TIMEPOINTS else None
        if self.anatomy and unmet_need:
            raise ValueError(f"anatomy={self.anatomy} needs {unmet_need}.")
        return anatomy

    def _checked_shrinkage(self, cohort: Cohort) -> tuple[float, float] | None:
        """Return the shrinkage for the response and the projections, or None to choose it."""
        shrinkage = check_shrinkage(self.shrinkage)
        if shrinkage is not None:
            return shrinkage
        if self.space_cov == "subject" and cohort.n_timepoints < LEAST_TIMEPOINTS:
            raise ValueError(
                f"Choosing the shrinkage needs {LEAST_TIMEPOINTS} time points or more, got "
                f"{cohort.n_timepoints}. Pass a number in (0, 1] as shrinkage."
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
    """Dual probabilistic SRM: `MNSRM` with white noise whose variance differs between subjects.

    SRM integrates out the shared response and keeps the loadings orthonormal. This model instead
    integrates out the loadings, which need not be orthonormal. Its parameters, methods and
    attributes are as in `MNSRM`.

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
            n_iter=n_iter,
            features=features,
            rand_seed=rand_seed,
            comm=comm,
            space_cov="identity",
            tol=tol,
            verbose=verbose,
        )


def _sample_voxels(subject: Subject) -> Array:
    """Return the data of at most `_SAMPLED_VOXELS` evenly spaced voxels."""
    step = math.ceil(subject.n_voxels / _SAMPLED_VOXELS)
    return subject.block(slice(None, None, step))

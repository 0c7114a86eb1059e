"""The spatial noise of the paper's MN-SRM: ``O_i = rho2_i * Sigma_v``.

Each update maximises the objective of `ecm` over `rho2` and the voxels x voxels `Sigma_v`.
"""

import abc

import numpy as np

from ...._core.checks import naming
from ...._core.typing import Array
from ....matnormal._fitting.engines import check_voxels_vary
from ....matnormal._fitting.refit import ScatterFit
from ....matnormal._fitting.resolve import resolve_cov
from ....matnormal.covs import CovBase, CovDiagonal, CovIdentity, CovIsotropic
from ..._data.cohort import Cohort
from .marginal import Marginal

#: The least noise variance, as a share of the data's. Noise-free data would drive it to zero.
LEAST_NOISE_SHARE = 1e-9


class SpatialNoise(abc.ABC):
    """Each subject's spatial covariance O_i. Every rank must call each method.

    Attributes
    ----------
    n_voxels : float
        The voxels in the likelihood, over all subjects.
    """

    n_voxels: float

    @abc.abstractmethod
    def gram(self) -> Array:
        """Return the sum over subjects of ``X' inv(O) X``."""

    @abc.abstractmethod
    def logdet(self) -> float:
        """Return the sum over subjects of the log-determinant of O."""

    @abc.abstractmethod
    def update(self, marginal: Marginal) -> None:
        """Raise the posterior, given the temporal side."""

    def log_prior(self) -> float:
        return 0.0


class ScaledNoise(SpatialNoise):
    """Any `Sigma_v`: one for all subjects, or one for each if their voxel counts differ.

    Attributes
    ----------
    covs : dict of int to CovBase
        This rank's subjects' covariances.
    common : CovBase or None
        The covariance that all share, if they do.
    noise_var : dict of int to float
    """

    def __init__(self, cohort: Cohort, spec: CovBase | str, gradient: bool = False) -> None:
        self._own = cohort.own
        self._ranks = cohort.ranks
        self._n_timepoints = cohort.n_timepoints
        self._n_subjects = len(cohort)
        counts = cohort.voxel_counts
        with self._ranks.together():
            self.common = (
                resolve_cov(spec, counts[0], "space_cov") if cohort.has_equal_voxels else None
            )
            self.covs = {
                i: self.common or resolve_cov(spec, counts[i], "space_cov") for i in self._own
            }
            self._counts = {index: self._count(index) for index in self._own}
            self.noise_var = {
                i: s.power.sum() / (self._counts[i] * s.n_timepoints) for i, s in self._own.items()
            }
        self._floor = {index: LEAST_NOISE_SHARE * var for index, var in self.noise_var.items()}
        self.n_voxels = int(self._ranks.total(self._counts.values()))
        self._common_fit = self.common and ScatterFit(self.common, gradient, self._ranks)
        self._own_fits = {index: ScatterFit(cov, gradient) for index, cov in self.covs.items()}

    def gram(self) -> Array:
        terms = (self._gram(index) / var for index, var in self.noise_var.items())
        return self._ranks.total(terms, (self._n_timepoints,) * 2)

    def logdet(self) -> float:
        terms = (self._logdet(i) + self._counts[i] * np.log(v) for i, v in self.noise_var.items())
        return float(self._ranks.total(terms))

    def log_prior(self) -> float:
        if self.common:
            return float(np.asarray(self.common.logp))
        return float(self._ranks.total(np.asarray(cov.logp) for cov in self.covs.values()))

    def update(self, marginal: Marginal) -> None:
        def scatter(index: int) -> tuple[Array, Array]:
            data = self._own[index].rows()
            return data, marginal.precision_times(data.T).T / self.noise_var[index]

        if self._common_fit:
            n_samples = self._n_subjects * self._n_timepoints
            self._common_fit.to_sum(lambda: map(scatter, self._own), n_samples)
        with self._ranks.together():
            for index, cov in self.covs.items():
                data, weighted = scatter(index)
                if not self.common:
                    self._own_fits[index](data, weighted, self._n_timepoints)
                self._rescale(index, self.noise_var[index] * np.vdot(weighted, cov.solve(data)))

    def _rescale(self, index: int, misfit: float) -> None:
        estimate = misfit / (self._counts[index] * self._n_timepoints)
        self.noise_var[index] = max(estimate, self._floor[index])

    def _count(self, index: int) -> int:
        return self._own[index].n_voxels

    def _gram(self, index: int) -> Array:
        data = self._own[index].rows()
        return data.T @ np.asarray(self.covs[index].solve(data))

    def _logdet(self, index: int) -> float:
        return float(np.asarray(self.covs[index].logdet))


class UniformNoise(ScaledNoise):
    """`Sigma_v` is the identity, so Gram matrices suffice. Constant voxels are left out."""

    def __init__(self, cohort: Cohort, spec: CovBase | str) -> None:
        super().__init__(cohort, spec)
        for cov in [self.common, *self.covs.values()]:
            for parameter in cov._trainables() if cov else []:
                parameter.free = np.zeros_like(parameter.free)  # rho2 carries the scale.

    def update(self, marginal: Marginal) -> None:
        with self._ranks.together():
            for index, subject in self._own.items():
                if subject.n_voxels > subject.n_timepoints:
                    self._rescale(index, marginal.misfit(subject.gram()))
                else:
                    self._rescale(index, self._voxel_misfits(index, marginal).sum())

    def _voxel_misfits(self, index: int, marginal: Marginal) -> Array:
        blocks = (block.T for _, block in self._own[index].blocks())
        return np.concatenate([np.sum(b * marginal.precision_times(b), axis=0) for b in blocks])

    def _count(self, index: int) -> int:
        return int(self._own[index].varying.sum())

    def _gram(self, index: int) -> Array:
        return self._own[index].gram()

    def _logdet(self, index: int) -> float:
        return 0.0


class DiagonalNoise(UniformNoise):
    """`Sigma_v` is diagonal, so voxels come a block at a time. Constant ones are left out."""

    def __init__(self, cohort: Cohort, spec: CovBase | str) -> None:
        super().__init__(cohort, spec)
        # Voxels in very different units would otherwise take over the first S.
        self._fit_variances({index: subject.power for index, subject in self._own.items()})

    def update(self, marginal: Marginal) -> None:
        with self._ranks.together():
            misfits = {index: self._voxel_misfits(index, marginal) for index in self._own}
        self._fit_variances(misfits)

    def _fit_variances(self, misfits: dict[int, Array]) -> None:
        moments = {
            i: s.varying * np.stack([misfits[i] / self.noise_var[i], np.ones(s.n_voxels)])
            for i, s in self._own.items()
        }
        if self.common and self.common._trainables():
            pooled = self._ranks.total(moments.values(), (2, self.common._known_size))
            _set_variances(self.common, *pooled)
        for index, cov in self.covs.items():
            if not self.common and cov._trainables():
                _set_variances(cov, *moments[index])
            self._rescale(index, float(misfits[index] @ self._precisions(index)))

    def _precisions(self, index: int) -> Array:
        """Return each voxel's, with zero for a constant one."""
        return np.asarray(self.covs[index].solve(self._own[index].varying[:, None]))[:, 0]

    def _gram(self, index: int) -> Array:
        subject = self._own[index]
        gram = np.zeros((self._n_timepoints,) * 2)
        weights = np.sqrt(self._precisions(index))
        for span, block in subject.blocks():
            block *= weights[span, None]
            gram += block.T @ block
        return gram

    def _logdet(self, index: int) -> float:
        return -float(np.log(self._precisions(index)[self._own[index].varying]).sum())


def scaled_noise(cohort: Cohort, spec: CovBase | str, gradient: bool = False) -> ScaledNoise:
    """Return the quickest implementation that covers `spec`; `gradient` rules out closed forms."""
    with cohort.ranks.together():
        example = resolve_cov(spec, cohort.voxel_counts[0], "space_cov")
    kind = type(example)
    is_learned = bool(example._trainables())
    # rho2 carries the scale, so a multiple of the identity has nothing for either engine to learn.
    if kind is CovIdentity or (kind is CovIsotropic and is_learned):
        return UniformNoise(cohort, spec)
    if kind in (CovIsotropic, CovDiagonal) and not (is_learned and gradient):
        return DiagonalNoise(cohort, spec)
    with cohort.ranks.together():
        for subject in cohort.own.values():
            with naming(subject.name):
                check_voxels_vary(subject.varying, example)
    return ScaledNoise(cohort, spec, gradient)


def _set_variances(cov: CovBase, misfits: Array, n_subjects: Array) -> None:
    """Set variances with a mean of one; a voxel that never varies gets one."""
    seen = n_subjects > 0
    variances = misfits[seen] / n_subjects[seen]
    relative = np.ones(len(seen))
    relative[seen] = np.maximum(variances / variances.mean(), LEAST_NOISE_SHARE**2)
    cov.diag_var = relative

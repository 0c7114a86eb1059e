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

#: The floor of the noise variance, relative to the data's. Noise-free data would drive it to zero.
MIN_NOISE_FRACTION = 1e-9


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
        """Update O to raise the posterior, with the response and temporal covariance fixed."""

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
        self._subjects = cohort.local_subjects
        self._ranks = cohort.ranks
        self._n_timepoints = cohort.n_timepoints
        self._n_subjects = len(cohort)
        counts = cohort.voxel_counts
        with self._ranks.together():
            self.common = None
            if cohort.has_equal_voxels:
                self.common = resolve_cov(spec, counts[0], "space_cov")
            self.covs = {
                index: self.common or resolve_cov(spec, counts[index], "space_cov")
                for index in self._subjects
            }
            self._counts = {index: self._count(index) for index in self._subjects}
            self.noise_var = {
                i: subject.power.sum() / (self._counts[i] * subject.n_timepoints)
                for i, subject in self._subjects.items()
            }
        self._floor = {index: MIN_NOISE_FRACTION * var for index, var in self.noise_var.items()}
        self.n_voxels = int(self._ranks.total(self._counts.values()))
        self._common_fit = self.common and ScatterFit(self.common, gradient, self._ranks)
        self._subject_fits = {index: ScatterFit(cov, gradient) for index, cov in self.covs.items()}

    def gram(self) -> Array:
        terms = (self._gram(index) / var for index, var in self.noise_var.items())
        return self._ranks.total(terms, (self._n_timepoints,) * 2)

    def logdet(self) -> float:
        terms = (
            self._logdet(index) + self._counts[index] * np.log(var)
            for index, var in self.noise_var.items()
        )
        return float(self._ranks.total(terms))

    def log_prior(self) -> float:
        if self.common:
            return float(np.asarray(self.common.logp))
        return float(self._ranks.total(np.asarray(cov.logp) for cov in self.covs.values()))

    def update(self, marginal: Marginal) -> None:
        def scatter(index: int) -> tuple[Array, Array]:
            data = self._subjects[index].rows()
            return data, marginal.precision_times(data.T).T / self.noise_var[index]

        if self._common_fit:
            n_samples = self._n_subjects * self._n_timepoints
            self._common_fit.to_sum(lambda: map(scatter, self._subjects), n_samples)
        with self._ranks.together():
            for index, cov in self.covs.items():
                data, weighted = scatter(index)
                if not self.common:
                    self._subject_fits[index](data, weighted, self._n_timepoints)
                self._rescale(index, self.noise_var[index] * np.vdot(weighted, cov.solve(data)))

    def _rescale(self, index: int, misfit: float) -> None:
        """Set a subject's noise variance from its sum of squared, whitened residuals."""
        estimate = misfit / (self._counts[index] * self._n_timepoints)
        self.noise_var[index] = max(estimate, self._floor[index])

    def _count(self, index: int) -> int:
        """Return the number of a subject's voxels that enter the likelihood."""
        return self._subjects[index].n_voxels

    def _gram(self, index: int) -> Array:
        data = self._subjects[index].rows()
        return data.T @ np.asarray(self.covs[index].solve(data))

    def _logdet(self, index: int) -> float:
        return float(np.asarray(self.covs[index].logdet))


class UniformNoise(ScaledNoise):
    """`Sigma_v` is the identity, so Gram matrices suffice. Constant voxels are left out."""

    def __init__(self, cohort: Cohort, spec: CovBase | str) -> None:
        super().__init__(cohort, spec)
        for cov in [self.common, *self.covs.values()]:
            if cov:
                for parameter in cov._trainables():
                    parameter.free = np.zeros_like(parameter.free)  # rho2 carries the scale.

    def update(self, marginal: Marginal) -> None:
        with self._ranks.together():
            for index, subject in self._subjects.items():
                if subject.n_voxels > subject.n_timepoints:
                    self._rescale(index, marginal.misfit(subject.gram()))
                else:
                    self._rescale(index, self._voxel_misfits(index, marginal).sum())

    def _voxel_misfits(self, index: int, marginal: Marginal) -> Array:
        """Return each voxel's sum of squared residuals, whitened in time."""
        blocks = (block.T for _, block in self._subjects[index].blocks())
        return np.concatenate([np.sum(b * marginal.precision_times(b), axis=0) for b in blocks])

    def _count(self, index: int) -> int:
        return int(self._subjects[index].varying.sum())

    def _gram(self, index: int) -> Array:
        return self._subjects[index].gram()

    def _logdet(self, index: int) -> float:
        return 0.0


class DiagonalNoise(UniformNoise):
    """`Sigma_v` is diagonal, so voxels come a block at a time. Constant ones are left out."""

    def __init__(self, cohort: Cohort, spec: CovBase | str) -> None:
        super().__init__(cohort, spec)
        # Voxels in very different units would otherwise take over the first S.
        self._fit_variances({index: subject.power for index, subject in self._subjects.items()})

    def update(self, marginal: Marginal) -> None:
        with self._ranks.together():
            misfits = {index: self._voxel_misfits(index, marginal) for index in self._subjects}
        self._fit_variances(misfits)

    def _fit_variances(self, misfits: dict[int, Array]) -> None:
        """Update the voxels' variances and the subjects' noise levels from the voxels' misfits."""
        # Each voxel's scaled misfit and a count of one, or two zeros for a constant voxel.
        moments = {}
        for index, subject in self._subjects.items():
            scaled_misfits = misfits[index] / self.noise_var[index]
            moments[index] = subject.varying * np.stack([scaled_misfits, np.ones(subject.n_voxels)])
        if self.common and self.common._trainables():
            pooled = self._ranks.total(moments.values(), (2, self.common._known_size))
            _set_variances(self.common, *pooled)
        for index, cov in self.covs.items():
            if not self.common and cov._trainables():
                _set_variances(cov, *moments[index])
            self._rescale(index, float(misfits[index] @ self._precisions(index)))

    def _precisions(self, index: int) -> Array:
        """Return each voxel's inverse variance, or zero for a constant voxel."""
        return np.asarray(self.covs[index].solve(self._subjects[index].varying[:, None]))[:, 0]

    def _gram(self, index: int) -> Array:
        subject = self._subjects[index]
        gram = np.zeros((self._n_timepoints,) * 2)
        weights = np.sqrt(self._precisions(index))
        for span, block in subject.blocks():
            block *= weights[span, None]
            gram += block.T @ block
        return gram

    def _logdet(self, index: int) -> float:
        return -float(np.log(self._precisions(index)[self._subjects[index].varying]).sum())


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
        for subject in cohort.local_subjects.values():
            with naming(subject.name):
                check_voxels_vary(subject.varying, example)
    return ScaledNoise(cohort, spec, gradient)


def _set_variances(cov: CovBase, misfits: Array, n_subjects: Array) -> None:
    """Set the voxels' variances, scaled to a mean of one. A voxel that never varies gets one."""
    varies = n_subjects > 0
    variances = misfits[varies] / n_subjects[varies]
    relative = np.ones(len(varies))
    relative[varies] = np.maximum(variances / variances.mean(), MIN_NOISE_FRACTION**2)
    cov.diag_var = relative

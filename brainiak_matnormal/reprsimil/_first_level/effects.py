"""Each run's effects, and their products within and between runs.

Let X and Y be run r's whitened design and data, and ``J = X' X``. The run's effects are
``u_r = g inv(I + J G) X' Y``, whose expectation is ``A_r B`` for true patterns B, with
``A_r = g inv(I + J G) J``. G is a working prior for the patterns, which affects power but not
validity: independent patterns of variance g, and a far stronger one that all conditions share.

Runs have independent noise, so the products between them are unbiased whatever that noise is like.
For that to hold, nothing else here may change when the sign of one run's data is flipped.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag, orth

from ..._core.linalg import column_blocks, column_power
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs
from .._data.regressors import Regressors
from .components import Components
from .noise import NoiseSettings, WhiteData

#: The prior variance of the pattern that all conditions share, over its sampling variance.
_COMMON_VARIANCE = 100

#: The share of a lone run that is left out between its halves, as slow noise would link them.
_GAP = 0.05

#: A response varies from trial to trial along its own patterns, and whitening would remove it.
#: So this share of its variance is added to that of every direction before space is whitened.
_RIDGE = 0.5


@dataclass(frozen=True)
class Products:
    """All that the tests need of a stack of regions. Products are means over voxels.

    Attributes
    ----------
    information : ndarray of shape (n_runs, n_conditions, n_conditions)
        Each ``A_r``.
    within : ndarray of shape (n_regions, n_runs, n_conditions, n_conditions)
        Each ``u_r u_r'``.
    ordered : ndarray of shape (n_regions, n_conditions, n_conditions)
        The sum of ``u_r u_s'`` over r < s.
    traces : ndarray of shape (n_regions, n_runs, n_runs)
        The trace of each ``u_r u_s'``.
    n_effective : ndarray of shape (n_regions,)
        How many independent voxels the noise amounts to.
    """

    information: Array
    within: Array
    ordered: Array
    traces: Array
    n_effective: Array

    @classmethod
    def of(cls, information: Array, effects: Array, n_effective: Array) -> Self:
        """Multiply out effects of shape (n_regions, n_voxels, n_runs, n_conditions)."""
        scaled = effects / np.sqrt(effects.shape[1])
        by_run = np.ascontiguousarray(scaled.swapaxes(1, 2))
        earlier, later = (
            part.reshape(len(scaled), -1, scaled.shape[3])
            for part in (np.cumsum(by_run[:, :-1], axis=1), by_run[:, 1:])
        )
        within, ordered = by_run.swapaxes(2, 3) @ by_run, earlier.swapaxes(1, 2) @ later
        return cls(information, within, ordered, _traces(effects), n_effective)

    @property
    def between(self) -> Array:
        """The sum of ``u_r u_s'`` over all pairs of different runs."""
        return self.ordered + self.ordered.swapaxes(1, 2)


@dataclass(frozen=True)
class RunEffects:
    """Every voxel's effects and noise, in units of its noise's standard deviation.

    Attributes
    ----------
    effects : ndarray of shape (n_voxels, n_runs, n_conditions)
    noise : ndarray of shape (n_voxels, n_timepoints)
        The residuals of each run's own fit, and the fit with `fitted_share` of its variance.
    information : ndarray of shape (n_runs, n_conditions, n_conditions)
    fitted_share : float
        Negligible, unless few degrees of freedom are left, as with one pattern for each condition.
    dof : float
        Those of `noise`.
    design_power : float
        The mean square of a whitened regressor, over those degrees of freedom.
    pooled_basis : ndarray of shape (n_timepoints, rank)
        An orthonormal basis of the whitened design.
    """

    regressors: Regressors
    effects: Array
    noise: Array
    information: Array
    fitted_share: float
    dof: float
    design_power: float
    pooled_basis: Array
    varying: Array
    noiseless: Array

    @classmethod
    def of(cls, data: Array, regressors: Regressors, settings: NoiseSettings) -> Self:
        rows, runs = independent_parts(regressors.runs, settings.serial)
        white = WhiteData.of(data, parts := regressors.within(rows, runs), settings.serial, rows)
        design = white.whitener(parts.design)
        # A condition that the fixed effects explain in a run leaves only rounding error there.
        for own, given in zip(runs.split(design), runs.split(parts.design), strict=True):
            own[:, column_power(own) <= 1e-20 * column_power(given)] = 0
        filters, information = _estimators(runs.split(design))
        span = block_diag(*(orth(run, 1e-8) for run in runs.split(design)))
        share = 1 / (1 + max(parts.dof - span.shape[1], 0))
        dof = max(parts.dof - (1 - share) * span.shape[1], 1)

        noise, effects = white.series, np.empty((data.shape[1], *information.shape[:2]))
        for block in column_blocks(*noise.T.shape):
            series = noise[block].astype(float)
            for run, (own, by_run) in enumerate(zip(runs.split(series.T), filters, strict=True)):
                effects[block, run] = own.T @ by_run.T
            noise[block] = series - (1 - np.sqrt(share)) * (series @ span) @ span.T
        scale = _noise_scale(white, dof, settings.by_voxel)
        noise /= scale[:, None]
        effects /= scale[:, None, None]
        power = float(column_power(design).mean()) / dof
        rest = orth(design, 1e-8), white.varying, white.noiseless
        return cls(regressors, effects, noise, information, share, dof, power, *rest)

    @property
    def gap(self) -> int:
        """The time points that were left out of a lone run."""
        return len(self.regressors.design) - self.noise.shape[1]

    def products(self, voxels: Array, n_components: int | None) -> Products:
        """Summarise the regions whose voxels are the rows of `voxels`, whitened in space."""
        return self._whitened(voxels, self.noise[voxels], n_components)

    def between_for_sizes(self, voxels: Array, n_components: int | None) -> tuple[Array, Array]:
        """Return two versions of one region's `Products.between`, for estimates and not for tests.

        The first is not whitened in space. The second is, by the residuals of one fit to all runs,
        which hold less of the response than `noise` does, but which depend on the runs' signs.
        """
        plain = Products.of(self.information, self.effects[voxels][None], np.ones(1)).between[0]
        if self.pooled_basis.shape[1] >= self.regressors.dof - 1:
            return plain, plain
        residuals, basis = self.noise[voxels], self.pooled_basis.astype(np.float32)
        for block in column_blocks(*residuals.T.shape):
            residuals[block] -= residuals[block] @ basis @ basis.T
        return plain, self._whitened(voxels[None], residuals[None], n_components).between[0]

    def _whitened(self, voxels: Array, noise: Array, n_components: int | None) -> Products:
        effects, components = self.effects[voxels], Components.of(noise, self.dof, n_components)
        response = _response_variance(self.information, effects) * voxels.shape[1]
        # Without residuals, the noise's sample holds the whole response, not only its variation.
        ridge = _RIDGE * (1 + 3 * self.fitted_share) * self.design_power * response
        weights = components.weights(ridge[:, None])
        white = components.whiten(effects.reshape(*voxels.shape, -1), weights)
        count = self._n_effective(components.spectrum * weights, components.tail, voxels.shape[1])
        return Products.of(self.information, white.reshape(effects.shape), count)

    def _n_effective(self, spectrum: Array, tail: Array, n_voxels: int) -> Array:
        """Return Satterthwaite's count, corrected for the spread of sample eigenvalues."""
        total = np.maximum(spectrum.sum(axis=1) + tail[0], 1e-100)
        inverse = (np.sum(spectrum**2, axis=1) + tail[1]) / total**2 - 1 / self.dof
        inverse = (1 - self.fitted_share) * inverse + self.fitted_share / n_voxels
        return 1 / np.maximum(inverse, 1 / n_voxels)


def independent_parts(runs: Runs, serial: bool) -> tuple[Array, Runs]:
    """Return the rows to use, and their division: into the runs, or a lone run's halves."""
    rows = np.arange(runs.n_timepoints)
    if len(runs) > 1:
        return rows, runs
    gap = round(_GAP * len(rows)) * serial
    cut = (len(rows) - gap) // 2
    return np.delete(rows, np.s_[cut : cut + gap]), Runs(np.array([0, cut]), len(rows) - gap)


def _estimators(designs: list[Array]) -> tuple[list[Array], Array]:
    """Return the matrix that turns each run's data into its effects, and each ``A_r``."""
    grams, identity = [design.T @ design for design in designs], np.eye(designs[0].shape[1])
    unit = float(np.trace(sum(grams))) / len(identity) or 1.0
    filters = []
    for design, gram in zip(designs, grams, strict=True):
        prior = identity / unit + _COMMON_VARIANCE / max(gram.sum(), unit)
        filters.append(np.linalg.solve(identity + gram @ prior, design.T) / unit)
    information = np.array([own @ design for own, design in zip(filters, designs, strict=True)])
    return filters, (information + information.swapaxes(1, 2)) / 2


def _noise_scale(white: WhiteData, dof: float, by_voxel: bool) -> Array:
    """Return what to divide each voxel by: its noise, or else the voxels' mean in its units."""
    variances = np.einsum("vt,vt->v", white.series, white.series, dtype=float) / dof
    if not by_voxel:
        pooled = np.mean((variances * white.scale**2)[white.varying])
        variances = pooled / np.where(white.varying, white.scale, 1) ** 2
    return np.sqrt(np.where(white.varying, variances, 1))


def _traces(effects: Array) -> Array:
    by_run = effects.swapaxes(1, 2).reshape(len(effects), effects.shape[2], -1)
    return by_run @ by_run.swapaxes(1, 2) / effects.shape[1]


def _response_variance(information: Array, effects: Array) -> Array:
    """Return the patterns' mean variance, from the size but not the sign of runs' products."""
    pairs = np.triu_indices(len(information), 1)
    expected = np.tensordot(information, information, ((1, 2), (1, 2)))[pairs]
    if (size := np.linalg.norm(expected)) <= 1e-9 * np.sum(information**2):
        return np.zeros(len(effects))
    return np.linalg.norm(_traces(effects)[:, *pairs], axis=1) / size

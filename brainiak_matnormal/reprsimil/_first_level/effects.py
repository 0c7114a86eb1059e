"""Each run's effects, whitened in time and in space.

Let X and Y be run r's whitened design and data, and ``J = X' X``. The run's effects are
``u_r = g inv(I + J G) X' Y``, whose expectation is ``A_r B`` for true patterns B, with
``A_r = g inv(I + J G) J``. G is a working prior for the patterns, which affects power but not
validity: independent patterns of variance g, and a far stronger one that all conditions share.

Runs have independent noise, so the products between them are unbiased whatever that noise is like.
For that to hold, nothing else here may change when the sign of one run's data is flipped.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import orth

from ..._core.linalg import column_blocks, column_power
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs
from .._data.regressors import Regressors
from .blocks import Blocks, present_conditions
from .components import Components
from .noise import NoiseSettings, WhiteData
from .products import Products, WhiteEffects, run_traces

#: The prior variance of the pattern that all conditions share, over its sampling variance.
_COMMON_VARIANCE = 100

#: The share of a lone run that is left out between its halves, as slow noise would link them.
_GAP = 0.05

#: A trial's tail with less than this share of its power, or 1% of its height, needs no regressor.
_NEGLIGIBLE = 1e-4

#: A response varies from trial to trial along its own patterns, and whitening would remove it.
#: So this share of its variance is added to that of every direction before space is whitened.
_RIDGE = 0.5

#: Sizes get this many times the ridge of the whole response. The part of a response that the design
#: misses lies along its patterns too, and even slight whitening of those would bias a share.
_FOR_SIZES = 4

#: The share of a single trial's variance that is taken to be its condition's, and would repeat.
_REPEATABLE = 0.5


@dataclass(frozen=True)
class RunEffects:
    """Every voxel's effects and noise, in units of its noise's standard deviation.

    Attributes
    ----------
    effects : ndarray of shape (n_voxels, n_runs, width)
        For each run's `Blocks.present` conditions.
    noise : ndarray of shape (n_voxels, n_timepoints)
        The residuals of each run's own fit, and the fit with `fitted_share` of its variance.
    information : Blocks
    fitted_share : float
        Negligible, unless few degrees of freedom are left, as with one pattern for each condition.
    dof : float
        Those of `noise`.
    design_power : float
        The mean square of a whitened regressor, over those degrees of freedom.
    noise_gain : float
        The sum of squares of a voxel's effects, if it is white noise of unit variance.
    uniform : ndarray of shape (n_voxels, 2)
        A response of one size in all voxels: in the data's own units, and z-scored.
    """

    regressors: Regressors
    effects: Array
    noise: Array
    information: Blocks
    fitted_share: float
    dof: float
    design_power: float
    noise_gain: float
    uniform: Array
    varying: Array
    noiseless: Array

    @classmethod
    def of(cls, data: Array, regressors: Regressors, settings: NoiseSettings) -> Self:
        rows, runs = independent_parts(regressors.runs, settings.serial)
        if (parts := _of_parts(regressors, rows, runs)).dof < 1:
            raise ValueError(
                "The nuisance regressors leave nothing of the runs, or of a lone run's halves, "
                "to cross-validate."
            )
        white = WhiteData.of(data, parts, settings.serial, rows)
        designs, present = _own_designs(white)
        filters, information = _estimators(designs, present, regressors.n_conditions)
        spans = [orth(design, 1e-8) for design in designs]
        rank = sum(span.shape[1] for span in spans)
        share = 1 / (1 + max(parts.dof - rank, 0))
        dof = max(parts.dof - (1 - share) * rank, 1)

        noise, effects = white.series, np.empty((data.shape[1], *present.shape))
        for block in column_blocks(*noise.T.shape):
            for run, series in enumerate(runs.split(noise[block].T)):
                effects[block, run] = (own := series.astype(float)).T @ filters[run].T
                series -= (1 - np.sqrt(share)) * spans[run] @ (spans[run].T @ own)
        scale = _noise_scale(white, dof, settings.by_voxel)
        noise /= scale[:, None]
        effects /= scale[:, None, None]
        power = sum(float(np.sum(x**2)) for x in designs) / regressors.n_conditions / dof
        uniform = 1 / np.column_stack([np.where(white.varying, white.scale, 1) * scale, scale])
        gain = sum(float(np.sum(x**2)) for x in filters)
        rest = gain, uniform, white.varying, white.noiseless
        return cls(regressors, effects, noise, information, share, dof, power, *rest)

    @property
    def gap(self) -> int:
        """The time points that were left out of a lone run."""
        return len(self.regressors.design) - self.noise.shape[1]

    def whitened(
        self, voxels: Array, n_components: int | None
    ) -> tuple[WhiteEffects, WhiteEffects]:
        """Whiten the regions whose voxels are the rows of `voxels`: for tests, and for sizes.

        A size must not depend on the response's strength. So its ridge follows the variance of the
        whole response, and not of one condition's, which leaves the response's directions alone.

        Without residuals, a response lowers the effective number of voxels. For tests, the voxels
        then count as independent. Sizes keep much of the noise's correlation, so they take the
        lower number, which is conservative.
        """
        effects, size, share = self.effects[voxels], voxels.shape[1], self.fitted_share
        components = Components.of(self.noise[voxels], self.dof, n_components)

        def under(ridge: Array, gains: Array, white_share: float) -> WhiteEffects:
            weights = components.weights(_RIDGE * ridge)
            white = gains * components.whiten(effects.reshape(*voxels.shape, -1), weights)
            count = self._n_effective(components.spectrum * weights, components.tail, size)
            count = 1 / ((1 - white_share) / count + white_share / size)
            uniform = _orthonormal(gains * components.whiten(self.uniform[voxels], weights))
            scaled = white.reshape(effects.shape) / np.sqrt(size)
            return WhiteEffects(self.information, scaled, uniform, count)

        # Without residuals, the noise's sample holds the whole response, not only its variation.
        factor = 1 + 3 * share
        for_tests = under(factor * self._response_variance(effects), np.ones(1), share)
        whole = self._whole_variance(for_tests.effects, components)
        # A voxel's scale then holds its response too, so the ridge is also added to its variance.
        ridge, variances = _FOR_SIZES * factor**2 * whole, self.uniform[voxels, 0] ** -2.0
        added = share * ridge / size * np.median(variances, axis=1, keepdims=True)
        gains = np.sqrt(variances / (variances + added))[..., None]
        return for_tests, under(ridge, gains / gains.mean(axis=1, keepdims=True), 0)

    def unweighted(self, voxels: Array) -> Array:
        """Return one region's `Products.between`, without whitening in space."""
        scaled = self.effects[voxels][None] / np.sqrt(len(voxels))
        return Products.of(self.information, scaled, np.ones(1)).between[0]

    def _response_variance(self, effects: Array) -> Array:
        """Return what one condition adds to a region's variance, by the size of runs' products."""
        pairs, overlaps = np.triu_indices(effects.shape[2], 1), self.information.overlaps()
        if (size := np.linalg.norm(overlaps[pairs])) <= 1e-9 * np.trace(overlaps):
            return np.zeros((len(effects), 1))
        traces = run_traces(self.information, effects)[:, *pairs]
        return self.design_power / size * np.linalg.norm(traces, axis=1, keepdims=True)

    def _whole_variance(self, white: Array, components: Components) -> Array:
        """Return what all conditions add to a region's variance, given the effects for tests.

        No repeat shows the response of single trials, so it is taken from their power beyond the
        noise's. Without residuals the two cannot be told apart, and all of the variance counts.
        """
        size, n_conditions = white.shape[1], self.information.size
        if not self.information.is_disjoint:
            return self._response_variance(white) * size * n_conditions
        noise = np.sum(components.spectrum * components.weights(), axis=1) + components.tail[0]
        excess = size * np.sum(white**2, axis=(1, 2, 3)) - self.noise_gain * noise
        unit = self.design_power * n_conditions / max(np.sum(self.information.values**2), 1e-300)
        return _REPEATABLE * unit * np.maximum(excess, 0)[:, None] + self.fitted_share**2 * size

    def _n_effective(self, spectrum: Array, tail: Array, n_voxels: int) -> Array:
        """Return Satterthwaite's count, corrected for the spread of sample eigenvalues."""
        total = np.maximum(spectrum.sum(axis=1) + tail[0], 1e-100)
        inverse = (np.sum(spectrum**2, axis=1) + tail[1]) / total**2 - 1 / self.dof
        return 1 / np.maximum(inverse, 1 / n_voxels)


def independent_parts(runs: Runs, serial: bool) -> tuple[Array, Runs]:
    """Return the rows to use, and their division: into the runs, or a lone run's halves."""
    rows = np.arange(runs.n_timepoints)
    if len(runs) > 1:
        return rows, runs
    gap = round(_GAP * len(rows)) * serial
    cut = (len(rows) - gap) // 2
    return np.delete(rows, np.s_[cut : cut + gap]), Runs(np.array([0, cut]), len(rows) - gap)


def _of_parts(regressors: Regressors, rows: Array, runs: Runs) -> Regressors:
    """Keep a single trial in one half of a lone run. Its tail in the other is no repeat of it."""
    if len(regressors.runs) == 1 and regressors.has_single_trials:
        design = regressors.design
        powers = np.array([column_power(half) for half in runs.split(design[rows])])
        is_late = np.arange(len(design)) >= rows[runs.onsets[1]]
        tails = design * (is_late[:, None] != powers.argmax(axis=0))
        matters = powers.min(axis=0) > _NEGLIGIBLE * column_power(design)
        nuisance = np.hstack([regressors.nuisance, tails[:, matters]])
        regressors = replace(regressors, design=design - tails, nuisance=nuisance)
    return regressors.within(rows, runs)


def _own_designs(white: WhiteData) -> tuple[list[Array], Array]:
    """Return each run's whitened design for its own conditions, and which those are."""
    runs = white.regressors.runs
    present = present_conditions(given := runs.split(white.regressors.design))
    stacked = np.vstack([run[:, own] for run, own in zip(given, present, strict=True)])
    designs = runs.split(white.whitener(stacked))
    # A condition that the fixed effects explain in a run leaves only rounding error there.
    for design, before in zip(designs, runs.split(stacked), strict=True):
        design[:, column_power(design) <= 1e-20 * column_power(before)] = 0
        design[:, ~before.any(axis=0)] = 0
    return designs, present


def _estimators(designs: list[Array], present: Array, size: int) -> tuple[list[Array], Blocks]:
    """Return the matrix that turns each run's data into its effects, and each ``A_r``."""
    grams, identity = [design.T @ design for design in designs], np.eye(present.shape[1])
    unit = float(np.trace(sum(grams))) / size or 1.0
    filters = []
    for design, gram in zip(designs, grams, strict=True):
        prior = identity / unit + _COMMON_VARIANCE / max(gram.sum(), unit)
        filters.append(np.linalg.solve(identity + gram @ prior, design.T) / unit)
    information = np.array([own @ design for own, design in zip(filters, designs, strict=True)])
    return filters, Blocks((information + information.swapaxes(1, 2)) / 2, present, size)


def _orthonormal(columns: Array) -> Array:
    """Return a basis for each of a stack, with zeros in place of a redundant column."""
    basis, sizes, _ = np.linalg.svd(columns / np.abs(columns).max(axis=1, keepdims=True), False)
    return basis * (sizes > 1e-6 * sizes[:, :1])[:, None]


def _noise_scale(white: WhiteData, dof: float, by_voxel: bool) -> Array:
    """Return what to divide each voxel by: its noise, or else the voxels' mean in its units."""
    variances = np.einsum("vt,vt->v", white.series, white.series, dtype=float) / dof
    if not by_voxel:
        pooled = np.mean((variances * white.scale**2)[white.varying])
        variances = pooled / np.where(white.varying, white.scale, 1) ** 2
    return np.sqrt(np.where(white.varying, variances, 1))

"""Each run's effects, whitened in time and in space.

Let X and Y be run r's whitened design and data, and ``J = X' X``. The run's effects are
``u_r = g inv(I + J G) X' Y``, whose expectation is ``A_r B`` for true patterns B, with
``A_r = g inv(I + J G) J``. G is a working prior for the patterns, which affects power but not
validity: independent patterns of variance g, and a far stronger one that all conditions share.

Runs have independent noise, so the products between them are unbiased whatever that noise is like.
For that to hold, nothing else here may change when the sign of one run's data is flipped.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import orth

from ..._core.linalg import column_blocks, column_power, pseudo_inverse
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs
from .._data.regressors import Regressors
from .blocks import Blocks, present_conditions
from .components import Components
from .noise import NoiseSettings, WhiteData
from .null_effects import NullDirections
from .products import Products, WhiteEffects, run_traces
from .run_patterns import NoiseShape, RunPatterns, mean_squared_cosine
from .whitening import Whitening

#: The prior variance of the pattern that all conditions share, over its sampling variance.
_COMMON_VARIANCE = 100

#: The share of a lone run that is left out between its halves, as slow noise would link them.
_GAP = 0.05

#: A trial's tail with less than this share of its power, or 1% of its height, needs no regressor.
_NEGLIGIBLE = 1e-4

#: A response varies from trial to trial along its own patterns, and whitening would remove it.
#: So this share of its variance is added to that of every direction before space is whitened.
_RIDGE = 0.5

#: Without residuals, the noise's sample holds the whole response, and not only its variation.
_RIDGE_WITHOUT_RESIDUALS = 8.0


@dataclass(frozen=True)
class RunEffects:
    """Every voxel's effects and noise, in units of its noise's standard deviation.

    Attributes
    ----------
    effects : ndarray of shape (n_voxels, n_runs, width)
        For each run's `Blocks.present` conditions.
    noise : ndarray of shape (n_voxels, n_timepoints)
        The residuals of each run's own fit, and the fit with `fitted_share` of its variance. The
        directions of the `null_effects` are held out.
    null_effects : ndarray of shape (n_voxels, n_null)
    null_labels : ndarray of shape (n_null,)
        As `NullDirections` has them.
    information, precision : Blocks
        Each ``A_r``, and each ``J``.
    fitted_share : float
        Negligible, unless few degrees of freedom are left, as with one pattern for each condition.
    dof : float
        Those of `noise`.
    design_power : float
        The mean square of a whitened regressor, over those degrees of freedom.
    uniform : ndarray of shape (n_voxels, 2)
        A response of one size in all voxels: in the data's own units, and z-scored.
    """

    regressors: Regressors
    effects: Array
    noise: Array
    null_effects: Array
    null_labels: Array
    information: Blocks
    precision: Blocks
    fitted_share: float
    dof: float
    design_power: float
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

        null = NullDirections.of(white, designs, spans, information)

        noise = white.series
        effects = np.empty((data.shape[1], *present.shape))
        null_effects = np.empty((data.shape[1], len(null.labels)))
        for block in column_blocks(*noise.T.shape):
            in_place = runs.split(noise[block].T)
            null_effects[block] = null.effects(whole := [run.astype(float) for run in in_place])
            for run, (series, own) in enumerate(zip(in_place, whole, strict=True)):
                effects[block, run] = own.T @ filters[run].T
                series -= (1 - np.sqrt(share)) * spans[run] @ (spans[run].T @ own)
        scale = _noise_scale(white, dof, settings.by_voxel)
        n_held_out = _hold_out(noise, null.shifted, runs)
        noise /= scale[:, None]
        effects /= scale[:, None, None]
        null_effects /= scale[:, None]
        grams = np.array([design.T @ design for design in designs])
        return cls(
            regressors=regressors,
            effects=effects,
            noise=noise,
            null_effects=null_effects,
            null_labels=null.labels,
            information=information,
            precision=Blocks(grams, present, regressors.n_conditions),
            fitted_share=share,
            dof=dof - n_held_out,
            design_power=float(np.trace(grams.sum(axis=0))) / regressors.n_conditions / dof,
            uniform=1 / np.column_stack([np.where(white.varying, white.scale, 1) * scale, scale]),
            varying=white.varying,
            noiseless=white.noiseless,
        )

    @property
    def gap(self) -> int:
        """The time points that were left out of a lone run."""
        return len(self.regressors.design) - self.noise.shape[1]

    def whitening(
        self, voxels: Array, n_components: int | None, may_round: bool = False
    ) -> Whitening:
        """Return the Mahalanobis metric's, for the regions whose voxels are the rows of `voxels`.

        A number of components whitens those alone. If it `may_round`, the noise is decomposed in
        single precision, which changes a standard score by about 1e-4.
        """
        is_auto = n_components is None
        components = Components.of_rows(
            self.noise, voxels, self.dof, n_components, is_auto, may_round
        )
        factor = np.interp(self.fitted_share, [0, 1], [_RIDGE, _RIDGE_WITHOUT_RESIDUALS])
        ridge = factor * self._response_variance(voxels)
        return Whitening.of(components, self.dof, (1 - self.fitted_share) * is_auto, ridge)

    def mahalanobis(self, voxels: Array, whitening: Whitening) -> WhiteEffects:
        """Without residuals, a response would lower the effective number of voxels.

        So the voxels then count as independent.
        """
        size = voxels.shape[1]
        share = self.fitted_share
        count = self._n_effective(whitening, whitening(self._shifted_effects[voxels]))
        count = 1 / ((1 - share) / count + share / size)
        uniform = _orthonormal(whitening(self.uniform[voxels]))
        effects = whitening(self.effects[voxels])
        effects /= np.sqrt(size)
        return WhiteEffects(self.information, effects, uniform, count)

    def euclidean(self, voxels: Array, whitening: Whitening) -> WhiteEffects:
        gains = self.euclidean_gains(voxels)[..., None]
        count = self.euclidean_count(voxels, whitening)
        effects = gains[..., None] * self.effects[voxels] / np.sqrt(voxels.shape[1])
        uniform = _orthonormal(gains * self.uniform[voxels])
        return WhiteEffects(self.information, effects, uniform, count)

    def euclidean_gains(self, voxels: Array) -> Array:
        """Without residuals, a voxel's scale would hold its response, so it keeps its units."""
        gains = self.uniform[voxels, 0] ** -self.fitted_share
        return gains / np.sqrt(np.mean(gains**2, axis=1, keepdims=True))

    def euclidean_count(self, voxels: Array, whitening: Whitening) -> Array:
        """Return the effective number of voxels, without whitening."""
        null_effects = self.euclidean_gains(voxels)[..., None] * self._shifted_effects[voxels]
        return self._n_effective(Whitening.none(whitening.components), null_effects)

    def patterns(self, voxels: Array, whitening: Whitening) -> RunPatterns:
        """Return the regions' least-squares patterns, in the Mahalanobis metric."""
        variance = whitening.total_variance
        white = whitening(self.effects[voxels]) / np.sqrt(variance)[:, None, None, None]
        patterns = (white.swapaxes(1, 2) @ self._to_least_squares).swapaxes(1, 2)
        null_effects = whitening(self.null_effects[voxels])
        noise = NoiseShape.of(
            null_effects, self.null_labels, patterns, self.precision, variance / voxels.shape[1]
        )
        return RunPatterns(patterns, self.precision, noise)

    @property
    def _shifted_effects(self) -> Array:
        """They come first. The deviations between runs, which follow, depend on the runs' signs."""
        return self.null_effects[:, : np.count_nonzero(self.null_labels >= 0)]

    @cached_property
    def _to_least_squares(self) -> Array:
        """What undoes the working prior in each run's row of effects."""
        unit, priors = _priors(self.precision.values, self.precision.size)
        pairs = zip(self.precision.values, priors, strict=True)
        return np.array([unit * (np.eye(len(j)) + g @ j) @ pseudo_inverse(j) for j, g in pairs])

    def unweighted(self, voxels: Array) -> Array:
        """Return one region's `Products.between`, without whitening in space."""
        scaled = self.effects[voxels][None] / np.sqrt(len(voxels))
        return Products.of(self.information, scaled, np.ones(1)).between[0]

    def _response_variance(self, voxels: Array) -> Array:
        """Return what one condition adds to a region's variance, by the size of runs' products."""
        pairs = np.triu_indices(self.effects.shape[1], 1)
        overlaps = self.information.overlaps
        if (size := np.linalg.norm(overlaps[pairs])) <= 1e-9 * np.trace(overlaps):
            return np.zeros((len(voxels), 1))
        if len(voxels) > 1 and self.information.is_full:  # Overlapping regions share their voxels'.
            used, rows = np.unique(voxels, return_inverse=True)
            by_voxel = run_traces(self.information, self.effects[used, None])[:, *pairs]
            traces = by_voxel[rows.reshape(voxels.shape)].sum(axis=1)
        else:
            traces = run_traces(self.information, self.effects[voxels])[:, *pairs]
        return self.design_power / size * np.linalg.norm(traces, axis=1, keepdims=True)

    def _n_effective(self, whitening: Whitening, null_effects: Array) -> Array:
        """Return Satterthwaite's count in the residuals or, if that is lower, in shifted designs.

        The first is corrected for the spread of sample eigenvalues.
        """
        squares = np.sum(whitening.spectrum**2, axis=1) + whitening.components.tail[1]
        of_residuals = squares / whitening.total_variance**2 - 1 / self.dof
        of_shifted = mean_squared_cosine(null_effects, self.null_labels[self.null_labels >= 0])
        inverse = np.maximum(of_residuals, of_shifted)
        return 1 / np.maximum(inverse, 1 / null_effects.shape[1])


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


def _hold_out(noise: Array, directions: list[Array], runs: Runs) -> int:
    """Remove each run's `directions` from voxels x time, in place, and return their number."""
    for block in column_blocks(*noise.T.shape):
        for series, own in zip(runs.split(noise[block].T), directions, strict=True):
            series -= own @ (own.T @ series)
    return sum(own.shape[1] for own in directions)


def _priors(grams: Array, size: int) -> tuple[float, list[Array]]:
    """Return the inverse of g, and each run's G."""
    unit = float(np.trace(grams.sum(axis=0))) / size or 1.0
    identity = np.eye(grams.shape[1])
    return unit, [identity / unit + _COMMON_VARIANCE / max(gram.sum(), unit) for gram in grams]


def _estimators(designs: list[Array], present: Array, size: int) -> tuple[list[Array], Blocks]:
    """Return the matrix that turns each run's data into its effects, and each ``A_r``."""
    grams = np.array([design.T @ design for design in designs])
    (unit, priors) = _priors(grams, size)
    identity = np.eye(present.shape[1])
    filters = [
        np.linalg.solve(identity + gram @ prior, design.T) / unit
        for design, gram, prior in zip(designs, grams, priors, strict=True)
    ]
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

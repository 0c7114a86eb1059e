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

#: The fraction of a single run that is left out between its halves, as slow noise would link them.
_GAP = 0.05

#: A trial's tail with less than this fraction of its power (1% of its height) needs no regressor.
_NEGLIGIBLE = 1e-4

#: A response varies from trial to trial along its own patterns, and whitening would remove it.
#: So this fraction of its variance is added to that of every direction before spatial whitening.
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
        The residuals of each run's GLM, plus the fitted response scaled to `fitted_fraction` of its
        variance. The directions of the `null_effects` are projected out.
    null_effects : ndarray of shape (n_voxels, n_null)
    null_labels : ndarray of shape (n_null,)
        As `NullDirections` has them.
    information, precision : Blocks
        Each ``A_r``, and each ``J``.
    fitted_fraction : float
        Negligible, unless few degrees of freedom are left, as with one pattern for each condition.
    dof : float
        The degrees of freedom of `noise`.
    design_power : float
        The mean square of a whitened regressor, over those degrees of freedom.
    uniform : ndarray of shape (n_voxels, 2)
        A response that is equal in all voxels: in the data's units, and after z-scoring.
    """

    regressors: Regressors
    effects: Array
    noise: Array
    null_effects: Array
    null_labels: Array
    information: Blocks
    precision: Blocks
    fitted_fraction: float
    dof: float
    design_power: float
    uniform: Array
    varying: Array
    noiseless: Array

    @classmethod
    def of(cls, data: Array, regressors: Regressors, settings: NoiseSettings) -> Self:
        """Whiten the data in time, and fit a GLM to each run, or to each half of a single run."""
        rows, runs = independent_parts(regressors.runs, settings.serial)
        split_regressors = _split_regressors(regressors, rows, runs)
        if split_regressors.dof < 1:
            raise ValueError(
                "The nuisance regressors leave no degrees of freedom for cross-validation, once "
                "they are fitted to each run (or to each half of a single run). Use fewer of them."
            )
        white = WhiteData.of(data, split_regressors, settings.serial, rows)
        designs, present = _run_designs(white)
        filters, information = _estimators(designs, present, regressors.n_conditions)
        spans = [orth(design, 1e-8) for design in designs]
        rank = sum(span.shape[1] for span in spans)
        fitted_fraction = 1 / (1 + max(split_regressors.dof - rank, 0))
        dof = max(split_regressors.dof - (1 - fitted_fraction) * rank, 1)

        null = NullDirections.of(white, designs, spans, information, settings.serial)

        noise = white.series
        effects = np.empty((data.shape[1], *present.shape))
        null_effects = np.empty((data.shape[1], len(null.labels)))
        for block in column_blocks(*noise.T.shape):
            run_views = runs.split(noise[block].T)
            run_copies = [view.astype(float) for view in run_views]
            null_effects[block] = null.effects(run_copies)
            for run, (view, series) in enumerate(zip(run_views, run_copies, strict=True)):
                effects[block, run] = series.T @ filters[run].T
                view -= (1 - np.sqrt(fitted_fraction)) * spans[run] @ (spans[run].T @ series)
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
            fitted_fraction=fitted_fraction,
            dof=dof - n_held_out,
            design_power=float(np.trace(grams.sum(axis=0))) / regressors.n_conditions / dof,
            uniform=1 / np.column_stack([np.where(white.varying, white.scale, 1) * scale, scale]),
            varying=white.varying,
            noiseless=white.noiseless,
        )

    @property
    def gap(self) -> int:
        """The number of time points that were left out between the halves of a single run."""
        return len(self.regressors.design) - self.noise.shape[1]

    def whitening(
        self, voxels: Array, n_components: int | None, may_round: bool = False
    ) -> Whitening:
        """Return the spatial whitening of the Mahalanobis metric, for each row of `voxels`.

        If `n_components` is a number, only that many noise components are whitened. With
        `may_round`, the noise is decomposed in single precision, which changes a z-score by about
        1e-4.
        """
        is_auto = n_components is None
        components = Components.of_rows(
            self.noise, voxels, self.dof, n_components, has_all_maps=is_auto, may_round=may_round
        )
        factor = np.interp(self.fitted_fraction, [0, 1], [_RIDGE, _RIDGE_WITHOUT_RESIDUALS])
        ridge = factor * self._response_variance(voxels)
        trust = 1 - self.fitted_fraction if is_auto else 0.0
        return Whitening.of(components, self.dof, trust, ridge)

    def mahalanobis(self, voxels: Array, whitening: Whitening) -> WhiteEffects:
        """Return the regions' effects, whitened by the spatial covariance of the noise."""
        n_voxels = voxels.shape[1]
        n_effective = self._n_effective(whitening, whitening(self._shifted_effects[voxels]))
        # Without residuals, the response itself would lower the effective number of voxels, so the
        # voxels then count as independent.
        n_effective = 1 / (
            (1 - self.fitted_fraction) / n_effective + self.fitted_fraction / n_voxels
        )
        uniform = _orthonormal(whitening(self.uniform[voxels]))
        effects = whitening(self.effects[voxels])
        effects /= np.sqrt(n_voxels)
        return WhiteEffects(self.information, effects, uniform, n_effective)

    def euclidean(self, voxels: Array, whitening: Whitening) -> WhiteEffects:
        """Return the regions' effects, with each voxel scaled by its noise but not whitened."""
        gains = self.euclidean_gains(voxels)[..., None]
        n_effective = self.euclidean_count(voxels, whitening)
        effects = gains[..., None] * self.effects[voxels] / np.sqrt(voxels.shape[1])
        uniform = _orthonormal(gains * self.uniform[voxels])
        return WhiteEffects(self.information, effects, uniform, n_effective)

    def euclidean_gains(self, voxels: Array) -> Array:
        """Return each voxel's weight in the Euclidean metric.

        Without residuals, a voxel's noise estimate would include its response. The weights then
        undo the division by that estimate, so that the voxel keeps the data's units.
        """
        gains = self.uniform[voxels, 0] ** -self.fitted_fraction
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
        """The null effects of the shifted designs, which are the first columns.

        The other null effects, the deviations between runs, change if a run's sign is flipped.
        """
        return self.null_effects[:, : np.count_nonzero(self.null_labels >= 0)]

    @cached_property
    def _to_least_squares(self) -> Array:
        """For each run, the matrix that turns its effects into least-squares betas."""
        unit, priors = _priors(self.precision.values, self.precision.size)
        return np.array(
            [
                unit * (np.eye(len(gram)) + prior @ gram) @ pseudo_inverse(gram)
                for gram, prior in zip(self.precision.values, priors, strict=True)
            ]
        )

    def unweighted(self, voxels: Array) -> Array:
        """Return one region's `Products.between`, without whitening in space."""
        scaled = self.effects[voxels][None] / np.sqrt(len(voxels))
        return Products.of(self.information, scaled, np.ones(1)).between[0]

    def _response_variance(self, voxels: Array) -> Array:
        """Estimate the variance that one condition adds to a region, from between-run products."""
        pairs = np.triu_indices(self.effects.shape[1], 1)
        overlaps = self.information.overlaps
        overlap_norm = np.linalg.norm(overlaps[pairs])
        if overlap_norm <= 1e-9 * np.trace(overlaps):
            return np.zeros((len(voxels), 1))
        if len(voxels) > 1 and self.information.is_full:
            # Regions may overlap, so each voxel's traces are computed only once.
            used, rows = np.unique(voxels, return_inverse=True)
            by_voxel = run_traces(self.information, self.effects[used, None])[:, *pairs]
            traces = by_voxel[rows.reshape(voxels.shape)].sum(axis=1)
        else:
            traces = run_traces(self.information, self.effects[voxels])[:, *pairs]
        return self.design_power / overlap_norm * np.linalg.norm(traces, axis=1, keepdims=True)

    def _n_effective(self, whitening: Whitening, null_effects: Array) -> Array:
        """Return the effective number of voxels, by Satterthwaite's approximation.

        It is the lower of two estimates: one from the residuals, corrected for the spread of sample
        eigenvalues, and one from the effects of shifted designs.
        """
        squares = np.sum(whitening.spectrum**2, axis=1) + whitening.components.tail[1]
        of_residuals = squares / whitening.total_variance**2 - 1 / self.dof
        of_shifted = mean_squared_cosine(null_effects, self.null_labels[self.null_labels >= 0])
        inverse = np.maximum(of_residuals, of_shifted)
        return 1 / np.maximum(inverse, 1 / null_effects.shape[1])


def independent_parts(runs: Runs, serial: bool) -> tuple[Array, Runs]:
    """Return the rows to use and their division into runs, or into a single run's halves."""
    rows = np.arange(runs.n_timepoints)
    if len(runs) > 1:
        return rows, runs
    gap = round(_GAP * len(rows)) if serial else 0
    cut = (len(rows) - gap) // 2
    return np.delete(rows, np.s_[cut : cut + gap]), Runs(np.array([0, cut]), len(rows) - gap)


def _split_regressors(regressors: Regressors, rows: Array, runs: Runs) -> Regressors:
    """Return the regressors with separate fixed effects for each of the independent `runs`.

    When a single run is halved, each single trial is assigned to one half. Its tail in the other
    half is not an independent repeat, so it becomes a nuisance regressor.
    """
    if len(regressors.runs) == 1 and regressors.has_single_trials:
        design = regressors.design
        powers = np.array([column_power(half) for half in runs.split(design[rows])])
        is_late = np.arange(len(design)) >= rows[runs.onsets[1]]
        tails = design * (is_late[:, None] != powers.argmax(axis=0))
        matters = powers.min(axis=0) > _NEGLIGIBLE * column_power(design)
        nuisance = np.hstack([regressors.nuisance, tails[:, matters]])
        regressors = replace(regressors, design=design - tails, nuisance=nuisance)
    return regressors.within(rows, runs)


def _run_designs(white: WhiteData) -> tuple[list[Array], Array]:
    """Return each run's whitened design, with only its conditions, and those conditions."""
    runs = white.regressors.runs
    raw_designs = runs.split(white.regressors.design)
    present = present_conditions(raw_designs)
    stacked = np.vstack(
        [run[:, columns] for run, columns in zip(raw_designs, present, strict=True)]
    )
    designs = runs.split(white.whitener(stacked))
    # A condition that the fixed effects explain in a run leaves only rounding error there.
    for design, unwhitened in zip(designs, runs.split(stacked), strict=True):
        design[:, column_power(design) <= 1e-20 * column_power(unwhitened)] = 0
        design[:, ~unwhitened.any(axis=0)] = 0
    return designs, present


def _hold_out(noise: Array, directions: list[Array], runs: Runs) -> int:
    """Remove each run's `directions` from voxels x time, in place, and return their number."""
    for block in column_blocks(*noise.T.shape):
        for series, basis in zip(runs.split(noise[block].T), directions, strict=True):
            series -= basis @ (basis.T @ series)
    return sum(basis.shape[1] for basis in directions)


def _priors(grams: Array, n_conditions: int) -> tuple[float, list[Array]]:
    """Return ``1 / g`` and each run's working prior G, as the module's docstring defines them."""
    unit = float(np.trace(grams.sum(axis=0))) / n_conditions or 1.0
    identity = np.eye(grams.shape[1])
    return unit, [identity / unit + _COMMON_VARIANCE / max(gram.sum(), unit) for gram in grams]


def _estimators(
    designs: list[Array], present: Array, n_conditions: int
) -> tuple[list[Array], Blocks]:
    """Return the matrix that turns each run's data into its effects, and each ``A_r``."""
    grams = np.array([design.T @ design for design in designs])
    unit, priors = _priors(grams, n_conditions)
    identity = np.eye(present.shape[1])
    filters = [
        np.linalg.solve(identity + gram @ prior, design.T) / unit
        for design, gram, prior in zip(designs, grams, priors, strict=True)
    ]
    information = np.array(
        [run_filter @ design for run_filter, design in zip(filters, designs, strict=True)]
    )
    return filters, Blocks((information + information.swapaxes(1, 2)) / 2, present, n_conditions)


def _orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of each matrix in a stack, with zeros for redundant columns."""
    scaled = columns / np.abs(columns).max(axis=1, keepdims=True)
    basis, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    return basis * (singular_values > 1e-6 * singular_values[:, :1])[:, None]


def _noise_scale(white: WhiteData, dof: float, by_voxel: bool) -> Array:
    """Return the noise standard deviation of each voxel, or one pooled over voxels.

    The variances are pooled in the data's units, unless they are estimated `by_voxel`.
    """
    variances = np.einsum("vt,vt->v", white.series, white.series, dtype=float) / dof
    if not by_voxel:
        pooled = np.mean((variances * white.scale**2)[white.varying])
        variances = pooled / np.where(white.varying, white.scale, 1) ** 2
    return np.sqrt(np.where(white.varying, variances, 1))

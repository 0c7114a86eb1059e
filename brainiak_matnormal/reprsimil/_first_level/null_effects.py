"""Null effects: contrast estimates that hold only noise, to calibrate the tests of distances.

Noise is smoother at the design's frequencies than at others, and trials add variation of their own.
So these effects come from the design: from copies of it that are shifted in time, and from the
differences between the runs' estimates of the same conditions.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import orth

from ..._core.linalg import pseudo_inverse
from ..._core.typing import Array
from .blocks import Blocks
from .noise import WhiteData
from .shifts import even_shifts

#: About this many effects are drawn of each of the two kinds.
_COUNT = 32

#: The shifted designs take at most this fraction of a run's residual degrees of freedom.
_MOST_HELD_OUT = 0.125


@dataclass(frozen=True)
class NullDirections:
    """Orthonormal time courses, by run, on which the data hold no response.

    Attributes
    ----------
    shifted : list of ndarray of shape (n_timepoints, n_shifted)
        Contrasts of the shifted design, within each run's residuals. The spatial whitening must not
        be learned from these, or they would look less correlated than a true contrast does.
    deviations : list of ndarray of shape (n_timepoints, n_deviations)
        Each run's part of combinations of the runs' effects, in which the true patterns cancel.
    """

    shifted: list[Array]
    deviations: list[Array]

    @classmethod
    def of(
        cls, white: WhiteData, designs: list[Array], spans: list[Array], runs: Blocks, serial: bool
    ) -> Self:
        """Draw the directions, with a fixed seed.

        `spans` are orthonormal bases of the runs' whitened `designs`, and `runs` says which
        conditions each run has. `serial` is false for beta images, whose rows have no order.
        """
        rng = np.random.default_rng(0)
        return cls(_shifted(white, spans, serial, rng), _deviations(designs, spans, runs, rng))

    @property
    def labels(self) -> Array:
        """A label for each null effect. Effects with different labels are independent.

        Effects of shifted designs are labelled by run, and each deviation has a negative label.
        """
        counts = [directions.shape[1] for directions in self.shifted]
        n_deviations = self.deviations[0].shape[1]
        return np.r_[np.repeat(np.arange(len(counts)), counts), -1 - np.arange(n_deviations)]

    def effects(self, runs: list[Array]) -> Array:
        """Return voxels x effects, given each run's time x voxels."""
        shifted = [run.T @ directions for run, directions in zip(runs, self.shifted, strict=True)]
        deviations = sum(
            run.T @ directions for run, directions in zip(runs, self.deviations, strict=True)
        )
        return np.column_stack([*shifted, deviations])


def _shifted(
    white: WhiteData, spans: list[Array], serial: bool, rng: np.random.Generator
) -> list[Array]:
    """Return each run's basis of random contrasts of the shifted design, within its residuals."""
    design = white.regressors.design
    runs = white.regressors.runs
    count = math.ceil(_COUNT / len(runs))
    contrasts = rng.standard_normal((count, design.shape[1]))
    if design.shape[1] > 1:
        contrasts -= contrasts.mean(axis=1, keepdims=True)
    pairs = zip(contrasts, even_shifts(runs, count), strict=True)
    surrogates = np.hstack(
        [runs.roll(design @ contrast[:, None], shifts) for contrast, shifts in pairs]
    )
    if not serial:
        # Betas are stored with the conditions in rotation, so a shift would only relabel them.
        shuffler = np.random.default_rng(0)
        surrogates = np.vstack([shuffler.permuted(run, axis=0) for run in runs.split(surrogates)])
    directions = []
    dofs = runs.split(white.whitener.dof)
    white_surrogates = runs.split(white.whitener(surrogates))
    for columns, span, dof in zip(white_surrogates, spans, dofs, strict=True):
        n_free = max(round(dof.sum()) - span.shape[1], 0)
        directions.append(_basis_beside(columns[:, : int(_MOST_HELD_OUT * n_free)], span))
    return directions


def _deviations(
    designs: list[Array], spans: list[Array], runs: Blocks, rng: np.random.Generator
) -> list[Array]:
    """Return each run's part of random combinations of effects in which the true patterns cancel.

    The response that a run's conditions have in common is left out, as it cancels in a contrast.
    """
    if runs.is_disjoint:
        return [span[:, :0] for span in spans]
    bases = []
    loadings = []
    for design, span in zip(designs, spans, strict=True):
        common = design.sum(axis=1, keepdims=True)
        is_seen = np.linalg.norm(common) > 1e-8 * np.linalg.norm(design)
        bases.append(_basis_beside(span, common / np.linalg.norm(common)) if is_seen else span)
        loadings.append(bases[-1].T @ design)
    draws = [rng.standard_normal((basis.shape[1], _COUNT)) for basis in bases]
    gram = Blocks(
        np.array([loading.T @ loading for loading in loadings]), runs.present, runs.size
    ).total()
    products = np.zeros((runs.size, _COUNT))
    for present, loading, draw in zip(runs.present, loadings, draws, strict=True):
        products[present] += loading.T @ draw
    patterns = pseudo_inverse(gram) @ products
    fitted = [
        loading @ patterns[present] for present, loading in zip(runs.present, loadings, strict=True)
    ]
    weights = _basis(np.vstack(draws) - np.vstack(fitted), np.vstack(draws))
    by_run = np.split(weights, np.cumsum([basis.shape[1] for basis in bases])[:-1])
    return [basis @ run_weights for basis, run_weights in zip(bases, by_run, strict=True)]


def _basis_beside(columns: Array, known: Array) -> Array:
    """Return an orthonormal basis of `columns`, once the orthonormal `known` are projected out."""
    return _basis(columns - known @ (known.T @ columns), columns)


def _basis(residual: Array, original: Array) -> Array:
    """Return an orthonormal basis of the `residual` of `original`, ignoring rounding error."""
    tolerance = 1e-5 * np.linalg.norm(original)
    if not residual.size:
        return residual[:, :0]
    largest_singular_value = np.linalg.norm(residual, 2)
    if largest_singular_value <= tolerance:
        return residual[:, :0]
    return orth(residual, tolerance / largest_singular_value)

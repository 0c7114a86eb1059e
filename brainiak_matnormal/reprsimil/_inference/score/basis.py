"""The structures (regressors) of one regression, with their inner products."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...._core.linalg import pseudo_inverse
from ...._core.typing import Array
from .categories import Categories
from .regression import MomentRegression, departures, filled


@dataclass(frozen=True)
class Basis:
    """The structures of a regression. Every test and share is computed from their scores.

    Attributes
    ----------
    structures : list of ndarray of shape (n_conditions, n_conditions)
        The identity, followed by the controls and the components of the hypotheses.
    residuals, expected : ndarray of shape (n_structures, n_conditions, n_conditions)
        Each structure with the nuisance regressed out, and E() of that. Entries added by `extended`
        come last, and have no counterpart in `structures`.
    sums_of_squares : ndarray of shape (n_structures,)
        The size of each structure's departure from independent patterns; zero if it has none.
    gram : ndarray of shape (n_structures, n_structures)
        The inner products of the residuals; zero for a structure that the design cannot estimate.
    """

    regression: MomentRegression
    structures: list[Array]
    residuals: Array
    expected: Array
    sums_of_squares: Array
    gram: Array

    @classmethod
    def of(cls, regression: MomentRegression, moments: list[Array]) -> Self:
        """Build the basis whose structures are the identity followed by `moments`."""
        n_conditions = regression.information.size
        if regression.left_out is not None:
            moments = [filled(moment, regression.left_out) for moment in moments]
        structures = [np.eye(n_conditions), *moments]
        departure_sizes = [np.sum(departures(moment[None]) ** 2) for moment in moments]
        sums_of_squares = np.array([n_conditions, *departure_sizes])
        residuals = np.empty((len(structures), n_conditions, n_conditions))
        expected = np.empty_like(residuals)
        for index, structure in enumerate(structures):
            residuals[index] = regression.residuals(structure)
            expected[index] = regression.expected(residuals[index])
        gram = inner_products(residuals, expected)
        is_estimable = regression.is_estimable(np.diag(gram), sums_of_squares)
        is_estimable &= sums_of_squares > 0
        return cls(
            regression=regression,
            structures=structures,
            residuals=residuals,
            expected=expected,
            sums_of_squares=sums_of_squares,
            gram=gram * np.outer(is_estimable, is_estimable),
        )

    def extended(self, new_residuals: Array) -> Self:
        """Return the basis with further residuals, which are only nuisance and enter no share."""
        residuals = np.concatenate([self.residuals, new_residuals])
        expected = np.concatenate([self.expected, self.regression.expected(new_residuals)])
        gram = inner_products(residuals, expected)
        sums_of_squares = np.r_[self.sums_of_squares, np.sum(new_residuals**2, axis=(1, 2))]
        is_estimable = self.regression.is_estimable(np.diag(gram), sums_of_squares)
        is_estimable[: len(self.gram)] = np.diag(self.gram) > 0
        gram *= np.outer(is_estimable, is_estimable)
        return replace(
            self, residuals=residuals, expected=expected, sums_of_squares=sums_of_squares, gram=gram
        )

    @cached_property
    def categories(self) -> dict[int, Categories]:
        """The categories of each structure except the identity, by the structure's index."""
        return {
            index: Categories.of(structure, self.regression.is_tested)
            for index, structure in enumerate(self.structures[1:], start=1)
        }

    def coarser_categories(self, index: int, controls: Array) -> list[Categories]:
        """Return the categorical `controls` with no more categories than the structure at `index`.

        With a few repeated conditions, a graded structure largely describes how the categories
        relate to each other. So for a graded structure, controls are returned only for single
        trials.
        """
        hypothesis = self.categories[index]
        if hypothesis.is_graded and not self.regression.information.is_disjoint:
            return []
        candidates = [self.categories[control] for control in controls]
        return [
            control
            for control in candidates
            if not control.is_graded and control.n_categories <= hypothesis.n_categories
        ]

    def square(self, index: int) -> Array | None:
        """Return the matrix square of a centred structure, with the nuisance regressed out.

        The result is None if the square is proportional to the structure, or cannot be estimated.
        """
        [centred] = departures(self.structures[index][None])
        [square] = departures((centred @ centred)[None])
        sum_of_squares = np.vdot(centred, centred)
        orthogonal_part = square - centred * np.vdot(centred, square) / sum_of_squares
        if np.linalg.norm(orthogonal_part) <= 1e-5 * sum_of_squares:
            return None
        residual = self.regression.residuals(square)
        power = np.sum(residual * self.regression.expected(residual))
        return residual if self.regression.is_estimable(power, np.sum(square**2)) else None

    def scores(self, between: Array) -> Array:
        """Return each region's ``<residual, S>``, of shape (n_regions, n_structures)."""
        return inner_products(between, self.residuals)

    def inverse(self, indices: Array) -> Array:
        """Return the pseudo-inverse of `gram` restricted to `indices`, with zeros elsewhere."""
        norms = np.sqrt(np.diag(self.gram))
        is_selected = np.isin(np.arange(len(norms)), indices)
        scale = is_selected / np.where(norms > 0, norms, np.inf)
        scales = np.outer(scale, scale)
        return pseudo_inverse(self.gram * scales, 1e-9) * scales


def inner_products(first: Array, second: Array) -> Array:
    """Return the Frobenius product of each matrix in `first` with each matrix in `second`."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T

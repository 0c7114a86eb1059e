"""The structures of one regression, with their inner products."""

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
    """Structures without the nuisance, of which every test and every share is a combination.

    Attributes
    ----------
    structures : list of ndarray of shape (n_conditions, n_conditions)
    residuals, expected : ndarray of shape (n_structures, n_conditions, n_conditions)
        Without the nuisance, and the expectation of that. Those of `extended` come last, and are
        not among `structures`.
    lengths : ndarray of shape (n_structures,)
        The sums of squares of what the structures say, beyond independence; zero if nothing.
    gram : ndarray of shape (n_structures, n_structures)
        The residuals' inner products; zero for a structure that the design cannot see.
    """

    regression: MomentRegression
    structures: list[Array]
    residuals: Array
    expected: Array
    lengths: Array
    gram: Array

    @classmethod
    def of(cls, regression: MomentRegression, given: list[Array]) -> Self:
        """Put the identity before the `given` structures."""
        mask = regression.left_out
        size = regression.information.size
        structures = [np.eye(size), *(x if mask is None else filled(x, mask) for x in given)]
        lengths = np.array([size, *(np.sum(departures(x[None]) ** 2) for x in structures[1:])])
        residuals, expected = np.empty((2, len(structures), size, size))
        for place, structure in enumerate(structures):
            residuals[place] = regression.residuals(structure)
            expected[place] = regression.expected(residuals[place])
        gram = residuals.reshape(len(lengths), -1) @ expected.reshape(len(lengths), -1).T
        is_seen = regression.is_seen(np.diag(gram), lengths) & (lengths > 0)
        return cls(
            regression, structures, residuals, expected, lengths, gram * np.outer(is_seen, is_seen)
        )

    def extended(self, residuals: Array) -> Self:
        """Add residuals that serve only as nuisance, and so count in no share."""
        every = np.concatenate([self.residuals, residuals])
        expected = np.concatenate([self.expected, self.regression.expected(residuals)])
        gram = every.reshape(len(every), -1) @ expected.reshape(len(every), -1).T
        lengths = np.r_[self.lengths, np.sum(residuals**2, axis=(1, 2))]
        is_new_seen = self.regression.is_seen(np.diag(gram), lengths)[len(self.gram) :]
        is_seen = np.r_[np.diag(self.gram) > 0, is_new_seen]
        gram *= np.outer(is_seen, is_seen)
        return replace(self, residuals=every, expected=expected, lengths=lengths, gram=gram)

    @cached_property
    def categories(self) -> dict[int, Categories]:
        """Those of each structure but the identity, by its place."""
        given = enumerate(self.structures[1:], start=1)
        return {place: Categories.of(one, self.regression.tested) for place, one in given}

    def coarser_categories(self, place: int, controls: Array) -> list[Categories]:
        """Return those of the controls that have no more categories than a structure has.

        Among a few conditions that repeat, a graded structure is much about how categories relate.
        So it counts only for single trials.
        """
        own = self.categories[place]
        if own.is_graded and not self.regression.information.is_disjoint:
            return []
        each = (self.categories[control] for control in controls)
        return [x for x in each if not x.is_graded and x.n_categories <= own.n_categories]

    def square(self, place: int) -> Array | None:
        """Return the residual of a structure's centred square, or None if that says nothing new."""
        [centred] = departures(self.structures[place][None])
        [square] = departures((centred @ centred)[None])
        rest = square - centred * np.vdot(centred, square) / np.vdot(centred, centred)
        if np.linalg.norm(rest) <= 1e-5 * np.vdot(centred, centred):
            return None
        residual = self.regression.residuals(square)
        power = np.sum(residual * self.regression.expected(residual))
        return residual if self.regression.is_seen(power, np.sum(square**2)) else None

    def scores(self, between: Array) -> Array:
        """Return each region's ``<residual, S>``, of shape (n_regions, n_structures)."""
        return between.reshape(len(between), -1) @ self.residuals.reshape(len(self.gram), -1).T

    def inverse(self, places: Array) -> Array:
        """Return the pseudo-inverse of some structures' inner products, with zeros for the rest."""
        lengths = np.sqrt(np.diag(self.gram))
        scale = np.isin(np.arange(len(lengths)), places) / np.where(lengths > 0, lengths, np.inf)
        return pseudo_inverse(self.gram * np.outer(scale, scale), 1e-9) * np.outer(scale, scale)

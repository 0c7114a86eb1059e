"""Each hypothesis as a term of the regression, beside the structures that its null holds.

The null always holds independent patterns, ``I``, and the controls. H* is a hypothesis less its
regression on those and on the nuisance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...._core.linalg import pseudo_inverse, squared_distances
from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from .regression import MomentRegression, departures, filled


@dataclass(frozen=True)
class Basis:
    """Structures without the nuisance, of which every test and every share is a combination.

    Attributes
    ----------
    structures : list of ndarray of shape (n_conditions, n_conditions)
    residuals, expected : ndarray of shape (n_structures, n_conditions, n_conditions)
        Without the nuisance, and the expectation of that.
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
        mask, size = regression.left_out, regression.information.size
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

    @cached_property
    def is_graded(self) -> Array:
        """Whether each structure has more distances than categories' two: within and between."""
        tested, left_out = ~np.eye(len(self.structures[0]), dtype=bool), self.regression.left_out
        tested &= True if left_out is None else ~left_out
        each = (squared_distances(x)[tested] for x in self.structures)
        return np.array([np.minimum(x - x.min(), x.max() - x).max() > 1e-6 * x.max() for x in each])

    def scores(self, between: Array) -> Array:
        """Return each region's ``<residual, S>``, of shape (n_regions, n_structures)."""
        return between.reshape(len(between), -1) @ self.residuals.reshape(len(self.gram), -1).T

    def inverse(self, places: Array) -> Array:
        """Return the pseudo-inverse of some structures' inner products, with zeros for the rest."""
        lengths = np.sqrt(np.diag(self.gram))
        scale = np.isin(np.arange(len(lengths)), places) / np.where(lengths > 0, lengths, np.inf)
        return pseudo_inverse(self.gram * np.outer(scale, scale), 1e-9) * np.outer(scale, scale)


@dataclass(frozen=True)
class Term:
    """The `own` structures of a basis, which are one hypothesis's, given its `known` ones."""

    basis: Basis
    own: Array
    known: Array

    @cached_property
    def coefficients(self) -> Array:
        """Each component's H* as weights on the basis; zero if the design cannot see it."""
        basis, gram = self.basis, self.basis.gram
        rows = np.eye(len(gram))[self.own] - gram[self.own] @ basis.inverse(self.known)
        power = np.sum(rows @ gram * rows, axis=1)
        is_seen = basis.regression.is_seen(power, basis.lengths[self.own])
        return rows * (is_seen & (power > 1e-9 * np.diag(gram)[self.own]))[:, None]

    @property
    def gram(self) -> Array:
        return self.coefficients @ self.basis.gram @ self.coefficients.T

    @property
    def needs_geometry(self) -> bool:
        """Whether the test needs a whitening that leaves the controls' geometry as it is.

        Full whitening flattens a strong response's geometry. A true control would then leave a
        remainder, for which a rival gets the credit. Categories keep nearly their form, so single
        trials, which have little power without whitening, make an exception of them.
        """
        basis, controls = self.basis, self.known[1:]
        controls = controls[np.diag(basis.gram)[controls] > 0]
        if basis.regression.information.is_disjoint:
            return bool(basis.is_graded[controls].any())
        return len(controls) > 0

    @property
    def is_narrowed(self) -> bool:
        """Whether there are controls, or pairs that are left out."""
        return len(self.known) > 1 or self.basis.regression.left_out is not None

    def structure(self, weights: Array) -> Array:
        """Return a weighted sum of the components."""
        pairs = zip(weights * self.coefficients.any(axis=1), self.own, strict=True)
        return np.sum([weight * self.basis.structures[place] for weight, place in pairs], axis=0)

    def mixture(self) -> Array:
        """Return the sum in which the components have equal power, which is what is tested."""
        power = np.diag(self.gram)
        return self.structure(1 / np.sqrt(np.where(power > 0, power, np.inf)))

    def residual(self, weights: Array) -> Array:
        """Return the H* of a weighted sum of the components."""
        return np.tensordot(weights @ self.coefficients, self.basis.residuals, 1)

    def residuals(self, structures: Array) -> Array:
        """Return H* for any stack of structures."""
        basis, residuals = self.basis, self.basis.regression.residuals(structures)
        products = (
            structures.reshape(len(structures), -1) @ basis.expected.reshape(len(basis.gram), -1).T
        )
        residuals -= np.tensordot(products @ basis.inverse(self.known), basis.residuals, 1)
        return residuals

    def unexplained(self, between: Array) -> Array:
        """Return S less what the null explains: its product with any H is ``<H*, S>``."""
        basis = self.basis
        fitted = np.tensordot(basis.scores(between) @ basis.inverse(self.known), basis.expected, 1)
        return basis.regression.unexplained(between) - fitted

    def share_weights(self) -> Array:
        """Return what turns the basis's scores into the hypothesis's variance and all terms'.

        A structure's variance is its weight in the regression times its mean diagonal, less any
        part that all entries have. Both rows are NaN if the design cannot see the hypothesis, or
        can see nothing else.
        """
        basis = self.basis
        variances = np.array([np.trace(x) / len(x) - max(x.min(), 0) for x in basis.structures])
        parts = variances[:, None] * basis.inverse(np.r_[self.own, self.known])
        is_defined = self.coefficients.any() and np.diag(basis.gram)[self.known].any()
        return np.array([parts[self.own].sum(axis=0), parts.sum(axis=0)]) * (
            1 if is_defined else np.nan
        )


class Terms:
    """One design's terms. A hypothesis is a stack of components, in which NaN leaves a pair out.

    Attributes
    ----------
    alone, unique : list of Term
        Each hypothesis given the controls; and given all the other hypotheses too.
    """

    def __init__(
        self, information: Blocks, hypotheses: Sequence[Array], controls: Array, left_out: Array
    ) -> None:
        self._information, self._controls = information, list(controls)
        self._regressions: dict[bytes, MomentRegression] = {}
        left_out = left_out | np.isnan(controls).any(axis=0)
        masks = [left_out | np.isnan(one).any(axis=0) for one in hypotheses]
        # The ceiling must not gain from pairs that no hypothesis is tested on.
        self._left_out = np.logical_and.reduce(masks)
        self.unique = self._together(hypotheses, every := np.logical_or.reduce(masks))
        null = np.arange(1 + len(controls))
        self.alone = [
            Term(term.basis, term.own, null) if (mask == every).all() else self.of(one, mask)
            for term, one, mask in zip(self.unique, hypotheses, masks, strict=True)
        ]

    def of(self, hypothesis: Array, left_out: Array | None = None) -> Term:
        """Return any hypothesis's term, given the controls."""
        return self._together([hypothesis], self._left_out if left_out is None else left_out)[0]

    def _together(self, hypotheses: Sequence[Array], left_out: Array) -> list[Term]:
        regression = self._regressions.setdefault(
            np.packbits(left_out).tobytes(),
            MomentRegression(self._information, left_out if left_out.any() else None),
        )
        basis = Basis.of(regression, [*self._controls, *(x for one in hypotheses for x in one)])
        every = np.arange(len(basis.gram))
        places = np.split(every, np.cumsum([1 + len(self._controls), *map(len, hypotheses)]))[1:-1]
        return [Term(basis, own, np.setdiff1d(every, own)) for own in places]

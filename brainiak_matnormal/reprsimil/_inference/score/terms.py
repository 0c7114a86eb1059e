"""Each hypothesis as a term of the regression, beside the structures that its null holds.

The null always holds independent patterns, ``I``, and the controls. H* is a hypothesis less its
regression on those and on the nuisance. If it has as many categories as a control or more, the null
also holds any second moment of the control's.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice

import numpy as np

from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from .basis import Basis
from .categories import fit_categories
from .regression import MomentRegression, departures

#: A share above this is the whole, to the precision of the fit.
_WHOLE = 1 - 1e-6


@dataclass(frozen=True)
class Term:
    """The `own` structures of a basis, which are one hypothesis's, given its `known` ones."""

    basis: Basis
    own: Array
    known: Array

    @cached_property
    def coefficients(self) -> Array:
        """Each component's H* as weights on the basis; zero if the design cannot see it."""
        basis = self.basis
        gram = self.basis.gram
        rows = np.eye(len(gram))[self.own] - gram[self.own] @ basis.inverse(self.known)
        power = np.sum(rows @ gram * rows, axis=1)
        is_seen = basis.regression.is_seen(power, basis.lengths[self.own])
        return rows * (is_seen & (power > 1e-9 * np.diag(gram)[self.own]))[:, None]

    @property
    def gram(self) -> Array:
        return self.coefficients @ self.basis.gram @ self.coefficients.T

    @property
    def controls(self) -> Array:
        """The places of the known structures that the design can see, other than the identity."""
        given = self.known[1:][self.known[1:] < len(self.basis.structures)]
        return given[np.diag(self.basis.gram)[given] > 0]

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
        basis = self.basis
        residuals = self.basis.regression.residuals(structures)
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

    def beyond_controls(self, weights: Array) -> Array:
        """Return a weighted sum of the components, less its projection on the controls.

        Unlike H*, it does not depend on the design, so all subjects' labels can be permuted alike.
        """
        structure = departures(self.structure(weights)[None])[0]
        if not self.controls.size:
            return structure
        controls = departures(np.array([self.basis.structures[place] for place in self.controls]))
        fitted = np.linalg.lstsq(controls.reshape(len(controls), -1).T, structure.ravel())[0]
        return structure - np.tensordot(fitted, controls, 1)

    def parts_of_categories(self) -> list[Array]:
        """Project each H* onto the second moments of the controls' coarser categories.

        A control has one weight, but its categories differ in strength. If they differ in size too,
        items would get the credit. With these parts in the null, H* is orthogonal to all such
        patterns. Two categories have only one distance, and need no part. A hypothesis that would
        be explained wholly is about the categories themselves, and gets none.
        """
        basis = self.basis
        controls = self.controls
        parts = []
        for place, row, power in zip(self.own, self.coefficients, np.diag(self.gram), strict=True):
            if not (power > 0 and controls.size):
                continue
            coarser = basis.coarser_categories(place, controls)
            if sum(one.n_categories - 1 for one in coarser) > 1:
                expected = np.tensordot(row, basis.expected, 1)
                part = fit_categories(expected, coarser, basis.regression, self.residuals)
                share = np.vdot(part, expected) / power
                if 1e-12 < share < _WHOLE:
                    parts.append(part)
        return parts

    def share_weights(self) -> Array:
        """Return what turns the basis's scores into the hypothesis's variance and all terms'.

        A structure's variance is its weight in the regression times its mean diagonal, less any
        part that all entries have. Both rows are NaN if the design cannot see the hypothesis, or
        can see nothing else.
        """
        weights = np.array([self.explained_weights(), self._variance_weights.sum(axis=0)])
        sees_others = np.diag(self.basis.gram)[self.known].any()
        return weights if sees_others and self.coefficients.any() else np.nan * weights

    def explained_weights(self) -> Array:
        """Return the first row of `share_weights`, also if the design sees nothing else."""
        weights = self._variance_weights[self.own].sum(axis=0)
        return weights if self.coefficients.any() else np.nan * weights

    @cached_property
    def _variance_weights(self) -> Array:
        basis = self.basis
        variances = np.array([np.trace(x) / len(x) - max(x.min(), 0) for x in basis.structures])
        variances = np.pad(variances, (0, len(basis.gram) - len(variances)))
        return variances[:, None] * basis.inverse(np.r_[self.own, self.known])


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
        self._information = information
        self._controls = list(controls)
        self._regressions: dict[bytes, MomentRegression] = {}
        left_out = left_out | np.isnan(controls).any(axis=0)
        masks = [left_out | np.isnan(one).any(axis=0) for one in hypotheses]
        # The ceiling must not gain from pairs that no hypothesis is tested on.
        self._left_out = np.logical_and.reduce(masks)
        unique = self._together(hypotheses, every := np.logical_or.reduce(masks))
        null = np.arange(1 + len(controls))
        alone = [
            Term(term.basis, term.own, null) if (mask == every).all() else self.of(one, mask)
            for term, one, mask in zip(unique, hypotheses, masks, strict=True)
        ]
        # A lone hypothesis has no others, so its two terms are the same.
        terms = _beyond_categories(alone + unique * (len(unique) > 1))
        self.alone = terms[: len(alone)]
        self.unique = terms[-len(unique) :]

    def for_tests(self, metric: str) -> "Terms":
        """Add each control's square to the null, if the metric is Mahalanobis.

        A response varies between trials along its own patterns, so whitening flattens a geometry G
        into about ``G - c G^2``. A rival would otherwise get the credit for that remainder.
        """
        if metric == "euclidean":
            return self
        terms = copy(self)
        flattened = _beside_squares([*self.alone, *self.unique])
        terms.alone = flattened[: len(self.alone)]
        terms.unique = flattened[len(self.alone) :]
        return terms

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


def _beyond_categories(terms: list[Term]) -> list[Term]:
    """Add each term's `Term.parts_of_categories` to its null. Terms keep sharing their bases."""
    result = list(terms)
    for basis in {id(term.basis): term.basis for term in terms}.values():
        found = {i: x.parts_of_categories() for i, x in enumerate(terms) if x.basis is basis}
        added = [part for parts in found.values() for part in parts]
        wider = basis.extended(np.array(added)) if added else basis
        places = count(len(basis.gram))
        for index, parts in found.items():
            known = np.array([*terms[index].known, *islice(places, len(parts))])
            result[index] = Term(wider, terms[index].own, known)
    return result


def _beside_squares(terms: list[Term]) -> list[Term]:
    """A hypothesis that the squares would explain wholly keeps its null as it is."""
    result = list(terms)
    for basis in {id(term.basis): term.basis for term in terms}.values():
        own = {index: term for index, term in enumerate(terms) if term.basis is basis}
        controls = sorted({place for term in own.values() for place in term.controls})
        squares = {place: x for place in controls if (x := basis.square(place)) is not None}
        if not squares:
            continue
        wider = basis.extended(np.array(list(squares.values())))
        added = dict(zip(squares, count(len(basis.gram))))
        for index, term in own.items():
            known = np.array([*term.known, *(added[x] for x in term.controls if x in added)])
            if (narrowed := Term(wider, term.own, known)).coefficients.any():
                result[index] = narrowed
    return result

"""Each hypothesis as a term of the regression, beside the structures that its null holds.

The null always holds independent patterns, ``I``, and the controls. H* is a hypothesis less its
regression on those and on the nuisance. If it has as many categories as a control or more, the null
also holds any second moment of the control's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice

import numpy as np

from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from .basis import Basis
from .categories import fit_categories
from .regression import MomentRegression

#: A share above this is the whole, to the precision of the fit.
_WHOLE = 1 - 1e-6


@dataclass(frozen=True)
class Term:
    """The `own` structures of a basis, which are one hypothesis's, given its `known` ones.

    It `is_free` if all its controls are categories that may have any patterns.
    """

    basis: Basis
    own: Array
    known: Array
    is_free: bool = False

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
    def controls(self) -> Array:
        """The places of the known structures that the design can see, other than the identity."""
        given = self.known[1:][self.known[1:] < len(self.basis.structures)]
        return given[np.diag(self.basis.gram)[given] > 0]

    @property
    def needs_geometry(self) -> bool:
        """Whether the test needs a whitening that leaves the controls' geometry as it is.

        Full whitening flattens a strong response's geometry. A true control would then leave a
        remainder, for which a rival gets the credit. Categories that may have any patterns leave
        none. So single trials, which have little power without whitening, are then exempt.
        """
        is_exempt = self.is_free and self.basis.regression.information.is_disjoint
        return len(self.controls) > 0 and not is_exempt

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

    def parts_of_categories(self) -> tuple[list[Array], bool]:
        """Return what any patterns of coarser categories explain of each H*, and `is_free`.

        A control has one weight, but its categories differ in strength. If they differ in size too,
        items would get the credit. With these parts in the null, H* is orthogonal to all such
        patterns. Two categories have only one distance, and need no part. A hypothesis that would
        be explained wholly is about the categories themselves, and gets none.
        """
        basis, controls, parts, is_free = self.basis, self.controls, [], True
        for place, row, power in zip(self.own, self.coefficients, np.diag(self.gram), strict=True):
            if not (power > 0 and controls.size):
                continue
            coarser, share = basis.coarser_categories(place, controls), 0.0
            if sum(one.n_categories - 1 for one in coarser) > 1:
                expected = np.tensordot(row, basis.expected, 1)
                part = fit_categories(expected, coarser, basis.regression, self.residuals)
                share = np.vdot(part, expected) / power
                if 1e-12 < share < _WHOLE:
                    parts.append(part)
            is_free &= len(coarser) == len(controls) and bool(share < _WHOLE)
        return parts, is_free

    def share_weights(self) -> Array:
        """Return what turns the basis's scores into the hypothesis's variance and all terms'.

        A structure's variance is its weight in the regression times its mean diagonal, less any
        part that all entries have. Both rows are NaN if the design cannot see the hypothesis, or
        can see nothing else.
        """
        basis = self.basis
        variances = np.array([np.trace(x) / len(x) - max(x.min(), 0) for x in basis.structures])
        variances = np.pad(variances, (0, len(basis.gram) - len(variances)))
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
        unique = self._together(hypotheses, every := np.logical_or.reduce(masks))
        null = np.arange(1 + len(controls))
        alone = [
            Term(term.basis, term.own, null) if (mask == every).all() else self.of(one, mask)
            for term, one, mask in zip(unique, hypotheses, masks, strict=True)
        ]
        # A lone hypothesis has no others, so its two terms are the same.
        terms = _beyond_categories(alone + unique * (len(unique) > 1))
        self.alone, self.unique = terms[: len(alone)], terms[-len(unique) :]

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
        added = [part for parts, _ in found.values() for part in parts]
        wider, places = basis.extended(np.array(added)) if added else basis, count(len(basis.gram))
        for index, (parts, is_free) in found.items():
            known = np.array([*terms[index].known, *islice(places, len(parts))])
            result[index] = Term(wider, terms[index].own, known, is_free)
    return result

"""Each hypothesis as a term of the regression, together with its null model.

The null model always includes independent patterns (the identity ``I``) and the controls. H* is a
hypothesis with the null model and the nuisance regressed out. If the hypothesis has at least as
many categories as a control, the null model also lets that control's categories have any patterns.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from .basis import Basis, inner_products
from .categories import fit_categories
from .regression import MomentRegression, departures

#: An explained fraction above this counts as all of the hypothesis, given the fit's precision.
_WHOLE = 1 - 1e-6


@dataclass(frozen=True)
class Term:
    """One hypothesis and its null model, as indices into a basis.

    Attributes
    ----------
    basis : Basis
    components : ndarray of int
        The indices of the hypothesis's components.
    null : ndarray of int
        The indices of the null model's structures, starting with the identity.
    """

    basis: Basis
    components: Array
    null: Array

    @cached_property
    def coefficients(self) -> Array:
        """Each component's H* as weights on the basis; zero if the design cannot estimate it."""
        basis = self.basis
        gram = basis.gram
        fitted_by_null = gram[self.components] @ basis.inverse(self.null)
        coefficients = np.eye(len(gram))[self.components] - fitted_by_null
        power = np.sum(coefficients @ gram * coefficients, axis=1)
        is_estimable = basis.regression.is_estimable(power, basis.sums_of_squares[self.components])
        differs_from_null = power > 1e-9 * np.diag(gram)[self.components]
        return coefficients * (is_estimable & differs_from_null)[:, None]

    @property
    def gram(self) -> Array:
        """The inner products of the components' H*. Its diagonal is each component's power."""
        return self.coefficients @ self.basis.gram @ self.coefficients.T

    @property
    def controls(self) -> Array:
        """The indices of the null model's estimable structures, other than the identity.

        Entries that were added by `Basis.extended` are not included.
        """
        indices = self.null[1:]
        indices = indices[indices < len(self.basis.structures)]
        return indices[np.diag(self.basis.gram)[indices] > 0]

    @property
    def is_narrowed(self) -> bool:
        """Whether there are controls, or pairs that are left out."""
        return len(self.null) > 1 or self.basis.regression.left_out is not None

    def structure(self, weights: Array) -> Array:
        """Return a weighted sum of the components that the design can estimate."""
        weights = weights * self.coefficients.any(axis=1)
        weighted = [
            weight * self.basis.structures[index]
            for weight, index in zip(weights, self.components, strict=True)
        ]
        return np.sum(weighted, axis=0)

    def mixture(self) -> Array:
        """Return the sum in which all components have equal power. The p-values test this sum."""
        power = np.diag(self.gram)
        return self.structure(1 / np.sqrt(np.where(power > 0, power, np.inf)))

    def residual(self, weights: Array) -> Array:
        """Return the H* of a weighted sum of the components."""
        return np.tensordot(weights @ self.coefficients, self.basis.residuals, 1)

    def residuals(self, structures: Array) -> Array:
        """Regress the nuisance and the null model out of each structure of a stack, giving H*."""
        basis = self.basis
        residuals = basis.regression.residuals(structures)
        null_weights = inner_products(structures, basis.expected) @ basis.inverse(self.null)
        residuals -= np.tensordot(null_weights, basis.residuals, 1)
        return residuals

    def unexplained(self, between: Array) -> Array:
        """Regress the null model out of S. The result's product with any H is ``<H*, S>``."""
        basis = self.basis
        null_weights = basis.scores(between) @ basis.inverse(self.null)
        fitted = np.tensordot(null_weights, basis.expected, 1)
        return basis.regression.unexplained(between) - fitted

    def beyond_controls(self, weights: Array) -> Array:
        """Return a weighted sum of the components, minus its projection onto the controls.

        Unlike H*, it does not depend on the design, so all subjects' labels can be permuted alike.
        """
        structure = departures(self.structure(weights)[None])[0]
        if not self.controls.size:
            return structure
        controls = departures(np.array([self.basis.structures[index] for index in self.controls]))
        regressors = controls.reshape(len(controls), -1).T
        control_weights = np.linalg.lstsq(regressors, structure.ravel())[0]
        return structure - np.tensordot(control_weights, controls, 1)

    def category_projections(self) -> list[Array]:
        """Project each component's H* onto the categories of the coarser controls.

        A control has a single weight, but real categories differ in strength. If they also differ
        in size, a hypothesis about items would get the credit for that. With these projections in
        the null model, H* is orthogonal to any patterns of the categories.

        Two categories have only one distance, and so need no projection. Nor does a component that
        its projection would explain fully, because it is about the categories themselves.
        """
        basis = self.basis
        controls = self.controls
        if not controls.size:
            return []
        projections = []
        components = zip(self.components, self.coefficients, np.diag(self.gram), strict=True)
        for index, coefficients, power in components:
            coarser = basis.coarser_categories(index, controls) if power > 0 else []
            n_contrasts = sum(control.n_categories - 1 for control in coarser)
            if n_contrasts > 1:
                expected = np.tensordot(coefficients, basis.expected, 1)
                projection = fit_categories(expected, coarser, basis.regression, self.residuals)
                explained_fraction = np.vdot(projection, expected) / power
                if 1e-12 < explained_fraction < _WHOLE:
                    projections.append(projection)
        return projections

    def share_weights(self) -> Array:
        """Return two rows of weights on `Basis.scores`, for the explained and the total variance.

        A structure's variance is its regression weight times its mean diagonal, minus any constant
        that all its entries have. Both rows are NaN if the design cannot estimate the hypothesis,
        or cannot estimate any structure of the null model.
        """
        weights = np.array([self.explained_weights(), self._variance_weights.sum(axis=0)])
        is_null_estimable = np.diag(self.basis.gram)[self.null].any()
        return weights if is_null_estimable and self.coefficients.any() else np.nan * weights

    def explained_weights(self) -> Array:
        """Return the first row of `share_weights`, even if the null model is not estimable."""
        weights = self._variance_weights[self.components].sum(axis=0)
        return weights if self.coefficients.any() else np.nan * weights

    @cached_property
    def _variance_weights(self) -> Array:
        """For each entry of the basis, a row of weights on `Basis.scores` giving its variance."""
        basis = self.basis
        variances = [
            np.trace(structure) / len(structure) - max(structure.min(), 0)
            for structure in basis.structures
        ]
        # Entries that were added by `Basis.extended` have no variance.
        padded = np.pad(variances, (0, len(basis.gram) - len(variances)))
        return padded[:, None] * basis.inverse(np.r_[self.components, self.null])


class Terms:
    """The terms of all hypotheses, for one design.

    Each hypothesis is a stack of components, in which NaN leaves a pair of conditions out.

    Attributes
    ----------
    alone : list of Term
        Each hypothesis, with the controls in its null model.
    unique : list of Term
        Each hypothesis, with the controls and all other hypotheses in its null model.
    """

    def __init__(
        self, information: Blocks, hypotheses: Sequence[Array], controls: Array, left_out: Array
    ) -> None:
        self._information = information
        self._controls = list(controls)
        self._regressions: dict[bytes, MomentRegression] = {}
        left_out = left_out | np.isnan(controls).any(axis=0)
        masks = [left_out | np.isnan(hypothesis).any(axis=0) for hypothesis in hypotheses]
        # The noise ceiling must not gain from pairs on which no hypothesis is tested.
        self._left_out_by_all = np.logical_and.reduce(masks)
        left_out_by_any = np.logical_or.reduce(masks)
        unique = self._joint_terms(hypotheses, left_out_by_any)

        identity_and_controls = np.arange(1 + len(controls))
        alone = []
        for term, hypothesis, mask in zip(unique, hypotheses, masks, strict=True):
            if (mask == left_out_by_any).all():
                alone.append(Term(term.basis, term.components, null=identity_and_controls))
            else:
                alone.append(self.of(hypothesis, mask))

        # With a single hypothesis, its unique term is the same as its term alone.
        n_hypotheses = len(hypotheses)
        terms = _with_category_projections(alone + unique if n_hypotheses > 1 else alone)
        self.alone = terms[:n_hypotheses]
        self.unique = terms[-n_hypotheses:]

    def for_tests(self, metric: str) -> "Terms":
        """Return the terms for tests. In the Mahalanobis metric, nulls gain each control's square.

        A response varies between trials along its own patterns, so whitening flattens a geometry G
        into about ``G - c G^2``. A rival would otherwise get the credit for that distortion.
        """
        if metric == "euclidean":
            return self
        terms = copy(self)
        with_squares = _with_control_squares([*self.alone, *self.unique])
        terms.alone = with_squares[: len(self.alone)]
        terms.unique = with_squares[len(self.alone) :]
        return terms

    def of(self, hypothesis: Array, left_out: Array | None = None) -> Term:
        """Return the term of any hypothesis, with the controls in its null model."""
        if left_out is None:
            left_out = self._left_out_by_all
        return self._joint_terms([hypothesis], left_out)[0]

    def _joint_terms(self, hypotheses: Sequence[Array], left_out: Array) -> list[Term]:
        """Return terms on one basis, each with all other structures in its null model."""
        regression = self._regressions.setdefault(
            np.packbits(left_out).tobytes(),
            MomentRegression(self._information, left_out if left_out.any() else None),
        )
        all_components = [component for hypothesis in hypotheses for component in hypothesis]
        basis = Basis.of(regression, [*self._controls, *all_components])
        all_indices = np.arange(len(basis.gram))
        terms = []
        start = 1 + len(self._controls)
        for hypothesis in hypotheses:
            components = all_indices[start : start + len(hypothesis)]
            terms.append(Term(basis, components, null=np.setdiff1d(all_indices, components)))
            start += len(hypothesis)
        return terms


def distinct_bases(terms: Sequence[Term]) -> list[Basis]:
    """Return the bases that `terms` use, each only once."""
    return list({id(term.basis): term.basis for term in terms}.values())


def _with_category_projections(terms: list[Term]) -> list[Term]:
    """Add each term's `Term.category_projections` to its null model.

    Terms that had a basis in common still do afterwards, so that it is scored only once.
    """
    result = list(terms)
    for basis in distinct_bases(terms):
        projections_by_term = {
            position: term.category_projections()
            for position, term in enumerate(terms)
            if term.basis is basis
        }
        added = list(chain.from_iterable(projections_by_term.values()))
        extended_basis = basis.extended(np.array(added)) if added else basis
        start = len(basis.gram)
        for position, projections in projections_by_term.items():
            term = terms[position]
            null = np.array([*term.null, *range(start, start + len(projections))])
            result[position] = Term(extended_basis, term.components, null)
            start += len(projections)
    return result


def _with_control_squares(terms: list[Term]) -> list[Term]:
    """Add the matrix square of each control to each term's null model.

    A hypothesis that the squares would explain fully keeps its null model unchanged.
    """
    result = list(terms)
    for basis in distinct_bases(terms):
        basis_terms = {position: term for position, term in enumerate(terms) if term.basis is basis}
        controls = sorted({control for term in basis_terms.values() for control in term.controls})
        squares: list[Array] = []
        square_index = {}
        for control in controls:
            square = basis.square(control)
            if square is not None:
                square_index[control] = len(basis.gram) + len(squares)
                squares.append(square)
        if not squares:
            continue
        extended_basis = basis.extended(np.array(squares))
        for position, term in basis_terms.items():
            added = [square_index[control] for control in term.controls if control in square_index]
            with_squares = Term(extended_basis, term.components, np.array([*term.null, *added]))
            if with_squares.coefficients.any():
                result[position] = with_squares
    return result

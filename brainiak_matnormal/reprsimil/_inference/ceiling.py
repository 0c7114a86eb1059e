"""The noise ceiling: the score of an unconstrained second moment, fitted and on new data."""

from collections.abc import Sequence

import numpy as np

from ..._core.typing import Array
from .score.evidence import Evidence, noise_level
from .score.regression import MomentRegression, centred
from .subject_scores import SubjectRegression


def subject_ceiling(subject: SubjectRegression) -> tuple[Array, Array]:
    """Return the lower and upper noise ceiling of one subject, as standard scores.

    The upper ceiling is the score of the unconstrained fit. The lower ceiling is the score that
    this fit would get in a repeat of the experiment. A true second moment is symmetric, so the
    antisymmetric part of the products tells how much of the fit is noise.
    """
    structure = _unconstrained_structure(subject)
    upper = np.nan_to_num(_score(subject, structure))
    ordered = subject.products.ordered[0]
    antisymmetric_power = np.sum(centred(ordered - ordered.T) ** 2)
    symmetric_power = np.sum(centred(subject.products.information.between(structure)) ** 2)
    # For K conditions, these have (K - 1)(K - 2) / 2 and (K + 1)(K - 2) / 2 degrees of freedom.
    n_conditions = len(structure)
    noise_power = antisymmetric_power * (n_conditions + 1) / (n_conditions - 1)
    noise_fraction = noise_power / max(symmetric_power, 1e-300)
    lower = upper * max(1 - noise_fraction, 0)
    return lower, upper


def group_ceiling(
    subjects: Sequence[SubjectRegression], subject_indices: Sequence[Array], n_conditions: int
) -> tuple[Array, Array]:
    """Return the lower and upper noise ceiling of each subject in a group, as standard scores.

    The lower ceiling scores the mean unconstrained fit of the other subjects, and the upper ceiling
    that of all subjects. `subject_indices` locates each subject's conditions among the group's.
    """
    blocks = [np.ix_(indices, indices) for indices in subject_indices]
    structures = [
        _unconstrained_structure(subject) / noise_level(subject.products)[0] for subject in subjects
    ]
    total = np.zeros((n_conditions, n_conditions))
    for block, structure in zip(blocks, structures, strict=True):
        total[block] += structure
    scores = []
    for subject, block, structure in zip(subjects, blocks, structures, strict=True):
        score_of_others = _score(subject, total[block] - structure)
        score_of_all = _score(subject, total[block])
        scores.append(np.hstack([score_of_others, score_of_all]))
    lower, upper = np.nan_to_num(scores).T
    return lower, np.maximum(lower, upper)


def _unconstrained_structure(subject: SubjectRegression) -> Array:
    """Return the least-squares second moment, with the null model regressed out."""
    moment = MomentRegression(subject.products.information).solve(subject.products.between[0])
    return subject.terms.of(moment[None]).residual(np.ones(1))


def _score(subject: SubjectRegression, structure: Array) -> Array:
    """Return the standard score that `structure` gets as a hypothesis."""
    term = subject.terms.of(structure[None])
    [evidence] = Evidence.of_terms([term], subject.products)
    return evidence.test_score()

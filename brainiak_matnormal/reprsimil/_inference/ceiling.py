"""The noise ceiling: the score of a structure that is free, as fitted and as on new data."""

from collections.abc import Sequence

import numpy as np

from ..._core.typing import Array
from .crossvalidation import CrossValidation
from .score.evidence import noise_level


def subject_ceiling(subject: CrossValidation) -> tuple[Array, Array]:
    """Return the lower and the upper score.

    A true second moment is symmetric, so what is antisymmetric in the products measures their
    noise. The lower score is what the fitted structure would get in a repeat of the experiment.
    """
    products, regression, free = subject._products, subject._regression, _free_structure(subject)
    upper = np.nan_to_num(_score(subject, free))
    size, ordered = len(free), products.ordered[0]
    centring = np.eye(size) - 1 / size
    parts = (centring @ one @ centring for one in (ordered - ordered.T, regression.expected(free)))
    antisymmetric, symmetric = (np.sum(part**2) for part in parts)
    # The two parts have (K - 1)(K - 2) / 2 and (K + 1)(K - 2) / 2 degrees of freedom.
    noise_share = antisymmetric * (size + 1) / (size - 1) / max(symmetric, 1e-300)
    return upper * max(1 - noise_share, 0), upper


def group_ceiling(
    subjects: Sequence[CrossValidation], places: Sequence[Array], size: int
) -> tuple[Array, Array]:
    """Return each subject's score for the mean free structure: of the others, and of all.

    A subject's conditions are at its `places` among the group's `size`.
    """
    blocks, total = [np.ix_(own, own) for own in places], np.zeros((size, size))
    free = [_free_structure(one) / noise_level(one._products)[0] for one in subjects]
    for block, own in zip(blocks, free, strict=True):
        total[block] += own
    scores = [
        np.hstack([_score(one, total[block] - own), _score(one, total[block])])
        for one, block, own in zip(subjects, blocks, free, strict=True)
    ]
    lower, upper = np.nan_to_num(scores).T
    return lower, np.maximum(lower, upper)


def _free_structure(subject: CrossValidation) -> Array:
    regression = subject._regression
    return regression.residuals(regression.solve(subject._products.between[0]))


def _score(subject: CrossValidation, structure: Array) -> Array:
    return subject._evidence(structure[None]).score(np.ones(1))

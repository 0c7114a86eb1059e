"""The noise ceiling: the score of a structure that is free, as fitted and as on new data."""

from collections.abc import Sequence

import numpy as np

from ..._core.typing import Array
from .score.evidence import Evidence, noise_level
from .score.regression import MomentRegression, centred
from .subject_scores import Regressed


def subject_ceiling(subject: Regressed) -> tuple[Array, Array]:
    """Return the lower and the upper score.

    A true second moment is symmetric, so what is antisymmetric in the products measures their
    noise. The lower score is what the fitted structure would get in a repeat of the experiment.
    """
    free = _free_structure(subject)
    ordered = subject.products.ordered[0]
    upper = np.nan_to_num(_score(subject, free))
    size = len(free)
    parts = map(centred, (ordered - ordered.T, subject.products.information.between(free)))
    antisymmetric, symmetric = (np.sum(part**2) for part in parts)
    # The two parts have (K - 1)(K - 2) / 2 and (K + 1)(K - 2) / 2 degrees of freedom.
    noise_share = antisymmetric * (size + 1) / (size - 1) / max(symmetric, 1e-300)
    return upper * max(1 - noise_share, 0), upper


def group_ceiling(
    subjects: Sequence[Regressed], places: Sequence[Array], size: int
) -> tuple[Array, Array]:
    """Return each subject's score for the mean free structure: of the others, and of all.

    A subject's conditions are at its `places` among the group's `size`.
    """
    blocks = [np.ix_(own, own) for own in places]
    total = np.zeros((size, size))
    free = [_free_structure(one) / noise_level(one.products)[0] for one in subjects]
    for block, own in zip(blocks, free, strict=True):
        total[block] += own
    scores = [
        np.hstack([_score(one, total[block] - own), _score(one, total[block])])
        for one, block, own in zip(subjects, blocks, free, strict=True)
    ]
    lower, upper = np.nan_to_num(scores).T
    return lower, np.maximum(lower, upper)


def _free_structure(subject: Regressed) -> Array:
    moment = MomentRegression(subject.products.information).solve(subject.products.between[0])
    return subject.terms.of(moment[None]).residual(np.ones(1))


def _score(subject: Regressed, structure: Array) -> Array:
    [evidence] = Evidence.each([subject.terms.of(structure[None])], subject.products)
    return evidence.tested()

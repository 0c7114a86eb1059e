"""Which hypothesis explains a region? Evidence, ceiling and tests, for one subject or a group."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import check_count, naming
from ..._core.mpi import Ranks
from ..._core.statistics.descriptive import GroupMean
from ..._core.threads import limit_threads
from ..._core.typing import Array, Seed
from ..._core.warn import warn
from .._data.subject import SubjectData
from .._first_level.timing import ResponseSettings
from .ceiling import group_ceiling, subject_ceiling
from .comparison import Comparison, lone_run_note, untestable_note
from .crossvalidation import CrossValidation, crossvalidate
from .hypothesis import agreed_hypotheses, is_flat
from .score.evidence import Evidence, log_bayes_factor, pooled_weights
from .score.relabelling import (
    distinct,
    holm,
    least_pvalues,
    permuted_scores,
    rank_pvalues,
    relabelled_codes,
    relabellings,
    studentised,
)
from .second_level import condition_places, t_pvalues


class _Tests(NamedTuple):
    """`scores` are hypotheses x subjects, and give the evidence; pairs' p-values are two-sided."""

    scores: Array
    pvalues: Array
    least_pvalues: Array
    of_pairs: Array


def run_comparison(
    hypotheses: Any,
    conditions: Array,
    subjects: dict[int, SubjectData],
    n_nureg: int | None,
    response: ResponseSettings,
    n_permutations: int,
    random_state: Seed,
    ranks: Ranks,
) -> Comparison:
    """Summarise this rank's `subjects`, and compare in those of all ranks."""
    is_alone = sum(ranks.gather(len(subjects))) == 1
    moments, own = agreed_hypotheses(hypotheses, conditions, ranks), {}
    with ranks.together():
        check_count(n_permutations, "n_permutations")
        for index, subject in subjects.items():
            with naming(name := "" if is_alone else f"Subject {index}"):
                own[index] = crossvalidate(subject, n_nureg, response, name)
    summaries = list(ranks.merge(own).values())
    return ranks.agree(
        _compare([moments] * len(summaries), summaries, conditions, n_permutations, random_state)
    )


@limit_threads
def group_compare(
    hypotheses: Any, subjects: Sequence[CrossValidation], *, conditions: Any = None
) -> Comparison:
    """Give what `GroupMNRSA.compare` gives, from subjects who were summarised one by one.

    Parameters
    ----------
    hypotheses : dict, or list of dict
        As in `MNRSA.compare`; or each subject's own, about its conditions, under the same names.
    subjects : list of CrossValidation
        Two or more, from `MNRSA.crossvalidate`. One who lacks conditions counts for the others.
    conditions : sequence, optional
        All subjects' conditions, in the order of hypotheses that have no names. By default they
        are in the order in which they first occur.

    Returns
    -------
    Comparison
    """
    conditions, places = condition_places(subjects, conditions)
    if isinstance(hypotheses, Mapping) or not isinstance(hypotheses, Sequence):
        shared = agreed_hypotheses(hypotheses, conditions, Ranks()).items()
        moments = [{name: x[:, own][:, :, own] for name, x in shared} for own in places]
    elif len(hypotheses) != len(subjects) or len({frozenset(own) for own in hypotheses}) > 1:
        raise ValueError("A list of hypotheses needs a dict for each subject, with the same names.")
    else:
        pairs = zip(hypotheses, subjects, strict=True)
        moments = [agreed_hypotheses(own, subject.conditions, Ranks()) for own, subject in pairs]
    return _compare(moments, subjects, conditions)


def _compare(
    moments: list[dict[Any, Array]],
    subjects: Sequence[CrossValidation],
    conditions: Array,
    n_permutations: int = 0,
    seed: Seed = None,
) -> Comparison:
    is_alone = len(subjects) == 1
    places = [np.arange(len(conditions))] if is_alone else condition_places(subjects, conditions)[1]
    evidence = {name: _evidence(name, moments, subjects) for name in moments[0]}
    flat = np.array([all(is_flat(own[name]) for own in moments) for name in evidence])
    if is_alone:
        orders = relabellings(len(conditions), n_permutations, np.random.default_rng(seed))
        tests = _subject_tests([own[0] for own in evidence.values()], flat, subjects[0], orders)
        ceiling = subject_ceiling(subjects[0])
    else:
        tests = _group_tests(list(evidence.values()), flat)
        ceiling = group_ceiling(subjects, places, len(conditions))
    weights = {
        name: pooled_weights(_evidence(name, moments, subjects, for_sizes=True))
        for name, one in moments[0].items()
        if len(one) > 1
    }
    return _tabulated(list(evidence), flat, tests, ceiling, weights, subjects)


def _evidence(
    name: Any,
    moments: list[dict[Any, Array]],
    subjects: Sequence[CrossValidation],
    for_sizes: bool = False,
) -> list[Evidence]:
    pairs = zip(subjects, moments, strict=True)
    return [subject._evidence(own[name], for_sizes) for subject, own in pairs]


def _subject_tests(
    evidence: list[Evidence], flat: Array, subject: CrossValidation, orders: Array
) -> _Tests:
    """Permute the labels. A pair's test is that of the difference between its two structures."""
    scores = np.where(flat, 0, [one.fitted()[1][0] for one in evidence])
    singles, pairs = _permuted_statistics(evidence, subject, orders)
    codes = [relabelled_codes(one.components, orders) for one in evidence]
    singles = [row[distinct(own)] for row, own in zip(singles, codes, strict=True)]
    is_testable = [np.isfinite(one.score(one.equal_weights)[0]) for one in evidence] | flat
    of_pairs = [
        rank_pvalues(abs(row[distinct(codes[a] + 3 * codes[b])])) + 0 * (scores[a] + scores[b])
        for row, (a, b) in zip(pairs, combinations(range(len(flat)), 2), strict=True)
    ]
    pvalues = np.where(is_testable, list(map(rank_pvalues, singles)), np.nan)
    least = np.where(flat | ~is_testable, 0, list(map(least_pvalues, singles)))
    return _Tests(scores[:, None], pvalues, least, np.array(of_pairs))


def _permuted_statistics(
    evidence: list[Evidence], subject: CrossValidation, orders: Array
) -> tuple[list[Array], Array]:
    """Return each hypothesis's statistics, and those of each pair's fitted structures."""
    count, structures = len(evidence), [one.structure(one.equal_weights) for one in evidence]
    as_fitted, shrinkage = np.arange(count), np.ones(count)
    for index, one in enumerate(evidence):
        (weights,), (score,) = one.fitted()
        if len(weights) > 1:
            as_fitted[index] = len(structures)
            structures.append(one.structure(weights))
            shrinkage = np.append(shrinkage, score / (one.score(weights)[0] or 1))
    stacked, rows = np.nan_to_num(structures), np.eye(len(structures))
    blocks = permuted_scores(subject._products, subject._regression, stacked, orders)
    raw_scores, covariance = (np.concatenate(part, axis=1)[0] for part in zip(*blocks, strict=True))
    raw_scores[0] *= np.nan_to_num(shrinkage)
    first, second = as_fitted[np.array(np.triu_indices(count, 1))]
    contrasts = rows[:count], rows[first] - rows[second]
    singles, pairs = (studentised(raw_scores, covariance, some).T for some in contrasts)
    return list(singles), pairs


def _group_tests(evidence: list[list[Evidence]], flat: Array) -> _Tests:
    """Test the subjects' scores by Student's t. Weights are fitted to the other subjects."""
    tested = np.array([[one.score(one.equal_weights)[0] for one in own] for own in evidence])
    scores = np.array([_held_out_scores(own) for own in evidence])
    tested[flat] = scores[flat] = 0
    first, second = np.triu_indices(len(evidence), 1)
    differences = scores[first] - scores[second]
    of_pairs = np.minimum(2 * np.minimum(t_pvalues(differences), t_pvalues(-differences)), 1)
    return _Tests(scores, t_pvalues(tested), np.zeros(len(flat)), of_pairs)


def _held_out_scores(subjects: list[Evidence]) -> list[float]:
    if len(subjects[0].gram) == 1:
        return [one.score(np.ones(1))[0] for one in subjects]
    others = (subjects[:index] + subjects[index + 1 :] for index in range(len(subjects)))
    return [one.score(pooled_weights(rest))[0] for one, rest in zip(subjects, others, strict=True)]


def _tabulated(
    names: list[Any],
    flat: Array,
    tests: _Tests,
    ceiling: tuple[Array, Array],
    weights: dict[Any, Array],
    subjects: Sequence[CrossValidation],
) -> Comparison:
    import pandas as pd

    counts = np.hstack([one._products.n_effective for one in subjects])
    log_bf, above, below = (
        np.where(flat[:, None], 0.0, log_bayes_factor(tests.scores + step, counts))
        for step in (0, 1, -1)
    )
    group, (lower, upper) = GroupMean.of(log_bf.T), log_bayes_factor(np.array(ceiling), counts)
    columns = {
        "log_bf": group.mean,
        "se": group.se if len(subjects) > 1 else (above - below)[:, 0] / 2,
        "ceiling_share": group.mean / (upper.mean() if upper.mean() > 0 else np.nan),
        "pvalue": tests.pvalues,
    }
    first, second = np.triu_indices(len(names), 1)
    pairs = {
        "first": [names[i] for i in first],
        "second": [names[i] for i in second],
        "difference": group.mean[first] - group.mean[second],
        "pvalue": holm(tests.of_pairs),
    }
    n_lacking = np.where(np.isnan(tests.pvalues), len(subjects), len(subjects) - group.count)
    notes = [
        untestable_note(name, n, len(subjects))
        for name, n in zip(names, n_lacking, strict=True)
        if n
    ]
    for note in notes:
        warn(note)
    return Comparison(
        log_bf=dict(zip(names, log_bf, strict=True)),
        table=pd.DataFrame(columns, pd.Index(names, name="hypothesis", tupleize_cols=False)),
        ceiling={"lower": lower, "upper": upper},
        weights={name: own / (own.sum() or np.nan) for name, own in weights.items()},
        pairwise=pd.DataFrame(pairs),
        least_pvalue=dict(zip(names, tests.least_pvalues.tolist(), strict=True)),
        notes=notes
        + lone_run_note([one.gap for one in subjects if one.n_runs == 1], len(subjects)),
    )

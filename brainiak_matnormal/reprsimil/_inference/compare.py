"""Which hypothesis explains a region? Evidence, shares and tests, for one subject or a group."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

from ..._core.checks import check_count, naming
from ..._core.mpi import Ranks
from ..._core.statistics.corrections import holm
from ..._core.statistics.descriptive import GroupMean
from ..._core.statistics.shares import Share
from ..._core.threads import limit_threads
from ..._core.typing import Array, Seed
from ..._core.warn import warn
from .._data.subject import SubjectData
from .._first_level.products import WhiteEffects
from .._first_level.timing import ResponseSettings
from .asked.question import HypothesisSet
from .ceiling import group_ceiling, subject_ceiling
from .comparison import Comparison, lone_run_note, untestable_note
from .crossvalidation import CrossValidation, crossvalidate
from .group.second_level import condition_places
from .pvalues import PermutationTests, group_tests, subject_tests
from .score.evidence import log_bayes_factor, pooled_weights
from .score.relabelling import relabellings
from .subject_scores import Regressed, SubjectScores, own_correlations, own_shares
from .verdict.robustness import Checker


class Request(NamedTuple):
    """The arguments of `compare` other than the data, and the model's seed."""

    hypotheses: Any
    control: Any
    pairs: Any
    metric: str
    n_permutations: int
    random_state: Seed


class _Findings(NamedTuple):
    """The shares and the correlations have an entry for each hypothesis."""

    scores: list[SubjectScores]
    tests: PermutationTests
    ceiling: tuple[Array, Array]
    shares: Share
    unique_shares: Share
    correlations: Share
    checker: Checker


def run_comparison(
    request: Request,
    conditions: Array,
    subjects: dict[int, SubjectData],
    n_nureg: int | None,
    response: ResponseSettings,
    ranks: Ranks,
) -> Comparison:
    """Summarise this rank's `subjects`, and compare in those of all ranks."""
    is_alone = sum(ranks.gather(len(subjects))) == 1
    question = HypothesisSet.of(*request[:3], conditions, ranks, request.metric)
    own = {}
    with ranks.together():
        check_count(request.n_permutations, "n_permutations")
        for index, subject in subjects.items():
            with naming(name := "" if is_alone else f"Subject {index}"):
                summary, white = crossvalidate(
                    subject, n_nureg, response, name, has_distances=False
                )
            own[index] = summary, white if is_alone else None
    summaries, whites = zip(*ranks.merge(own).values(), strict=True)
    if is_alone:
        rng = np.random.default_rng(request.random_state)
        orders = relabellings(len(conditions), request.n_permutations, rng)
        findings = _in_subject(question, summaries[0], whites[0], orders)
    else:
        places = condition_places(summaries, conditions)[1]
        findings = _in_group(list(map(question.among, places)), summaries, places)
    return ranks.agree(_tabulated(question, findings, summaries))


@limit_threads
def group_compare(
    hypotheses: Any,
    subjects: Sequence[CrossValidation],
    *,
    conditions: Any = None,
    control: Any = None,
    pairs: Any = None,
    metric: str = "mahalanobis",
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
    control, pairs
        As in `MNRSA.compare`. With a list of hypotheses, each may be such a list too.
    metric : {"mahalanobis", "euclidean"}
        As in `MNRSA.compare`.

    Returns
    -------
    Comparison
    """
    conditions, places = condition_places(subjects, conditions)
    if not isinstance(hypotheses, list | tuple):
        first = HypothesisSet.of(hypotheses, control, pairs, conditions, Ranks(), metric)
        findings = _in_group(list(map(first.among, places)), subjects, places)
        return _tabulated(first, findings, subjects)
    are_dicts = all(isinstance(own, Mapping) for own in hypotheses)
    if not are_dicts or len({frozenset(own) for own in hypotheses}) != 1:
        raise ValueError("A list of hypotheses needs a dict for each subject, with the same names.")
    are_own = (
        True,
        isinstance(control, list | tuple),
        pairs is not None and np.ndim(pairs[0] if isinstance(pairs, list | tuple) else 0) == 2,
    )
    lists = [
        x if is_own else [x] * len(subjects)
        for x, is_own in zip((hypotheses, control, pairs), are_own, strict=True)
    ]
    if any(len(own) != len(subjects) for own in lists):
        raise ValueError(f"A list needs an entry for each of the {len(subjects)} subjects.")

    def question_of(index: int) -> HypothesisSet:
        given, *rest = (own[index] for own in lists)
        with naming(f"Subject {index}"):
            ordered = {name: given[name] for name in hypotheses[0]}
            return HypothesisSet.of(
                ordered, rest[0], rest[1], subjects[index].conditions, Ranks(), metric
            )

    questions = list(map(question_of, range(len(subjects))))
    return _tabulated(questions[0], _in_group(questions, subjects, places), subjects)


def _in_subject(
    question: HypothesisSet, summary: CrossValidation, euclidean: WhiteEffects, orders: Array
) -> _Findings:
    tested, sized = Regressed.of(summary, question)
    scores = SubjectScores.of(tested, sized, question.flat)
    tests = subject_tests(tested, scores, orders)
    lacking = np.full(1, np.nan)
    if question.has_amplitude:
        euclidean = euclidean.without_amplitude()
    return _Findings(
        scores=[scores],
        tests=tests,
        ceiling=subject_ceiling(tested) if _has_repeats(summary) else (lacking, lacking),
        shares=own_shares(sized.terms.alone, euclidean),
        unique_shares=own_shares(sized.terms.unique, euclidean),
        correlations=own_correlations(sized.terms.alone, euclidean, scores.observed_variance),
        checker=Checker([question], [summary], [], orders, tests.pvalues),
    )


def _in_group(
    questions: list[HypothesisSet], summaries: Sequence[CrossValidation], places: list[Array]
) -> _Findings:
    """Single trials have no ceiling, so their large matrices are held for one subject at a time."""
    has_ceiling = any(map(_has_repeats, summaries))
    kept = []
    scores = []
    for summary, question in zip(summaries, questions, strict=True):
        tested, sized = Regressed.of(summary, question)
        scores.append(SubjectScores.of(tested, sized, question.flat))
        if has_ceiling:
            kept.append(tested)
    lacking = np.full(len(scores), np.nan)
    size = 1 + max(own.max() for own in places)
    alone, unique = np.transpose([one.variances for one in scores], (1, 3, 0, 2))
    covariances = np.array([one.covariances for one in scores])
    observed = np.array([[one.observed_variance] for one in scores])
    tests = group_tests(scores)
    return _Findings(
        scores=scores,
        tests=tests,
        ceiling=group_ceiling(kept, places, size) if has_ceiling else (lacking, lacking),
        shares=Share.over_subjects(*alone),
        unique_shares=Share.over_subjects(*unique),
        correlations=Share.over_subjects(covariances / observed, np.ones(covariances.shape)),
        checker=Checker(questions, list(summaries), places, None, tests.pvalues),
    )


def _has_repeats(summary: CrossValidation) -> bool:
    return not summary._products.information.is_disjoint


def _tabulated(
    question: HypothesisSet, findings: _Findings, summaries: Sequence[CrossValidation]
) -> Comparison:
    import pandas as pd

    names = list(question.hypotheses)
    scores, tests, ceiling, shares, unique_shares, correlations, checker = findings
    counts = np.array([one.n_effective for one in scores])
    log_bf, above, below = (
        np.where(tests.flat[:, None], 0.0, log_bayes_factor(tests.scores + step, counts))
        for step in (0, 1, -1)
    )
    group = GroupMean.of(log_bf.T)
    (lower, upper) = log_bayes_factor(np.array(ceiling), counts)
    variances = np.transpose([one.variances for one in scores], (1, 3, 0, 2))
    columns = {
        "log_bf": group.mean,
        "se": group.se if len(scores) > 1 else (above - below)[:, 0] / 2,
        "ceiling_share": group.mean / (upper.mean() if upper.mean() > 0 else np.nan),
        "pvalue": tests.pvalues,
        "share": shares.estimate.ravel(),
        "share_lower": shares.lower.ravel(),
        "share_upper": shares.upper.ravel(),
        "unique_share": unique_shares.estimate.ravel(),
        "unique_pvalue": tests.unique_pvalues,
        "correlation": correlations.estimate,
        "correlation_lower": correlations.lower,
        "correlation_upper": correlations.upper,
    }
    if len(scores) > 1:
        group_scores = norm.isf(np.clip(tests.pvalues, 1e-300, 1 - 1e-15))
        group_log_bf = log_bayes_factor(group_scores, np.array(len(scores)))
        columns["group_log_bf"] = np.where(tests.flat, 0, group_log_bf)
    first, second = np.triu_indices(len(names), 1)
    pairs = {
        "first": [names[i] for i in first],
        "second": [names[i] for i in second],
        "difference": group.mean[first] - group.mean[second],
        "pvalue": holm(tests.of_pairs),
    }
    index = pd.Index(names, name="hypothesis", tupleize_cols=False)
    reportable = {
        "share": shares.reportable.ravel(),
        "unique_share": unique_shares.reportable.ravel(),
    }
    return Comparison(
        log_bf=dict(zip(names, log_bf, strict=True)),
        table=pd.DataFrame(columns, index),
        ceiling={"lower": lower, "upper": upper},
        weights=_weights(names, scores),
        pairwise=pd.DataFrame(pairs),
        least_pvalue=dict(zip(names, tests.least_pvalues.tolist(), strict=True)),
        notes=_notes(question, np.where(np.isnan(tests.pvalues), 0, group.count), summaries),
        item_scores=_items(index, scores, summaries),
        explained=dict(zip(names, variances[0, 0].T, strict=True)),
        total=dict(zip(names, variances[0, 1].T, strict=True)),
        reportable_shares=pd.DataFrame(reportable, index),
        unique_explained=dict(zip(names, variances[1, 0].T, strict=True)),
        unique_total=dict(zip(names, variances[1, 1].T, strict=True)),
        metric=question.metric,
        _checker=checker,
        _null="the controls alone" if question.control_names else "no structure",
    )


def _weights(names: list[Any], scores: list[SubjectScores]) -> dict[Any, Array]:
    by_name = dict(zip(names, zip(*(one.euclidean for one in scores), strict=True), strict=True))
    weights = {name: pooled_weights(own) for name, own in by_name.items() if len(own[0].gram) > 1}
    return {name: own / (own.sum() or np.nan) for name, own in weights.items()}


def _notes(
    question: HypothesisSet, n_tested: Array, summaries: Sequence[CrossValidation]
) -> list[str]:
    count = len(summaries)
    is_narrowed = bool(len(question.controls) or question.left_out.any())
    notes = [
        untestable_note(name, count - tested, count, is_narrowed or bool(np.isnan(moments).any()))
        for (name, moments), tested in zip(question.hypotheses.items(), n_tested, strict=True)
        if tested < count
    ]
    if n_outdated := sum(not summary._has_euclidean for summary in summaries):
        notes.append(
            f"{n_outdated} of the {count} summaries are from an earlier release, whose shares are "
            "partly whitened and so depend on the SNR. For Euclidean shares, run crossvalidate or "
            "the participant level again."
        )
    for note in notes:
        warn(note)
    return notes + lone_run_note([one.gap for one in summaries if one.n_runs == 1], count)


def _items(names: Any, scores: list[SubjectScores], summaries: Sequence[CrossValidation]) -> Any:
    import pandas as pd

    tables = [
        pd.DataFrame(one.items, pd.Index(summary.conditions, name="condition"), names)
        for one, summary in zip(scores, summaries, strict=True)
    ]
    return pd.concat(dict(enumerate(tables)), names=["subject"]) if len(tables) > 1 else tables[0]

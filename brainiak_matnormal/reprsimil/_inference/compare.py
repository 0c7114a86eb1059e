"""Which hypothesis explains a region? Evidence, shares and tests, for one subject or a group."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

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
from .asked.question import Question
from .ceiling import group_ceiling, subject_ceiling
from .comparison import Comparison, lone_run_note, untestable_note
from .crossvalidation import CrossValidation, crossvalidate
from .group.second_level import condition_places
from .pvalues import Tests, group_tests, subject_tests
from .score.evidence import log_bayes_factor, pooled_weights
from .score.relabelling import relabellings
from .subject_scores import Regressed, SubjectScores, own_shares


class Request(NamedTuple):
    """The arguments of `compare` other than the data, and the model's seed."""

    hypotheses: Any
    control: Any
    pairs: Any
    n_permutations: int
    random_state: Seed


class _Findings(NamedTuple):
    """`shares` and `unique_shares` have an entry for each hypothesis."""

    scores: list[SubjectScores]
    tests: Tests
    ceiling: tuple[Array, Array]
    shares: Share
    unique_shares: Share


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
    question, own = Question.of(*request[:3], conditions, ranks), {}
    with ranks.together():
        check_count(request.n_permutations, "n_permutations")
        for index, subject in subjects.items():
            with naming(name := "" if is_alone else f"Subject {index}"):
                summary, white = crossvalidate(subject, n_nureg, response, name)
            own[index] = summary, white if is_alone else None
    summaries, whites = zip(*ranks.merge(own).values(), strict=True)
    if is_alone:
        rng = np.random.default_rng(request.random_state)
        orders = relabellings(len(conditions), request.n_permutations, rng)
        findings = _in_subject(question, summaries[0], whites[0], orders)
    else:
        places = condition_places(summaries, conditions)[1]
        findings = _in_group(map(question.among, places), summaries, places)
    return ranks.agree(_tabulated(question, findings, summaries))


@limit_threads
def group_compare(
    hypotheses: Any,
    subjects: Sequence[CrossValidation],
    *,
    conditions: Any = None,
    control: Any = None,
    pairs: Any = None,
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

    Returns
    -------
    Comparison
    """
    conditions, places = condition_places(subjects, conditions)
    if not isinstance(hypotheses, list | tuple):
        first = Question.of(hypotheses, control, pairs, conditions, Ranks())
        return _tabulated(first, _in_group(map(first.among, places), subjects, places), subjects)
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

    def question_of(index: int) -> Question:
        given, *rest = (own[index] for own in lists)
        with naming(f"Subject {index}"):
            ordered = {name: given[name] for name in hypotheses[0]}
            return Question.of(ordered, rest[0], rest[1], subjects[index].conditions, Ranks())

    findings = _in_group(map(question_of, range(len(subjects))), subjects, places)
    return _tabulated(question_of(0), findings, subjects)


def _in_subject(
    question: Question, summary: CrossValidation, white: WhiteEffects, orders: Array
) -> _Findings:
    subject = Regressed.of(summary, question)
    scores = SubjectScores.of(subject, question.flat)
    white = white.without_amplitude() if question.has_amplitude else white
    shares = own_shares(subject.terms.alone, white)
    unique_shares = own_shares(subject.terms.unique, white)
    lacking = np.full(1, np.nan)
    ceiling = subject_ceiling(subject) if _has_repeats(summary) else (lacking, lacking)
    tests = subject_tests(subject, scores, orders)
    return _Findings([scores], tests, ceiling, shares, unique_shares)


def _in_group(
    questions: Iterable[Question], summaries: Sequence[CrossValidation], places: list[Array]
) -> _Findings:
    """Single trials have no ceiling, so their large matrices are held for one subject at a time."""
    has_ceiling, kept, scores = any(map(_has_repeats, summaries)), [], []
    for summary, question in zip(summaries, questions, strict=True):
        subject = Regressed.of(summary, question)
        scores.append(SubjectScores.of(subject, question.flat))
        kept += [subject] * has_ceiling
    lacking, size = np.full(len(scores), np.nan), 1 + max(own.max() for own in places)
    ceiling = group_ceiling(kept, places, size) if has_ceiling else (lacking, lacking)
    alone, unique = np.transpose([one.variances for one in scores], (1, 3, 0, 2))
    shares, unique_shares = Share.over_subjects(*alone), Share.over_subjects(*unique)
    return _Findings(scores, group_tests(scores), ceiling, shares, unique_shares)


def _has_repeats(summary: CrossValidation) -> bool:
    return not summary._products.information.is_disjoint


def _tabulated(
    question: Question, findings: _Findings, summaries: Sequence[CrossValidation]
) -> Comparison:
    import pandas as pd

    names = list(question.hypotheses)
    scores, tests, ceiling, shares, unique_shares = findings
    counts = np.array([one.n_effective for one in scores])
    log_bf, above, below = (
        np.where(tests.flat[:, None], 0.0, log_bayes_factor(tests.scores + step, counts))
        for step in (0, 1, -1)
    )
    group, (lower, upper) = GroupMean.of(log_bf.T), log_bayes_factor(np.array(ceiling), counts)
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
    }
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
        _null="the controls alone" if question.control_names else "no structure",
    )


def _weights(names: list[Any], scores: list[SubjectScores]) -> dict[Any, Array]:
    by_name = dict(zip(names, zip(*(one.for_sizes for one in scores), strict=True), strict=True))
    weights = {name: pooled_weights(own) for name, own in by_name.items() if len(own[0].gram) > 1}
    return {name: own / (own.sum() or np.nan) for name, own in weights.items()}


def _notes(question: Question, n_tested: Array, summaries: Sequence[CrossValidation]) -> list[str]:
    count, is_narrowed = len(summaries), bool(len(question.controls) or question.left_out.any())
    notes = [
        untestable_note(name, count - tested, count, is_narrowed or bool(np.isnan(moments).any()))
        for (name, moments), tested in zip(question.hypotheses.items(), n_tested, strict=True)
        if tested < count
    ]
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

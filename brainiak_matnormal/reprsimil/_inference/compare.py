"""Compare hypotheses in one ROI, for a subject or a group: evidence, shares and tests."""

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
from .group.second_level import group_conditions
from .pvalues import ComparisonTests, group_tests, subject_tests
from .score.evidence import log_bayes_factor, pooled_weights
from .score.relabelling import relabellings
from .subject_scores import SubjectRegression, SubjectScores, subject_correlations, subject_shares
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
    """The results before tabulation. `scores` is by subject; the shares are by hypothesis."""

    scores: list[SubjectScores]
    tests: ComparisonTests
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
    """Cross-validate this MPI rank's `subjects`, and compare hypotheses over all subjects."""
    is_single_subject = sum(ranks.gather(len(subjects))) == 1
    question = HypothesisSet.of(
        request.hypotheses, request.control, request.pairs, conditions, ranks, request.metric
    )
    local_results = {}
    with ranks.together():
        check_count(request.n_permutations, "n_permutations")
        for index, subject in subjects.items():
            name = "" if is_single_subject else f"Subject {index}"
            with naming(name):
                summary, effects = crossvalidate(
                    subject, n_nureg, response, name, has_distances=False
                )
            # Only a single subject's confidence limits need the effects of each voxel.
            local_results[index] = (summary, effects if is_single_subject else None)
    summaries, euclidean_effects = zip(*ranks.merge(local_results).values(), strict=True)

    if is_single_subject:
        rng = np.random.default_rng(request.random_state)
        permutations = relabellings(len(conditions), request.n_permutations, rng)
        findings = _compare_in_subject(question, summaries[0], euclidean_effects[0], permutations)
    else:
        _, subject_indices = group_conditions(summaries, conditions)
        questions = [question.among(indices) for indices in subject_indices]
        findings = _compare_in_group(questions, summaries, subject_indices)
    return ranks.agree(_build_comparison(question, findings, summaries))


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
    """Compare hypotheses in a group, from each subject's cross-validation summary.

    The result is the same as that of `GroupMNRSA.compare`, but the time series are not needed.

    Parameters
    ----------
    hypotheses : dict, or list of dict
        As in `MNRSA.compare`. If the hypotheses differ between subjects, give a list with a dict
        for each subject, which describes that subject's conditions. All dicts need the same keys.
    subjects : list of CrossValidation
        Two or more results of `MNRSA.crossvalidate`. A subject who lacks some conditions still
        contributes the remaining ones.
    conditions : sequence, optional
        All conditions of all subjects, in the order of the rows of any hypothesis that does not
        name its conditions. The default is the order in which they first occur in `subjects`.
    control, pairs
        As in `MNRSA.compare`. If `hypotheses` is a list, each may also be a list with an entry for
        each subject.
    metric : {"mahalanobis", "euclidean"}
        As in `MNRSA.compare`.

    Returns
    -------
    Comparison
    """
    conditions, subject_indices = group_conditions(subjects, conditions)
    if isinstance(hypotheses, list | tuple):
        questions = _questions_by_subject(hypotheses, control, pairs, metric, subjects)
        question = questions[0]
    else:
        question = HypothesisSet.of(hypotheses, control, pairs, conditions, Ranks(), metric)
        questions = [question.among(indices) for indices in subject_indices]
    findings = _compare_in_group(questions, subjects, subject_indices)
    return _build_comparison(question, findings, subjects)


def _questions_by_subject(
    hypotheses: Sequence[Any],
    control: Any,
    pairs: Any,
    metric: str,
    subjects: Sequence[CrossValidation],
) -> list[HypothesisSet]:
    """Check the arguments of `group_compare` when it is given hypotheses for each subject."""
    are_dicts = all(isinstance(entry, Mapping) for entry in hypotheses)
    if not are_dicts or len({frozenset(entry) for entry in hypotheses}) != 1:
        raise ValueError(
            "If hypotheses is a list, it must hold one dict for each subject, and all dicts must "
            "have the same hypothesis names."
        )
    n_subjects = len(subjects)
    controls = control if isinstance(control, list | tuple) else [control] * n_subjects
    # A nested list may also be a single matrix, whose first entry is then a row.
    has_pairs_by_subject = isinstance(pairs, list | tuple) and any(np.ndim(x) == 2 for x in pairs)
    pair_masks = pairs if has_pairs_by_subject else [pairs] * n_subjects
    lists = {"hypotheses": hypotheses, "control": controls, "pairs": pair_masks}
    for argument, entries in lists.items():
        if len(entries) != n_subjects:
            raise ValueError(
                f"If {argument} is a list, it needs an entry for each of the {n_subjects} "
                f"subjects, but it has {len(entries)}."
            )

    questions = []
    for index, subject in enumerate(subjects):
        with naming(f"Subject {index}"):
            in_common_order = {name: hypotheses[index][name] for name in hypotheses[0]}
            question = HypothesisSet.of(
                hypotheses=in_common_order,
                control=controls[index],
                pairs=pair_masks[index],
                conditions=subject.conditions,
                ranks=Ranks(),
                metric=metric,
            )
        questions.append(question)
    return questions


def _compare_in_subject(
    question: HypothesisSet, summary: CrossValidation, euclidean: WhiteEffects, permutations: Array
) -> _Findings:
    """Test by permuting condition labels, with confidence limits from the spread over voxels."""
    for_tests, for_shares = SubjectRegression.of(summary, question)
    scores = SubjectScores.of(for_tests, for_shares, question.flat)
    tests = subject_tests(for_tests, scores, permutations)
    if question.has_amplitude:
        euclidean = euclidean.without_amplitude()
    ceiling = subject_ceiling(for_tests) if _has_repeats(summary) else _missing_ceiling(1)
    terms = for_shares.terms
    checker = Checker(
        questions=[question],
        summaries=[summary],
        subject_indices=[],
        permutations=permutations,
        pvalues=tests.pvalues,
    )
    return _Findings(
        scores=[scores],
        tests=tests,
        ceiling=ceiling,
        shares=subject_shares(terms.alone, euclidean),
        unique_shares=subject_shares(terms.unique, euclidean),
        correlations=subject_correlations(terms.alone, euclidean, scores.observed_variance),
        checker=checker,
    )


def _compare_in_group(
    questions: list[HypothesisSet],
    summaries: Sequence[CrossValidation],
    subject_indices: list[Array],
) -> _Findings:
    """Test by t-tests across subjects, with confidence limits from the jackknife."""
    has_ceiling = any(map(_has_repeats, summaries))
    regressions = []
    scores = []
    for summary, question in zip(summaries, questions, strict=True):
        for_tests, for_shares = SubjectRegression.of(summary, question)
        scores.append(SubjectScores.of(for_tests, for_shares, question.flat))
        # Single trials have no ceiling, so their large matrices need not be kept in memory.
        if has_ceiling:
            regressions.append(for_tests)
    tests = group_tests(scores)
    if has_ceiling:
        n_conditions = 1 + max(indices.max() for indices in subject_indices)
        ceiling = group_ceiling(regressions, subject_indices, n_conditions)
    else:
        ceiling = _missing_ceiling(len(scores))

    (explained, total), (unique_explained, unique_total) = _stacked_variances(scores)
    covariances = np.array([subject.covariances for subject in scores])
    observed_variances = np.array([[subject.observed_variance] for subject in scores])
    correlations = covariances / observed_variances
    checker = Checker(
        questions=questions,
        summaries=list(summaries),
        subject_indices=subject_indices,
        permutations=None,
        pvalues=tests.pvalues,
    )
    return _Findings(
        scores=scores,
        tests=tests,
        ceiling=ceiling,
        shares=Share.over_subjects(explained, total),
        unique_shares=Share.over_subjects(unique_explained, unique_total),
        correlations=Share.over_subjects(correlations, np.ones(correlations.shape)),
        checker=checker,
    )


def _has_repeats(summary: CrossValidation) -> bool:
    """Return whether any condition occurs in two runs, which a noise ceiling requires."""
    return not summary._products.information.is_disjoint


def _missing_ceiling(n_subjects: int) -> tuple[Array, Array]:
    return np.full(n_subjects, np.nan), np.full(n_subjects, np.nan)


def _stacked_variances(scores: list[SubjectScores]) -> Array:
    """Return the variances as (alone, unique) x (explained, total) x subjects x hypotheses."""
    return np.transpose([subject.variances for subject in scores], (1, 3, 0, 2))


def _build_comparison(
    question: HypothesisSet, findings: _Findings, summaries: Sequence[CrossValidation]
) -> Comparison:
    """Convert the standard scores to log Bayes factors, and put all results into tables."""
    import pandas as pd

    names = list(question.hypotheses)
    scores = findings.scores
    tests = findings.tests
    n_subjects = len(scores)
    n_effective = np.array([subject.n_effective for subject in scores])

    def log_bf_of(standard_scores: Array) -> Array:
        return np.where(tests.flat[:, None], 0.0, log_bayes_factor(standard_scores, n_effective))

    log_bf = log_bf_of(tests.scores)
    group = GroupMean.of(log_bf.T)
    if n_subjects > 1:
        se = group.se
    else:
        # A standard score has a standard error of one.
        se = (log_bf_of(tests.scores + 1) - log_bf_of(tests.scores - 1))[:, 0] / 2
    lower_ceiling, upper_ceiling = log_bayes_factor(np.array(findings.ceiling), n_effective)
    mean_ceiling = upper_ceiling.mean()
    columns = {
        "log_bf": group.mean,
        "se": se,
        "ceiling_share": group.mean / (mean_ceiling if mean_ceiling > 0 else np.nan),
        "pvalue": tests.pvalues,
        "share": findings.shares.estimate.ravel(),
        "share_lower": findings.shares.lower.ravel(),
        "share_upper": findings.shares.upper.ravel(),
        "unique_share": findings.unique_shares.estimate.ravel(),
        "unique_pvalue": tests.unique_pvalues,
        "correlation": findings.correlations.estimate,
        "correlation_lower": findings.correlations.lower,
        "correlation_upper": findings.correlations.upper,
    }
    if n_subjects > 1:
        group_scores = norm.isf(np.clip(tests.pvalues, 1e-300, 1 - 1e-15))
        group_log_bf = log_bayes_factor(group_scores, np.array(n_subjects))
        columns["group_log_bf"] = np.where(tests.flat, 0, group_log_bf)

    first, second = np.triu_indices(len(names), 1)
    pairwise = {
        "first": [names[i] for i in first],
        "second": [names[i] for i in second],
        "difference": group.mean[first] - group.mean[second],
        "pvalue": holm(tests.pairwise_pvalues),
    }
    reportable = {
        "share": findings.shares.reportable.ravel(),
        "unique_share": findings.unique_shares.reportable.ravel(),
    }
    index = pd.Index(names, name="hypothesis", tupleize_cols=False)
    (explained, total), (unique_explained, unique_total) = _stacked_variances(scores)
    n_subjects_tested = np.where(np.isnan(tests.pvalues), 0, group.count)
    if question.control_names:
        null_model = "the controls alone"
    else:
        null_model = "a null model with no representational structure"
    return Comparison(
        log_bf=dict(zip(names, log_bf, strict=True)),
        table=pd.DataFrame(columns, index),
        ceiling={"lower": lower_ceiling, "upper": upper_ceiling},
        weights=_component_weights(names, scores),
        pairwise=pd.DataFrame(pairwise),
        least_pvalue=dict(zip(names, tests.least_pvalues.tolist(), strict=True)),
        notes=_notes(question, n_subjects_tested, summaries),
        item_scores=_item_score_table(index, scores, summaries),
        explained=dict(zip(names, explained.T, strict=True)),
        total=dict(zip(names, total.T, strict=True)),
        reportable_shares=pd.DataFrame(reportable, index),
        unique_explained=dict(zip(names, unique_explained.T, strict=True)),
        unique_total=dict(zip(names, unique_total.T, strict=True)),
        metric=question.metric,
        _checker=findings.checker,
        _null=null_model,
    )


def _component_weights(names: list[Any], scores: list[SubjectScores]) -> dict[Any, Array]:
    """Return the fitted weights, which sum to one, of each hypothesis with several components."""
    weights_by_name = {}
    for index, name in enumerate(names):
        evidences = [subject.euclidean[index] for subject in scores]
        if evidences[0].n_components > 1:
            weights = pooled_weights(evidences)
            weights_by_name[name] = weights / (weights.sum() or np.nan)
    return weights_by_name


def _notes(
    question: HypothesisSet, n_subjects_tested: Array, summaries: Sequence[CrossValidation]
) -> list[str]:
    """Return `Comparison.notes`. All but the note on split runs are also issued as warnings."""
    n_subjects = len(summaries)
    all_are_narrowed = bool(len(question.controls) or question.left_out.any())
    notes = []
    hypotheses = question.hypotheses.items()
    for (name, moments), n_tested in zip(hypotheses, n_subjects_tested, strict=True):
        if n_tested < n_subjects:
            is_narrowed = all_are_narrowed or bool(np.isnan(moments).any())
            notes.append(untestable_note(name, n_subjects - n_tested, n_subjects, is_narrowed))
    n_outdated = sum(not summary._has_euclidean for summary in summaries)
    if n_outdated:
        notes.append(
            f"{n_outdated} of the {n_subjects} subjects' summaries were saved by an earlier "
            "release, which computed shares from partly whitened patterns, so these shares depend "
            "on the SNR. To get Euclidean shares, run crossvalidate or the participant level again."
        )
    for note in notes:
        warn(note)
    gaps = [summary.gap for summary in summaries if summary.n_runs == 1]
    return notes + lone_run_note(gaps, n_subjects)


def _item_score_table(
    names: Any, scores: list[SubjectScores], summaries: Sequence[CrossValidation]
) -> Any:
    """Return `Comparison.item_scores`."""
    import pandas as pd

    tables = []
    for subject, summary in zip(scores, summaries, strict=True):
        conditions = pd.Index(summary.conditions, name="condition")
        tables.append(pd.DataFrame(subject.item_scores, index=conditions, columns=names))
    if len(tables) == 1:
        return tables[0]
    return pd.concat(dict(enumerate(tables)), names=["subject"])

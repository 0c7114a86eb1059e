"""The group's comparison of hypotheses in one mask."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._core.statistics.descriptive import GroupMean
from ...reprsimil import Comparison, CrossValidation, group_compare
from ..question import SubjectQuestion
from .cohort import GroupMembers, Member

#: The columns that cannot be computed validly from the first release's results.
_WITHHELD = (
    "ceiling_share",
    "pvalue",
    "share",
    "share_lower",
    "share_upper",
    "unique_share",
    "unique_pvalue",
)


def compare_in_group(
    cohort: GroupMembers, questions: list[SubjectQuestion], summaries: list[CrossValidation]
) -> Comparison:
    for member in cohort.members:
        if len(member.conditions) < 2:
            raise ValueError(
                f"{member.name} has only one condition, so hypotheses cannot be tested in it. "
                "Leave it out with --participant-label."
            )
    return compare_subjects(questions, summaries, cohort.conditions)


def compare_subjects(
    questions: list[SubjectQuestion],
    summaries: list[CrossValidation],
    conditions: list[str] | None = None,
) -> Comparison:
    """Call `group_compare` with each subject's hypotheses, controls and pairs."""
    return group_compare(
        [question.models for question in questions],
        summaries,
        conditions=conditions,
        control=[question.control for question in questions],
        pairs=None if questions[0].pairs is None else [question.pairs for question in questions],
        metric=questions[0].metric,
    )


def untested_comparison(cohort: GroupMembers, hypotheses: dict[str, str]) -> Comparison:
    """Average the evidence that the first release saved, without testing it.

    That evidence favours any hypothesis that resembles the order of trials, so no test is valid.
    """
    tables = [_evidence_for(member, hypotheses) for member in cohort.members]
    log_bf = np.array([table["log_bf"] for table in tables])
    ceilings = [table[["ceiling_lower", "ceiling_upper"]].max() for table in tables]
    lower, upper = np.transpose(ceilings)
    group = GroupMean.of(log_bf)
    names = pd.Index(hypotheses, name="hypothesis")
    columns: dict[str, Any] = {"log_bf": group.mean, "se": group.se}
    columns |= dict.fromkeys(_WITHHELD, np.nan)
    means = dict(zip(names, group.mean, strict=True))
    pairs = [
        (first, second, means[first] - means[second], np.nan)
        for first, second in combinations(names, 2)
    ]
    return Comparison(
        log_bf=dict(zip(names, log_bf.T, strict=True)),
        table=pd.DataFrame(columns, names),
        ceiling={"lower": lower, "upper": upper},
        weights={},
        pairwise=pd.DataFrame(pairs, columns=["first", "second", "difference", "pvalue"]),
    )


def _evidence_for(member: Member, hypotheses: dict[str, str]) -> pd.DataFrame:
    """Return the member's saved evidence, with NaN for a hypothesis that it was not tested on."""
    table = member.stored_evidence()
    same = [name for name in table.index if member.hypotheses[name] == hypotheses.get(name)]
    return table.loc[same].reindex(list(hypotheses))

"""Subjects' results of format 1, whose evidence favours whatever resembles the order of trials."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ...._core.statistics.descriptive import GroupMean
from ...._core.warn import warn
from ...._report.page import Report
from ....reprsimil import Comparison
from .cohort import Cohort, Member

_WITHHELD = [
    "ceiling_share",
    "pvalue",
    "share",
    "share_lower",
    "share_upper",
    "unique_share",
    "unique_pvalue",
]
_CEILINGS = ["ceiling_lower", "ceiling_upper"]


def announce(report: Report, cohort: Cohort) -> None:
    note = (
        f"The results of {', '.join(cohort.outdated)} are from an earlier release, in which the "
        "order of trials could bias the evidence. So the hypotheses' p-values and the "
        "similarities' intervals are withheld: run the participant level again to get them."
    )
    warn(note)
    report.verdict += f" {note}"


def untested_comparison(cohort: Cohort, digests: dict[str, str]) -> Comparison:
    """Gather the evidence in the subjects' own tables; NaN for a hypothesis that one lacks."""
    tables = [_own_table(member, digests) for member in cohort.members]
    log_bf = np.array([table["log_bf"] for table in tables])
    lower, upper = np.transpose([table[_CEILINGS].max() for table in tables])
    group, names = GroupMean.of(log_bf), pd.Index(digests, name="hypothesis")
    columns: dict[str, Any] = {
        "log_bf": group.mean,
        "se": group.se,
    }
    columns |= dict.fromkeys(_WITHHELD, np.nan)
    means = dict(zip(names, group.mean, strict=True))
    pairs = [(a, b, means[a] - means[b], np.nan) for a, b in combinations(names, 2)]
    return Comparison(
        log_bf=dict(zip(names, log_bf.T, strict=True)),
        table=pd.DataFrame(columns, names),
        ceiling={"lower": lower, "upper": upper},
        weights={},
        pairwise=pd.DataFrame(pairs, columns=["first", "second", "difference", "pvalue"]),
    )


def _own_table(member: Member, digests: dict[str, str]) -> pd.DataFrame:
    own, path = member.record.hypotheses, member.names.path("hypotheses.tsv")
    table = pd.DataFrame(columns=["log_bf", *_CEILINGS], dtype=float)
    if own and path.is_file():
        table = pd.read_csv(path, sep="\t")[table.columns].set_axis(list(own))
        table = table.loc[[name for name in own if own[name] == digests.get(name)]]
    return table.reindex(list(digests))

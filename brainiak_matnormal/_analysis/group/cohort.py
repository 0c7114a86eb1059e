"""The subjects of a group analysis, in the same form whichever release saved their results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.typing import Array
from ...io._images.spaces import Space
from ...reprsimil import CrossValidation, RegionSummaries
from ..question import SubjectQuestion


@dataclass(frozen=True)
class Member:
    """One subject, or one session of it. Its arrays are large, so callables read them on demand.

    Attributes
    ----------
    summary : dict
        Facts of its data and fit, such as its conditions and its number of runs.
    hypotheses : dict of name to str
        An identifier of each hypothesis that was tested, in the order of the saved statistics.
    has_tests, has_region_shares : bool
        False if an earlier release saved too little for valid tests, or for shares by region.
    is_current : bool
        Whether it has distances, summaries of an atlas's regions, and Euclidean shares.
    stored_evidence : callable
        Returns each hypothesis's evidence and ceiling, as the subject's own table has them.
    """

    label: str
    session: str
    summary: dict[str, Any]
    hypotheses: dict[str, str]
    question: SubjectQuestion
    condition_table: pd.DataFrame | None
    statistic: Callable[[str], Array]
    crossvalidation: Callable[[], CrossValidation]
    space: Callable[[], Space]
    has_tests: bool
    has_region_shares: bool
    is_current: bool
    region_summaries: Callable[[list[str]], RegionSummaries]
    stored_evidence: Callable[[], pd.DataFrame]

    @property
    def name(self) -> str:
        return f"sub-{self.label}"

    @property
    def conditions(self) -> list[str]:
        return self.summary["conditions"]


class LeftOut(NamedTuple):
    """A subject who is excluded from the whole group analysis, or only from one `test`.

    `reason` completes the sentence "sub-01 is left out, as ...". `detail` may be long.
    """

    subject: str
    reason: str
    detail: str = ""
    test: str = ""

    def __str__(self) -> str:
        scope = f" of {self.test}" if self.test else ""
        ending = f": {self.detail}" if self.detail else "."
        return f"{self.subject} is left out{scope}, as {self.reason}{ending}"


@dataclass(frozen=True)
class GroupMembers:
    """The members of a group, all conditions that any of them has, and their common settings."""

    members: list[Member]
    conditions: list[str]
    settings: dict[str, Any]
    left_out: list[LeftOut]

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(member.name for member in self.members))

    @property
    def is_by_region(self) -> bool:
        return self.settings["atlas"] is not None or self.settings["searchlight"] is not None

    @property
    def is_of_patterns(self) -> bool:
        return self.members[0].summary["is_patterns"]

    @property
    def has_single_trials(self) -> bool:
        """Whether the conditions are single trials, which do not correspond across subjects."""
        return bool(self.settings["single_trials"])

    @property
    def has_similarity(self) -> bool:
        """Whether a similarity matrix was fitted to each member."""
        return not (self.has_single_trials or self.settings["no_similarity"])

    @property
    def outdated(self) -> list[str]:
        """The members whose results are of the first release, whose tests were not valid."""
        return [member.name for member in self.members if not member.has_tests]

    @property
    def is_current(self) -> bool:
        return all(member.is_current for member in self.members)

    @property
    def upgrade_note(self) -> str:
        names = dict.fromkeys(member.name for member in self.members if not member.is_current)
        return (
            f"The results of {', '.join(names)} are from an earlier release. Run the participant "
            "level again to get RDMs, tests of distances, the checks in the Euclidean metric, "
            "unique shares by region, and shares that do not depend on the SNR."
        )

    @property
    def outdated_note(self) -> str:
        return (
            f"The results of {', '.join(self.outdated)} are from an earlier release, in which the "
            "order of trials could bias the evidence. So the hypotheses' p-values and the "
            "similarities' intervals are withheld: run the participant level again to get them."
        )

    def in_group_order(self, matrices: list[Array]) -> Array:
        """Stack the members' matrices in the group's order of conditions, with NaN if missing."""
        size = len(self.conditions)
        conditions = pd.Index(self.conditions)
        ordered = np.full((len(self.members), size, size), np.nan)
        for group_matrix, matrix, member in zip(ordered, matrices, self.members, strict=True):
            indices = conditions.get_indexer(member.conditions)
            group_matrix[np.ix_(indices, indices)] = matrix
        return ordered

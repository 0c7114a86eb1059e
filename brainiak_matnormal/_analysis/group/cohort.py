"""The subjects of one group analysis, in one form whichever release stored them."""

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
    """One subject, or one session of it. Its arrays are large, and so are read when called for.

    Attributes
    ----------
    summary : dict
        Facts of its data and fit, such as its conditions and its number of runs.
    hypotheses : dict of name to str
        What identifies each hypothesis that it was asked, in the order of its statistics.
    has_tests, has_region_shares : bool
        False for the results of releases that did not store what those need.
    is_current : bool
        Whether it has distances, summaries of an atlas's regions, and Euclidean shares.
    own_evidence : callable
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
    own_evidence: Callable[[], pd.DataFrame]

    @property
    def name(self) -> str:
        return f"sub-{self.label}"

    @property
    def conditions(self) -> list[str]:
        return self.summary["conditions"]


class LeftOut(NamedTuple):
    """A subject who has no part in the group, or in one `test`. `detail` may be long."""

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
    """`conditions` are those that any member has, and `settings` those of all their fits."""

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
        """A subject's third trial is not another's, so such conditions are not matched."""
        return bool(self.settings["single_trials"])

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
        """Return each member's matrix among the group's conditions; NaN for those it lacks."""
        size = len(self.conditions)
        conditions = pd.Index(self.conditions)
        ordered = np.full((len(self.members), size, size), np.nan)
        for whole, own, member in zip(ordered, matrices, self.members, strict=True):
            places = conditions.get_indexer(member.conditions)
            whole[np.ix_(places, places)] = own
        return ordered

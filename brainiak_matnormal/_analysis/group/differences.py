"""``--between``, ``--covariates`` and ``--paired``: whose shares differ."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.stats import norm

from ..._core.statistics.corrections import false_discovery_rate
from ..._core.typing import Array
from ..._options import Question
from ...reprsimil import Comparison, ShareTest, group_share
from .cohort import LeftOut, Member
from .peaks import Peak, find_peaks
from .places import Places


@dataclass(frozen=True)
class ShareDesign:
    """The arguments of `group_share` for some members; `groups` are for figures, or None."""

    name: str
    variable: pd.Series
    covariates: pd.DataFrame
    subjects: list[str]
    groups: pd.Series | None

    @classmethod
    def of(cls, members: list[Member], participants: pd.DataFrame, question: Question) -> Self:
        """`participants` has a row for each member, with the columns that `question` names."""
        labels = [member.label for member in members]
        covariates = participants.copy()
        between = covariates.pop(question.between) if question.between else None
        if not question.paired:
            assert between is not None
            return cls(_named(between), between, covariates, labels, _groups(between))
        first, second = (label.removeprefix("ses-") for label in question.paired)
        name = f"ses-{second} - ses-{first}"
        session = pd.Series([member.session for member in members])
        is_later = 1.0 * (session != session[0])
        # A covariate cancels within a subject, unless it may bear on the change too.
        numbers = _as_numbers(covariates)
        on_change = (numbers - numbers.mean()).mul(is_later, axis=0)
        further = pd.concat([numbers, on_change], axis=1)
        if between is None:
            return cls(name, is_later, further, labels, session)
        if (codes := _as_numbers(between.to_frame())).shape[1] != 1:
            raise ValueError("With --paired, --between takes two groups or a number.")
        return cls(
            f"({name}) x ({_named(between)})",
            variable=is_later * codes.iloc[:, 0],
            covariates=pd.concat([further, is_later, codes], axis=1),
            subjects=labels,
            groups=_groups(between, session),
        )

    def test(self, explained: Array, total: Array) -> ShareTest:
        return group_share(explained, total, self.variable, self.covariates, self.subjects)


@dataclass(frozen=True)
class Differences:
    """Each hypothesis's test, with a value for each place. One mask is one place.

    Attributes
    ----------
    variances : tuple of ndarray of shape (n_members, n_hypotheses), or None for regions
        The explained and the total.
    peaks : list of Peak, or None unless the places have neighbours
    """

    design: ShareDesign
    tests: dict[str, ShareTest]
    variances: tuple[Array, Array] | None = None
    peaks: list[Peak] | None = None

    @property
    def tested(self) -> dict[str, ShareTest]:
        """The tests of those hypotheses whose patterns have any variance to share."""
        return {name: one for name, one in self.tests.items() if np.isfinite(one.pvalue).any()}

    @property
    def untested(self) -> list[str]:
        return [name for name in self.tests if name not in self.tested]

    @property
    def untested_note(self) -> str:
        return (
            f"The shares of {self.untested} could not be tested, as the patterns show no variance "
            "to share. Trials that do not repeat need a --control, such as their category."
        )

    @property
    def fdr_pvalues(self) -> dict[str, Array]:
        return {name: false_discovery_rate(one.pvalue) for name, one in self.tested.items()}

    def rows_by_region(self, regions: list[str]) -> list[list[Any]]:
        """Return the hypothesis, region, estimate, error and the three p-values of each test."""
        rows = []
        for name, fdr_pvalue in self.fdr_pvalues.items():
            test = self.tests[name]
            columns = test.estimate, test.se, test.pvalue, test.corrected_pvalue, fdr_pvalue
            rows += [[name, *row] for row in zip(regions, *columns, strict=True)]
        return rows


def differences_in_mask(design: ShareDesign, comparison: Comparison) -> Differences:
    explained = np.column_stack(list(comparison.explained.values()))
    total = np.column_stack(list(comparison.total.values()))
    tests = {
        name: design.test(explained[:, [column]], total[:, [column]])
        for column, name in enumerate(comparison.explained)
    }
    return Differences(design, tests, variances=(explained, total))


def differences_by_region(
    design: ShareDesign, members: list[Member], places: Places, hypotheses: list[str]
) -> Differences:
    tests = {}
    for name in hypotheses:
        explained = places.stacked(members, "explained", name)
        tests[name] = design.test(explained, places.stacked(members, "total", name))
    found = Differences(design, tests)
    if places.neighbours is None or not found.tested:
        return found
    peaks = []
    for name, fdr_pvalue in found.fdr_pvalues.items():
        corrected = [tests[name].corrected_pvalue, None, fdr_pvalue]
        peaks += find_peaks(name, _strength(tests[name]), corrected, places)
    return Differences(design, tests, peaks=peaks)


def lacking_values(members: list[Member], participants: pd.DataFrame) -> list[LeftOut]:
    """Name the subjects whom the test drops, as one of their variables is missing."""
    left_out = {}
    for member, (_, is_missing) in zip(members, participants.isna().iterrows(), strict=True):
        if is_missing.any():
            reason = f"participants.tsv lacks its {' and '.join(is_missing.index[is_missing])}"
            left_out[member.name] = LeftOut(member.name, reason, test="the test of differences")
    return list(left_out.values())


def _strength(test: ShareTest) -> Array:
    """Return t; or for more than two groups, which have none, the normal quantile of p."""
    t = test.estimate / np.where(test.se > 0, test.se, np.nan)
    return np.where(np.isnan(test.estimate), norm.isf(test.pvalue / 2), t)


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Turn words into an indicator of each level but the first; a row that lacks a value is NaN."""
    numbers = pd.get_dummies(table, drop_first=True, dtype=float) if table.size else table
    return numbers.mul(np.where(table.notna().all(axis=1), 1, np.nan), axis=0)


def _named(column: pd.Series) -> str:
    if pd.api.types.is_numeric_dtype(column):
        return f"each unit of {column.name}"
    levels = sorted(column.dropna().unique())
    return f"{column.name}: {' - '.join(levels[::-1]) if len(levels) == 2 else ', '.join(levels)}"


def _groups(column: pd.Series, session: pd.Series | None = None) -> pd.Series | None:
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
        return None
    labels = column.astype(str).where(column.notna())
    return labels if session is None else labels + ", " + session

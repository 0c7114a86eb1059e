"""``--between``, ``--covariates`` and ``--paired``: whose shares differ."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.stats import norm

from ..._core.statistics.corrections import false_discovery_rate, holm
from ..._core.typing import Array
from ..._options import QuestionOptions
from ...io._bids.participants import Participants
from ...reprsimil import Comparison, ShareTest, group_share
from .cohort import LeftOut, Member
from .peaks import Peak, find_peaks
from .places import Places


@dataclass(frozen=True)
class ShareDesign:
    """The arguments of `group_share` for some members; `groups` are for figures, or None.

    `higher_in` ends the sentence "The share is higher", for a positive estimate.
    """

    name: str
    variable: pd.Series
    covariates: pd.DataFrame
    subjects: list[str]
    groups: pd.Series | None
    higher_in: str

    @classmethod
    def of(
        cls, members: list[Member], participants: pd.DataFrame, question: QuestionOptions
    ) -> Self:
        """`participants` has a row for each member, with the columns that `question` names."""
        labels = [member.label for member in members]
        covariates = participants.copy()
        between = covariates.pop(question.between) if question.between else None
        if not question.paired:
            assert between is not None
            return cls(
                _named(between), between, covariates, labels, _groups(between), _higher_in(between)
            )
        first, second = (label.removeprefix("ses-") for label in question.paired)
        name = f"ses-{second} - ses-{first}"
        session = pd.Series([member.session for member in members])
        is_later = 1.0 * (session != session[0])
        # A covariate cancels within a subject, unless it may bear on the change too.
        numbers = _as_numbers(covariates)
        on_change = (numbers - numbers.mean()).mul(is_later, axis=0)
        further = pd.concat([numbers, on_change], axis=1)
        if between is None:
            return cls(
                name, is_later, further, labels, session, f"in ses-{second} than in ses-{first}"
            )
        if (codes := _as_numbers(between.to_frame())).shape[1] != 1:
            raise ValueError("With --paired, --between takes two groups or a number.")
        return cls(
            f"({name}) x ({_named(between)})",
            variable=is_later * codes.iloc[:, 0],
            covariates=pd.concat([further, is_later, codes], axis=1),
            subjects=labels,
            groups=_groups(between, session),
            higher_in=f"in ses-{second}, relative to ses-{first}, {_higher_in(between)}",
        )

    def test(self, explained: Array, total: Array) -> ShareTest:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".* rows lack a value"
            )  # `lacking_values` names them.
            return group_share(explained, total, self.variable, self.covariates, self.subjects)


@dataclass(frozen=True)
class Differences:
    """Each hypothesis's test, with a value for each place. One mask is one place.

    Attributes
    ----------
    unique_tests : dict of name to ShareTest
        Those of the unique shares, if there are rivals and the subjects' results have them.
    variances : tuple of ndarray of shape (n_members, n_hypotheses), or None for regions
        The explained and the total.
    peaks : list of Peak, or None unless the places have neighbours
    """

    design: ShareDesign
    tests: dict[str, ShareTest]
    unique_tests: dict[str, ShareTest]
    variances: tuple[Array, Array] | None = None
    peaks: list[Peak] | None = None

    @property
    def tested(self) -> dict[str, ShareTest]:
        """The tests of those hypotheses whose patterns have any variance to share."""
        return {name: one for name, one in self.tests.items() if np.isfinite(one.pvalue).any()}

    @property
    def leading(self) -> dict[str, ShareTest]:
        """The tests in the verdict: the unique ones, as an absent rival's share differs too."""
        return {name: self.unique_tests.get(name, test) for name, test in self.tested.items()}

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

    def rows_by_pair(self, places: Places | None) -> list[list[Any]]:
        """Return each two groups' shares and their test, if there are more than two groups.

        The shares are the `leading` ones, and p is corrected for the pairs by Holm's method.
        """
        rows = []
        for name, test in self.leading.items():
            for place in np.flatnonzero(np.isfinite(test.pvalue) & (len(test.pairs) > 1)):
                region = "mask" if places is None else places.name_of(int(place))
                pvalues = holm(np.array([own.pvalue[place] for own in test.pairs.values()]))
                for (pair, own), pvalue in zip(test.pairs.items(), pvalues, strict=True):
                    shares = (test.shares[label][place] for label in pair)
                    difference = own.estimate[place], own.se[place], pvalue
                    rows.append([name, region, *map(str, pair), *shares, *difference])
        return rows


def differences_in_mask(design: ShareDesign, comparison: Comparison) -> Differences:
    def tests(explained: dict[str, Array], total: dict[str, Array]) -> dict[str, ShareTest]:
        return {
            name: design.test(own[:, None], total[name][:, None]) for name, own in explained.items()
        }

    has_rivals = len(comparison.explained) > 1
    unique = tests(comparison.unique_explained, comparison.unique_total) if has_rivals else {}
    explained = np.column_stack(list(comparison.explained.values()))
    total = np.column_stack(list(comparison.total.values()))
    plain = tests(comparison.explained, comparison.total)
    return Differences(design, plain, unique, variances=(explained, total))


def differences_by_region(
    design: ShareDesign, members: list[Member], places: Places, hypotheses: list[str]
) -> Differences:
    def tests(explained: str, total: str) -> dict[str, ShareTest]:
        return {
            name: design.test(
                places.stacked(members, explained, name), places.stacked(members, total, name)
            )
            for name in hypotheses
        }

    has_unique = len(hypotheses) > 1 and all(member.is_current for member in members)
    unique = tests("unique_explained", "unique_total") if has_unique else {}
    found = Differences(design, tests("explained", "total"), unique)
    if places.neighbours is None or not found.tested:
        return found
    peaks = []
    for name, fdr_pvalue in found.fdr_pvalues.items():
        test = found.tests[name]
        peaks += find_peaks(
            name, _strength(test), [test.corrected_pvalue, None, fdr_pvalue], places
        )
    return replace(found, peaks=peaks)


def lacking_values(members: list[Member], participants: Participants) -> list[LeftOut]:
    """Name the subjects whom the test drops, as one of their variables is missing."""
    left_out = {}
    for member, (_, is_missing) in zip(members, participants.values.isna().iterrows(), strict=True):
        if is_missing.any():
            columns = is_missing.index[is_missing]
            tables = " or ".join(dict.fromkeys(participants.sources[name] for name in columns))
            reason = f"{tables} lacks its {' and '.join(columns)}"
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


def _higher_in(column: pd.Series) -> str:
    if pd.api.types.is_numeric_dtype(column):
        return f"with higher {column.name}"
    first, *_, last = sorted(column.dropna().unique()) * 2
    return f"for {column.name} {last} than for {first}"


def _groups(column: pd.Series, session: pd.Series | None = None) -> pd.Series | None:
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
        return None
    labels = column.astype(str).where(column.notna())
    return labels if session is None else labels + ", " + session

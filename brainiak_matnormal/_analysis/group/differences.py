"""Tests of whether shares differ between groups or sessions, or depend on a measure.

These are the tests of ``--between``, ``--covariates`` and ``--paired``.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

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


class Wording(NamedTuple):
    """The phrases with which a report describes a `ShareDesign`.

    Attributes
    ----------
    effect : str
        What is tested. It completes "The share shows no significant ...".
    estimate : str
        What the estimate is, such as "difference" or "slope".
    higher_in : str
        Completes "The share is higher ...", for a positive estimate. It is empty for more than two
        groups, which have no single estimate.
    change : str
        For an interaction with the session, a phrase such as "from ses-a to ses-b". `higher_in`
        then describes that change, rather than the share itself.
    """

    effect: str
    estimate: str
    higher_in: str
    change: str = ""

    @property
    def estimate_meaning(self) -> str:
        """A sentence that explains the sign of the estimate, if there is an estimate."""
        if not self.higher_in:
            return ""
        if self.change:
            finding = f"the change in the share {self.change} is more positive"
        else:
            finding = "the share is higher"
        return f"A positive {self.estimate} means that {finding} {self.higher_in}."


@dataclass(frozen=True)
class ShareDesign:
    """The regression that `group_share` fits, with a row for each member.

    Attributes
    ----------
    name : str
        The short name of the contrast in saved tables, such as "group: patient - control".
    variable, covariates, subjects
        The arguments of `group_share`.
    groups : Series or None
        Each member's group in figures. It is None for a continuous variable.
    wording : Wording
    """

    name: str
    variable: pd.Series
    covariates: pd.DataFrame
    subjects: list[str]
    groups: pd.Series | None
    wording: Wording

    @classmethod
    def of(
        cls, members: list[Member], participants: pd.DataFrame, question: QuestionOptions
    ) -> Self:
        """Build the design that `question` asks for. `participants` has a row for each member."""
        labels = [member.label for member in members]
        covariates = participants.copy()
        between = covariates.pop(question.between) if question.between else None
        if not question.paired:
            assert between is not None
            return cls(
                name=_contrast_name(between),
                variable=between,
                covariates=covariates,
                subjects=labels,
                groups=_groups(between),
                wording=_wording(between),
            )
        first, second = (f"ses-{label.removeprefix('ses-')}" for label in question.paired)
        change = f"from {first} to {second}"
        session = pd.Series([member.session for member in members])
        is_later = 1.0 * (session != session[0])
        # A covariate cancels within a subject, so its interaction with the session is needed too.
        numbers = _as_numbers(covariates)
        interactions = (numbers - numbers.mean()).mul(is_later, axis=0)
        paired_covariates = pd.concat([numbers, interactions], axis=1)
        if between is None:
            return cls(
                name=f"{second} - {first}",
                variable=is_later,
                covariates=paired_covariates,
                subjects=labels,
                groups=session,
                wording=Wording(
                    effect=f"change {change}",
                    estimate="change",
                    higher_in=f"in {second} than in {first}",
                ),
            )
        codes = _as_numbers(between.to_frame())
        if codes.shape[1] != 1:
            raise ValueError(
                "With --paired, --between needs a variable with two groups or a numeric variable, "
                f"but {between.name} has {between.nunique()} groups."
            )
        return cls(
            name=f"({second} - {first}) x ({_contrast_name(between)})",
            variable=is_later * codes.iloc[:, 0],
            covariates=pd.concat([paired_covariates, is_later, codes], axis=1),
            subjects=labels,
            groups=_groups(between, session),
            wording=Wording(
                effect=f"interaction between session ({first}, {second}) and {between.name}",
                estimate="interaction",
                higher_in=_wording(between).higher_in,
                change=change,
            ),
        )

    def test(self, explained: Array, total: Array) -> ShareTest:
        """Test the share, given the explained and the total variance as members x regions."""
        with warnings.catch_warnings():
            # `lacking_values` reports these rows by the subjects' names.
            warnings.filterwarnings("ignore", ".* rows lack a value")
            return group_share(explained, total, self.variable, self.covariates, self.subjects)


@dataclass(frozen=True)
class Differences:
    """Each hypothesis's test, with a value for each region or sphere, or one for a mask.

    Attributes
    ----------
    unique_tests : dict of name to ShareTest
        The tests of the unique shares, if there are several hypotheses and the shares were saved.
    variances : tuple of ndarray of shape (n_members, n_hypotheses), or None for regions
        The explained variance and the total variance.
    peaks : list of Peak, or None unless the places have neighbours
    """

    design: ShareDesign
    tests: dict[str, ShareTest]
    unique_tests: dict[str, ShareTest]
    variances: tuple[Array, Array] | None = None
    peaks: list[Peak] | None = None

    @property
    def tested(self) -> dict[str, ShareTest]:
        """The tests that gave a p-value, which needs patterns with reliable variance."""
        return {name: test for name, test in self.tests.items() if np.isfinite(test.pvalue).any()}

    @property
    def leading(self) -> dict[str, ShareTest]:
        """The tests that the verdict reports: those of the unique shares, if there are any.

        The ordinary share of a false hypothesis follows that of a true one that it resembles.
        """
        return {name: self.unique_tests.get(name, test) for name, test in self.tested.items()}

    @property
    def leading_measure(self) -> str:
        """The name of what the `leading` tests compare."""
        return "unique share" if self.unique_tests else "share"

    @property
    def untested(self) -> list[str]:
        return [name for name in self.tests if name not in self.tested]

    @property
    def untested_note(self) -> str:
        return (
            f"The shares of {self.untested} could not be tested, because the patterns have no "
            "reliable variance to explain. If the trials do not repeat, pass a --control, such as "
            "their category."
        )

    @property
    def fdr_pvalues(self) -> dict[str, Array]:
        return {name: false_discovery_rate(test.pvalue) for name, test in self.tested.items()}

    def rows_by_pair(self, places: Places | None) -> list[list[Any]]:
        """Return a table row for each pair of groups, if there are more than two groups.

        The shares are the `leading` ones. The p-values are Holm-corrected over the pairs.
        """
        rows = []
        for name, test in self.leading.items():
            if len(test.pairs) <= 1:
                continue
            for place in np.flatnonzero(np.isfinite(test.pvalue)):
                region = "mask" if places is None else places.name_of(int(place))
                uncorrected = [pair_test.pvalue[place] for pair_test in test.pairs.values()]
                pvalues = holm(np.array(uncorrected))
                for (pair, pair_test), pvalue in zip(test.pairs.items(), pvalues, strict=True):
                    labels = [str(label) for label in pair]
                    shares = [test.shares[label][place] for label in pair]
                    difference = [pair_test.estimate[place], pair_test.se[place], pvalue]
                    rows.append([name, region, *labels, *shares, *difference])
        return rows


def differences_in_mask(design: ShareDesign, comparison: Comparison) -> Differences:
    def tests(explained: dict[str, Array], total: dict[str, Array]) -> dict[str, ShareTest]:
        return {
            name: design.test(explained[name][:, None], total[name][:, None]) for name in explained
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
    differences = Differences(design, tests("explained", "total"), unique)
    if places.neighbours is None or not differences.tested:
        return differences
    peaks = []
    for name, test in differences.leading.items():
        fdr_pvalue = false_discovery_rate(test.pvalue)
        corrected = [test.corrected_pvalue, None, fdr_pvalue]  # This test has no TFCE.
        peaks += find_peaks(name, _strength(test), corrected, places)
    return replace(differences, peaks=peaks)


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
    """Return t, or the z-score of the p-value if there are more than two groups."""
    t = test.estimate / np.where(test.se > 0, test.se, np.nan)
    return np.where(np.isnan(test.estimate), norm.isf(test.pvalue / 2), t)


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Dummy-code the categorical columns. A row with any missing value becomes all NaN."""
    numbers = pd.get_dummies(table, drop_first=True, dtype=float) if table.size else table
    return numbers.mul(np.where(table.notna().all(axis=1), 1, np.nan), axis=0)


def _contrast_name(column: pd.Series) -> str:
    if pd.api.types.is_numeric_dtype(column):
        return f"each unit of {column.name}"
    levels = sorted(column.dropna().unique())
    if len(levels) == 2:
        return f"{column.name}: {levels[1]} - {levels[0]}"
    return f"{column.name}: {', '.join(levels)}"


def _wording(column: pd.Series) -> Wording:
    """Return the phrases for a test of the variable of ``--between``."""
    name = column.name
    if pd.api.types.is_numeric_dtype(column):
        return Wording(
            effect=f"association with {name}",
            estimate="slope",
            higher_in=f"in subjects with higher {name}",
        )
    levels = sorted(column.dropna().unique())
    if len(levels) != 2:
        effect = f"difference between the groups of {name} ({', '.join(levels)})"
        return Wording(effect=effect, estimate="difference", higher_in="")
    first, second = (f"{name} = {level}" for level in levels)
    return Wording(
        effect=f"difference between subjects with {second} and those with {first}",
        estimate="difference",
        higher_in=f"in subjects with {second} than in those with {first}",
    )


def _groups(column: pd.Series, session: pd.Series | None = None) -> pd.Series | None:
    """Return each member's group label for figures, or None for a continuous variable."""
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
        return None
    labels = column.astype(str).where(column.notna())
    return labels if session is None else labels + ", " + session

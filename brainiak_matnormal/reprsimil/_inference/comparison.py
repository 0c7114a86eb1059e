"""What `compare` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import rankdata

from ..._core.statistics.descriptive import GroupMean
from ..._core.typing import Array
from .score.shares import group_share

if TYPE_CHECKING:
    from pandas import DataFrame

_ALPHA = 0.05


@dataclass(frozen=True, repr=False)
class Comparison:
    """How well each hypothesis explains the patterns, against a response with no structure.

    Attributes
    ----------
    log_bf : dict of name to ndarray of shape (n_subjects,)
        Log Bayes factors, from the hypotheses' standard scores; of fitted weights, as on new data.
        They rank hypotheses, and `pvalue` tests them. NaN where the design cannot test one.
    table : DataFrame
        A row for each hypothesis, in the order given. ``log_bf`` is the mean over subjects, ``se``
        its standard error (for one subject, from the measurement noise alone), ``ceiling_share``
        its share of the upper ceiling, and ``pvalue`` the one-sided test against no structure,
        not corrected for the number of hypotheses. ``share`` is the part of the patterns' variance
        that it explains, beside independent patterns and the controls, and ``share_lower`` and
        ``share_upper`` are its 95% limits; they are infinite if there may be no such variance.
        ``unique_share`` and ``unique_pvalue`` have all other hypotheses as controls too.
    ceiling : dict
        "upper" and "lower" hold each subject's log Bayes factor for a structure that is free:
        as fitted, and as on new runs or subjects. The truth would score between them. They are NaN
        if no condition occurs in two runs.
    weights : dict of name to ndarray of shape (n_components,)
        For `Hypothesis.components` of two or more: the multiples of its matrices. They sum to one.
    pairwise : DataFrame
        A row for each pair, ``first`` and ``second``, with their ``difference`` in ``log_bf``
        and its two-sided ``pvalue``, corrected for the number of pairs by Holm's method.
    least_pvalue : dict of name to float
        The p-value that even the strongest effect would get, as few conditions have few orders.
        It is zero for a group.
    notes : list of str
        Why a hypothesis could not be tested, and how a lone run was split.
    item_scores : DataFrame
        Each condition's part in each hypothesis's standard score, with a mean of zero where there
        is no structure. A row for each condition; in a group, for each subject and condition.
    explained, total : dict of name to ndarray of shape (n_subjects,)
        The variances whose means give ``share`` as their ratio.
    reportable_shares : DataFrame
        ``share`` and ``unique_share`` as reports show them: NaN unless the total variance is
        significantly above zero.
    """

    log_bf: dict[Any, Array]
    table: "DataFrame"
    ceiling: dict[str, Array]
    weights: dict[Any, Array]
    pairwise: "DataFrame"
    least_pvalue: dict[Any, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    item_scores: "DataFrame | None" = None
    explained: dict[Any, Array] = field(default_factory=dict)
    total: dict[Any, Array] = field(default_factory=dict)
    reportable_shares: "DataFrame | None" = None
    _null: str = "no structure"

    @property
    def best(self) -> Any:
        """The name of the hypothesis with the most evidence, or None if none could be tested.

        In a group it is the one with the best mean rank, so that no one subject decides.
        """
        values = np.array(list(self.log_bf.values()), dtype=float)
        if not (places := np.flatnonzero(np.isfinite(values).any(axis=1))).size:
            return None
        ranks = GroupMean.of(rankdata(-values[places], axis=0, nan_policy="omit").T).mean
        order = np.lexsort([-np.nanmedian(values[places], axis=1), ranks])
        return list(self.log_bf)[places[order[0]]]

    @property
    def verdict(self) -> str:
        """What the tests allow one to say, in plain words."""
        return " ".join(self._sentences())

    def test_share(self, variable: Any, covariates: Any = None, subject: Any = None) -> "DataFrame":
        """Test whether each hypothesis's share differs between groups, sessions or along a measure.

        Unlike `log_bf`, a share hardly depends on a subject's signal-to-noise ratio.

        Parameters
        ----------
        variable : array-like of shape (n_subjects,)
            Labels, which are sorted unless they are a ``pandas.Categorical``, or numbers.
        covariates : DataFrame or array-like with a row for each subject, optional
        subject : array-like of shape (n_subjects,), optional
            Whose data each entry is, if some that were compared are sessions of one person.

        Returns
        -------
        DataFrame
            For each hypothesis: the ``estimate``, which is the second label's share less the
            first's or a slope, its jackknife ``se``, and a two-sided ``pvalue``. More than two
            labels give only the p-value. Entries with a missing value are left out.
        """
        import pandas as pd

        explained, total = (np.transpose(list(x.values())) for x in (self.explained, self.total))
        if len(total) < 3:
            raise ValueError("A test of shares needs a comparison of three subjects or more.")
        test = group_share(explained, total, variable, covariates, subject)
        columns = {"estimate": test.estimate, "se": test.se, "pvalue": test.pvalue}
        return pd.DataFrame(columns, self.table.index)

    def summary(self) -> str:
        """Return the table, the verdict and the ceiling."""
        lower, upper = (self.ceiling[side].mean() for side in ("lower", "upper"))
        formats: dict[Any, Any] = dict.fromkeys(["log_bf", "se"], "{:.1f}".format)
        table = self.table.to_string(float_format="{:.3g}".format, formatters=formats)
        ceiling = f"The noise ceiling lies between {lower:.1f} and {upper:.1f}."
        return "\n".join([table, "", *self._sentences(), *[ceiling] * bool(np.isfinite(upper))])

    def __repr__(self) -> str:
        return self.summary()

    def _sentences(self) -> list[str]:
        if np.isnan(list(self.log_bf.values())).all():
            return self.notes
        return [*self._against_null(self.best), *self._against_rivals(self.best), *self.notes]

    def _against_null(self, best: Any) -> list[str]:
        pvalues, least = self.table["pvalue"], self.least_pvalue.get(best, 0)
        # The best of several is the likeliest to pass by chance.
        pvalue, count = pvalues.iloc[list(self.log_bf).index(best)], int(pvalues.count())
        lead, stated = f"{best!r} has the most evidence", f"p = {pvalue:.2g}"
        stated += f", of {count} tried" * (count > 1)
        if np.isnan(pvalue):
            return [f"{lead}."]
        if pvalue * count <= _ALPHA:
            return [f"{lead}, and is clearly better than {self._null} ({stated})."]
        if least * count <= _ALPHA:
            return [f"{lead}, but is not clearly better than {self._null} ({stated})."]
        return [
            f"{lead} ({stated}), but this is no test of it: with these conditions and "
            f"permutations, p cannot fall below {least:.2g} however strong the effect"
            + (f", and {count} hypotheses need {_ALPHA / count:.2g}." if count > 1 else "."),
            "A group of subjects has no such limit.",
        ]

    def _against_rivals(self, best: Any) -> list[str]:
        pairs = self.pairwise[["first", "second", "pvalue"]].dropna(subset="pvalue")
        rivals = {b if a == best else a: p for a, b, p in pairs.itertuples(False) if best in (a, b)}
        if tied := [repr(name) for name, pvalue in rivals.items() if pvalue > _ALPHA]:
            return [f"The tests do not tell it from {', '.join(tied)}."]
        return ["The tests tell it from every other hypothesis."] * bool(rivals)


def untestable_note(
    name: Any, n_lacking: int = 1, n_subjects: int = 1, is_narrowed: bool = False
) -> str:
    some = f" in {n_lacking} of {n_subjects} subjects" if n_lacking < n_subjects else ""
    if is_narrowed:
        cause = "for the pairs that count, in different runs, it predicts nothing beyond the null"
        return f"The design cannot test {name!r}{some}: {cause} and its controls."
    return (
        f"The design cannot test {name!r}{some}: between different runs, it predicts nothing but "
        "independent patterns and a response that a run's conditions share. Conditions that it "
        "likens must occur in different runs, beside others."
    )


def lone_run_note(gaps: list[int], n_subjects: int = 1) -> list[str]:
    """Say how the runs were split of the subjects who have one, and left out these `gaps`."""
    if not gaps:
        return []
    whose = "The one run" if n_subjects == 1 else f"In {len(gaps)} subjects, the one run"
    count = f"{'up to ' * (min(gaps) < max(gaps))}{max(gaps)}"
    cut = f"into halves, with {count} time points left out between them"
    return [f"{whose} was split {cut if max(gaps) else 'into earlier and later repeats'}."]

"""What `compare` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.statistics.corrections import holm
from ..._core.typing import Array
from .score.shares import ShareTest, group_share
from .verdict.checks import Checks, best_place
from .verdict.sentences import caveats, unchecked_notes, verdict_sentences

if TYPE_CHECKING:
    from pandas import DataFrame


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
        ``correlation``, with its limits, is the variance that it explains over that of one run's
        patterns with their noise: the correlation that it adds between patterns which it calls
        alike. It depends on the SNR, but exists where there is no share, as for single trials.
        A group also has ``group_log_bf``, the evidence of all subjects together, which follows from
        ``pvalue``. It can be strong where each subject's ``log_bf`` is below zero.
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
    unique_explained, unique_total : dict of name to ndarray of shape (n_subjects,)
        The variances whose means give ``unique_share``.
    metric : str
        That of the tests and the evidence. Shares, correlations and weights are always Euclidean.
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
    unique_explained: dict[Any, Array] = field(default_factory=dict)
    unique_total: dict[Any, Array] = field(default_factory=dict)
    metric: str = "mahalanobis"
    _null: str = "no structure"
    _checker: Any = None

    @property
    def best(self) -> Any:
        """The name of the hypothesis with the most evidence, or None if none could be tested.

        In a group it is the one with the best mean rank, so that no one subject decides.
        """
        place = best_place(np.array(list(self.log_bf.values()), dtype=float))
        return None if place is None else list(self.log_bf)[place]

    @property
    def verdict(self) -> str:
        """What the tests allow one to say, and which checks the result does not survive."""
        return " ".join(verdict_sentences(self))

    @property
    def robustness(self) -> "DataFrame":
        """Each hypothesis's p-value under other assumptions. It is computed when first asked for.

        ``other_metric``
            In the Euclidean metric if the comparison is Mahalanobis, and the reverse.
        ``unequal_variances``
            With a variance of its own for each condition, so that one strong condition cannot pass
            as a category.
        ``new_stimuli``
            For a group: with the conditions' labels permuted in the same way for all subjects, so
            that the result generalises over stimuli as well as over subjects.

        A check that the design cannot support is NaN, and ``attrs["notes"]`` says why.
        """
        import pandas as pd

        table = pd.DataFrame(self._checks.pvalues, self.table.index)
        table.attrs["notes"] = unchecked_notes(self)
        return table

    @property
    def caveats(self) -> list[str]:
        """The sentences of the `verdict` that say what a significant result does not survive."""
        return caveats(self)

    def test_share(
        self, variable: Any, covariates: Any = None, subject: Any = None, *, pairwise: bool = False
    ) -> "DataFrame":
        """Test whether each hypothesis's share differs between groups, sessions or along a measure.

        Unlike `log_bf`, a share hardly depends on a subject's signal-to-noise ratio.

        Parameters
        ----------
        variable : array-like of shape (n_subjects,)
            Labels, which are sorted unless they are a ``pandas.Categorical``, or numbers.
        covariates : DataFrame or array-like with a row for each subject, optional
        subject : array-like of shape (n_subjects,), optional
            Whose data each entry is, if some that were compared are sessions of one person.
        pairwise : bool, default False
            Give a row for each hypothesis and each two labels, ``first`` and ``second``, with the
            p-values corrected for the number of pairs by Holm's method.

        Returns
        -------
        DataFrame
            For each hypothesis: the ``estimate``, which is the second label's share less the
            first's or a slope, its jackknife ``se``, and a two-sided ``pvalue``. The columns
            ``unique_estimate``, ``unique_se`` and ``unique_pvalue`` are those of the unique share:
            read these if the hypotheses are correlated. More than two labels give one p-value for
            any difference, and each label's share as ``share_LABEL``. Entries with a missing value
            are left out.
        """
        import pandas as pd

        if len(next(iter(self.total.values()), [])) < 3:
            raise ValueError("A test of shares needs a comparison of three subjects or more.")
        explained = [*self.explained.values(), *(self.unique_explained or self.explained).values()]
        total = [*self.total.values(), *(self.unique_total or self.total).values()]
        test = group_share(
            np.transpose(explained), np.transpose(total), variable, covariates, subject
        )
        if not pairwise:
            table = self._share_table(test, test.pvalue)
            shares = test.shares if len(test.shares) > 2 else {}
            return table.assign(**{f"share_{x}": y[: len(table)] for x, y in shares.items()})
        if not test.pairs:
            raise ValueError("pairwise needs a variable of labels, and not of numbers.")
        corrected = np.apply_along_axis(holm, 0, np.array([x.pvalue for x in test.pairs.values()]))
        tables = map(self._share_table, test.pairs.values(), corrected)
        table = pd.concat(tables, keys=list(test.pairs), names=["first", "second"])
        return table.reorder_levels([2, 0, 1]).loc[list(self.table.index)]

    def summary(self) -> str:
        """Return the table, the verdict and the ceiling."""
        lower, upper = (self.ceiling[side].mean() for side in ("lower", "upper"))
        formats: dict[Any, Any] = dict.fromkeys(["log_bf", "se"], "{:.1f}".format)
        table = self.table.to_string(float_format="{:.3g}".format, formatters=formats)
        lines = [table, "", *verdict_sentences(self)]
        if np.isfinite(upper):
            lines.append(f"The noise ceiling lies between {lower:.1f} and {upper:.1f}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def _checks(self) -> Checks:
        if self._checker is None:
            raise ValueError("Only a comparison that compare returned can be checked.")
        return self._checker.run()

    def _share_table(self, test: ShareTest, pvalues: Array) -> "DataFrame":
        """`test` has the hypotheses' shares, and then their unique shares."""
        import pandas as pd

        columns = {"estimate": test.estimate, "se": test.se, "pvalue": pvalues}
        alone = {name: values[: len(self.table)] for name, values in columns.items()}
        unique = {f"unique_{name}": values[len(self.table) :] for name, values in columns.items()}
        return pd.DataFrame(alone | unique, self.table.index)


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
    whose = "The one run" if n_subjects == 1 else f"In {len(gaps)} of the subjects, the one run"
    count = f"{'up to ' * (min(gaps) < max(gaps))}{max(gaps)}"
    cut = f"into halves, with {count} time points left out between them"
    return [f"{whose} was split {cut if max(gaps) else 'into earlier and later repeats'}."]

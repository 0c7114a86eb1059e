"""The result of `compare`, and the notes that it can hold."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.statistics.corrections import holm
from ..._core.typing import Array
from .score.shares import ShareTest, group_share
from .verdict.checks import Checks, index_of_best
from .verdict.sentences import caveats, unchecked_notes, verdict_sentences

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class Comparison:
    """How well each hypothesis explains the patterns, compared with a null model of no structure.

    Attributes
    ----------
    log_bf : dict of name to ndarray of shape (n_subjects,)
        Log Bayes factors, computed from each hypothesis's standard score. If a hypothesis has
        fitted weights, its score is the one expected on new data. Use them to rank hypotheses, and
        ``pvalue`` to test them. They are NaN where the design cannot test a hypothesis.
    table : DataFrame
        A row for each hypothesis, in the order given, with these columns:

        ``log_bf``, ``se``
            The mean log Bayes factor over subjects, and its standard error. For one subject, the
            standard error reflects only the measurement noise.
        ``ceiling_share``
            ``log_bf`` as a fraction of the upper noise ceiling.
        ``pvalue``
            The one-sided test against the null model, not corrected for the number of hypotheses.
        ``share``, ``share_lower``, ``share_upper``
            The fraction of the patterns' variance that the hypothesis explains, in a model that
            also has independent patterns and the controls, with its 95% confidence limits. The
            limits are infinite unless the total variance is significantly above zero.
        ``unique_share``, ``unique_pvalue``
            The share and the test with all other hypotheses as additional controls.
        ``correlation``, ``correlation_lower``, ``correlation_upper``
            The variance that the hypothesis explains, divided by the variance of one run's noisy
            patterns, with its limits. This is the correlation that the hypothesis adds between
            patterns that it predicts to be alike. It depends on the SNR, but it is defined even
            where the share is not, as for single trials.
        ``group_log_bf``
            For a group only: the evidence of all subjects together, computed from ``pvalue``. It
            can be strong even if every subject's ``log_bf`` is below zero.
    ceiling : dict
        The noise ceiling: each subject's log Bayes factor for an unconstrained second moment, on
        the data that it was fitted to ("upper") and on new runs or subjects ("lower"). The true
        model would score between the two. Both are NaN if no condition occurs in two runs.
    weights : dict of name to ndarray of shape (n_components,)
        For each `Hypothesis.components` of two or more matrices: their fitted weights, which sum
        to one.
    pairwise : DataFrame
        A row for each pair of hypotheses, ``first`` and ``second``, with their ``difference`` in
        ``log_bf`` and its two-sided ``pvalue``, Holm-corrected for the number of pairs.
    least_pvalue : dict of name to float
        The smallest p-value that the permutation test can give, however strong the effect. It is
        large if there are few conditions to permute, and zero for a group.
    notes : list of str
        Why a hypothesis could not be tested, and how a single run was split for cross-validation.
    item_scores : DataFrame
        Each condition's contribution to each hypothesis's standard score. Its mean is zero under
        the null model. There is a row for each condition, or in a group for each subject and
        condition.
    explained, total : dict of name to ndarray of shape (n_subjects,)
        Each subject's explained and total variance. ``share`` is the ratio of their means.
    reportable_shares : DataFrame
        ``share`` and ``unique_share`` as reports show them: NaN unless the total variance is
        significantly above zero.
    unique_explained, unique_total : dict of name to ndarray of shape (n_subjects,)
        The same variances for ``unique_share``.
    metric : str
        The metric of the tests and the Bayes factors. Shares, correlations and weights are always
        Euclidean.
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
    _null: str = "a null model with no representational structure"
    _checker: Any = None

    @property
    def best(self) -> Any:
        """The name of the hypothesis with the most evidence, or None if none could be tested.

        In a group it is the one with the best mean rank, so that no single subject can decide.
        """
        index = index_of_best(np.array(list(self.log_bf.values()), dtype=float))
        return None if index is None else list(self.log_bf)[index]

    @property
    def verdict(self) -> str:
        """The results of the tests in words, including any robustness checks that failed."""
        return " ".join(verdict_sentences(self))

    @property
    def robustness(self) -> "DataFrame":
        """Each hypothesis's p-value under other assumptions, computed when first accessed.

        ``other_metric``
            The test in the Euclidean metric if the comparison is Mahalanobis, and vice versa.
        ``unequal_variances``
            The test with a separate variance for each condition, so that one condition with a
            strong pattern cannot be mistaken for a category.
        ``new_stimuli``
            For a group: the test with the condition labels permuted in the same way for all
            subjects, so that the result generalises over stimuli as well as over subjects.

        A check that the design does not allow is NaN, and ``attrs["notes"]`` says why.
        """
        import pandas as pd

        table = pd.DataFrame(self._checks.pvalues, self.table.index)
        table.attrs["notes"] = unchecked_notes(self)
        return table

    @property
    def caveats(self) -> list[str]:
        """The sentences of the `verdict` on robustness checks that a significant result fails."""
        return caveats(self)

    def test_share(
        self, variable: Any, covariates: Any = None, subject: Any = None, *, pairwise: bool = False
    ) -> "DataFrame":
        """Test whether each hypothesis's share differs between groups, sessions or along a measure.

        Unlike `log_bf`, a share hardly depends on a subject's signal-to-noise ratio.

        Parameters
        ----------
        variable : array-like of shape (n_subjects,)
            Group labels or numbers. Labels are sorted, unless they are a ``pandas.Categorical``.
        covariates : DataFrame or array-like with a row for each subject, optional
        subject : array-like of shape (n_subjects,), optional
            The person to whom each entry belongs, if some entries are sessions of the same person.
        pairwise : bool, default False
            Return a row for each hypothesis and each pair of labels, ``first`` and ``second``, with
            the p-values Holm-corrected for the number of pairs.

        Returns
        -------
        DataFrame
            For each hypothesis: the ``estimate``, its jackknife ``se``, and a two-sided ``pvalue``.
            The estimate is the second label's share minus the first's, or a slope if `variable` is
            numeric. The columns ``unique_estimate``, ``unique_se`` and ``unique_pvalue`` test the
            unique share: use these if the hypotheses are correlated. With more than two labels,
            there is one p-value for any difference, and each label's share is in ``share_LABEL``.
            Entries with a missing value are left out.
        """
        import pandas as pd

        n_subjects = len(next(iter(self.total.values()), []))
        if n_subjects < 3:
            raise ValueError("test_share needs a comparison of three subjects or more.")
        # The shares and the unique shares are tested in one call, as if they were regions.
        unique_explained = self.unique_explained or self.explained
        unique_total = self.unique_total or self.total
        explained = np.transpose([*self.explained.values(), *unique_explained.values()])
        total = np.transpose([*self.total.values(), *unique_total.values()])
        test = group_share(explained, total, variable, covariates, subject)

        if not pairwise:
            table = self._share_table(test, test.pvalue)
            if len(test.shares) > 2:
                for label, shares in test.shares.items():
                    table[f"share_{label}"] = shares[: len(table)]
            return table
        if not test.pairs:
            raise ValueError(
                "pairwise=True compares groups, so variable must hold labels, not numbers."
            )
        pvalues = np.array([pair_test.pvalue for pair_test in test.pairs.values()])
        corrected = np.apply_along_axis(holm, 0, pvalues)
        tables = map(self._share_table, test.pairs.values(), corrected)
        table = pd.concat(tables, keys=list(test.pairs), names=["first", "second"])
        hypothesis_first = table.reorder_levels([2, 0, 1])
        return hypothesis_first.loc[list(self.table.index)]

    def summary(self) -> str:
        """Return the table, the verdict and the noise ceiling as text."""
        lower = self.ceiling["lower"].mean()
        upper = self.ceiling["upper"].mean()
        formats: dict[Any, Any] = dict.fromkeys(["log_bf", "se"], "{:.1f}".format)
        table = self.table.to_string(float_format="{:.3g}".format, formatters=formats)
        lines = [table, "", *verdict_sentences(self)]
        if np.isfinite(upper):
            lines.append(
                f"The noise ceiling lies between log Bayes factors of {lower:.1f} and {upper:.1f}."
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def _checks(self) -> Checks:
        if self._checker is None:
            raise ValueError(
                "Robustness checks are available only for a Comparison that was returned by "
                "compare or group_compare."
            )
        return self._checker.run()

    def _share_table(self, test: ShareTest, pvalues: Array) -> "DataFrame":
        """Tabulate `test`, whose entries are the shares followed by the unique shares."""
        import pandas as pd

        n_hypotheses = len(self.table)
        columns = {"estimate": test.estimate, "se": test.se, "pvalue": pvalues}
        alone = {name: values[:n_hypotheses] for name, values in columns.items()}
        unique = {f"unique_{name}": values[n_hypotheses:] for name, values in columns.items()}
        return pd.DataFrame(alone | unique, self.table.index)


def untestable_note(
    name: Any, n_untested: int = 1, n_subjects: int = 1, is_narrowed: bool = False
) -> str:
    """Explain why a hypothesis has no test. `is_narrowed` means controls or left-out pairs."""
    lead = f"The design cannot test {name!r}"
    if n_untested < n_subjects:
        lead += f" in {n_untested} of {n_subjects} subjects"
    if is_narrowed:
        return (
            f"{lead}: for the included pairs of conditions that occur in different runs, it "
            "predicts nothing beyond the null and its controls."
        )
    return (
        f"{lead}: only patterns from different runs are compared, and for these it predicts the "
        "same as the null model (independent patterns, plus a response common to all conditions of "
        "a run). Conditions that it predicts to be similar must occur in different runs, and those "
        "runs must also contain other conditions."
    )


def lone_run_note(gaps: list[int], n_subjects: int = 1) -> list[str]:
    """Explain how single runs were split for cross-validation; empty if none was.

    `gaps` has an entry for each subject with only one run: the number of time points that were
    left out between its halves.
    """
    if not gaps:
        return []
    if n_subjects == 1:
        lead = "For cross-validation, the only run was split"
    else:
        lead = (
            f"For {len(gaps)} of the {n_subjects} subjects there was only one run, which for "
            "cross-validation was split"
        )
    longest = max(gaps)
    if not longest:
        return [f"{lead} into earlier and later repeats of the conditions."]
    length = f"up to {longest}" if min(gaps) < longest else str(longest)
    return [f"{lead} into halves, with {length} time points left out between them."]

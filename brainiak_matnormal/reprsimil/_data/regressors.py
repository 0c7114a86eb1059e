"""The known time courses of an RSA model: conditions, nuisance regressors and baselines."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.linalg.lapack import dpotrf

from ..._core.checks import naming
from ..._core.haemodynamics.delay import Delayer
from ..._core.haemodynamics.response import Response
from ..._core.linalg import column_power
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs

#: A column is collinear with others if they leave less than this fraction of its length
#: unexplained. The value is above the rounding error of single precision, in which regressors are
#: often stored.
_COLLINEAR = 1e-6

#: A noise variance and an AR(1) coefficient need this many residual time points.
MIN_RESIDUAL_DOF = 2

_WITHOUT_REST = (
    "collinear with the other conditions plus the baselines or nuisance regressors, as in a "
    "design without rest. Leave one condition out, to serve as the reference for the others"
)

#: The HRF search fits the design about 60 times, so it uses at most this many regressors.
_MOST_TIMED = 100


@dataclass(frozen=True)
class Regressors:
    """A validated design matrix, with its nuisance regressors and run baselines.

    Attributes
    ----------
    design : ndarray of shape (n_timepoints, n_conditions)
    conditions : ndarray of shape (n_conditions,)
    nuisance : ndarray of shape (n_timepoints, n_nuisance + n_runs)
        The user's regressors, then each run's baseline.
    fixed : ndarray of shape (n_timepoints, n_fixed)
        An orthonormal basis of `nuisance`: the fixed effects.
    fixed_to_nuisance : ndarray of shape (n_nuisance + n_runs, n_fixed)
        Turns weights on `fixed` into weights on `nuisance`; a redundant column gets none.
    runs : Runs
    response : Response
        The HRF delay and shape that were applied to the user's design to give `design`.
    """

    design: Array
    conditions: Array
    nuisance: Array
    fixed: Array
    fixed_to_nuisance: Array
    runs: Runs
    response: Response = Response()  # noqa: RUF009

    @property
    def n_conditions(self) -> int:
        return self.design.shape[1]

    @property
    def dof(self) -> int:
        """The degrees of freedom that are left once the fixed effects are integrated out."""
        return len(self.fixed) - self.fixed.shape[1]

    @property
    def residual_dof(self) -> int:
        return self.dof - self.n_conditions

    @cached_property
    def task(self) -> Array:
        """The design with the fixed effects regressed out."""
        return self.without_fixed(self.design)

    @cached_property
    def delayer(self) -> Delayer:
        """A delayer of the design that ignores the zeros that AFNI puts at censored volumes."""
        is_censored = column_power(self.fixed.T) > 1 - _COLLINEAR
        return Delayer(self.design, self.runs.onsets, ~is_censored | self.design.any(axis=1))

    def under(self, response: Response) -> "Regressors":
        """Return the regressors with the delay and shape of `response` applied to the design."""
        if not any(response[:3]):
            return self
        regressors = replace(self, design=response.filtered(self.delayer), response=response)
        with naming(f"With a lag of {response.lag:g} TRs"):
            regressors.check_identified()
        return regressors

    def rolled(self, shifts: Array) -> "Regressors":
        """Return the regressors with each run of the design shifted circularly."""
        return replace(self, design=self.runs.roll(self.design, shifts))

    @property
    def has_single_trials(self) -> bool:
        """Whether each condition has one peak, in one run."""
        n_runs = np.sum([run.any(axis=0) for run in self.runs.split(self.design)], axis=0)
        is_high = self.design > self.design.max(axis=0) / 2
        n_peaks = is_high[0] + np.sum(is_high[1:] > is_high[:-1], axis=0)
        return bool(max(n_runs.max(), n_peaks.max()) <= 1)

    def for_timing(self) -> "Regressors":
        """Return the regressors with which the HRF is searched for.

        Single trials are summed into one regressor, which constrains the HRF better than separate
        ones do. More than `_MOST_TIMED` conditions are sorted by the time of their peak, and dealt
        in turn into that many summed regressors.
        """
        if self.has_single_trials:
            return self.summed()
        if self.n_conditions <= _MOST_TIMED:
            return self
        in_order = np.argsort(np.abs(self.design).argmax(axis=0), kind="stable")
        groups = [in_order[first::_MOST_TIMED] for first in range(_MOST_TIMED)]
        design = np.column_stack([self.design[:, group].sum(axis=1) for group in groups])
        return replace(self, design=design, conditions=np.arange(_MOST_TIMED))

    def summed(self) -> "Regressors":
        """Return the regressors with one condition, the sum of all."""
        return replace(self, design=self.design.sum(axis=1)[:, None], conditions=np.arange(1))

    def of_columns(self, columns: Array) -> "Regressors":
        return replace(self, design=self.design[:, columns], conditions=self.conditions[columns])

    def without_design(self) -> "Regressors":
        """Return the regressors of the null model."""
        return replace(self, design=self.design[:, :0], conditions=self.conditions[:0])

    def without_fixed(self, series: Array) -> Array:
        """Return `series` with the fixed effects regressed out."""
        return series - self.fixed @ (self.fixed.T @ series)

    def hidden_combinations(self) -> Array:
        """Return the combinations of conditions that are collinear with the fixed effects.

        Each row holds one weight per condition, and has unit length.
        """
        lengths = np.linalg.norm(self.design, axis=0)
        _, singular_values, weights = np.linalg.svd(self.task / lengths, full_matrices=False)
        hidden = weights[singular_values <= _COLLINEAR] / lengths
        return hidden / np.linalg.norm(hidden, axis=1, keepdims=True)

    def of_contrasts(self, basis: Array) -> "Regressors":
        """Return the regressors of ``design @ basis``; the design's remainder is a fixed effect."""
        if basis.shape[1] == self.n_conditions:
            return self
        remainder = self.design @ null_space(basis.T)
        fixed = _independent_columns(np.hstack([self.fixed, remainder]))[0]
        return replace(
            self,
            design=self.design @ basis,
            conditions=np.arange(basis.shape[1]),
            fixed=fixed,
            fixed_to_nuisance=self.fixed_to_nuisance @ (self.fixed.T @ fixed),
        )

    def within(self, rows: Array, runs: Runs) -> "Regressors":
        """Return the regressors at `rows`, with separate fixed effects for each of `runs`."""
        columns = np.hstack([np.ones((len(rows), 1)), self.nuisance[rows]])
        present = (run[:, run.any(axis=0)] for run in runs.split(columns))
        fixed = block_diag(*(_independent_columns(run)[0] for run in present))
        return Regressors(
            design=self.design[rows],
            conditions=self.conditions,
            nuisance=fixed,
            fixed=fixed,
            fixed_to_nuisance=np.eye(fixed.shape[1]),
            runs=runs,
        )

    def check_identified(self, needs_rest: bool = True) -> None:
        """Raise an error if conditions are collinear with each other or with the fixed effects.

        Unless it `needs_rest`, a design whose conditions only add up to a fixed effect is accepted.
        """
        names = self.conditions.tolist()
        n_fixed = self.fixed.shape[1]
        if self.residual_dof < MIN_RESIDUAL_DOF:
            raise ValueError(
                f"Too few time points: {len(names)} conditions and {n_fixed} baselines or nuisance "
                f"regressors need at least {len(names) + n_fixed + MIN_RESIDUAL_DOF}, "
                f"got {len(self.design)}."
            )
        if len(set(names)) < len(names):
            raise ValueError(f"design has repeated condition names: {names}.")
        redundant = _redundant(np.hstack([self.fixed, self.design]))
        if not redundant.size:
            return
        negligible_power = _COLLINEAR**2 * column_power(self.design)
        is_constant = column_power(self.runs.center(self.design)) <= negligible_power
        is_nuisance = column_power(self.task) <= negligible_power
        culprits = {
            "all zero: remove it": np.flatnonzero(~self.design.any(axis=0)),
            "collinear with the baselines: leave constant columns out": np.flatnonzero(is_constant),
            "collinear with the nuisance regressors": np.flatnonzero(is_nuisance),
            "collinear with other conditions": _redundant(self.design),
        }
        if needs_rest:
            culprits[_WITHOUT_REST] = redundant - n_fixed
        for cause, indices in culprits.items():
            if len(indices):
                raise ValueError(f"Condition {names[indices[0]]!r} of the design is {cause}.")


def build_regressors(
    design: Array, conditions: Array, confounds: Array, runs: Runs, one_baseline: bool = False
) -> Regressors:
    """Add run baselines to the `confounds`, and find an orthonormal basis of both."""
    # Baselines go first, so that a user's constant column is the redundant one.
    baselines = np.ones((len(design), 1)) if one_baseline else runs.baselines()
    columns = np.hstack([baselines, confounds])
    fixed, kept = _independent_columns(columns)
    weights = np.zeros((columns.shape[1], len(kept)))
    weights[kept] = np.linalg.inv(fixed.T @ columns[:, kept])
    baseline_weights, confound_weights = np.split(weights, [baselines.shape[1]])
    run_weights = np.broadcast_to(baseline_weights, (len(runs), len(kept)))
    return Regressors(
        design=design,
        conditions=conditions,
        nuisance=np.hstack([confounds, runs.baselines()]),
        fixed=fixed,
        fixed_to_nuisance=np.vstack([confound_weights, run_weights]),
        runs=runs,
    )


def _independent_columns(columns: Array) -> tuple[Array, list[int]]:
    """Return an orthonormal basis, and which columns add to the span of those before them."""
    basis = np.empty(columns.shape, order="F")
    kept: list[int] = []
    for index, column in enumerate(columns.T):
        so_far = basis[:, : len(kept)]
        residual = column
        for _ in range(2):  # Gram-Schmidt needs a second pass to reach full precision.
            residual = residual - so_far @ (so_far.T @ residual)
        if np.linalg.norm(residual) > _COLLINEAR * np.linalg.norm(column):
            basis[:, len(kept)] = residual / np.linalg.norm(residual)
            kept.append(index)
    return basis[:, : len(kept)], kept


def _redundant(columns: Array) -> Array:
    """Return the indices of the columns that are linear combinations of earlier ones."""
    # A Cholesky factor shows quickly that no column is close to collinear, which is the usual case.
    gram = columns.T @ columns
    factor, failed = dpotrf(gram)
    if not failed and (np.diag(factor) ** 2 > 1e-8 * np.diag(gram)).all():
        return np.empty(0, int)
    return np.setdiff1d(range(columns.shape[1]), _independent_columns(columns)[1])

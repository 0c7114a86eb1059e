"""Designs in which only some contrasts of the conditions are estimable, as in one without rest.

The response that all conditions have in common is then confounded with the baseline. The estimable
contrasts are fitted as a smaller design, and the patterns are reported without the common response.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ..._core.typing import Array
from ..._core.warn import warn
from .._data.subject import SubjectData
from .._fit.estimate import SubjectFit

#: Subjects' hidden combinations that differ by less than this angle are the same one.
_SAME = 1e-4


@dataclass(frozen=True)
class Contrasts:
    """An orthonormal `basis`, conditions x contrasts, of what is estimable in every subject."""

    basis: Array
    requested_rank: int

    @classmethod
    def of(cls, subjects: dict[int, SubjectData], rank: int | None) -> "Contrasts":
        requested_rank = subjects[0].rank(rank)
        hidden = np.vstack(
            [subject.regressors.hidden_combinations() for subject in subjects.values()]
        )
        if not len(hidden):
            return cls(np.eye(hidden.shape[1]), requested_rank)
        basis = null_space(hidden, _SAME)
        if not basis.size:
            raise ValueError(
                "No contrast of the conditions can be estimated in all subjects, because the "
                "designs are collinear with the baselines or nuisance regressors."
            )
        warn(
            "The conditions add up to a baseline or to nuisance regressors, as in a design without "
            "rest. The response common to all conditions cannot be estimated, and is left out of "
            "beta_ and U_. C_ therefore holds the correlations of the patterns without that "
            "response, which are lower."
        )
        return cls(basis, requested_rank)

    @property
    def rank(self) -> int:
        return min(self.requested_rank, self.basis.shape[1])

    def narrow(self, subject: SubjectData) -> SubjectData:
        """Return the subject with a design of contrasts."""
        return replace(subject, regressors=subject.regressors.of_contrasts(self.basis))

    def widen(self, fit: SubjectFit, subject: SubjectData) -> SubjectFit:
        """Return a fit of contrasts as one of the `subject`'s conditions."""
        return replace(
            fit,
            L=np.pad(self.basis @ fit.L, [(0, 0), (0, self.requested_rank - self.rank)]),
            beta=self.basis @ fit.beta,
            design=subject.regressors.design,
            conditions=subject.regressors.conditions,
        )

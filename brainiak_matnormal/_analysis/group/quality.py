"""Each subject's delay, signal fraction and removed volumes, and which of them are outliers."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import binom

from ..._core.statistics.corrections import LEVEL
from ..._core.statistics.descriptive import outliers
from ..._core.typing import Array
from .cohort import GroupMembers

_FACTS = "runs", "volumes", "voxels", "delay", "signal_fraction", "removed_volumes", "pvalue"


@dataclass(frozen=True)
class Quality:
    """The members' quality measures. `facts` maps each measure to an array over members."""

    facts: dict[str, Array]

    @classmethod
    def of(cls, cohort: GroupMembers) -> Self:
        summaries = [member.summary for member in cohort.members]
        return cls(
            {name: np.array([summary[name] for summary in summaries], float) for name in _FACTS}
        )

    @property
    def percent_removed(self) -> Array:
        return 100 * self.facts["removed_volumes"] / self.facts["volumes"]

    @property
    def is_outlier(self) -> dict[str, Array]:
        """Which members are outliers on each measure.

        An outlier must also be 2 s, a factor of three, or 5% of the volumes from the median.
        """
        log_fraction = np.log(np.maximum(self.facts["signal_fraction"], 1e-8))
        return {
            "delay": outliers(self.facts["delay"], 2),
            "signal_fraction": outliers(log_fraction, np.log(3)),
            "removed_volumes": outliers(self.percent_removed, 5),
        }

    @property
    def n_tested(self) -> int:
        return int(np.isfinite(self.facts["pvalue"]).sum())

    @property
    def n_responding(self) -> int:
        return int(np.sum(self.facts["pvalue"] <= LEVEL))

    @property
    def is_unresponsive(self) -> bool:
        """Whether the subjects were tested, and no more respond than chance could explain."""
        if not self.n_tested:
            return False
        binomial_pvalue = binom.sf(self.n_responding - 1, self.n_tested, LEVEL)
        return bool(binomial_pvalue > LEVEL)

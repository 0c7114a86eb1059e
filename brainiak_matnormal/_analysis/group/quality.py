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
    """Arrays with an entry for each member, by the name of a fact of its fit."""

    facts: dict[str, Array]

    @classmethod
    def of(cls, cohort: GroupMembers) -> Self:
        summaries = [member.summary for member in cohort.members]
        return cls({name: np.array([one[name] for one in summaries], float) for name in _FACTS})

    @property
    def percent_removed(self) -> Array:
        return 100 * self.facts["removed_volumes"] / self.facts["volumes"]

    @property
    def is_outlier(self) -> dict[str, Array]:
        """An outlier must also be 2 s, a factor of three, or 5% of the volumes from the median."""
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
        """Whether the subjects were tested, and chance could give as many who respond."""
        return bool(self.n_tested and binom.sf(self.n_responding - 1, self.n_tested, LEVEL) > LEVEL)

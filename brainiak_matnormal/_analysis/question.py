"""What a subject is asked: its hypotheses, their controls, and the pairs that count."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._core.typing import Array
from ..io._hypotheses import Reading
from ..reprsimil import Hypothesis

AMPLITUDE = "amplitude"


class Contrast(NamedTuple):
    """Two sets of conditions whose patterns may differ, each with the words that named it."""

    first_name: str
    second_name: str
    first: list[str]
    second: list[str]

    @property
    def groups(self) -> dict[str, list[str]]:
        """The `groups` argument of `test_distances`."""
        return {"first": self.first, "second": self.second}

    @property
    def title(self) -> str:
        return f"{self.first_name} vs {self.second_name}"


@dataclass(frozen=True)
class SubjectQuestion:
    """Matrices are in the order of the subject's conditions. `pairs` are True where they count.

    `contrasts` are keyed by the names of their files. `order` is that of the conditions in figures.
    """

    hypotheses: dict[str, Reading] = field(default_factory=dict)
    controls: dict[str, Reading] = field(default_factory=dict)
    has_amplitude: bool = False
    pairs: Array | None = None
    metric: str = "mahalanobis"
    contrasts: dict[str, Contrast] = field(default_factory=dict)
    order: list[str] = field(default_factory=list)

    @property
    def models(self) -> dict[str, Hypothesis]:
        """The `hypotheses` argument of `compare`."""
        return {name: reading.hypothesis for name, reading in self.hypotheses.items()}

    @property
    def control(self) -> dict[str, Any]:
        """The `control` argument of `compare`."""
        control: dict[str, Any] = {name: one.hypothesis for name, one in self.controls.items()}
        return control | {"": AMPLITUDE} if self.has_amplitude else control

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `compare`."""
        return {"control": self.control, "pairs": self.pairs, "metric": self.metric}

    @property
    def control_names(self) -> list[str]:
        return [*self.controls, AMPLITUDE] if self.has_amplitude else list(self.controls)

    @property
    def descriptions(self) -> dict[str, str]:
        """What each part was taken for, in words."""
        words = {name: one.description for name, one in self.hypotheses.items()}
        words |= {f"Control: {name}": one.description for name, one in self.controls.items()}
        if self.has_amplitude:
            words[f"Control: {AMPLITUDE}"] = "differences in the mean response over voxels"
        if self.pairs is not None:
            counts = self.pairs[np.triu_indices(len(self.pairs), 1)]
            words["Pairs that count"] = f"{counts.sum():,} of {counts.size:,}"
        for contrast in self.contrasts.values():
            sides = (_listing(side) for side in (contrast.first, contrast.second))
            words[f"Contrast: {contrast.title}"] = " against ".join(sides)
        return words


def _listing(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 12 else f"{len(names):,} conditions"

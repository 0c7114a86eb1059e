"""What to test in a subject: hypotheses, controls, contrasts, and which pairs of conditions."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._core.typing import Array
from ..io._hypotheses import Reading
from ..reprsimil import Hypothesis

AMPLITUDE = "amplitude"
INCLUDED_PAIRS = "Pairs of conditions included"


class Contrast(NamedTuple):
    """Two sets of conditions whose patterns are compared, each with the name that the user gave."""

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
    """The hypotheses, controls and contrasts to test in one subject.

    Matrices are in the order of the subject's conditions. `pairs` is True for the pairs of
    conditions that are included. `contrasts` are keyed by the names of their output files. `order`
    is the order of the conditions in figures.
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
        control: dict[str, Any] = {
            name: reading.hypothesis for name, reading in self.controls.items()
        }
        if self.has_amplitude:
            control[""] = AMPLITUDE
        return control

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `compare`."""
        return {"control": self.control, "pairs": self.pairs, "metric": self.metric}

    @property
    def control_names(self) -> list[str]:
        return [*self.controls, AMPLITUDE] if self.has_amplitude else list(self.controls)

    @property
    def descriptions(self) -> dict[str, str]:
        """How each hypothesis, control and contrast was interpreted, by its title in reports."""
        descriptions = {name: reading.description for name, reading in self.hypotheses.items()}
        for name, reading in self.controls.items():
            descriptions[f"Control: {name}"] = reading.description
        if self.has_amplitude:
            descriptions[f"Control: {AMPLITUDE}"] = "differences in the mean response over voxels"
        if self.pairs is not None:
            is_included = self.pairs[np.triu_indices(len(self.pairs), 1)]
            descriptions[INCLUDED_PAIRS] = f"{is_included.sum():,} of {is_included.size:,}"
        for contrast in self.contrasts.values():
            sides = f"{_listing(contrast.first)} against {_listing(contrast.second)}"
            descriptions[f"Contrast: {contrast.title}"] = sides
        return descriptions


def _listing(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 12 else f"{len(names):,} conditions"

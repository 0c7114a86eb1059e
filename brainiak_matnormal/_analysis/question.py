"""What a subject is asked: its hypotheses, their controls, and the pairs that count."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.typing import Array
from ..io._hypotheses import Reading
from ..reprsimil import Hypothesis

AMPLITUDE = "amplitude"


@dataclass(frozen=True)
class SubjectQuestion:
    """Matrices are in the order of the subject's conditions. `pairs` are True where they count."""

    hypotheses: dict[str, Reading] = field(default_factory=dict)
    controls: dict[str, Reading] = field(default_factory=dict)
    has_amplitude: bool = False
    pairs: Array | None = None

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
        return words

"""Where the files of one result go, and what BIDS derivatives call them."""

import re
from dataclasses import dataclass
from pathlib import Path

from ..io._bids.spellings import NATIVE
from ..io._images.names import ENTITIES

RECORD = "record.json"
REPORT = "report.html"
FAILURE = "failure.txt"


@dataclass(frozen=True)
class Names:
    """Where the files of one result go, and how their names start.

    Attributes
    ----------
    folder : Path
    prefix : str
        The BIDS entities that start each name, such as ``sub-01_task-faces_``. It is empty in a
        "plain" folder, whose files have no BIDS names.
    root : Path or None
        The results folder of the whole study, which also holds the folder ``earlier``.
    """

    folder: Path
    prefix: str = ""
    root: Path | None = None

    @property
    def is_bids(self) -> bool:
        return bool(self.prefix)

    @property
    def checkpoint(self) -> Path:
        return self.folder / f".{self.prefix}checkpoint"

    def path(self, ending: str) -> Path:
        return self.folder / f"{self.prefix}{ending}"


@dataclass(frozen=True)
class Analysis:
    """The task, space, sessions and entities that tell one analysis of a study from another."""

    task: str
    space: str
    sessions: list[str] | None = None
    entities: dict[str, list[str]] | None = None

    def names(self, root: Path, label: str | None) -> Names:
        """Return the names of a subject's results or, without a label, of the group's."""
        # A space is spelled as in MNI152NLin2009cAsym:res-2:desc-denoised.
        template, *modifiers = self.space.replace(":desc-", ":from-").split(":")
        labels = {"sub": label, "task": self.task, "space": "" if template == NATIVE else template}
        labels |= dict(modifier.split("-", 1) for modifier in modifiers)
        chosen = (self.entities or {}) | {"ses": self.sessions or []}
        labels |= {entity: "+".join(values) for entity, values in chosen.items()}
        if "desc" in labels:  # Our results use desc- themselves, so the input's becomes from-.
            labels["from"] = labels.pop("desc")
        order = dict.fromkeys([*ENTITIES, *sorted(labels)])
        prefix = "".join(f"{entity}-{labels[entity]}_" for entity in order if labels.get(entity))
        folder = root / ("group" if label is None else f"sub-{label}")
        return Names(folder, prefix, root)


def bids_label(name: str) -> str:
    """Return a name's letters and digits, which is all that a BIDS label may hold."""
    return re.sub(r"[\W_]", "", name)

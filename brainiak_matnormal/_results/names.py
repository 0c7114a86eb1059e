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
    """A result's folder and the start of its files' names. Without a `prefix`, names are plain.

    `root` is the results folder of a whole study, which also holds ``earlier``.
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
    """What sets one analysis of a study apart from others in the same results folder."""

    task: str
    space: str
    sessions: list[str] | None = None
    entities: dict[str, list[str]] | None = None

    def names(self, root: Path, label: str | None) -> Names:
        """Return the names of a subject's results or, without a label, of the group's."""
        template, *versions = self.space.replace(":desc-", ":from-").split(":")
        stated = {"sub": label, "task": self.task, "space": "" if template == NATIVE else template}
        stated |= dict(version.split("-", 1) for version in versions)
        chosen = (self.entities or {}) | {"ses": self.sessions or []}
        stated |= {entity: "+".join(labels) for entity, labels in chosen.items()}
        if "desc" in stated:  # Our results have descriptions of their own.
            stated["from"] = stated.pop("desc")
        order = dict.fromkeys([*ENTITIES, *sorted(stated)])
        prefix = "".join(f"{entity}-{stated[entity]}_" for entity in order if stated.get(entity))
        return Names(root / ("group" if label is None else f"sub-{label}"), prefix, root)


def bids_label(name: str) -> str:
    """Return a name's letters and digits, which is all that a BIDS label may hold."""
    return re.sub(r"[\W_]", "", name)

"""Which runs to take: by their entities, and without those that are excluded."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from ..._core.warn import warn
from .._design.selection import as_texts
from .._images.names import entities, natural_order, stated, unpadded
from .exclusions import OF_RAW_RUN, SHORT, entries_of, excludes

#: Entities that have an argument of their own.
_OWN_ARGUMENT = {"sub": "subjects", "task": "task", "space": "space", "hemi": "space"}


@dataclass(frozen=True)
class RunChoice:
    """Each entity's wanted labels, and the entities or patterns of runs to leave out."""

    entities: dict[str, list[str]] = field(default_factory=dict)
    excluded: tuple[str, ...] = ()

    @classmethod
    def of(cls, wanted: Mapping[str, Any] | None, exclude: Any) -> Self:
        labels = {SHORT.get(k, k): list(as_texts(v)) for k, v in (wanted or {}).items()}
        for entity in labels.keys() & _OWN_ARGUMENT.keys():
            raise ValueError(f"Choose {entity} by the argument for {_OWN_ARGUMENT[entity]}.")
        given = as_texts([exclude] if isinstance(exclude, os.PathLike) else exclude)
        return cls(labels, tuple(entry for one in given for entry in entries_of(one)))

    @classmethod
    def from_words(cls, words: Sequence[str] | None, exclude: Any) -> Self:
        """Read ``--entities``, in which ``run=1,2`` and ``run-1 run-2`` are the same."""
        labels = defaultdict[str, list[str]](list)
        for word in words or []:
            if not (found := re.fullmatch(r"(\w+)[=-](.+)", word)):
                raise ValueError(
                    f"--entities takes such words as acq=fast or run=1,2, got {word!r}."
                )
            labels[found[1]] += found[2].split(",")
        return cls.of(labels, exclude)

    def takes(self, path: Path, is_raw: bool = False) -> bool:
        """A raw run does not state what preprocessing adds, such as a resolution."""
        own = entities(path.name)
        return not any(excludes(entry, path) for entry in self.excluded) and all(
            own.get(entity, "") in map(unpadded, labels)
            for entity, labels in self.entities.items()
            if entity in OF_RAW_RUN or not is_raw
        )

    def warn_of_dropped_subjects(self, paths: list[Path]) -> None:
        """Name those who have runs that are not excluded, but none with the wanted entities."""
        offered = list(filter(RunChoice(excluded=self.excluded).takes, paths))
        kept = {stated(path.name)["sub"] for path in offered if self.takes(path)}
        dropped = sorted({stated(path.name)["sub"] for path in offered} - kept, key=natural_order)
        if kept and dropped:
            wanted = " and ".join(f"{name}={','.join(x)}" for name, x in self.entities.items())
            warn(
                f"These subjects have no run with {wanted}, and are left out: {', '.join(dropped)}."
            )

    def warn_of_unmatched(self, paths: list[Path]) -> None:
        if idle := [x for x in self.excluded if not any(excludes(x, path) for path in paths)]:
            warn(f"No run of this task matches the exclusions {idle}.")

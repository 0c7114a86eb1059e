"""Select runs by their BIDS entities, and leave out those that the user excludes."""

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

#: Entities that are selected by a dedicated argument, and the name of that argument.
_DEDICATED_ARGUMENT = {"sub": "subjects", "task": "task", "space": "space", "hemi": "space"}


@dataclass(frozen=True)
class RunChoice:
    """Each entity's wanted labels, and the entities or patterns of runs to leave out."""

    entities: dict[str, list[str]] = field(default_factory=dict)
    excluded: tuple[str, ...] = ()

    @classmethod
    def of(cls, wanted: Mapping[str, Any] | None, exclude: Any) -> Self:
        """Build the choice from the arguments `entities` and `exclude` of `load_bids`."""
        labels = {
            SHORT.get(entity, entity): list(as_texts(values))
            for entity, values in (wanted or {}).items()
        }
        for entity in labels.keys() & _DEDICATED_ARGUMENT.keys():
            raise ValueError(
                f"{entity} cannot be selected among the entities. Use the argument for "
                f"{_DEDICATED_ARGUMENT[entity]} instead."
            )
        if isinstance(exclude, os.PathLike):
            exclude = [exclude]
        excluded = [entry for text in as_texts(exclude) for entry in entries_of(text)]
        return cls(labels, tuple(excluded))

    @classmethod
    def from_words(cls, words: Sequence[str] | None, exclude: Any) -> Self:
        """Read ``--entities``, in which ``run=1,2`` and ``run-1 run-2`` are the same."""
        labels = defaultdict[str, list[str]](list)
        for word in words or []:
            match = re.fullmatch(r"(\w+)[=-](.+)", word)
            if not match:
                raise ValueError(
                    f"--entities takes values such as acq=fast or run=1,2, got {word!r}."
                )
            entity, values = match.groups()
            labels[entity] += values.split(",")
        return cls.of(labels, exclude)

    def takes(self, path: Path, is_raw: bool = False) -> bool:
        """Whether a run has the wanted entities and is not excluded.

        For a raw run, entities that only preprocessing adds, such as the resolution, are ignored.
        """
        if any(excludes(entry, path) for entry in self.excluded):
            return False
        run_entities = entities(path.name)
        return all(
            run_entities.get(entity, "") in map(unpadded, labels)
            for entity, labels in self.entities.items()
            if entity in OF_RAW_RUN or not is_raw
        )

    def warn_of_dropped_subjects(self, paths: list[Path]) -> None:
        """Warn of subjects none of whose remaining runs has the wanted entities."""
        not_excluded = list(filter(RunChoice(excluded=self.excluded).takes, paths))
        kept = {stated(path.name)["sub"] for path in not_excluded if self.takes(path)}
        dropped = sorted(
            {stated(path.name)["sub"] for path in not_excluded} - kept, key=natural_order
        )
        if kept and dropped:
            wanted = " and ".join(
                f"{entity}={','.join(labels)}" for entity, labels in self.entities.items()
            )
            warn(
                f"These subjects have no run with {wanted}, and are left out: {', '.join(dropped)}."
            )

    def warn_of_unmatched(self, paths: list[Path]) -> None:
        """Warn of exclusions that match no run, as they may be mistyped."""
        unmatched = [
            entry for entry in self.excluded if not any(excludes(entry, path) for path in paths)
        ]
        if unmatched:
            warn(f"No run of this task matches the exclusions {unmatched}. Check their spelling.")

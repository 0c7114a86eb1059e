"""Which runs to take: by their entities, and without those that are excluded."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

from ..._core.warn import warn
from .._design.selection import as_texts
from .._images.names import entities, unpadded
from .._tables.cells import is_missing
from .._tables.labelled import plain
from .._tables.layout import table_with_column
from .._tables.table import Table, key
from .._tables.text import read_lines

#: Entities that have an argument of their own.
_OWN_ARGUMENT = {"sub": "subjects", "task": "task", "space": "space", "hemi": "space"}

#: The full names that pybids and tables use.
_SHORT = {
    **dict.fromkeys(["subject", "participant", "participantid", "subjectid"], "sub"),
    **dict.fromkeys(["session", "sessionid"], "ses"),
    **{"acquisition": "acq", "ceagent": "ce", "direction": "dir", "reconstruction": "rec"},
    "resolution": "res",
}

#: What tells one run from another. A list that names a run's raw or other files may state more.
_OF_RUN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")


@dataclass(frozen=True)
class RunChoice:
    """Each entity's wanted labels, and the entities or patterns of runs to leave out."""

    entities: dict[str, list[str]] = field(default_factory=dict)
    excluded: tuple[str, ...] = ()

    @classmethod
    def of(cls, wanted: Mapping[str, Any] | None, exclude: Any) -> Self:
        labels = {_SHORT.get(k, k): list(as_texts(v)) for k, v in (wanted or {}).items()}
        for entity in labels.keys() & _OWN_ARGUMENT.keys():
            raise ValueError(f"Choose {entity} by the argument for {_OWN_ARGUMENT[entity]}.")
        given = as_texts([exclude] if isinstance(exclude, os.PathLike) else exclude)
        return cls(labels, tuple(entry for one in given for entry in _entries(one)))

    def takes(self, path: Path, is_raw: bool = False) -> bool:
        """A raw run does not state what preprocessing adds, such as a resolution."""
        own = entities(path.name)
        return not any(_matches(entry, path) for entry in self.excluded) and all(
            own.get(entity, "") in map(unpadded, labels)
            for entity, labels in self.entities.items()
            if entity in _OF_RUN or not is_raw
        )

    def warn_of_unmatched(self, paths: list[Path]) -> None:
        if idle := [x for x in self.excluded if not any(_matches(x, path) for path in paths)]:
            warn(f"No run of this task matches the exclusions {idle}.")


def _matches(entry: str, path: Path) -> bool:
    if re.search(r"[*?\[]", name := re.split(r"[/\\]", entry.rstrip("/"))[-1]):
        return fnmatchcase(path.name, f"{name}*" if name.startswith("*") else f"*{name}*")
    stated = {k: v for k, v in entities(re.sub(r"[/\\]", "_", entry)).items() if k in _OF_RUN}
    return stated.items() <= entities(path.name).items()


def _entries(given: str) -> Iterable[str]:
    """Return the entries of a list's file, or the one that was given."""
    if Path(given).suffix.lower() not in (".txt", ".tsv", ".csv", ".list"):
        return [_checked(given, given)]
    lines = read_lines(given)
    if (table := table_with_column(lines, lambda name: _entity(name) in _OF_RUN)) is not None:
        return [_checked(entry, table.place(row)) for row, entry in enumerate(_rows(table))]
    content = [line for line in lines if not (line.is_empty or line.is_comment)]
    words = (takewhile(_is_entry, re.findall(r'[^\s,;"]+', line.text)) for line in content)
    entries = list(zip(map("_".join, words), content, strict=True))
    has_header = len(entries) > 1 and not entries[0][0] and not re.search(r"\d", content[0].text)
    return [_checked(entry, line.place) for entry, line in entries[has_header:]]


def _entity(name: str) -> str:
    return _SHORT.get(key(name), key(name))


def _rows(table: Table) -> list[str]:
    """Return each row's entities. An empty cell stands for every label."""
    columns = {
        _entity(x): table.texts(i) for i, x in enumerate(table.names) if _entity(x) in _OF_RUN
    }

    def stated(entity: str, row: int) -> str:
        label = plain(columns[entity][row].removeprefix(f"{entity}-"))
        if not re.fullmatch("[0-9]+" if entity == "run" else "[a-zA-Z0-9+]+", label):
            raise table.error(row, f"{label!r} is no label of {entity}.")
        return f"{entity}-{label}"

    return [
        "_".join(stated(entity, row) for entity, own in columns.items() if not is_missing(own[row]))
        for row in range(len(table))
    ]


def _is_entry(text: str) -> bool:
    return re.search(rf"[*?\[]|(?<![^\W_])({'|'.join(_OF_RUN)})-[^\W_]", text) is not None


def _checked(entry: str, place: str) -> str:
    if not _is_entry(entry):
        examples = "sub-03_run-2, a pattern such as '*acq-slow*', or a .txt or .tsv file of those"
        raise ValueError(f"{place} names no run to exclude. Give entities such as {examples}.")
    return entry

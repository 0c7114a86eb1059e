"""Variables that describe subjects: in ``participants.tsv``, ``sessions.tsv`` or ``phenotype/``."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._images.names import unpadded
from .._tables.labelled import plain
from .._tables.layout import table_with_column
from .._tables.table import Table, key
from .._tables.text import read_json, read_lines
from .variables import Cell, Variable, interpret, split_kind


class Participant(NamedTuple):
    """A subject's label, and the sessions that were fitted; none stands for all."""

    label: str
    sessions: Sequence[str] = ()


@dataclass(frozen=True)
class Participants:
    """`values` has a row for each participant, with numbers or text, and NaN for n/a.

    `descriptions` say where each column is from and how it was taken. `files` are those that were
    read, by their paths within the data set.
    """

    values: pd.DataFrame
    descriptions: dict[str, str]
    sources: dict[str, str]
    files: dict[str, Path]


@dataclass(frozen=True)
class _Source:
    """One table, or each subject's table of sessions. Sidecars go from general to specific."""

    name: str
    tables: dict[Path, Table]
    sidecars: list[Path]

    def has(self, column: str) -> bool:
        return any(table.has(column) for table in self.tables.values())


def read_participants(
    root: Path, participants: Sequence[Participant], names: Sequence[str]
) -> Participants:
    """A name is a column, or ``TABLE/COLUMN`` in ``phenotype``, perhaps with ``:category``."""
    values = {}
    descriptions = {}
    sources = {}
    files = {}
    for name in names:
        column, kind = split_kind(name)
        source, column = _find(root, participants, column)
        variable = _variable(source, participants, column, kind)
        values[name] = variable.values
        descriptions[name] = f"{variable.description}, from {source.name}"
        sources[name] = source.name
        for path in [*source.tables, *source.sidecars]:
            files[path.relative_to(root).as_posix()] = path
    frame = pd.DataFrame(values, index=range(len(participants)))
    return Participants(frame, descriptions, sources, files)


def _find(root: Path, participants: Sequence[Participant], name: str) -> tuple[_Source, str]:
    """Later tables are opened only if the earlier ones lack the column."""
    main = _table_source(root, root / "participants.tsv")
    if main.has(name):
        return main, name
    stem, _, column = name.partition("/")
    if column and (path := root / "phenotype" / f"{stem}.tsv").exists():
        return _table_source(root, path), column
    phenotypes = [_table_source(root, path) for path in sorted(root.glob("phenotype/[!.]*.tsv"))]
    others = [_table_source(root, root / "sessions.tsv"), _session_source(root, participants)]
    having = [source for source in [*others, *phenotypes] if source.has(name)]
    if len(having) > 1:
        raise ValueError(
            f"The column {name!r} is in {' and in '.join(source.name for source in having)}. Say "
            f"which table in phenotype you mean, as in {Path(having[-1].name).stem}/{name}."
        )
    if having:
        return having[0], name
    for table in main.tables.values():
        table.find(name, " It is not in sessions.tsv or phenotype/ either.")
    raise ValueError(f"{root} has no participants.tsv, and no other table with a column {name!r}.")


def _table_source(root: Path, path: Path) -> _Source:
    tables = {path: _open(path, "participant_id")} if os.path.lexists(path) else {}
    return _Source(
        path.relative_to(root).as_posix(), tables, _existing([path.with_suffix(".json")])
    )


def _session_source(root: Path, participants: Sequence[Participant]) -> _Source:
    labels = dict.fromkeys(participant.label for participant in participants)
    paths = _existing([root / f"sub-{label}" / f"sub-{label}_sessions.tsv" for label in labels])
    sidecars = _existing([root / "sessions.json", *(path.with_suffix(".json") for path in paths)])
    return _Source("sessions.tsv", {path: _open(path, "session_id") for path in paths}, sidecars)


def _existing(paths: list[Path]) -> list[Path]:
    return [path for path in paths if os.path.lexists(path)]


def _open(path: Path, index: str) -> Table:
    table = table_with_column(read_lines(path), lambda name: key(name) == key(index))
    if table is not None:
        return table
    if [key(line.text) for line in read_lines(path)][:1] == [key(index)]:  # It has no other column.
        return Table.from_memory(pd.DataFrame(columns=[index]), str(path))
    raise ValueError(f"{path} needs a header with {index} and further columns.")


def _variable(
    source: _Source, participants: Sequence[Participant], column: str, kind: str
) -> Variable:
    cells_of_subject: dict[str, list[tuple[str, Cell]]] = {}
    for path, table in source.tables.items():
        if len(source.tables) > 1 and not table.has(column):
            continue
        subjects = _ids(table, "participant_id", "sub") or [_id(path.parent.name, "sub")] * len(
            table
        )
        sessions = _ids(table, "session_id", "ses") or [""] * len(table)
        for row, text in enumerate(table.texts(table.find(column))):
            cell = Cell(text, table.place(row))
            cells_of_subject.setdefault(subjects[row], []).append((sessions[row], cell))
    cells = [
        _one_cell(
            source, participant, column, cells_of_subject.get(unpadded(participant.label), [])
        )
        for participant in participants
    ]
    metadata = {}
    for sidecar in source.sidecars:
        for name, fields in read_json(sidecar).items():
            if key(name) == key(column) and isinstance(fields, dict):
                metadata.update(fields)
    return interpret(column, cells, metadata, kind)


def _one_cell(
    source: _Source, participant: Participant, column: str, rows: list[tuple[str, Cell]]
) -> Cell:
    """Only ``participants.tsv`` must list everyone. Elsewhere, no row means no value."""
    wanted = {_id(session, "ses") for session in participant.sessions}
    rows = [row for row in rows if not wanted or row[0] in {"", *wanted}]
    is_repeated = len({session for session, _ in rows}) < len(rows)
    if is_repeated or (not rows and source.name == "participants.tsv"):
        raise ValueError(
            f"{source.name} has {len(rows)} rows for sub-{participant.label}, and needs one."
        )
    known = [cell for _, cell in rows if cell.is_known]
    if len({plain(cell.text) for cell in known}) > 1:
        raise ValueError(
            f"In {source.name}, the {column} of sub-{participant.label} differs between sessions. "
            "Fit each session apart (with --session, or into sub-LABEL/ses-LABEL), and then give "
            "the group level one as --session, or two as --paired."
        )
    return next(iter([*known, *(cell for _, cell in rows)]), Cell("", source.name))


def _ids(table: Table, column: str, entity: str) -> list[str]:
    texts = table.texts(table.find(column)) if table.has(column) else []
    return [_id(text, entity) for text in texts]


def _id(text: str, entity: str) -> str:
    """A spreadsheet may have turned 01 into 1 or 1.0."""
    return "" if text == "n/a" else unpadded(plain(re.sub(f"(?i)^{entity}-", "", text)))

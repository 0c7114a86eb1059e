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
    """A subject's label, and the sessions that were fitted. No sessions means all of them."""

    label: str
    sessions: Sequence[str] = ()


@dataclass(frozen=True)
class Participants:
    """The variables that describe the participants.

    `values` has a row for each participant, with numbers or text, and NaN for n/a. `sources` names
    each column's table, and `descriptions` also says how the column was interpreted. `files` holds
    the files that were read, keyed by their paths within the data set.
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
    """Read the variables `names` for each participant.

    A name is a column, or ``TABLE/COLUMN`` for a table in ``phenotype``. It may end in
    ``:category`` or ``:amount``, to say how the column is to be read.
    """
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
    """Return the table that has a variable, and the column's name in it.

    ``participants.tsv`` comes first. The other tables are opened only if it lacks the column.
    """
    main = _table_source(root, root / "participants.tsv")
    if main.has(name):
        return main, name
    stem, _, column = name.partition("/")
    named_table = root / "phenotype" / f"{stem}.tsv"
    if column and named_table.exists():
        return _table_source(root, named_table), column
    phenotypes = [_table_source(root, path) for path in sorted(root.glob("phenotype/[!.]*.tsv"))]
    others = [_table_source(root, root / "sessions.tsv"), _session_source(root, participants)]
    with_column = [source for source in [*others, *phenotypes] if source.has(name)]
    if len(with_column) > 1:
        listing = " and in ".join(source.name for source in with_column)
        example = f"{Path(with_column[-1].name).stem}/{name}"
        raise ValueError(
            f"The column {name!r} is in {listing}. Say which table in phenotype you mean, as in "
            f"{example}."
        )
    if with_column:
        return with_column[0], name
    for table in main.tables.values():  # `find` raises the error that lists the table's columns.
        table.find(name, " It is not in sessions.tsv or phenotype/ either.")
    raise ValueError(f"{root} has no participants.tsv, and no other table with a column {name!r}.")


def _table_source(root: Path, path: Path) -> _Source:
    tables = {path: _open(path, "participant_id")} if os.path.lexists(path) else {}
    sidecars = _existing([path.with_suffix(".json")])
    return _Source(path.relative_to(root).as_posix(), tables, sidecars)


def _session_source(root: Path, participants: Sequence[Participant]) -> _Source:
    labels = dict.fromkeys(participant.label for participant in participants)
    paths = _existing([root / f"sub-{label}" / f"sub-{label}_sessions.tsv" for label in labels])
    sidecars = _existing([root / "sessions.json", *(path.with_suffix(".json") for path in paths)])
    return _Source("sessions.tsv", {path: _open(path, "session_id") for path in paths}, sidecars)


def _existing(paths: list[Path]) -> list[Path]:
    return [path for path in paths if os.path.lexists(path)]


def _open(path: Path, index: str) -> Table:
    """Open a table whose header has the column `index`."""
    table = table_with_column(read_lines(path), lambda name: key(name) == key(index))
    if table is not None:
        return table
    lines = read_lines(path)
    if lines and key(lines[0].text) == key(index):  # It has no other column.
        return Table.from_memory(pd.DataFrame(columns=[index]), str(path))
    raise ValueError(f"{path} needs a header with {index} and further columns.")


def _variable(
    source: _Source, participants: Sequence[Participant], column: str, kind: str
) -> Variable:
    """Read one column's value for each participant, and interpret it with its sidecars."""
    cells_of_subject: dict[str, list[tuple[str, Cell]]] = {}
    for path, table in source.tables.items():
        if len(source.tables) > 1 and not table.has(column):
            continue
        subjects = _ids(table, "participant_id", "sub")
        if not subjects:  # A subject's sessions table lies in that subject's folder.
            subjects = [_id(path.parent.name, "sub")] * len(table)
        sessions = _ids(table, "session_id", "ses") or [""] * len(table)
        for row, text in enumerate(table.texts(table.find(column))):
            cell = Cell(text, table.place(row))
            cells_of_subject.setdefault(subjects[row], []).append((sessions[row], cell))
    cells = []
    for participant in participants:
        rows = cells_of_subject.get(unpadded(participant.label), [])
        cells.append(_participant_cell(source, participant, column, rows))
    metadata = {}
    for sidecar in source.sidecars:
        for name, fields in read_json(sidecar).items():
            if key(name) == key(column) and isinstance(fields, dict):
                metadata.update(fields)
    return interpret(column, cells, metadata, kind)


def _participant_cell(
    source: _Source, participant: Participant, column: str, rows: list[tuple[str, Cell]]
) -> Cell:
    """Return a participant's value, which must be the same in all of the fitted sessions.

    `rows` are pairs of a session and a cell. Only ``participants.tsv`` must list everyone; in the
    other tables, a missing row is a missing value.
    """
    wanted = {_id(session, "ses") for session in participant.sessions}
    if wanted:
        rows = [(session, cell) for session, cell in rows if not session or session in wanted]
    is_repeated = len({session for session, _ in rows}) < len(rows)
    if is_repeated or (not rows and source.name == "participants.tsv"):
        raise ValueError(
            f"{source.name} has {len(rows)} rows for sub-{participant.label}, and needs one."
        )
    known = [cell for _, cell in rows if cell.is_known]
    if len({plain(cell.text) for cell in known}) > 1:
        raise ValueError(
            f"In {source.name}, the {column} of sub-{participant.label} differs between sessions. "
            "Fit each session separately (with --session, or into sub-LABEL/ses-LABEL). Then, at "
            "the group level, choose one session with --session or compare two with --paired."
        )
    if known:
        return known[0]
    if rows:
        _, cell = rows[0]
        return cell
    return Cell("", source.name)


def _ids(table: Table, column: str, entity: str) -> list[str]:
    texts = table.texts(table.find(column)) if table.has(column) else []
    return [_id(text, entity) for text in texts]


def _id(text: str, entity: str) -> str:
    """Return a label without prefix or leading zeros: a spreadsheet may turn 01 into 1 or 1.0."""
    return "" if text == "n/a" else unpadded(plain(re.sub(f"(?i)^{entity}-", "", text)))

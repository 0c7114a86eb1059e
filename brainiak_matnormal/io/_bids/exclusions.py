"""Read the runs that the user excludes.

An entry is either BIDS entities, such as ``sub-03_run-2``, or a shell pattern for file names.
Entries are given directly, as the lines of a text file, or as the rows of a table.
"""

import re
from fnmatch import fnmatchcase
from functools import partial
from itertools import dropwhile, takewhile
from pathlib import Path

from ..._core.warn import warn
from .._images.names import ENTITIES, RUN_ENTITIES, entities
from .._tables.cells import is_missing
from .._tables.labelled import plain
from .._tables.layout import table_with_column
from .._tables.table import Table, key
from .._tables.text import Line, read_lines

#: The BIDS key for each longer name that pybids or a table's header may use.
SHORT = {
    **dict.fromkeys(["subject", "subj", "participant", "participantid", "subjectid"], "sub"),
    **dict.fromkeys(["session", "sessionid"], "ses"),
    "acquisition": "acq",
    "ceagent": "ce",
    "direction": "dir",
    "reconstruction": "rec",
    "resolution": "res",
}

#: The entities that identify a raw run or one of its reconstructions. Any other entity in an entry
#: is ignored, because a list may name a run by its preprocessed files.
OF_RAW_RUN = tuple(entity for entity in ENTITIES if entity in (*RUN_ENTITIES, "rec"))
_ENTITY = re.compile(rf"(?<![^\W_])({'|'.join(OF_RAW_RUN)})-[^\s_]")
_LIKE_ENTITY = re.compile(r"(subject|sub|session|ses|run)s?(?![a-z])", re.IGNORECASE)

#: Columns that say whether a row's run is to be used, and the values that mean "no".
_DECISION_COLUMNS = ("exclude", "excluded", "include", "included", "keep", "usable")
_NEGATIVE = {"", "0", "0.0", "false", "n", "no"}


def excludes(entry: str, path: Path) -> bool:
    """Whether an entry matches the run at `path`. Folders such as ``sub-01/`` must match too."""
    *folders, name = re.split(r"[/\\]", entry.rstrip("/"))
    for folder in folders:
        if folder.startswith(("sub-", "ses-")) and not excludes(folder, path):
            return False
    if _is_pattern(name):  # A pattern that ends in "run-1" does not mean "run-10".
        endings = ["*"] if name.endswith(("_", ".", "-")) else ["", "[_.]*"]
        return any(fnmatchcase(path.name, f"*{name}{ending}") for ending in endings)
    return _run_entities(name).items() <= entities(path.name).items()


def _run_entities(name: str) -> dict[str, str]:
    return {entity: label for entity, label in entities(name).items() if entity in OF_RAW_RUN}


def entries_of(text: str) -> list[str]:
    """Return the entries in one value of `exclude`, which may be the path of a list or table."""
    if Path(text).suffix.lower() in (".txt", ".tsv", ".csv", ".list"):
        return _entries_in_file(text)
    if "/" in text:
        return [_checked(text, place=text)]
    return _entries_in_line(text, place=text)


def _entries_in_file(path: str) -> list[str]:
    lines = read_lines(path)
    table = _as_table(list(dropwhile(_is_title, lines)))
    if table is not None:
        _refuse_mixed_decisions(table)
        row_entries = _entries_in_table(table)
        return [_checked(entry, table.place(row)) for row, entry in enumerate(row_entries)]
    content = [line for line in lines if not (line.is_empty or line.is_comment)]
    has_header = len(content) > 1 and not re.search(r"[\d*]|sub-", content[0].text)
    if has_header:
        content = content[1:]
    entries = []
    for line in content:
        entries += _entries_in_line(line.text, line.place, has_header)
    return entries


def _is_title(line: Line) -> bool:
    """Whether a line is blank or a title ("Runs to exclude"), and not a header ("subject run")."""
    if line.is_empty:
        return True
    named_entities = set(map(_entity, re.findall(r"\w+", line.text))) & set(OF_RAW_RUN)
    has_delimiter = re.search(r"[\t,;|]", line.text)
    is_prose = line.is_comment or not (has_delimiter or _is_entry(line.text))
    return is_prose and len(named_entities) < 2


def _as_table(lines: list[Line]) -> Table | None:
    """Read the lines as a table with a header. Return None if they are a plain list of entries."""
    if not lines:
        return None
    first_line = lines[0].text
    if _is_entry(first_line.split()[0]) and re.search(r"[\d*]", first_line):
        return None
    return table_with_column(
        lines, lambda name: _entity(name) in OF_RAW_RUN or key(name) in _DECISION_COLUMNS
    )


def _entries_in_line(text: str, place: str, has_header: bool = False) -> list[str]:
    """Read the entries at the start of a line. The rest of the line is a remark.

    An entity that recurs starts a new entry, which inherits the words before that entity:
    "sub-01 run-1 run-2" gives sub-01_run-1 and sub-01_run-2.
    """
    words = re.findall(r'(?:\[[^\]\s]*\]|[^\s,;"])+', text)
    entry_words = list(takewhile(_is_entry, words))
    groups: list[list[str]] = [[]]
    for word in entry_words:
        current = groups[-1]
        inherited = list(takewhile(partial(_go_together, word), current))
        if inherited == current:
            current.append(word)
        else:
            groups.append([*inherited, word])
    entries = [_checked("_".join(group), place) for group in groups]
    # If "run 2" in "sub-01 run 2" were taken for a remark, the whole subject would be excluded.
    remark = words[len(entry_words) :]
    next_word = remark[0] if remark else ""
    like_entity = _LIKE_ENTITY.match(next_word)
    is_new_entity = like_entity and next_word[:3].lower() not in entities(entries[-1])
    if is_new_entity or (next_word.isdigit() and not has_header):
        raise ValueError(
            f"{place}: {next_word!r} may name a run, but is not a BIDS entity. Write each run to "
            "exclude in the form sub-03_run-2."
        )
    return entries


def _go_together(first: str, second: str) -> bool:
    """Whether two words can be parts of one entry."""
    shared_entities = set(_ENTITY.findall(first)) & set(_ENTITY.findall(second))
    are_both_patterns = "*" in first and "*" in second
    return not (shared_entities or are_both_patterns)


def _entity(name: str) -> str:
    """Return the entity that a header such as "Subject ID" or "runs" stands for."""
    stem = re.sub(r"(?<=...)(ids?|number|num|no|nr|label|name|s)$", "", key(name))
    return SHORT.get(stem, stem)


def _refuse_mixed_decisions(table: Table) -> None:
    """Refuse a quality control sheet that also lists the runs to keep."""
    for column, name in enumerate(table.names):
        values = set(map(str.casefold, table.raw_texts(column)))
        if key(name) in _DECISION_COLUMNS and len(values) > 1 and values & _NEGATIVE:
            raise table.header_error(
                f"the rows differ in {name!r}, but every run in the table would be excluded, "
                "whatever that column says. List only the runs to leave out."
            )


def _entries_in_table(table: Table) -> list[str]:
    """Return an entry for each row. An empty cell matches any label."""
    columns = [(_entity(name), table.raw_texts(i)) for i, name in enumerate(table.names)]
    # Columns named after an entity take priority over others, and then earlier over later ones.
    by_priority = sorted(columns, key=lambda column: column[0] not in OF_RAW_RUN)
    rows = []
    for row in range(len(table)):
        labels: dict[str, str] = {}
        for entity, texts in reversed(by_priority):
            labels |= _entities_in_cell(table, row, entity, texts[row])
        rows.append(labels)
    without_subject = [row for row, labels in enumerate(rows) if labels and "sub" not in labels]
    if without_subject:
        warn(
            f"{table.place(without_subject[0])} names no subject, so the exclusion applies to all "
            "subjects."
        )
    return [
        "_".join(f"{entity}-{labels[entity]}" for entity in OF_RAW_RUN if entity in labels)
        for labels in rows
    ]


def _entities_in_cell(table: Table, row: int, entity: str, text: str) -> dict[str, str]:
    """Return the entities in a cell of the column `entity`: a bare label, or a BIDS name."""
    if " " not in text:
        in_name = _run_entities(_file_name(text))
        if in_name:
            return in_name if entity in OF_RAW_RUN or "sub" in in_name else {}
    if entity not in OF_RAW_RUN or is_missing(text):
        return {}
    label = plain(text)
    valid_label = "[0-9]+" if entity == "run" else "[a-zA-Z0-9+]+"
    if not re.fullmatch(valid_label, label):
        raise table.error(row, f"{label!r} is not a valid BIDS label for {entity}.")
    return {entity: label}


def _file_name(text: str) -> str:
    """Return the last component of a POSIX or Windows path."""
    return re.split(r"[/\\]", text)[-1]


def _is_pattern(text: str) -> bool:
    return bool(re.search(r"[*?\[]", text))


def _is_entry(text: str) -> bool:
    return _is_pattern(text) or bool(_ENTITY.search(text))


def _checked(entry: str, place: str) -> str:
    """Return the entry, or raise if it names no run or has a misspelled entity.

    If a misspelled entity were ignored, the entry would exclude many more runs than intended.
    """
    advice = (
        "Give entities such as sub-03_run-2, a pattern such as '*acq-slow*', or a .txt or .tsv "
        "file of those."
    )
    if not _is_entry(entry):
        raise ValueError(f"{place} names no run to exclude. {advice}")
    stem = _file_name(entry).partition(".")[0]
    if _is_pattern(stem):
        return entry
    for word in stem.split("_"):
        if _LIKE_ENTITY.match(word) and not re.fullmatch(r"(sub|ses|run)-[a-zA-Z0-9+]+", word):
            raise ValueError(f"{place}: {word!r} is not a valid BIDS entity. {advice}")
    return entry

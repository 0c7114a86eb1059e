"""Runs to leave out: entities, patterns, and lists or tables of them."""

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

#: The full names that pybids and tables use.
SHORT = {
    **dict.fromkeys(["subject", "subj", "participant", "participantid", "subjectid"], "sub"),
    **dict.fromkeys(["session", "sessionid"], "ses"),
    **{"acquisition": "acq", "ceagent": "ce", "direction": "dir", "reconstruction": "rec"},
    "resolution": "res",
}

#: What an entry may state: a run, or one of its reconstructions. Any other entity is ignored, as a
#: list may name a run by its preprocessed files.
OF_RAW_RUN = tuple(entity for entity in ENTITIES if entity in (*RUN_ENTITIES, "rec"))
_ENTITY = re.compile(rf"(?<![^\W_])({'|'.join(OF_RAW_RUN)})-[^\s_]")
_LIKE_ENTITY = re.compile(r"(subject|sub|session|ses|run)s?(?![a-z])", re.IGNORECASE)

#: Columns that say whether a row's run is to be used, and what they hold for "not so".
_VERDICTS = ("exclude", "excluded", "include", "included", "keep", "usable")
_NEGATIVE = {"", "0", "0.0", "false", "n", "no"}


def excludes(entry: str, path: Path) -> bool:
    *folders, name = re.split(r"[/\\]", entry.rstrip("/"))
    if not all(excludes(x, path) for x in folders if x.startswith(("sub-", "ses-"))):
        return False
    if re.search(r"[*?\[]", name):  # A pattern that ends in "run-1" does not mean "run-10".
        endings = ["*"] if name.endswith(("_", ".", "-")) else ["", "[_.]*"]
        return any(fnmatchcase(path.name, f"*{name}{ending}") for ending in endings)
    return _of_run(name).items() <= entities(path.name).items()


def _of_run(name: str) -> dict[str, str]:
    return {entity: label for entity, label in entities(name).items() if entity in OF_RAW_RUN}


def entries_of(given: str) -> list[str]:
    """Return the entries of a list's file, or those that were given."""
    if Path(given).suffix.lower() not in (".txt", ".tsv", ".csv", ".list"):
        return [_checked(given, given)] if "/" in given else _in_words(given, given)
    lines = read_lines(given)
    if (table := _table(list(dropwhile(_is_title, lines)))) is not None:
        _refuse_verdicts(table)
        return [_checked(entry, table.place(row)) for row, entry in enumerate(_rows(table))]
    content = [line for line in lines if not (line.is_empty or line.is_comment)]
    has_header = len(content) > 1 and not re.search(r"[\d*]|sub-", content[0].text)
    return [
        x for line in content[has_header:] for x in _in_words(line.text, line.place, has_header)
    ]


def _is_title(line: Line) -> bool:
    """Tell "Runs to exclude" from a header such as "subject run"."""
    named = set(map(_entity, re.findall(r"\w+", line.text))) & set(OF_RAW_RUN)
    is_prose = line.is_comment or not (re.search(r"[\t,;|]", line.text) or _is_entry(line.text))
    return line.is_empty or (is_prose and len(named) < 2)


def _table(lines: list[Line]) -> Table | None:
    if not lines or (_is_entry(lines[0].text.split()[0]) and re.search(r"[\d*]", lines[0].text)):
        return None
    return table_with_column(lines, lambda x: _entity(x) in OF_RAW_RUN or key(x) in _VERDICTS)


def _in_words(text: str, place: str, has_header: bool = False) -> list[str]:
    """Read entities up to any remark. In "sub-01 run-1 run-2", one that recurs starts an entry."""
    words = re.findall(r'(?:\[[^\]\s]*\]|[^\s,;"])+', text)
    named = list(takewhile(_is_entry, words))
    entries: list[list[str]] = [[]]
    for word in named:
        own = entries[-1]
        kept = list(takewhile(partial(_go_together, word), own))
        entries[-1:] = [[*own, word]] if kept == own else [own, [*kept, word]]
    joined = [_checked("_".join(own), place) for own in entries]
    after = "".join(words[len(named) :][:1])
    is_more = _LIKE_ENTITY.match(after) and after[:3].lower() not in entities(joined[-1])
    if is_more or (after.isdigit() and not has_header):
        raise ValueError(f"{place}: {after!r} may name a run. Write each as in sub-03_run-2.")
    return joined


def _go_together(first: str, second: str) -> bool:
    """Whether two words can be parts of one entry."""
    keys = (set(_ENTITY.findall(word)) for word in (first, second))
    return not (set.intersection(*keys) or ("*" in first and "*" in second))


def _entity(name: str) -> str:
    """Return the entity that a header such as "Subject ID" or "runs" stands for."""
    stem = re.sub(r"(?<=...)(ids?|number|num|no|nr|label|name|s)$", "", key(name))
    return SHORT.get(stem, stem)


def _refuse_verdicts(table: Table) -> None:
    """A sheet of quality checks also lists the runs to keep."""
    for column, name in enumerate(table.names):
        found = set(map(str.casefold, table.raw_texts(column)))
        if key(name) in _VERDICTS and len(found) > 1 and found & _NEGATIVE:
            cause = f"the rows differ in {name!r}, but each would be excluded."
            raise table.header_error(f"{cause} List only the runs to leave out.")


def _rows(table: Table) -> list[str]:
    """Return each row's entities, those in a file's name too. An empty cell is any label."""
    columns = [(_entity(name), table.raw_texts(i)) for i, name in enumerate(table.names)]
    columns.sort(key=lambda x: x[0] not in OF_RAW_RUN)  # The first to state an entity counts.

    def stated(entity: str, row: int, text: str) -> dict[str, str]:
        if " " not in text and (own := _of_run(re.split(r"[/\\]", text)[-1])):
            return own if entity in OF_RAW_RUN or "sub" in own else {}
        if entity not in OF_RAW_RUN or is_missing(text):
            return {}
        if not re.fullmatch("[0-9]+" if entity == "run" else "[a-zA-Z0-9+]+", label := plain(text)):
            raise table.error(row, f"{label!r} is no label of {entity}.")
        return {entity: label}

    rows = [
        {k: v for entity, own in columns[::-1] for k, v in stated(entity, row, own[row]).items()}
        for row in range(len(table))
    ]
    if lacking := [row for row, own in enumerate(rows) if own and "sub" not in own]:
        warn(f"{table.place(lacking[0])} names no subject, so it holds for all.")
    return ["_".join(f"{x}-{own[x]}" for x in OF_RAW_RUN if x in own) for own in rows]


def _is_entry(text: str) -> bool:
    return bool(re.search(r"[*?\[]", text) or _ENTITY.search(text))


def _checked(entry: str, place: str) -> str:
    """Refuse a misspelled entity too, without which an entry would take many more runs."""
    examples = "sub-03_run-2, a pattern such as '*acq-slow*', or a .txt or .tsv file of those"
    if not _is_entry(entry):
        raise ValueError(f"{place} names no run to exclude. Give entities such as {examples}.")
    name = re.split(r"[/\\]", entry)[-1].partition(".")[0]
    for part in [] if re.search(r"[*?\[]", name) else name.split("_"):
        if _LIKE_ENTITY.match(part) and not re.fullmatch(r"(sub|ses|run)-[a-zA-Z0-9+]+", part):
            raise ValueError(f"{place}: {part!r} is no entity. Give some such as {examples}.")
    return entry

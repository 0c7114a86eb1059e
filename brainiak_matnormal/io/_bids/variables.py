"""Read a column that describes subjects as categories or numbers, guided by its JSON sidecar."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.labels import warn_of_similar_names
from ..._core.typing import Array
from ..._core.warn import warn
from .._design.events import NO_NAME
from .._images.names import natural_order
from .._tables.cells import is_missing, is_number, to_number
from .._tables.table import Table, key, quoted

#: Levels that BIDS allows in upper or lower case, and abbreviated to their first letter.
_LEVELS_OF_BIDS = {
    "sex": ("male", "female", "other"),
    "handedness": ("left", "right", "ambidextrous"),
}

#: BIDS writes 89+ for all who are older, so that they cannot be identified.
_CAPPED = re.compile(r"(\d+)\+")

#: A longer description of a level is a sentence, and no name for a group.
_LONGEST_NAME = 30


class Cell(NamedTuple):
    """One subject's value as text, and its file and line for error messages."""

    text: str
    place: str

    @property
    def is_known(self) -> bool:
        return self.text not in NO_NAME


class Variable(NamedTuple):
    """A value for each subject: numbers (NaN if missing) or group names (None if missing)."""

    values: Array
    description: str


def split_kind(name: str) -> tuple[str, str]:
    """Split "dose:amount" into the column and its kind: "category", "amount" or empty."""
    column, _, kind = name.rpartition(":")
    return (column, kind) if kind in ("category", "amount") else (name, "")


def interpret(
    column: str, cells: Sequence[Cell], metadata: Mapping[str, Any], kind: str
) -> Variable:
    """Read a column as categories or as numbers.

    `kind` decides if it is given. Otherwise the column is categorical if the sidecar's `metadata`
    say so, or if no more than half of its values are numbers.
    """
    sidecar_levels = metadata.get("Levels")
    levels = {}
    if isinstance(sidecar_levels, dict):
        levels = {_code(str(code)): meaning for code, meaning in sidecar_levels.items()}
    known = [cell.text for cell in cells if not is_missing(cell.text)]
    n_numbers = sum(bool(is_number(text) or _CAPPED.fullmatch(text)) for text in known)
    n_levels = sum(_code(text) in levels for text in known)
    # The majority decides, so that a typo, or a level for a special value such as 999, does not
    # turn a numeric column into groups.
    is_mostly_numbers = 2 * n_numbers > len(known)
    is_coded = 2 * n_levels > len(known) or metadata.get("Format") in ("string", "label")
    if kind == "category" or (not kind and (is_coded or not is_mostly_numbers)):
        return _categories(column, cells, levels)
    if n_levels and not is_coded:
        warn(
            f"{column} is taken as a number, although {n_levels} of its values are listed under "
            "Levels in its sidecar. If those are codes for missing values, write n/a in their "
            "place."
        )
    return _numbers(column, cells, metadata.get("Units"))


def _numbers(column: str, cells: Sequence[Cell], units: Any) -> Variable:
    capped = {cell.text for cell in cells if _CAPPED.fullmatch(cell.text)}
    texts = [cell.text.removesuffix("+") if cell.text in capped else cell.text for cell in cells]
    for text, cell in zip(texts, cells, strict=True):
        if np.isinf(to_number(text)):
            raise ValueError(
                f"{cell.place}: {quoted(text)} is not a plain number. Write n/a for a missing "
                f"value. If the values are groups, ask for {column}:category."
            )
    table = Table.from_memory(pd.DataFrame(texts, dtype=object), f"The column {column}")
    values = table.numbers([0])
    description = f"a number in units of {units}" if isinstance(units, str) else "a number"
    description += ", with one slope"
    for text in sorted(capped):
        description += f" ({text} counts as {text.removesuffix('+')})"
    return Variable(values[:, 0], description)


def _categories(column: str, cells: Sequence[Cell], levels: Mapping[str, Any]) -> Variable:
    """Read a column as group names."""
    texts = []
    for cell in cells:
        # A sidecar may define a level for a word that would otherwise be missing, such as NA.
        is_level = cell.text not in ("", "n/a") and cell.text in levels
        texts.append(cell.text if cell.is_known or is_level else None)
    names = _group_names(column, set(filter(None, texts)), levels)
    warn_of_similar_names(names.values(), "groups")
    values = [None if text is None else names[text] for text in texts]
    counts = Counter(filter(None, values))
    listed = ", ".join(sorted(counts, key=natural_order))
    return Variable(np.array(values, object), f"{len(counts)} categories: {listed}")


def _group_names(column: str, texts: set[str], levels: Mapping[str, Any]) -> dict[str, str]:
    """Map each spelling to its group's name. A numeric code stays in the name, to order groups."""
    full_words = {}
    for word in _LEVELS_OF_BIDS.get(key(column), ()):
        full_words[word] = word
        full_words[word[0]] = word
    spellings_of_code = defaultdict(list)
    for text in texts:
        code = full_words.get(text.casefold(), _code(text))
        spellings_of_code[code].append(text)
    unlisted = [
        code
        for code, spellings in spellings_of_code.items()
        if {code, *spellings}.isdisjoint(levels)
    ]
    if levels and set(unlisted) - set(full_words):
        warn(
            f"The sidecar has no level for {sorted(unlisted)} in the column {column}. Each of "
            "these values is taken as a further group."
        )
    names: dict[str, str] = {}
    for code, spellings in spellings_of_code.items():
        if is_number(code):
            name = _with_meaning(code, levels.get(code))
        elif len(spellings) == 1:
            name = spellings[0]
        else:
            name = code
        names |= dict.fromkeys(spellings, name)
    return names


def _with_meaning(code: str, level: Any) -> str:
    """Add a level's description to its code, as in "1 (patient)", if the description is short."""
    meaning = level.get("Description") if isinstance(level, dict) else level
    is_name = isinstance(meaning, str) and 0 < len(meaning) <= _LONGEST_NAME
    return f"{code} ({meaning})" if is_name else code


def _code(text: str) -> str:
    """Normalise a value, as a spreadsheet may write 1 as 01, 1.0 or 1,0, and true as TRUE."""
    if is_number(text):
        return f"{to_number(text):.15g}"
    return text.casefold() if text.casefold() in ("true", "false") else text

"""Whether a column that describes subjects holds categories or numbers, as its sidecar says."""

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

#: The levels that BIDS allows in any case, and by their first letter.
_LEVELS_OF_BIDS = {
    "sex": ("male", "female", "other"),
    "handedness": ("left", "right", "ambidextrous"),
}

#: BIDS writes 89+ for all who are older, so that they cannot be identified.
_CAPPED = re.compile(r"(\d+)\+")

#: A longer description of a level is a sentence, and no name for a group.
_LONGEST_NAME = 30


class Cell(NamedTuple):
    text: str
    place: str

    @property
    def is_known(self) -> bool:
        return self.text not in NO_NAME


class Variable(NamedTuple):
    """`values` are numbers with NaN, or names with None."""

    values: Array
    description: str


def split_kind(name: str) -> tuple[str, str]:
    """Return the column, and "category", "amount" or an empty string."""
    column, _, kind = name.rpartition(":")
    return (column, kind) if kind in ("category", "amount") else (name, "")


def interpret(
    column: str, cells: Sequence[Cell], metadata: Mapping[str, Any], kind: str
) -> Variable:
    """A given `kind` decides; then the sidecar's `metadata`; and then the values themselves."""
    given = metadata.get("Levels")
    levels = {_code(str(x)): y for x, y in given.items()} if isinstance(given, dict) else {}
    known = [cell.text for cell in cells if not is_missing(cell.text)]
    n_numbers = sum(bool(is_number(text) or _CAPPED.fullmatch(text)) for text in known)
    n_levels = sum(_code(text) in levels for text in known)
    # One typing error must not turn numbers into groups, nor must a level for a special value.
    is_mostly_numbers = 2 * n_numbers > len(known)
    is_coded = 2 * n_levels > len(known) or metadata.get("Format") in ("string", "label")
    if kind == "category" or (not kind and (is_coded or not is_mostly_numbers)):
        return _categories(column, cells, levels)
    if n_levels and not is_coded:
        warn(
            f"{column} is taken as a number, although its sidecar gives {n_levels} of its values "
            "a level. If those are codes for missing values, write n/a in their place."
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
    values = Table.from_memory(pd.DataFrame(texts, dtype=object), f"The column {column}").numbers(
        [0]
    )
    description = f"a number in units of {units}" if isinstance(units, str) else "a number"
    description += ", with one slope"
    for text in sorted(capped):
        description += f" ({text} counts as {text.removesuffix('+')})"
    return Variable(values[:, 0], description)


def _categories(column: str, cells: Sequence[Cell], levels: Mapping[str, Any]) -> Variable:
    """A sidecar may give a level to a word that would otherwise be missing, such as NA."""
    texts = [
        cell.text
        if cell.is_known or (cell.text not in ("", "n/a") and cell.text in levels)
        else None
        for cell in cells
    ]
    names = _names(column, set(filter(None, texts)), levels)
    warn_of_similar_names(names.values(), "groups")
    values = [None if text is None else names[text] for text in texts]
    counts = Counter(filter(None, values))
    listed = ", ".join(sorted(counts, key=natural_order))
    return Variable(np.array(values, object), f"{len(counts)} categories: {listed}")


def _names(column: str, texts: set[str], levels: Mapping[str, Any]) -> dict[str, str]:
    """Return the group of each spelling. A code keeps its number, which orders the groups."""
    full_words = {x: word for word in _LEVELS_OF_BIDS.get(key(column), ()) for x in (word, word[0])}
    spellings = defaultdict(list)
    for text in texts:
        spellings[full_words.get(text.casefold(), _code(text))].append(text)
    unlisted = [code for code, same in spellings.items() if not {code, *same} & set(levels)]
    if levels and set(unlisted) - set(full_words):
        warn(f"The sidecar has no level for {sorted(unlisted)} in {column}. They are groups too.")
    names: dict[str, str] = {}
    for code, same in spellings.items():
        name = _with_meaning(code, levels.get(code)) if is_number(code) else code
        names |= dict.fromkeys(same, same[0] if len(same) == 1 and not is_number(code) else name)
    return names


def _with_meaning(code: str, level: Any) -> str:
    meaning = level.get("Description") if isinstance(level, dict) else level
    is_name = isinstance(meaning, str) and 0 < len(meaning) <= _LONGEST_NAME
    return f"{code} ({meaning})" if is_name else code


def _code(text: str) -> str:
    """A spreadsheet may have written 1 as 01, 1.0 or 1,0, and true as TRUE."""
    if is_number(text):
        return f"{to_number(text):.15g}"
    return text.casefold() if text.casefold() in ("true", "false") else text

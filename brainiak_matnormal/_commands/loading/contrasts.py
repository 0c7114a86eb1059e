"""Parse a contrast such as ``--contrast face:house`` into two sets of conditions."""

import re

import pandas as pd

from ..._analysis.question import Contrast
from ..._core.checks import naming
from ...io._design.selection import is_among

_EXAMPLES = "face:house, 'cat,face:tool*' or animacy=animate:inanimate"

#: An error lists no more than this many conditions, columns or values.
_MOST_LISTED = 20


def contrast_names(words: list[str] | None) -> list[str]:
    """Return the name that each contrast gives its files, such as ``face_vs_house``."""
    word_of_name: dict[str, str] = {}
    for word in dict.fromkeys(words or []):
        if not re.fullmatch(".+:.+", word):
            raise ValueError(
                f"--contrast takes two sides with a colon between them, as in {_EXAMPLES}, "
                f"got {word!r}."
            )
        spelled_out = word.replace(":", " vs ").replace(",", "+")
        name = re.sub(r"[^\w.+-]+", "_", spelled_out).strip("_")
        if name in word_of_name:
            raise ValueError(
                f"The contrasts {word_of_name[name]} and {word} would both be named {name!r} in "
                "the results. Leave one out, or write it differently."
            )
        word_of_name[name] = word
    return list(word_of_name)


def read_contrasts(
    words: list[str] | None, conditions: list[str], table: pd.DataFrame | None
) -> dict[str, Contrast]:
    """Return the contrasts by name. `table` has a row for each condition, with its columns."""
    contrasts = {}
    for name, word in zip(contrast_names(words), dict.fromkeys(words or []), strict=True):
        with naming(f"--contrast {word}"):
            contrast = _contrast(word, conditions, table)
            on_both_sides = sorted(set(contrast.first) & set(contrast.second))
            if on_both_sides:
                raise ValueError(
                    f"Both sides hold the conditions {on_both_sides}, but a condition can be on "
                    "only one side."
                )
        contrasts[name] = contrast
    return contrasts


def _contrast(word: str, conditions: list[str], table: pd.DataFrame | None) -> Contrast:
    """Read the sides as conditions, or else as values of the named column, or of any column."""
    if contrast := _match_sides(word, conditions, conditions):
        return contrast
    columns = {}
    if table is not None:
        columns = {str(name): _as_text(values) for name, values in table.items()}

    column, _, sides = word.partition("=")
    if sides and column in columns:
        if contrast := _match_sides(sides, columns[column], conditions):
            return contrast
        raise ValueError(
            "Each side must name values of that column. "
            f"The values of {column} are {_listing(columns[column])}."
        )

    by_column = {}
    for name, values in columns.items():
        if contrast := _match_sides(word, values, conditions):
            by_column[name] = contrast
    if not by_column:
        raise ValueError(_no_match_message(word, conditions, columns))
    meanings = {(tuple(match.first), tuple(match.second)) for match in by_column.values()}
    first_column = next(iter(by_column))
    if len(meanings) > 1:
        raise ValueError(
            f"The columns {list(by_column)} all have these values. To say which one you mean, "
            f"write {first_column}={word}, for example."
        )
    return by_column[first_column]


def _no_match_message(word: str, conditions: list[str], columns: dict[str, list[str]]) -> str:
    known = [*conditions, *(value for values in columns.values() for value in values)]
    unknown = [
        name for name in re.split("[:,]", word) if not any(is_among(text, [name]) for text in known)
    ]
    message = (
        f"Each side must name conditions, or values of one column, as in {_EXAMPLES}. "
        f"The conditions are {_listing(conditions)}. The columns are {_listing(list(columns))}."
    )
    if unknown:
        return f"No condition here is called {' or '.join(map(repr, unknown))}. {message}"
    return message


def _match_sides(word: str, values: list[str], conditions: list[str]) -> Contrast | None:
    """Return the contrast if both sides of `word` match `values`, which has one per condition.

    A name may itself contain a colon, so each colon is tried as the separator.
    """
    for colon in re.finditer(":", word):
        first_side = word[: colon.start()]
        second_side = word[colon.end() :]
        first = _conditions_of_side(first_side, values, conditions)
        second = _conditions_of_side(second_side, values, conditions)
        if first and second:
            return Contrast(_title(first_side, values), _title(second_side, values), first, second)
    return None


def _title(side: str, values: list[str]) -> str:
    return side if side in values else side.replace(",", " + ")


def _conditions_of_side(side: str, values: list[str], conditions: list[str]) -> list[str]:
    """Return the conditions whose values match one side's names or patterns.

    If any name matches nothing, no condition is returned, so that a typing error is noticed.
    """
    patterns = [side] if side in values else side.split(",")
    known = {value for value in values if value}
    for pattern in patterns:
        if not any(is_among(value, [pattern]) for value in known):
            return []
    pairs = zip(conditions, values, strict=True)
    return [condition for condition, value in pairs if value and is_among(value, patterns)]


def _as_text(column: pd.Series) -> list[str]:
    return ["" if pd.isna(value) else str(value) for value in column]


def _listing(values: list[str]) -> str:
    distinct = [value for value in dict.fromkeys(values) if value]
    if len(distinct) > _MOST_LISTED:
        distinct = [*distinct[:_MOST_LISTED], "..."]
    return ", ".join(distinct) or "none"

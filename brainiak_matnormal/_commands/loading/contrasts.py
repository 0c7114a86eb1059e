"""From ``--contrast face:house`` to two sets of conditions."""

import re

import pandas as pd

from ..._analysis.question import Contrast
from ..._core.checks import naming
from ...io._design.selection import is_among

_EXAMPLES = "face:house, 'cat,face:tool*' or animacy=animate:inanimate"


def contrast_names(words: list[str] | None) -> list[str]:
    """Return the name that each contrast gives its files, such as ``face_vs_house``."""
    given: dict[str, str] = {}
    for word in dict.fromkeys(words or []):
        if not re.fullmatch(".+:.+", word):
            raise ValueError(f"--contrast takes two sides, as in {_EXAMPLES}, got {word!r}.")
        name = re.sub(r"[^\w.+-]+", "_", word.replace(":", " vs ").replace(",", "+")).strip("_")
        if (twin := given.setdefault(name, word)) != word:
            raise ValueError(f"The contrasts {twin} and {word} would both be named {name!r}.")
    return list(given)


def read_contrasts(
    words: list[str] | None, conditions: list[str], table: pd.DataFrame | None
) -> dict[str, Contrast]:
    """`table` describes the conditions."""
    contrasts = {}
    for name, word in zip(contrast_names(words), dict.fromkeys(words or []), strict=True):
        with naming(f"--contrast {word}"):
            contrasts[name] = contrast = _contrast(word, conditions, table)
            if shared := sorted(set(contrast.first) & set(contrast.second)):
                raise ValueError(f"Both sides hold the conditions {shared}.")
    return contrasts


def _contrast(word: str, conditions: list[str], table: pd.DataFrame | None) -> Contrast:
    """Conditions' names outrank a column's values."""
    if found := _matched(word, conditions, conditions):
        return found
    columns = {} if table is None else {str(name): _texts(own) for name, own in table.items()}
    column, _, sides = word.partition("=")
    if sides and column in columns:
        if found := _matched(sides, columns[column], conditions):
            return found
        raise ValueError(f"The values of {column} are {_listing(columns[column])}.")
    each = {name: _matched(word, values, conditions) for name, values in columns.items()}
    fitting = {name: found for name, found in each.items() if found}
    if len({(*one.first, None, *one.second) for one in fitting.values()}) > 1:
        example = f"{next(iter(fitting))}={word}"
        raise ValueError(f"The columns {list(fitting)} all have these values: write {example}.")
    if not fitting:
        known = [*conditions, *(value for values in columns.values() for value in values)]
        unknown = [x for x in re.split("[:,]", word) if not any(is_among(y, [x]) for y in known)]
        cause = f"No condition here is called {' or '.join(map(repr, unknown))}. " * bool(unknown)
        raise ValueError(
            f"{cause}Each side must name conditions, or values of one column, as in {_EXAMPLES}. "
            f"The conditions are {_listing(conditions)}. The columns are {_listing(list(columns))}."
        )
    return next(iter(fitting.values()))


def _matched(word: str, values: list[str], conditions: list[str]) -> Contrast | None:
    """Try each colon, as a name may hold one. `values` has an entry for each condition."""
    for colon in (match.start() for match in re.finditer(":", word)):
        names = word[:colon], word[colon + 1 :]
        first, second = (_side(name, values, conditions) for name in names)
        if first and second:
            titles = [name if name in values else name.replace(",", " + ") for name in names]
            return Contrast(titles[0], titles[1], first, second)
    return None


def _side(name: str, values: list[str], conditions: list[str]) -> list[str]:
    """Return nothing unless every name in a list matches, so that no typing error is lost."""
    wanted = [name] if name in values else name.split(",")
    known = list(filter(None, set(values)))
    if not all(any(is_among(value, [one]) for value in known) for one in wanted):
        return []
    pairs = zip(conditions, values, strict=True)
    return [condition for condition, value in pairs if value and is_among(value, wanted)]


def _texts(column: pd.Series) -> list[str]:
    return ["" if pd.isna(value) else str(value) for value in column]


def _listing(values: list[str]) -> str:
    known = list(filter(None, dict.fromkeys(values)))
    return ", ".join(known if len(known) <= 20 else [*known[:20], "..."]) or "none"

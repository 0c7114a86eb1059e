"""The runs and conditions that the maps' names state, and the rows of a table that they match."""

import os
import re
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .._images.names import ENTITIES, natural_order, stated
from .._images.pairing import stated_labels
from .._tables.labelled import plain
from .._tables.table import Table, key
from .model import Beta, Glm

#: The entities in which BIDS-like names, such as nilearn's and NiBetaSeries's, state a condition.
_CONDITION_ENTITIES = ("contrast", "condition", "cond", "desc")

_OTHER_ENTITY = re.compile(rf"(?:^|_)(?:{'|'.join([*ENTITIES, 'stat', 'trial'])})-[^_]*")
_SUFFIX = re.compile(r"(\.(nii|img|hdr|gz|gii|func|shape|dscalar|pscalar|HEAD|BRIK))+$")

#: Where a word ends within a name such as ``FaceRun2``.
_CAPITAL = re.compile(r"(?<=[a-z])(?=[A-Z])")

#: A condition's name has at most this many words.
_MOST_WORDS = 8


class MapName(NamedTuple):
    """What is known of one map. A part that its name does not state is empty."""

    shown: str
    text: str
    subject: str
    session: str
    run: str


def map_names(glms: list[Glm]) -> list[MapName]:
    """A lone run in the names says nothing, as one file may hold all of a table's partitions."""
    stacks = [stack for glm in glms for stack in glm.stacks]
    labels = stated_labels([_CAPITAL.sub("_", stack.path) for stack in stacks])
    runs = [(label.get("ses", ""), label.get("run", "")) for label in labels]
    if len(set(runs)) < 2 or not all(run for _, run in runs):
        runs = [("", "")] * len(stacks)
    texts = ["_".join(parts) for parts in distinct_parts([stack.path for stack in stacks])]
    names = [
        MapName(stack.name, _SUFFIX.sub("", text), label.get("sub", ""), *run)
        for stack, text, label, run in zip(stacks, texts, labels, runs, strict=True)
        for _ in range(stack.length)
    ]
    if sub_bricks := [label for glm in glms for label in glm.labels]:
        return [name._replace(text=label) for name, label in zip(names, sub_bricks, strict=True)]
    return names


def distinct_parts(paths: Sequence[str]) -> list[list[str]]:
    """Return each path's own name, after those of its folders that not all paths have."""
    folders = [Path(os.path.abspath(path)).parent.parts if path else () for path in paths]
    common = set.intersection(*map(set, folders))
    return [
        [*(part for part in parts if part not in common), Path(path).name]
        for path, parts in zip(paths, folders, strict=True)
    ]


def betas_by_name(names: list[MapName]) -> list[Beta]:
    """Return the betas of files named as ``run-1_contrast-face_stat-effect``; else none."""
    entities = [stated(name.text) for name in names]
    effects = [i for i, entity in enumerate(entities) if entity.get("stat", "effect") == "effect"]
    if len(subjects := sorted({name.subject for name in names} - {""})) > 1:
        raise ValueError(
            f"The images are of several subjects ({', '.join(subjects)}). Give one subject's."
        )
    has_sessions = len({name.session for name in names}) > 1
    for entity in _CONDITION_ENTITIES:
        conditions = [entities[place].get(entity, "") for place in effects]
        if all(conditions) and len(set(conditions)) > 1 and names[0].run:
            runs = [f"{x.session}_{x.run}" if has_sessions else x.run for x in names]
            return [
                Beta(x, runs[place], place) for x, place in zip(conditions, effects, strict=True)
            ]
    return []


def stated_conditions(names: list[MapName], conditions: Sequence[str]) -> list[str]:
    """Return the condition that each name holds as whole words, or an empty string."""
    spellings = defaultdict(set)
    for condition in filter(key, conditions):
        spellings[key(condition)].add(condition)
    known = {spelling: same.pop() for spelling, same in spellings.items() if len(same) == 1}
    known = {f"{spelling}s": condition for spelling, condition in known.items()} | known
    found = {text: _conditions_in(text, known) for text in {name.text for name in names}}
    everywhere = set.intersection(*found.values())
    longest = {}
    for text, candidates in found.items():
        candidates = candidates - everywhere or candidates
        best = max(candidates, key=len, default="")
        longest[text] = best if all(key(other) in key(best) for other in candidates) else ""
    if len(set(longest.values()) - {""}) < 2:
        return [""] * len(names)
    return [longest[name.text] for name in names]


def stated_runs(names: list[MapName], runs: Sequence[str], has_sessions: bool) -> list[str]:
    """Return the table's label of each map's run, or empty strings if they cannot be compared.

    A table that counts from 0 or 1 is matched by rank to names that count in another way.
    """
    listed = sorted(set(runs) - {""}, key=natural_order)
    by_numbers = {_numbers(label): label for label in listed}
    with_sessions = [f"{name.session}_{name.run}" for name in names]
    stating = with_sessions if has_sessions else [name.run for name in names]
    if len(by_numbers) == len(listed) and set(map(_numbers, stating)) == set(by_numbers):
        return [by_numbers[_numbers(label)] for label in stating]
    in_order = sorted(set(with_sessions), key=natural_order)
    if not names[0].run or len(in_order) != len(listed) or not all(map(str.isdecimal, listed)):
        return [""] * len(names)
    if int(listed[0]) > 1 or int(listed[-1]) - int(listed[0]) != len(listed) - 1:
        raise ValueError(
            f"The table has the runs {listed}, but the images' names state "
            f"{[label.lstrip('_') for label in in_order]}. Correct the table, or rename the images."
        )
    by_rank = dict(zip(in_order, listed, strict=True))
    return [by_rank[label] for label in with_sessions]


def numbered_runs(
    names: list[MapName], stated_names: list[str], rows: list[tuple[str, str]]
) -> list[str]:
    """Take the last number of names such as ``face_2`` for the run, if that gives the table."""
    by_number = {_numbers(run): run for _, run in rows}
    runs = [by_number.get(_numbers(name.text)[-1:], "") for name in names]
    is_the_table = Counter(zip(stated_names, runs, strict=True)) == Counter(rows)
    return runs if is_the_table else [""] * len(names)


def shared_entities(table: Table, names: list[MapName]) -> tuple[list[str], list[str]]:
    """Return the rows' and the maps' labels in the columns that names state too, as ``trial-3``."""
    entities = [stated(name.text) for name in names]
    of_rows = [""] * len(names)
    of_maps = [""] * len(names)
    for entity in entities[0].keys() - {"run", *_CONDITION_ENTITIES}:
        if not table.has(entity):
            continue
        listed = [plain(text) for text in table.raw_texts(table.find(entity))]
        named = [plain(labels.get(entity, "")) for labels in entities]
        if Counter(listed) == Counter(named):
            of_rows = [f"{x}, {entity} {y}" for x, y in zip(of_rows, listed, strict=True)]
            of_maps = [f"{x}, {entity} {y}" for x, y in zip(of_maps, named, strict=True)]
    return of_rows, of_maps


def matched(
    table: Table, rows: list[tuple[str, str]], maps: list[tuple[str, str]], names: list[MapName]
) -> list[int]:
    """Return each row's map. `rows` and `maps` are pairs of a condition and a run, perhaps empty.

    Rows keep their order if no name contradicts it. Otherwise each takes the first map that states
    its condition and its run.
    """
    if all(map(agrees, rows, maps)):
        return list(range(len(rows)))
    by_condition, by_run = (any(stated_part) for stated_part in zip(*maps, strict=True))
    waiting: dict[tuple[str, str], deque[int]] = defaultdict(deque)
    for place, stated_pair in enumerate(maps):
        waiting[stated_pair].append(place)
    places = []
    for row, (condition, run) in enumerate(rows):
        candidates = waiting[condition if by_condition else "", run if by_run else ""]
        if condition and not candidates:
            raise contradiction(table, row, rows[row], names[row])
        places.append(candidates.popleft() if candidates else row)
    return places


def agrees(row: tuple[str, str], stated_pair: tuple[str, str]) -> bool:
    """A row without a condition is left out, and so contradicts no name."""
    pairs = zip(row, stated_pair, strict=True)
    return not row[0] or all(stated_part in ("", listed) for listed, stated_part in pairs)


def contradiction(table: Table, row: int, listed: tuple[str, str], name: MapName) -> ValueError:
    label = "" if name.text in name.shown else f" ({name.text})"
    return table.error(
        row,
        f"the table has {listed[0]!r} in run {listed[1]}, but the images' names do not agree with "
        f"it; this row's is {name.shown}{label}. Correct the table, or rename the images.",
    )


def _conditions_in(text: str, known: dict[str, str]) -> set[str]:
    """A bare number, as in beta_0003, counts files. It names a condition only in an entity."""
    words = re.findall(r"\d+|[^\W\d_]+", _CAPITAL.sub("_", _OTHER_ENTITY.sub("", text)).casefold())
    phrases = {
        "".join(words[start : start + length])
        for start in range(len(words))
        for length in range(1, _MOST_WORDS + 1)
    }
    in_entities = {key(stated(text).get(entity, "")) for entity in _CONDITION_ENTITIES}
    candidates = {phrase for phrase in phrases if not phrase.isdecimal()} | in_entities
    return {known[phrase] for phrase in candidates if phrase in known}


def _numbers(label: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,18}", label)))

"""Read conditions and runs from the names of beta maps, and compare them with a table's rows."""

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
    """What the name of one map says. A field that the name does not state is empty.

    `shown` is the name for messages, and `text` is the part in which a condition is looked for.
    """

    shown: str
    text: str
    subject: str
    session: str
    run: str


def map_names(glms: list[Glm]) -> list[MapName]:
    """Return the `MapName` of every map.

    Runs are used only if every file states one and they are not all the same, since a file named
    after one run may hold several of the table's partitions.
    """
    stacks = [stack for glm in glms for stack in glm.stacks]
    labels = stated_labels([_CAPITAL.sub("_", stack.path) for stack in stacks])
    runs = [(label.get("ses", ""), label.get("run", "")) for label in labels]
    if len(set(runs)) < 2 or not all(run for _, run in runs):
        runs = [("", "")] * len(stacks)
    texts = _distinguishing_names([stack.path for stack in stacks])
    names = []
    for stack, text, label, (session, run) in zip(stacks, texts, labels, runs, strict=True):
        name = MapName(
            shown=stack.name,
            text=_SUFFIX.sub("", text),
            subject=label.get("sub", ""),
            session=session,
            run=run,
        )
        names += [name] * stack.length
    sub_bricks = [label for glm in glms for label in glm.labels]
    if sub_bricks:
        return [name._replace(text=label) for name, label in zip(names, sub_bricks, strict=True)]
    return names


def _distinguishing_names(paths: Sequence[str]) -> list[str]:
    """Return each file's name, prefixed with those of its folders that not all paths share."""
    folders_of_path = [Path(os.path.abspath(path)).parent.parts if path else () for path in paths]
    common = set.intersection(*map(set, folders_of_path))
    names = []
    for path, folders in zip(paths, folders_of_path, strict=True):
        distinct = [folder for folder in folders if folder not in common]
        names.append("_".join([*distinct, Path(path).name]))
    return names


def betas_by_name(names: list[MapName]) -> list[Beta]:
    """Return the betas of files named like ``run-1_contrast-face_stat-effect``; else nothing."""
    entities = [stated(name.text) for name in names]
    effects = [i for i, labels in enumerate(entities) if labels.get("stat", "effect") == "effect"]
    subjects = sorted({name.subject for name in names} - {""})
    if len(subjects) > 1:
        raise ValueError(
            f"The images are of several subjects ({', '.join(subjects)}). Give the images of one "
            "subject at a time."
        )
    has_sessions = len({name.session for name in names}) > 1
    runs = [f"{name.session}_{name.run}" if has_sessions else name.run for name in names]
    for entity in _CONDITION_ENTITIES:
        conditions = [entities[index].get(entity, "") for index in effects]
        if all(conditions) and len(set(conditions)) > 1 and names[0].run:
            return [
                Beta(condition, runs[index], first=index)
                for condition, index in zip(conditions, effects, strict=True)
            ]
    return []


def stated_conditions(names: list[MapName], conditions: Sequence[str]) -> list[str]:
    """Return the condition that each name contains as whole words, or an empty string.

    A name may contain several, as "old_face" contains "face". The longest is taken if it contains
    all the others. If the names state fewer than two conditions, all strings are empty.
    """
    condition_of_key = _conditions_by_key(conditions)
    texts = {name.text for name in names}
    candidates_of_text = {text: _conditions_in(text, condition_of_key) for text in texts}
    in_every_name = set.intersection(*candidates_of_text.values())
    condition_of_text = {}
    for text, candidates in candidates_of_text.items():
        candidates = (candidates - in_every_name) or candidates
        longest = max(candidates, key=len, default="")
        contains_others = all(key(other) in key(longest) for other in candidates)
        condition_of_text[text] = longest if contains_others else ""
    if len(set(condition_of_text.values()) - {""}) < 2:
        return [""] * len(names)
    return [condition_of_text[name.text] for name in names]


def _conditions_by_key(conditions: Sequence[str]) -> dict[str, str]:
    """Map each condition's `key`, and its plural, to the condition. Ambiguous keys are dropped."""
    spellings = defaultdict(set)
    for condition in filter(key, conditions):
        spellings[key(condition)].add(condition)
    singular = {spelling: same.pop() for spelling, same in spellings.items() if len(same) == 1}
    plural = {f"{spelling}s": condition for spelling, condition in singular.items()}
    return plural | singular


def stated_runs(names: list[MapName], runs: Sequence[str], has_sessions: bool) -> list[str]:
    """Return each map's run as the table labels it, or empty strings if they cannot be compared.

    If the table numbers its runs consecutively from 0 or 1 and the names use other numbers, the
    runs are matched by rank.
    """
    table_runs = sorted(set(runs) - {""}, key=natural_order)
    by_numbers = {_numbers(label): label for label in table_runs}
    with_sessions = [f"{name.session}_{name.run}" for name in names]
    map_runs = with_sessions if has_sessions else [name.run for name in names]
    if len(by_numbers) == len(table_runs) and set(map(_numbers, map_runs)) == set(by_numbers):
        return [by_numbers[_numbers(label)] for label in map_runs]
    in_order = sorted(set(with_sessions), key=natural_order)
    is_numbered = all(label.isdecimal() for label in table_runs)
    if not names[0].run or len(in_order) != len(table_runs) or not is_numbered:
        return [""] * len(names)
    first = int(table_runs[0])
    if first > 1 or int(table_runs[-1]) - first != len(table_runs) - 1:
        raise ValueError(
            f"The table has the runs {table_runs}, but the images' names state "
            f"{[label.lstrip('_') for label in in_order]}. Correct the table, or rename the images."
        )
    by_rank = dict(zip(in_order, table_runs, strict=True))
    return [by_rank[label] for label in with_sessions]


def numbered_runs(
    names: list[MapName], map_conditions: list[str], row_labels: list[tuple[str, str]]
) -> list[str]:
    """Read the last number in a name such as ``face_2`` as the run.

    Returns empty strings unless this gives exactly the table's pairs of condition and run.
    """
    by_number = {_numbers(run): run for _, run in row_labels}
    runs = [by_number.get(_numbers(name.text)[-1:], "") for name in names]
    matches_table = Counter(zip(map_conditions, runs, strict=True)) == Counter(row_labels)
    return runs if matches_table else [""] * len(names)


def shared_entities(table: Table, names: list[MapName]) -> tuple[list[str], list[str]]:
    """Describe each row and each map by the further entities that both the table and names have.

    For example, a column "trial" and names with ``trial-3`` give the suffix ", trial 3".
    """
    entities = [stated(name.text) for name in names]
    row_suffixes = [""] * len(names)
    map_suffixes = [""] * len(names)
    for entity in entities[0].keys() - {"run", *_CONDITION_ENTITIES}:
        if not table.has(entity):
            continue
        in_table = [plain(text) for text in table.raw_texts(table.find(entity))]
        in_names = [plain(labels.get(entity, "")) for labels in entities]
        if Counter(in_table) == Counter(in_names):
            for index in range(len(names)):
                row_suffixes[index] += f", {entity} {in_table[index]}"
                map_suffixes[index] += f", {entity} {in_names[index]}"
    return row_suffixes, map_suffixes


def match_by_labels(
    table: Table,
    row_labels: list[tuple[str, str]],
    map_labels: list[tuple[str, str]],
    names: list[MapName],
) -> list[int]:
    """Return the index of each row's map. A label is a condition and a run; either may be empty.

    Rows keep their order if no name contradicts it. Otherwise each row takes the first unused map
    whose name states the row's condition and run.
    """
    if all(map(agrees, row_labels, map_labels)):
        return list(range(len(row_labels)))
    names_have_conditions = any(condition for condition, _ in map_labels)
    names_have_runs = any(run for _, run in map_labels)
    unused: dict[tuple[str, str], deque[int]] = defaultdict(deque)
    for index, label in enumerate(map_labels):
        unused[label].append(index)
    map_indices = []
    for row, (condition, run) in enumerate(row_labels):
        wanted_condition = condition if names_have_conditions else ""
        wanted_run = run if names_have_runs else ""
        candidates = unused[wanted_condition, wanted_run]
        if condition and not candidates:
            raise contradiction(table, row, row_labels[row], names[row])
        map_indices.append(candidates.popleft() if candidates else row)
    return map_indices


def agrees(row_label: tuple[str, str], map_label: tuple[str, str]) -> bool:
    """Whether the condition and run in a map's name, if it states them, are those of the row."""
    row_condition, row_run = row_label
    map_condition, map_run = map_label
    if not row_condition:  # The row is left out, so it contradicts no name.
        return True
    return map_condition in ("", row_condition) and map_run in ("", row_run)


def contradiction(table: Table, row: int, row_label: tuple[str, str], name: MapName) -> ValueError:
    """Return the error for a row whose condition or run is not the one in its map's name."""
    condition, run = row_label
    detail = "" if name.text in name.shown else f" ({name.text})"
    return table.error(
        row,
        f"the table has {condition!r} in run {run}, but the images' names do not agree with it: "
        f"the image for this row is {name.shown}{detail}. Correct the table, or rename the images.",
    )


def _conditions_in(text: str, condition_of_key: dict[str, str]) -> set[str]:
    """Return the conditions that a name contains as one or more consecutive words."""
    without_entities = _OTHER_ENTITY.sub("", text)
    words = re.findall(r"\d+|[^\W\d_]+", _CAPITAL.sub("_", without_entities).casefold())
    phrases = {
        "".join(words[start : start + length])
        for start in range(len(words))
        for length in range(1, _MOST_WORDS + 1)
    }
    # A bare number, as in beta_0003, only counts files. It is a condition in an entity: cond-3.
    in_entities = {key(stated(text).get(entity, "")) for entity in _CONDITION_ENTITIES}
    candidates = {phrase for phrase in phrases if not phrase.isdecimal()} | in_entities
    return {condition_of_key[phrase] for phrase in candidates if phrase in condition_of_key}


def _numbers(label: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,18}", label)))

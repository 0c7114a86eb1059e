"""Which file goes with which run, by the subject, session and run that their names state."""

import os
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, TypeAlias

from ..._core.warn import warn
from .._tables.text import is_path
from .formats.stack import ImageSeries
from .names import RUN_ENTITIES, entities, stated, unpadded

Labels: TypeAlias = dict[str, str]

#: Files that differ in one of these belong to other runs.
_MUST_MATCH = ("sub", "ses", "run")

#: These tell runs apart too, but need not match, as events files are named freely.
_MAY_MATCH = tuple(entity for entity in RUN_ENTITIES if entity not in _MUST_MATCH)

#: Versions of one run. Their files are paired by these too, where both sides state the same ones.
_OF_VERSIONS = ("rec", "echo", "part")

#: The same labels outside BIDS, as in "Subject3_run_02" and AFNI's "pb04.s1.r02.scale".
_INFORMAL = re.compile(
    r"(?<![a-z])(?:(sub)(?:j|ject)?|(ses)(?:s|sion)?|(run))[-_ ]?(\d+)(?![a-z\d]|-\d)|\.r(\d\d)\.",
    re.IGNORECASE,
)

_OF_RUN = re.compile(
    r"(?<![a-z])(?:(?:ses(?:s|sion)?|run)[-_ ]?\d+"
    rf"|(?:ses|{'|'.join(_MAY_MATCH)})-[^\W_]+)|\.r\d\d(?=\.)",
    re.IGNORECASE,
)


class Pairing:
    """Puts lists of files in the runs' order. Labels from each list help to match the next."""

    def __init__(self, runs: list[Any]) -> None:
        self._names = [_path_of(run) for run in runs]
        self._labels = stated_labels(self._names)

    def in_order(self, sources: list[Any], what: str) -> list[Any]:
        """Return one of `sources` for each run. Those that state nothing keep their order."""
        if len(sources) != len(self._names):
            raise self.miscounted(len(sources), what)
        paths = list(map(_path_of, sources))
        labels = stated_labels(paths)
        if not any(labels):
            self.warn_if_sorted_as_text(what)
        required = self._shared(labels, _MUST_MATCH)
        order = self._order(labels, required + self._alike(labels)) or self._order(labels, required)
        if order is None:
            raise self._unpaired(labels, what)
        for run, index in enumerate(order):
            self._join(run, paths[index], labels[index])
        return [sources[index] for index in order]

    def miscounted(self, count: int, what: str) -> ValueError:
        counts = f"{len(self._names)} runs but {count} {what}"
        return ValueError(f"There are {counts}: give one for each.")

    def warn_if_sorted_as_text(self, what: str) -> None:
        """Warn if run 10 comes before run 2, as files without run numbers cannot be reordered."""
        runs = [own.get("run", "") for own in self._labels]
        is_text_order = all(map(str.isdecimal, runs)) and self._names == sorted(self._names)
        if is_text_order and runs != sorted(runs, key=int) and len(set(runs)) == len(runs):
            cause = f"The runs are given in the order {', '.join(runs)}"
            warn(f"{cause}, and the {what} must be in that order too.")

    def check_shared(self, source: Any) -> None:
        """Refuse one file for all runs if its name states another subject or session."""
        path = _path_of(source)
        for run in range(len(self._names)):
            self._join(run, path, {k: v for k, v in stated_labels([path])[0].items() if k != "run"})

    def warn_of_other_subject(self, source: Any) -> None:
        """A mask from another subject may be meant, if both are in one template's space."""
        label = stated_labels([path := _path_of(source)])[0].get("sub", "")
        is_person = re.search(r"\d", label)  # Not "sub-cortical" or "sub-group".
        if is_person and all(own.get("sub", label) != label for own in self._labels):
            warn(f"{path} is of another subject than {self._names[0]}.")

    def _shared(self, labels: list[Labels], kinds: tuple[str, ...]) -> list[str]:
        return [kind for kind in kinds if all(kind in own for own in labels + self._labels)]

    def _alike(self, labels: list[Labels]) -> list[str]:
        """Return the entities of which both sides have the same labels, or lack them as often."""
        return [
            kind
            for kind in (*_MUST_MATCH, *_MAY_MATCH, *_OF_VERSIONS)
            if Counter(x.get(kind) for x in labels) == Counter(x.get(kind) for x in self._labels)
        ]

    def _order(self, labels: list[Labels], shared: list[str]) -> list[int] | None:
        """Return each run's file, by the labels of the `shared` entities."""
        waiting = defaultdict(list)
        for index, own in enumerate(labels):
            waiting[_spelled(own, shared)].append(index)
        try:
            return [waiting[_spelled(own, shared)].pop(0) for own in self._labels]
        except IndexError:
            return None

    def _unpaired(self, labels: list[Labels], what: str) -> ValueError:
        shared = self._shared(labels, _MUST_MATCH)
        runs, files = ([_spelled(own, shared) for own in side] for side in (self._labels, labels))
        return ValueError(
            f"By their names the runs are {runs}, but the {what} are of {files}. "
            "Give each run its own, or rename files whose names mislead."
        )

    def _join(self, run: int, path: str, labels: Labels) -> None:
        known = self._labels[run]
        for kind in _MUST_MATCH + _MAY_MATCH:
            if kind in known and labels.get(kind, known[kind]) != known[kind]:
                cause = f"{path} is of {kind}-{labels[kind]}, but {self._names[run]} is not."
                if kind in _MUST_MATCH:
                    raise ValueError(f"{cause} Give each run its own, or rename the file.")
                warn(cause)
        self._labels[run], self._names[run] = labels | known, self._names[run] or path


def by_subject(runs: list[ImageSeries]) -> dict[str, dict[str, ImageSeries]]:
    """Return each subject's runs, by what their names say of the subject and of the run.

    Files that state no subject are of one if their paths differ only in session and run.
    """
    labels = stated_labels([run.path for run in runs])
    subjects = dict[str, dict[str, ImageSeries]]()
    are_labelled = all("sub" in own for own in labels)
    places = {(frozenset(own.items()), _home(x.path)) for x, own in zip(runs, labels, strict=True)}
    are_labelled &= len(places) == len({own for own, _ in places})
    kinds = [x for x in (*_MUST_MATCH[1:], *_MAY_MATCH) if len({own.get(x) for own in labels}) > 1]
    for run, own in zip(runs, labels, strict=True):
        spelled = stated(Path(run.path).name).get("sub", own.get("sub", "")).partition(".")[0]
        subject = f"sub-{spelled}" if are_labelled else _OF_RUN.sub("", run.name)
        name = "_".join(f"{kind}-{own[kind]}" for kind in kinds if kind in own)
        if name in (its := subjects.setdefault(subject, {})):
            advice = "Give one file for each run, with its sub- and run- in its name."
            raise ValueError(f"{its[name].name} and {run.name} seem to be the same run. {advice}")
        its[name] = run
    if len(subjects) > 1 and not are_labelled:
        warn(
            f"No sub- label tells whose each file is, so {', '.join(list(subjects)[:4])} and "
            f"so on are taken as {len(subjects)} subjects. If some are one subject's runs, put "
            "sub- and run- in their names."
        )
    return subjects


def _home(path: str) -> tuple[str, ...]:
    """Return the folders above the subject's own folder or file."""
    parts = Path(os.path.abspath(path)).parts
    stating = [_stated(part).get("sub") for part in parts]
    return parts[: stating.index(next(filter(None, stating[::-1]), None))]


def _path_of(source: Any) -> str:
    """Return the file that something is or came from, or else an empty string."""
    if isinstance(source, list | tuple):
        return _path_of(source[0]) if source else ""
    if isinstance(source, ImageSeries):
        return source.path
    if hasattr(source, "get_filename"):
        return source.get_filename() or ""
    return str(source) if is_path(source) else str(getattr(source, "attrs", {}).get("path", ""))


def stated_labels(paths: list[str]) -> list[Labels]:
    """Read each file's name, the folders that set it apart, and BIDS's own folders."""
    folders = [Path(os.path.abspath(path)).parent.parts if path else () for path in paths]
    common = set.intersection(*map(set, filter(None, folders))) if any(folders) else set()
    labels = []
    for path, parts in zip(paths, folders, strict=True):
        of_bids = [part for part in parts[-3:] if re.fullmatch(r"(sub|ses)-[^\W_]+", part)]
        names = [*of_bids, *(x for x in parts if x not in common), Path(path).name]
        labels.append({kind: label for name in names for kind, label in _stated(name).items()})
    return labels


def _stated(name: str) -> Labels:
    labels = {
        (sub or ses or run or "run").lower(): unpadded(number or of_afni)
        for sub, ses, run, number, of_afni in _INFORMAL.findall(name)
    }
    kinds = _MUST_MATCH + _MAY_MATCH + _OF_VERSIONS
    labels |= {kind: label.lower() for kind, label in entities(name).items() if kind in kinds}
    return {kind: label for kind, label in labels.items() if kind != "run" or label[0].isdecimal()}


def _spelled(labels: Labels, kinds: list[str]) -> str:
    return "_".join(f"{kind}-{labels[kind]}" for kind in kinds if kind in labels)

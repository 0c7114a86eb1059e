"""Match events and other files to runs, by the subject, session and run in their names."""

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

#: Files that differ in one of these entities belong to different runs.
_MUST_MATCH = ("sub", "ses", "run")

#: These tell runs apart too, but need not match, as events files are named freely.
_MAY_MATCH = tuple(entity for entity in RUN_ENTITIES if entity not in _MUST_MATCH)

#: These distinguish versions of one run. They are used if runs and files have the same labels.
_VERSION_ENTITIES = ("rec", "echo", "part")

#: The same labels outside BIDS, as in "Subject3_run_02" and AFNI's "pb04.s1.r02.scale".
_INFORMAL = re.compile(
    r"(?<![a-z])(?:(sub)(?:j|ject)?|(ses)(?:s|sion)?|(run))[-_ ]?(\d+)(?![a-z\d]|-\d)|\.r(\d\d)\.",
    re.IGNORECASE,
)

#: The parts of a path that differ between the runs of one subject.
_RUN_LABELS = re.compile(
    r"(?<![a-z])(?:(?:ses(?:s|sion)?|run)[-_ ]?\d+"
    rf"|(?:ses|{'|'.join(_MAY_MATCH)})-[^\W_]+)|\.r\d\d(?=\.)",
    re.IGNORECASE,
)


class Pairing:
    """Sort lists of files into the order of the runs.

    Each run keeps the labels of the files that were matched to it, which help to match later lists.
    """

    def __init__(self, runs: list[Any]) -> None:
        self._names = [_path_of(run) for run in runs]
        self._labels = stated_labels(self._names)

    def in_order(self, sources: list[Any], what: str) -> list[Any]:
        """Return `sources` in the order of the runs. Those without labels keep their order.

        `what` names the sources in messages, as in "event files".
        """
        if len(sources) != len(self._names):
            raise self.miscounted(len(sources), what)
        paths = list(map(_path_of, sources))
        labels = stated_labels(paths)
        if not any(labels):
            self.warn_if_sorted_as_text(what)
        required = self._stated_by_all(labels, _MUST_MATCH)
        order = self._order(labels, required + self._with_equal_labels(labels))
        if not order:
            order = self._order(labels, required)
        if order is None:
            raise self._mismatch_error(labels, what)
        for run, index in enumerate(order):
            self._check_and_add_labels(run, paths[index], labels[index])
        return [sources[index] for index in order]

    def miscounted(self, count: int, what: str) -> ValueError:
        counts = f"{len(self._names)} runs but {count} {what}"
        return ValueError(f"There are {counts}: give one for each run.")

    def warn_if_sorted_as_text(self, what: str) -> None:
        """Warn if run 10 comes before run 2, as files without run numbers cannot be reordered."""
        numbers = [labels.get("run", "") for labels in self._labels]
        is_text_order = all(map(str.isdecimal, numbers)) and self._names == sorted(self._names)
        are_unique = len(set(numbers)) == len(numbers)
        if is_text_order and are_unique and numbers != sorted(numbers, key=int):
            cause = f"The runs are given in the order {', '.join(numbers)}"
            warn(f"{cause}, and the {what} must be in that order too.")

    def check_shared(self, source: Any) -> None:
        """Refuse a file meant for all runs if its name states another subject or session."""
        path = _path_of(source)
        [labels] = stated_labels([path])
        labels.pop("run", None)
        for run in range(len(self._names)):
            self._check_and_add_labels(run, path, labels)

    def warn_of_other_subject(self, source: Any) -> None:
        """Warn if a mask's name states a different subject from that of the runs.

        It is not an error, because both may be in the same template space.
        """
        path = _path_of(source)
        subject = stated_labels([path])[0].get("sub", "")
        is_person = re.search(r"\d", subject)  # Not "sub-cortical" or "sub-group".
        if is_person and all(labels.get("sub", subject) != subject for labels in self._labels):
            warn(f"By its name, {path} belongs to another subject than {self._names[0]}.")

    def _stated_by_all(self, file_labels: list[Labels], kinds: tuple[str, ...]) -> list[str]:
        """Return the entities among `kinds` that every file and every run has a label for."""
        all_labels = file_labels + self._labels
        return [kind for kind in kinds if all(kind in labels for labels in all_labels)]

    def _with_equal_labels(self, file_labels: list[Labels]) -> list[str]:
        """Return the entities in which each label, or none, is as frequent in files as in runs."""
        kinds = []
        for kind in (*_MUST_MATCH, *_MAY_MATCH, *_VERSION_ENTITIES):
            in_files = Counter(labels.get(kind) for labels in file_labels)
            in_runs = Counter(labels.get(kind) for labels in self._labels)
            if in_files == in_runs:
                kinds.append(kind)
        return kinds

    def _order(self, file_labels: list[Labels], kinds: list[str]) -> list[int] | None:
        """Return the index of each run's file, matched by `kinds`; None if a run has no file."""
        unmatched = defaultdict(list)
        for index, labels in enumerate(file_labels):
            unmatched[_as_bids_name(labels, kinds)].append(index)
        try:
            return [unmatched[_as_bids_name(labels, kinds)].pop(0) for labels in self._labels]
        except IndexError:
            return None

    def _mismatch_error(self, file_labels: list[Labels], what: str) -> ValueError:
        kinds = self._stated_by_all(file_labels, _MUST_MATCH)
        runs = [_as_bids_name(labels, kinds) for labels in self._labels]
        files = [_as_bids_name(labels, kinds) for labels in file_labels]
        return ValueError(
            f"By their names the runs are {runs}, but the {what} belong to {files}. "
            "Give each run its own file, or rename the files whose names are wrong."
        )

    def _check_and_add_labels(self, run: int, path: str, labels: Labels) -> None:
        """Check that a file's labels agree with its run's, and add those that the run lacks."""
        known = self._labels[run]
        for kind in _MUST_MATCH + _MAY_MATCH:
            if kind in known and labels.get(kind, known[kind]) != known[kind]:
                cause = (
                    f"{path} is labelled {kind}-{labels[kind]}, but is paired with "
                    f"{self._names[run]}, which is {kind}-{known[kind]}."
                )
                if kind in _MUST_MATCH:
                    raise ValueError(f"{cause} Give each run its own file, or rename this one.")
                warn(cause)
        self._labels[run] = labels | known
        self._names[run] = self._names[run] or path


def by_subject(runs: list[ImageSeries]) -> dict[str, dict[str, ImageSeries]]:
    """Group runs by subject, and name each by the labels that vary, such as "ses-1_run-2".

    Without subject labels, files belong to one subject if their paths differ only in session and
    run.
    """
    run_labels = stated_labels([run.path for run in runs])
    are_labelled = _labels_identify_subjects(runs, run_labels)
    varying_kinds = [
        kind
        for kind in (*_MUST_MATCH, *_MAY_MATCH)
        if kind != "sub" and len({labels.get(kind) for labels in run_labels}) > 1
    ]
    subjects: dict[str, dict[str, ImageSeries]] = {}
    for run, labels in zip(runs, run_labels, strict=True):
        if are_labelled:
            # The file's name has the label as the user spelled it, with its zeros and case.
            label = stated(Path(run.path).name).get("sub", labels["sub"])
            subject = f"sub-{label.partition('.')[0]}"
        else:
            subject = _RUN_LABELS.sub("", run.name)
        subject_runs = subjects.setdefault(subject, {})
        name = _as_bids_name(labels, varying_kinds)
        if name in subject_runs:
            raise ValueError(
                f"{subject_runs[name].name} and {run.name} seem to be the same run. "
                "Give one file for each run, with sub- and run- labels in its name."
            )
        subject_runs[name] = run
    if len(subjects) > 1 and not are_labelled:
        warn(
            f"No sub- label identifies each file's subject, so {', '.join(list(subjects)[:4])} and "
            f"so on are taken as {len(subjects)} subjects. If some are one subject's runs, put "
            "sub- and run- labels in their names."
        )
    return subjects


def _labels_identify_subjects(runs: list[ImageSeries], run_labels: list[Labels]) -> bool:
    """Return whether every run has a subject label, and no two data sets share a run's labels."""
    with_folders = {
        (frozenset(labels.items()), _folders_above_subject(run.path))
        for run, labels in zip(runs, run_labels, strict=True)
    }
    without_folders = {labels for labels, _ in with_folders}
    all_have_subject = all("sub" in labels for labels in run_labels)
    return all_have_subject and len(with_folders) == len(without_folders)


def _folders_above_subject(path: str) -> tuple[str, ...]:
    """Return the folders above the first folder or file that is named after the subject."""
    components = Path(os.path.abspath(path)).parts
    subjects = [_labels_in_name(component).get("sub") for component in components]
    innermost = next(filter(None, reversed(subjects)), None)
    return components[: subjects.index(innermost)]


def _path_of(source: Any) -> str:
    """Return the path of a file, an image or a table that was read from a file, or else ""."""
    if isinstance(source, list | tuple):
        return _path_of(source[0]) if source else ""
    if isinstance(source, ImageSeries):
        return source.path
    if hasattr(source, "get_filename"):
        return source.get_filename() or ""
    return str(source) if is_path(source) else str(getattr(source, "attrs", {}).get("path", ""))


def stated_labels(paths: list[str]) -> list[Labels]:
    """Return the subject, session, run and other labels of each path.

    They are read from BIDS's sub- and ses- folders, from the folders that not all paths share, and
    from the file's name. Later ones of these override earlier ones.
    """
    folders_by_path = [Path(os.path.abspath(path)).parent.parts if path else () for path in paths]
    folder_sets = [set(folders) for folders in folders_by_path if folders]
    common = set.intersection(*folder_sets) if folder_sets else set()
    labels_by_path = []
    for path, folders in zip(paths, folders_by_path, strict=True):
        bids_folders = [name for name in folders[-3:] if re.fullmatch(r"(sub|ses)-[^\W_]+", name)]
        distinct_folders = [name for name in folders if name not in common]
        labels: Labels = {}
        for name in [*bids_folders, *distinct_folders, Path(path).name]:
            labels |= _labels_in_name(name)
        labels_by_path.append(labels)
    return labels_by_path


def _labels_in_name(name: str) -> Labels:
    """Return the labels in the name of one file or folder, whether informal or as BIDS has them."""
    labels = {
        (sub or ses or run or "run").lower(): unpadded(number or afni_run)
        for sub, ses, run, number, afni_run in _INFORMAL.findall(name)
    }
    kinds = _MUST_MATCH + _MAY_MATCH + _VERSION_ENTITIES
    labels |= {kind: label.lower() for kind, label in entities(name).items() if kind in kinds}
    return {kind: label for kind, label in labels.items() if kind != "run" or label[0].isdecimal()}


def _as_bids_name(labels: Labels, kinds: list[str]) -> str:
    return "_".join(f"{kind}-{labels[kind]}" for kind in kinds if kind in labels)

"""Which files of a BIDS folder and of fMRIPrep's derivatives make up each subject's runs."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .._images.names import RUN_ENTITIES, natural_order, unpadded
from .choice import RunChoice
from .spellings import NATIVE, current_name, space_spellings, stated

_BOLD = re.compile(r"sub-.+_(desc-[^_]+_bold\.nii(\.gz)?|bold\.([dp]tseries\.nii|func\.gii))")

#: Entities that tell apart the preprocessed versions of one run in one space.
_OF_VERSION = ("cohort", "res", "den", "echo", "desc")


@dataclass(frozen=True)
class Layout:
    """The images of one task in one space.

    Attributes
    ----------
    space : str
        As in fMRIPrep's ``--output-spaces``, such as "MNI152NLin2009cAsym:res-2".
    images : dict of label to list of Path
        Empty for a subject who was asked for, or has the task, and has none in this space.
    choice : RunChoice
        With its labels as the files spell them.
    """

    root: Path
    derivatives: Path
    task: str
    space: str
    sessions: list[str] | None
    images: dict[str, list[Path]]
    choice: RunChoice = field(default_factory=RunChoice)


def find_layout(
    root: Path,
    derivatives: Path | None,
    task: str | None,
    space: str | None,
    subjects: Sequence[str] | None,
    sessions: Sequence[str] | None,
    choice: RunChoice | None = None,
) -> Layout:
    """Choose by the files' names alone. Of several tasks or spaces, one must be named."""
    if not root.is_dir():
        raise FileNotFoundError(f"The BIDS folder {root} does not exist.")
    folder = _derivatives(root, derivatives)
    known = sorted({*subject_labels(folder), *subject_labels(root)})
    labels = [match_label(x, known, "sub") for x in subjects] if subjects else known
    found = [path for label in dict.fromkeys(labels) for path in _images(folder, label)]
    if not found:
        whose = f" of sub-{', sub-'.join(labels)}" if subjects else ""
        raise ValueError(
            f"{folder} has no preprocessed runs{whose}, such as "
            "sub-01/func/sub-01_task-faces_space-T1w_desc-preproc_bold.nii.gz."
        )
    tasks = {stated(path.name).get("task", "") for path in found}
    task = choose("task", task, tasks, {task and task.removeprefix("task-")})
    found = [path for path in found if stated(path.name).get("task", "") == task]
    found = _without_concatenated(found)
    choice = choice or RunChoice()
    wanted = _labels({**choice.entities, **({"ses": sessions} if sessions else {})}, found)
    choice = RunChoice(wanted, choice.excluded)
    if not subjects:
        choice.warn_of_unmatched([*found, *(x for own in known for x in raw_runs(root, own, task))])
    if not subjects:
        choice.warn_of_dropped_subjects(found)
    if not (found := list(filter(choice.takes, found))):
        raise ValueError(f"No run of task {task} is left, once runs are chosen and excluded.")
    expected = labels if subjects else [stated(path.name)["sub"] for path in found]
    if not subjects and not wanted:
        expected += [x for x in known if any(map(choice.takes, raw_runs(root, x, task)))]
    images: dict[str, list[Path]] = {label: [] for label in sorted(expected, key=natural_order)}
    chosen, space = _in_space(found, space)
    for path in chosen:
        images[stated(path.name)["sub"]].append(path)
    return Layout(root, folder, task, space, wanted.get("ses"), images, choice)


def subject_labels(folder: Path) -> list[str]:
    return [path.name[4:] for path in folder.glob("sub-*") if path.is_dir()]


def match_label(given: object, known: Sequence[str], entity: str) -> str:
    """Return the label that is meant, with or without its prefix and its padding."""
    label = str(given).rstrip("/").removeprefix(f"{entity}-")
    alike = [own for own in known if unpadded(own) == unpadded(label)]
    if label in known or len(alike) == 1:
        return label if label in known else alike[0]
    shown = ", ".join(known[:20]) + ", ..." * (len(known) > 20)
    raise ValueError(f"There is no {entity}-{label}. The labels are: {shown or 'none'}.")


def choose(what: str, given: str | None, available: set[str], meant: set[str | None]) -> str:
    """Return the one of `available` that is `meant`; or, if none was `given`, the only one."""
    fitting = available & meant if given else available
    if len(fitting) == 1:
        return str(next(iter(fitting)))
    cause = (
        f"There are several {what.removesuffix('s')}s" if fitting else f"There is no {what} {given}"
    )
    raise ValueError(
        f"{cause}. Name one as --{what}: {', '.join(sorted(map(str, fitting or available)))}."
    )


def choose_space(given: str | None, available: set[str]) -> str:
    """A template's name will do if it is in one resolution, beside echoes and denoised copies."""
    for parts in space_spellings(given or ""):
        if fitting := {own for own in available if parts <= set(map(unpadded, own.split(":")))}:
            break
    exact = {own for own in fitting if len(own.split(":")) == len(parts)}
    usual = {own for own in fitting if not re.search(":(echo|desc)-", own)}
    return choose("space", given, exact or usual or fitting or available, {*fitting})


def raw_runs(root: Path, label: str, task: str) -> list[Path]:
    files = functional_files(root, label)
    is_bold = re.compile(r"sub-.+_bold\.nii(\.gz)?").fullmatch
    return [path for path in files if is_bold(path.name) and stated(path.name).get("task") == task]


def functional_files(folder: Path, label: str) -> list[Path]:
    # DataLad's links to content that has not been fetched are listed too.
    own = folder / f"sub-{label}"
    folders = filter(Path.is_dir, [own / "func", *sorted(own.glob("ses-*/func"))])
    files = (func / name for func in folders for name in sorted(os.listdir(func)))
    return [x for x in files if not x.name.startswith(".")]  # macOS gives each file a hidden twin.


def run_of(path: Path) -> str:
    """Return what sets a file's run apart from the subject's other runs of the task."""
    own = stated(path.name)
    keys = [key for key in RUN_ENTITIES if key in own and key not in ("sub", "task")]
    return "_".join(f"{key}-{unpadded(own[key])}" for key in keys)


def by_run(images: Iterable[Path]) -> list[list[Path]]:
    """Return each run's image, or its hemispheres, in the order of sessions and runs."""
    runs = defaultdict(list)
    for path in images:
        runs[run_of(path)].append(path)
    for own in runs.values():
        if len({stated(path.name).get("hemi") for path in own}) < len(own):
            advice = "Keep one, or add what sets it apart to the space, as in T1w:rec-norm."
            raise ValueError(f"{own[0].name} and {own[1].name} are of one run. {advice}")
    return [runs[name] for name in sorted(runs, key=natural_order)]


def _derivatives(root: Path, given: Path | None) -> Path:
    if given is not None and not given.is_dir():
        raise FileNotFoundError(f"The derivatives' folder {given} does not exist.")
    inside = root / "derivatives"
    named = sorted(x for x in inside.glob("*") if "fmriprep" in x.name.lower() and x.is_dir())
    if inside / "fmriprep" in named:
        named = [inside / "fmriprep"]
    if given is None and len(named) > 1:
        raise ValueError(f"Name one as --derivatives: {', '.join(map(str, named))}.")
    folder = given or (named[0] if named else inside)
    # Before version 21, fMRIPrep made a folder of its own within the one it was given.
    for candidate in (folder, folder / "fmriprep"):
        if subject_labels(candidate):
            return candidate
    looked = folder if given or named else inside / "fmriprep"
    raise FileNotFoundError(f"{looked} has no subjects: pass fMRIPrep's folder as --derivatives.")


def _images(folder: Path, label: str) -> list[Path]:
    images = [x for x in functional_files(folder, label) if _BOLD.fullmatch(current_name(x.name))]
    for path in images:
        if stated(path.name)["sub"] != label:
            raise ValueError(f"{path} lies in the folder of another subject.")
    return [path for path in images if stated(path.name).get("part", "mag") == "mag"]


def _without_concatenated(images: list[Path]) -> list[Path]:
    """XCP-D's ``--combine-runs`` adds a copy of its runs, without their ``run`` and ``dir``."""

    def combined(path: Path) -> frozenset[tuple[str, str]]:
        return frozenset(x for x in stated(path.name).items() if x[0] not in ("run", "dir"))

    has_parts = {combined(x) for x in images if stated(x.name).keys() & {"run", "dir"}}

    def is_copy(path: Path) -> bool:
        own = stated(path.name)
        is_denoised = own.get("desc", "preproc") != "preproc"
        return is_denoised and not own.keys() & {"run", "dir"} and combined(path) in has_parts

    return [path for path in images if not is_copy(path)]


def _labels(given: Mapping[str, Sequence[str]], images: list[Path]) -> dict[str, list[str]]:
    """Return each entity's labels in order, as the files spell them."""
    labels = {}
    for entity, own in given.items():
        known = sorted({stated(x.name).get(entity, "") for x in images} - {""}, key=natural_order)
        alike = ([x for x in known if unpadded(x) == unpadded(label)] for label in own)
        pairs = zip(own, alike, strict=True)
        found = {same[0] if same else match_label(label, known, entity) for label, same in pairs}
        labels[entity] = sorted(found, key=natural_order)
    return labels


def _in_space(images: list[Path], given: str | None) -> tuple[list[Path], str]:
    """A reconstruction counts as part of the space only if it is named."""
    keys = [*_OF_VERSION, *(["rec"] if ":rec-" in (given or "") else [])]

    def space_of(path: Path) -> str:
        own = stated(path.name)
        parts = [f"{key}-{own[key]}" for key in keys if own.get(key, "preproc") != "preproc"]
        return ":".join([own.get("space", NATIVE), *parts])

    spaces = list(map(space_of, images))
    space = choose_space(given, set(spaces))
    return [path for path, own in zip(images, spaces, strict=True) if own == space], space

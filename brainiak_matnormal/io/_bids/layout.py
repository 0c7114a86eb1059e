"""Find each subject's runs in a BIDS data set and its fMRIPrep derivatives."""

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
_VERSION_ENTITIES = ("cohort", "res", "den", "echo", "desc")


@dataclass(frozen=True)
class Layout:
    """The images of one task in one space.

    Attributes
    ----------
    space : str
        As in fMRIPrep's ``--output-spaces``, such as "MNI152NLin2009cAsym:res-2".
    images : dict of label to list of Path
        Each subject's images. The list is empty for a subject who was asked for, or who did the
        task, but has no image in this space.
    choice : RunChoice
        The selection of runs, with its labels spelled as in the file names.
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
    """Select the preprocessed images by their file names, without opening them.

    If there are several tasks or spaces, `task` or `space` must name one.
    """
    if not root.is_dir():
        raise FileNotFoundError(f"The BIDS folder {root} does not exist.")
    folder = _find_derivatives(root, derivatives)
    all_subjects = sorted({*subject_labels(folder), *subject_labels(root)})
    labels = all_subjects
    if subjects:
        labels = [match_label(subject, all_subjects, "sub") for subject in subjects]
    paths = [path for label in dict.fromkeys(labels) for path in _bold_images(folder, label)]
    if not paths:
        whose = f" of sub-{', sub-'.join(labels)}" if subjects else ""
        raise ValueError(
            f"{folder} has no preprocessed runs{whose}, such as "
            "sub-01/func/sub-01_task-faces_space-T1w_desc-preproc_bold.nii.gz."
        )

    tasks = {stated(path.name).get("task", "") for path in paths}
    task = choose("task", task, tasks, {task and task.removeprefix("task-")})
    paths = [path for path in paths if stated(path.name).get("task", "") == task]
    paths = _without_concatenated(paths)

    choice = choice or RunChoice()
    requested: dict[str, Sequence[str]] = dict(choice.entities)
    if sessions:
        requested["ses"] = sessions
    wanted = _labels_as_in_files(requested, paths)
    choice = RunChoice(wanted, choice.excluded)
    if not subjects:
        raw = [path for label in all_subjects for path in raw_runs(root, label, task)]
        choice.warn_of_unmatched(paths + raw)
        choice.warn_of_dropped_subjects(paths)
    paths = [path for path in paths if choice.takes(path)]
    if not paths:
        raise ValueError(
            f"No run of task {task} is left after selecting sessions and entities and applying "
            "the exclusions."
        )

    expected = labels if subjects else [stated(path.name)["sub"] for path in paths]
    if not subjects and not wanted:  # Subjects with only raw runs are listed too, without images.
        expected += [
            label for label in all_subjects if any(map(choice.takes, raw_runs(root, label, task)))
        ]
    images: dict[str, list[Path]] = {label: [] for label in sorted(expected, key=natural_order)}
    paths, space = _in_space(paths, space)
    for path in paths:
        images[stated(path.name)["sub"]].append(path)
    return Layout(
        root=root,
        derivatives=folder,
        task=task,
        space=space,
        sessions=wanted.get("ses"),
        images=images,
        choice=choice,
    )


def subject_labels(folder: Path) -> list[str]:
    return [path.name.removeprefix("sub-") for path in folder.glob("sub-*") if path.is_dir()]


def match_label(requested: object, known: Sequence[str], entity: str) -> str:
    """Return the `known` label that the user means, who may omit its prefix and leading zeros."""
    label = str(requested).rstrip("/").removeprefix(f"{entity}-")
    if label in known:
        return label
    alike = [candidate for candidate in known if unpadded(candidate) == unpadded(label)]
    if len(alike) == 1:
        return alike[0]
    shown = ", ".join(known[:20])
    if len(known) > 20:
        shown += ", ..."
    raise ValueError(f"There is no {entity}-{label}. The labels are: {shown or 'none'}.")


def choose(what: str, requested: str | None, available: set[str], meant: set[str | None]) -> str:
    """Return the one `available` value of the option `what`, or raise an error that lists them.

    If the user `requested` a value, only the values in `meant`, which it may stand for, count.
    """
    fitting = available & meant if requested else available
    if len(fitting) == 1:
        return str(next(iter(fitting)))
    if fitting:
        cause = f"There are several {what.removesuffix('s')}s"
    else:
        cause = f"There is no {what} {requested}"
    listing = ", ".join(sorted(map(str, fitting or available)))
    raise ValueError(f"{cause}. Name one as --{what}: {listing}.")


def choose_space(requested: str | None, available: set[str]) -> str:
    """Return the available space that the user means.

    A template's name alone is enough if it is available in one resolution. Single echoes and
    denoised copies in that space do not make it ambiguous.
    """
    for fields in space_spellings(requested or ""):
        fitting = {space for space in available if fields <= set(map(unpadded, space.split(":")))}
        if fitting:
            break
    exact = {space for space in fitting if len(space.split(":")) == len(fields)}
    standard = {space for space in fitting if not re.search(":(echo|desc)-", space)}
    candidates = exact or standard or fitting or available
    return choose("space", requested, candidates, {*fitting})


def raw_runs(root: Path, label: str, task: str) -> list[Path]:
    """Return a subject's raw BOLD images of one task."""
    files = functional_files(root, label)
    is_bold = re.compile(r"sub-.+_bold\.nii(\.gz)?").fullmatch
    return [path for path in files if is_bold(path.name) and stated(path.name).get("task") == task]


def functional_files(folder: Path, label: str) -> list[Path]:
    """List a subject's ``func`` folders, including DataLad links whose content is not fetched."""
    subject = folder / f"sub-{label}"
    folders = filter(Path.is_dir, [subject / "func", *sorted(subject.glob("ses-*/func"))])
    files = (func / name for func in folders for name in sorted(os.listdir(func)))
    # macOS may put a hidden "._" file beside each file.
    return [path for path in files if not path.name.startswith(".")]


def run_of(path: Path) -> str:
    """Return the entities that identify a run within its subject and task, as "ses-1_run-2"."""
    entities = stated(path.name)
    keys = [key for key in RUN_ENTITIES if key in entities and key not in ("sub", "task")]
    return "_".join(f"{key}-{unpadded(entities[key])}" for key in keys)


def by_run(images: Iterable[Path]) -> list[list[Path]]:
    """Return each run's image, or its hemispheres, in the order of sessions and runs."""
    runs = defaultdict(list)
    for path in images:
        runs[run_of(path)].append(path)
    for files in runs.values():
        hemispheres = {stated(path.name).get("hemi") for path in files}
        if len(hemispheres) < len(files):
            raise ValueError(
                f"{files[0].name} and {files[1].name} are of one run. Keep only one of them, or "
                "select one by adding the entity in which they differ to the space, as in "
                "T1w:rec-norm."
            )
    return [runs[name] for name in sorted(runs, key=natural_order)]


def _find_derivatives(root: Path, requested: Path | None) -> Path:
    """Return fMRIPrep's output folder: the `requested` one, or the one in ``derivatives``."""
    if requested is not None and not requested.is_dir():
        raise FileNotFoundError(f"The derivatives folder {requested} does not exist.")
    parent = root / "derivatives"
    outputs = sorted(
        path for path in parent.glob("*") if "fmriprep" in path.name.lower() and path.is_dir()
    )
    if parent / "fmriprep" in outputs:
        outputs = [parent / "fmriprep"]
    if requested is None and len(outputs) > 1:
        raise ValueError(
            "There are several fMRIPrep folders. Name one as --derivatives: "
            f"{', '.join(map(str, outputs))}."
        )
    folder = requested or (outputs[0] if outputs else parent)
    # Before version 21, fMRIPrep made a subfolder within the output folder that it was given.
    for candidate in (folder, folder / "fmriprep"):
        if subject_labels(candidate):
            return candidate
    shown = folder if requested or outputs else parent / "fmriprep"
    raise FileNotFoundError(f"{shown} has no subjects: pass fMRIPrep's folder as --derivatives.")


def _bold_images(folder: Path, label: str) -> list[Path]:
    """Return a subject's preprocessed BOLD images. Of complex data, only the magnitude is taken."""
    files = functional_files(folder, label)
    images = [path for path in files if _BOLD.fullmatch(current_name(path.name))]
    for path in images:
        if stated(path.name)["sub"] != label:
            raise ValueError(f"{path} lies in the folder of another subject. Move or rename it.")
    return [path for path in images if stated(path.name).get("part", "mag") == "mag"]


def _without_concatenated(images: list[Path]) -> list[Path]:
    """Drop the concatenated copy of the runs that XCP-D's ``--combine-runs`` adds.

    It is named like the runs that it joins, but without their ``run`` and ``dir``.
    """
    run_keys = {"run", "dir"}

    def is_single_run(path: Path) -> bool:
        return bool(stated(path.name).keys() & run_keys)

    def other_entities(path: Path) -> frozenset[tuple[str, str]]:
        entities = stated(path.name)
        return frozenset((key, label) for key, label in entities.items() if key not in run_keys)

    of_single_runs = {other_entities(path) for path in images if is_single_run(path)}

    def is_copy(path: Path) -> bool:
        is_denoised = stated(path.name).get("desc", "preproc") != "preproc"
        return is_denoised and not is_single_run(path) and other_entities(path) in of_single_runs

    return [path for path in images if not is_copy(path)]


def _labels_as_in_files(
    requested: Mapping[str, Sequence[str]], images: list[Path]
) -> dict[str, list[str]]:
    """Return each entity's requested labels, sorted and spelled as in the file names."""
    labels_of_entity = {}
    for entity, labels in requested.items():
        in_files = {stated(path.name).get(entity, "") for path in images}
        known = sorted(in_files - {""}, key=natural_order)
        matched = set()
        for label in labels:
            alike = [candidate for candidate in known if unpadded(candidate) == unpadded(label)]
            matched.add(alike[0] if alike else match_label(label, known, entity))
        labels_of_entity[entity] = sorted(matched, key=natural_order)
    return labels_of_entity


def _in_space(images: list[Path], requested: str | None) -> tuple[list[Path], str]:
    """Return the images in the requested space, and that space's full name.

    The reconstruction (``rec``) counts as part of the space only if the request names one.
    """
    keys = list(_VERSION_ENTITIES)
    if requested and ":rec-" in requested:
        keys.append("rec")

    def space_of(path: Path) -> str:
        entities = stated(path.name)
        modifiers = [
            f"{key}-{entities[key]}" for key in keys if entities.get(key, "preproc") != "preproc"
        ]
        return ":".join([entities.get("space", NATIVE), *modifiers])

    spaces = [space_of(path) for path in images]
    chosen = choose_space(requested, set(spaces))
    return [path for path, space in zip(images, spaces, strict=True) if space == chosen], chosen

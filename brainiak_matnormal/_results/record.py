"""``record.json``, which marks a result as finished, and lists its inputs, settings and files."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path, PurePosixPath
from typing import Any, Self

import numpy as np

from .. import __version__
from .._analysis.subject_result import SubjectResult
from .._analysis.timing import common_tr, removed_volumes
from .._options import Options
from ..io import Patterns
from ..io._bids.subject import is_per_subject
from ..io._tables.text import check_fetched, read_json
from .names import RECORD, Names

#: The version of a results folder. `reading.upgrade` says what the earlier ones lack.
FORMAT = 4

#: The options of a subject's fit. The group level may repeat them, but not change them.
FIT_SETTINGS = (
    *("mask", "condition_column", "conditions", "trials", "single_trials", "n_nureg", "seed"),
    *("atlas", "searchlight", "surface", "confound_columns", "confound_strategy", "high_pass"),
    *("tr", "modulators", "start_time", "hrf", "lag", "rank", "null_test", "surrogates"),
    *("resamples", "no_similarity"),
)

#: For one mask, the group level may give these other values than the subjects had.
QUESTION_SETTINGS = "control", "pairs", "metric", "contrast"

#: The settings that, with its input files, identify a subject's result.
SUBJECT_SETTINGS = (
    "task",
    "space",
    "session",
    "entities",
    *QUESTION_SETTINGS,
    "order",
    *FIT_SETTINGS,
)

#: Files of up to this many bytes are hashed every time. A larger one is hashed again only if its
#: size or its modification time has changed.
_ALWAYS_HASHED_BYTES = 2**22


@dataclass(frozen=True)
class Record:
    """The content of a ``record.json``.

    Attributes
    ----------
    settings : dict
        The options that affect the result, as `settings_of` returns them.
    hypotheses : dict of str to str
        What identifies each hypothesis, as `digests_of` returns it.
    inputs : dict of str to list
        Each input file's *stamp*: its size, its modification time and its SHA-256 digest.
    summary : dict
        The format of the results, and the facts about them that the group level reads.
    outputs : list of str
        The files that were written, relative to the result's folder.
    """

    settings: dict[str, Any]
    hypotheses: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, list[Any]] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=lambda: {"format": FORMAT})
    outputs: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_json(path)
        if content.keys() != {entry.name for entry in fields(cls)}:
            raise ValueError(f"{path} is not a record of this package's results.")
        return cls(**content)

    @classmethod
    def at(cls, names: Names) -> Self | None:
        """Return the record of the result that has these names, if there is one."""
        try:
            return cls.read(names.path(RECORD))
        except (ValueError, FileNotFoundError):
            return None

    @property
    def format(self) -> int:
        return self.summary.get("format", 1)

    @property
    def identity(self) -> list[Any]:
        """Everything that the result depends on. Two results are the same if this is equal."""
        settings = {name: value for name, value in self.settings.items() if value is not None}
        digests = {name: stamp[-1] for name, stamp in self.inputs.items()}
        return [self.format, settings, self.hypotheses, digests]

    def files(self, folder: Path) -> list[Path]:
        """Return the outputs' paths, except any that an edited record puts outside `folder`."""
        paths = map(PurePosixPath, self.outputs)
        return [
            folder / path for path in paths if not path.is_absolute() and ".." not in path.parts
        ]


def settings_of(options: Options, names: tuple[str, ...] = SUBJECT_SETTINGS) -> dict[str, Any]:
    """Return the options with these `names` as JSON values, and the package's version."""
    values = options.values
    return {name: _as_setting(values[name]) for name in names} | {"version": __version__}


def _as_setting(value: Any) -> Any:
    """Replace a file by its digest, or by its path as text if that has ``{subject}``."""
    if isinstance(value, list):
        return [_as_setting(item) for item in value]
    if not isinstance(value, Path):
        return value
    return value.as_posix() if is_per_subject(value) else f"sha256:{digest(value)}"


def digests_of(sources: Mapping[str, Path | str]) -> dict[str, str]:
    """Return what identifies each hypothesis: its file's digest, its column, or its path.

    The path is used if it has ``{subject}``, as each subject then has a different file.
    """
    digests = {}
    for name, source in sources.items():
        if isinstance(source, Path) and not is_per_subject(source):
            digests[name] = digest(source)
        else:
            digests[name] = str(source)
    return digests


def digest(path: Path) -> str:
    with open(check_fetched(path), "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def stamps(files: Mapping[str, Path], earlier: Record | None) -> dict[str, list[Any]]:
    """Return the files' stamps for `Record.inputs`, reusing `earlier` digests of large files."""
    known = earlier.inputs if earlier else {}

    def stamp(name: str, path: Path) -> list[Any]:
        status = check_fetched(path).stat()
        size_and_time: list[Any] = [status.st_size, status.st_mtime_ns]
        if known.get(name, [])[:2] == size_and_time and status.st_size > _ALWAYS_HASHED_BYTES:
            return known[name]
        return [*size_and_time, digest(path)]

    return {name: stamp(name, path) for name, path in files.items()}


def subject_summary(result: SubjectResult) -> dict[str, Any]:
    """Return the facts about a subject's result that the group level reads from its record."""
    study = result.data.study
    question = result.data.question
    fit = result.fit
    summary = {
        "conditions": result.conditions,
        "volumes": len(study.data),
        "voxels": study.data.shape[1],
        "signal_fraction": _mean_signal_fraction(result),
        "pvalue": _lowest_pvalue(result),
        "readings": {name: reading.description for name, reading in question.hypotheses.items()},
        "controls": {name: reading.description for name, reading in question.controls.items()},
        "has_amplitude": question.has_amplitude,
        "contrasts": question.contrasts,
        "order": question.order,
        "space_name": result.data.backdrop.space_name,
        "is_patterns": isinstance(study, Patterns),
        "warnings": result.notes,
    }
    if isinstance(study, Patterns):
        return summary | {"runs": len(set(study.run)), "removed_volumes": 0, "delay": None}
    return summary | {
        "runs": len(study.scan_onsets),
        "removed_volumes": len(removed_volumes(study)),
        "delay": float(fit.lag_ * common_tr(study)),
    }


def _mean_signal_fraction(result: SubjectResult) -> float:
    """Return NaN without a fit, and for beta images in one mask, whose model has no such value."""
    if result.fit is None or (result.is_mask and not result.has_time_series):
        return np.nan
    return float(np.nanmean(result.fit.signal_fraction_))


def _lowest_pvalue(result: SubjectResult) -> float:
    """Return the null test's p-value or, with regions, the lowest of the corrected p-values."""
    test = result.response_test
    if test is None:
        return np.nan
    return float(test.pvalue if result.is_mask else np.nanmin(test.corrected_pvalue))

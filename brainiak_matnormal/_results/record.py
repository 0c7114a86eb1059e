"""``record.json``, which says that a result is finished, and from which inputs and settings."""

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
    "resamples",
)

#: For one mask, the group level may ask these anew.
QUESTION_SETTINGS = "control", "pairs", "metric", "contrast"

#: All that identifies a subject's result, beside its files.
SUBJECT_SETTINGS = (
    "task",
    "space",
    "session",
    "entities",
    *QUESTION_SETTINGS,
    "order",
    *FIT_SETTINGS,
)

#: A larger file is not read again while its size and its time of change stay the same.
_SMALL = 2**22


@dataclass(frozen=True)
class Record:
    """`inputs` holds each file's size, time of change and digest; `hypotheses` their digests."""

    settings: dict[str, Any]
    hypotheses: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, list[Any]] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=lambda: {"format": FORMAT})
    outputs: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_json(path)
        if content.keys() != {own.name for own in fields(cls)}:
            raise ValueError(f"{path} is not a record of results.")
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
        """All that the result depends on. Two results are the same only if this is."""
        settings = {name: value for name, value in self.settings.items() if value is not None}
        digests = {name: stamp[-1] for name, stamp in self.inputs.items()}
        return [self.format, settings, self.hypotheses, digests]

    def files(self, folder: Path) -> list[Path]:
        """Return the outputs. An edited record cannot name a file outside the `folder`."""
        paths = map(PurePosixPath, self.outputs)
        return [
            folder / path for path in paths if not path.is_absolute() and ".." not in path.parts
        ]


def settings_of(options: Options, names: tuple[str, ...] = SUBJECT_SETTINGS) -> dict[str, Any]:
    """Return these options as JSON holds them. A file counts by its content."""

    def stated(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(stated, value))
        if not isinstance(value, Path):
            return value
        return value.as_posix() if is_per_subject(value) else f"sha256:{digest(value)}"

    values = options.values
    return {name: stated(values[name]) for name in names} | {"version": __version__}


def digests_of(sources: Mapping[str, Path | str]) -> dict[str, str]:
    """Return each hypothesis's digest; or its path if each subject has its own, or its column."""
    return {
        name: digest(one) if isinstance(one, Path) and not is_per_subject(one) else str(one)
        for name, one in sources.items()
    }


def digest(path: Path) -> str:
    with open(check_fetched(path), "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def stamps(files: Mapping[str, Path], earlier: Record | None) -> dict[str, list[Any]]:
    """Return `Record.inputs`, without reading again the large files that `earlier` knows."""
    known = earlier.inputs if earlier else {}

    def stamp(name: str, path: Path) -> list[Any]:
        status = check_fetched(path).stat()
        size_and_time: list[Any] = [status.st_size, status.st_mtime_ns]
        if known.get(name, [])[:2] == size_and_time and status.st_size > _SMALL:
            return known[name]
        return [*size_and_time, digest(path)]

    return {name: stamp(name, path) for name, path in files.items()}


def subject_summary(result: SubjectResult) -> dict[str, Any]:
    """Return the facts of a subject that the group level reads."""
    study = result.data.study
    question = result.data.question
    fit = result.fit
    summary = {
        "conditions": result.conditions,
        "volumes": len(study.data),
        "voxels": study.data.shape[1],
        "signal_fraction": _mean_signal_fraction(result),
        "pvalue": _lowest_pvalue(result),
        "readings": {name: one.description for name, one in question.hypotheses.items()},
        "controls": {name: one.description for name, one in question.controls.items()},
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
    """The fit of one mask's patterns has none."""
    if result.fit is None or (result.is_mask and not result.has_time_series):
        return np.nan
    return float(np.nanmean(result.fit.signal_fraction_))


def _lowest_pvalue(result: SubjectResult) -> float:
    if (test := result.response_test) is None:
        return np.nan
    return float(test.pvalue if result.is_mask else np.nanmin(test.corrected_pvalue))

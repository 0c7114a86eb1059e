"""Write a result's outputs into a draft, as the table of outputs says."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.storage.writing import naming_file, whole_or_nothing
from .names import Names
from .output import Kind, Maps, Output
from .outputs import STATISTICS
from .tsv import write_matrix, write_tsv


class Written(NamedTuple):
    """A file's path within its result's folder, its row of the table, and its key in a family."""

    path: str
    output: Output | None = None
    key: str = ""


def write_outputs(
    outputs: Sequence[Output], result: Any, draft: Path, names: Names
) -> list[Written]:
    """Write all that applies to `result`. An error names a file as it would be published."""
    applying = [output for output in outputs if output.applies_to(result)]
    written = []
    for output in (one for one in applying if one.kind is not Kind.STATISTIC):
        for key, value in output.values(result):
            name = names.prefix + output.file_name(key, names.is_bids)
            # CIFTI and GIFTI keep a label for each map.
            label = key if "{name}" in output.name else output.file_name(key)
            with naming_file(names.folder / name):
                paths = _write(output, value, draft / name, result, label)
            written += [Written(path.relative_to(draft).as_posix(), output, key) for path in paths]
    if statistics := _for_group(applying, result):
        with naming_file(names.path(STATISTICS)):
            np.savez_compressed(draft / (name := names.prefix + STATISTICS), **statistics)
        written.append(Written(name))
    return written


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)  # JSON has no NaN.
    with whole_or_nothing(path) as stream:
        stream.write(f"{json.dumps(plain, indent=2)}\n".encode())


def _write(output: Output, value: Any, path: Path, result: Any, label: str) -> list[Path]:
    match output.kind:
        case Kind.MAP:
            maps = value if isinstance(value, Maps) else Maps(value)
            return _write_maps(maps, path, result, label, output.outside)
        case Kind.RUN:
            return _write_run(value, path, result)
        case Kind.TABLE:
            write_tsv(path, value.header, value.rows)
        case Kind.MATRIX:
            write_matrix(path, value.conditions, value.values)
        case Kind.ARCHIVE:
            value.save(path)
        case Kind.PAGE:
            value.write(path)
    return [path]


def _write_maps(maps: Maps, stem: Path, result: Any, label: str, outside: float) -> list[Path]:
    labels = maps.labels or [label]
    if maps.space is not None:
        return maps.space.write(maps.values, stem, labels, outside)
    if result.space is None:  # The subjects share no grid.
        return []
    return result.space.write(result.paint(maps.values), stem, labels, outside)


def _write_run(run: Any, stem: Path, result: Any) -> list[Path]:
    stem.parent.mkdir(parents=True, exist_ok=True)
    images = result.space.write_series(run.series, stem, run.sidecar.get("RepetitionTime", 0))
    sidecars = [image.with_name(f"{image.name.partition('.')[0]}.json") for image in images]
    for sidecar in sidecars:
        write_json(sidecar, run.sidecar)
    return images + sidecars


def _for_group(outputs: Sequence[Output], result: Any) -> dict[str, Any]:
    """A value for each hypothesis becomes a column for each."""
    statistics = {}
    for output in (one for one in outputs if one.for_group):
        if isinstance(value := output.take(result), Mapping):
            value = np.column_stack(list(value.values()))
        if value is not None:
            statistics[output.for_group] = value
    return statistics

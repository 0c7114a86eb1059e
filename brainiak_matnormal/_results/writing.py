"""Write the files of a result into a draft folder, following its table of outputs."""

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
    """A file that was written: its path in the result's folder, its `Output`, and its key."""

    path: str
    output: Output | None = None
    key: str = ""


def write_outputs(
    outputs: Sequence[Output], result: Any, draft: Path, names: Names
) -> list[Written]:
    """Write those of the `outputs` that apply to `result` into the folder `draft`.

    An error names a file by its final path, which the user knows, and not by its path in the draft.
    """
    applicable = [output for output in outputs if output.applies_to(result)]
    written = []
    for output in applicable:
        if output.kind is Kind.STATISTIC:
            continue
        for key, value in output.values(result):
            name = names.prefix + output.file_name(key, names.is_bids)
            # CIFTI and GIFTI keep a label for each map.
            label = key if "{name}" in output.name else output.file_name(key)
            with naming_file(names.folder / name):
                paths = _write(output, value, draft / name, result, label)
            written += [Written(path.relative_to(draft).as_posix(), output, key) for path in paths]
    statistics = _statistics_for_group(applicable, result)
    if statistics:
        name = names.prefix + STATISTICS
        with naming_file(names.folder / name):
            np.savez_compressed(draft / name, **statistics)
        written.append(Written(name))
    return written


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    # JSON has no NaN or infinity, so a round trip replaces them by null.
    valid_content = json.loads(json.dumps(content), parse_constant=lambda _: None)
    with whole_or_nothing(path) as stream:
        stream.write(f"{json.dumps(valid_content, indent=2)}\n".encode())


def _write(output: Output, value: Any, path: Path, result: Any, label: str) -> list[Path]:
    """Write one output's content, and return the files. A GIFTI map has one for each hemisphere."""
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


def _statistics_for_group(outputs: Sequence[Output], result: Any) -> dict[str, Any]:
    """Return the arrays of ``statistics.npz``. A family becomes a matrix, a column for each key."""
    statistics = {}
    for output in outputs:
        if not output.for_group:
            continue
        value = output.take(result)
        if isinstance(value, Mapping):
            value = np.column_stack(list(value.values()))
        if value is not None:
            statistics[output.for_group] = value
    return statistics

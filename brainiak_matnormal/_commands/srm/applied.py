"""``--apply-to``: another task's runs in the common space, as BIDS derivatives."""

import re
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..._core.mpi import Ranks
from ..._core.statistics.coverage import measured_voxels
from ..._core.typing import Array
from ..._core.warn import warn
from ...funcalign import RegionSRM
from ...io._bids.layout import Layout
from ...io._bids.spellings import current_name
from ...io._images.files import on_another_grid, read_masked
from ...io._images.formats.stack import Stack
from ...io._images.spaces import Space
from ...io._images.timing import read_timing
from .. import output
from ..bids.records import write_json
from .brains import Brains, cleaner_of
from .sources import Viewer


def check_applicable(viewers: list[Viewer], others: list[Viewer], arguments: Namespace) -> None:
    """Fail now, and not after the fit. `others` have the runs of ``--apply-to``."""
    fitted, given = ({one.label for one in own} for own in (viewers, others))
    for labels, task in [(fitted - given, arguments.apply_to), (given - fitted, arguments.task)]:
        if labels:
            warn(f"The subjects {sorted(labels)} lack the task {task}, and get no aligned runs.")
    for other in (one for one in others if one.label in fitted):
        for name, run in other.runs.items():
            cleaner_of(arguments).nuisance(run, other.confounds[name])
            with on_another_grid(run.name, "the runs that are aligned"):
                viewers[0].first.grid.check_same(run.grid)


def write_aligned(
    model: Any,
    brains: Brains,
    viewers: list[Viewer],
    others: list[Viewer],
    layout: Layout,
    arguments: Namespace,
) -> dict[str, str]:
    """Write the runs of this rank's subjects, and return whose each file is."""
    ranks, space, cleaner, owners = Ranks(model.comm), brains.shared, cleaner_of(arguments), {}
    assert space is not None
    common = None
    if not isinstance(model, RegionSRM):
        own = (model.loadings_[index] for index in brains.spaces)
        common = ranks.total(own, (int(space.mask.sum()), len(model.s_))) / len(viewers)
    by_label = {one.label: one for one in others}
    with ranks.together():
        for index in (i for i in brains.spaces if viewers[i].label in by_label):
            other = by_label[viewers[index].label]
            for name, run in other.runs.items():
                given: list[Any] = [None] * len(viewers)
                nuisance = cleaner.nuisance(run, other.confounds[name])
                series = cleaner.cleaned(_read(run, space), nuisance)
                given[index] = series - series.mean(axis=1, keepdims=True)
                aligned = (
                    model.align(given)[index]
                    if common is None
                    else common @ model.transform(given)[index]
                )
                folder = arguments.out / Path(run.path).parent.relative_to(layout.derivatives)
                for path in _write_run(aligned, run, space, folder, arguments):
                    owners[str(path.relative_to(arguments.out))] = f"sub-{other.label}"
    return owners


def _read(run: Stack, space: Space) -> Array:
    """A voxel that this run lacks adds nothing to the features."""
    data = read_masked([run], space.mask)
    data[:, ~measured_voxels([data], [run.name], space.grid.units)] = 0
    return data


def _write_run(
    aligned: Array, run: Stack, space: Space, folder: Path, arguments: Namespace
) -> list[Path]:
    name = re.sub(r"_(desc|hemi)-[^_]+", "", current_name(Path(run.path).name)).partition("_bold.")[
        0
    ]
    sidecar: dict[str, Any] = {
        "Description": f"Aligned by the task {arguments.task}.",
        "SkullStripped": True,
    }
    sidecar["TaskName"] = arguments.apply_to
    for entity, field in [("res", "Resolution"), ("den", "Density")]:
        if f"_{entity}-" in name:
            sidecar[field] = "That of the preprocessed run."
    with suppress(ValueError):
        timing = read_timing(run, arguments.tr)
        stated = {"RepetitionTime": timing.tr, "StartTime": timing.times[0]}
        sidecar |= stated if timing.is_even else {"VolumeTiming": timing.times.tolist()}
    with output.draft_of(folder) as draft:
        tr = sidecar.get("RepetitionTime", 0)
        for path in space.write_series(aligned.T, draft / f"{name}_desc-aligned_bold", tr):
            write_json(path.with_name(f"{path.name.partition('.')[0]}.json"), sidecar)
        return [folder / own for own in output.publish(draft)]

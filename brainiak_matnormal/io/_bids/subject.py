"""One subject's files in a BIDS layout, and the `Study` that they make."""

from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Self

from ..._core.haemodynamics.hrf import LONGEST_TR
from ..._core.warn import warn
from .._images.names import entities, sidecars, stated, unpadded
from .._images.spaces import Space
from .._images.timing import _timing_fields
from .._study import Study, load_study
from .._tables.text import is_path
from .layout import Layout, by_run, functional_files, raw_runs, run_of

_CONFOUNDS = ("desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv")
_MASKS = ("desc-brain_mask.nii.gz", "desc-brain_mask.nii")


@dataclass(frozen=True)
class SubjectFiles:
    """Lists with an entry for each run. `confounds` and `masks` are empty if no run has one."""

    label: str
    bold: list[list[Path]]
    events: list[Path]
    confounds: list[Path]
    masks: list[Path]
    sidecars: list[list[Path]]
    raw_sidecars: list[list[Path]]

    @classmethod
    def of(cls, layout: Layout, label: str) -> Self:
        if not (bold := by_run(layout.images[label])):
            wanted = f"of task {layout.task} in the space {layout.space}"
            raise ValueError(f"{layout.derivatives} has no runs of sub-{label} {wanted}.")
        firsts, beside = [run[0] for run in bold], functional_files(layout.derivatives, label)
        in_raw = [layout.root / path.relative_to(layout.derivatives) for path in firsts]
        _warn_of_unprocessed(layout, label, firsts)
        masks = [_applying(_on_grid_of(path, beside), _MASKS, path) for path in firsts]
        confounds = [_applying(beside, _CONFOUNDS, path) for path in firsts]
        return cls(
            label,
            bold,
            [_events(layout.root, path) for path in in_raw],
            _all_or_none(confounds, firsts, "confounds"),
            _all_or_none(masks, firsts, "brain mask"),
            list(map(sidecars, firsts)),
            [sidecars(path.with_name(f"{path.name.partition('.')[0]}.nii")) for path in in_raw],
        )

    @property
    def paths(self) -> list[Path]:
        """Every file that the study may depend on."""
        nested = [*self.bold, self.events, self.confounds, self.masks]
        return sorted({x for own in [*nested, *self.sidecars, *self.raw_sidecars] for x in own})

    def load(self, mask: Any = None, **options: Any) -> Study:
        if not self.confounds:
            warn("No run has a table of confounds, so none are removed.")
        if mask is None and self.masks:
            mask = self._shared_mask()
        if options.get("tr") is None:
            options["tr"] = self._raw_tr()
        bold = [run if len(run) > 1 else run[0] for run in self.bold]
        mask, confounds = of_subject(mask, self.label), self.confounds or None
        return load_study(bold, self.events, mask, confounds=confounds, **options)

    def _shared_mask(self) -> Any:
        space = reduce(Space.shared_with, map(Space.of, self.masks))
        if not space.mask.any():
            raise ValueError(f"The brain masks of sub-{self.label} have no voxel in common.")
        return space.mask_image()

    def _raw_tr(self) -> float | None:
        """Return the raw data's TR where the derivatives' sidecars are silent on it."""
        if any(_timing(own).keys() & {"RepetitionTime", "VolumeTiming"} for own in self.sidecars):
            return None
        found = {_timing(own).get("RepetitionTime") for own in self.raw_sidecars}
        if len(found) > 1:
            message = "Only the raw sidecars state TRs, and they differ: taking the headers'."
            warn(message)
            return None
        return tr / 1000 if (tr := found.pop()) and tr > LONGEST_TR else tr


def of_subject(source: Any, label: str) -> Any:
    """Put the label in place of ``{subject}`` in a path, or in each of a list."""
    if isinstance(source, list | tuple):
        return [of_subject(one, label) for one in source]
    return Path(str(source).replace("{subject}", label)) if is_path(source) else source


def _timing(files: list[Path]) -> dict[str, Any]:
    return {name: value for path in files for name, value in _timing_fields(path).items()}


def _applying(files: list[Path], endings: tuple[str, ...], run: Path) -> Path | None:
    """Return the file that states most about the run, and nothing that is not so of it."""
    own = entities(run.name)

    def says(path: Path) -> dict[str, str]:
        return {key: label for key, label in entities(path.name).items() if key != "desc"}

    named = (x for x in files if f"_{x.name}".endswith(tuple(f"_{end}" for end in endings)))
    fitting = [path for path in named if says(path).items() <= own.items()]
    return max(fitting, key=lambda path: len(says(path)), default=None)


def _on_grid_of(run: Path, files: list[Path]) -> list[Path]:
    if run.name.endswith(("tseries.nii", ".gii")):
        return []
    return [
        path for path in files if stated(path.name).get("space") == stated(run.name).get("space")
    ]


def _events(root: Path, run: Path) -> Path:
    """Return the events that a run inherits: those in the folder that is nearest to it."""
    for folder in run.parents[: run.parents.index(root) + 1]:
        tables = [x for x in sorted(folder.glob("*events.tsv")) if not x.name.startswith(".")]
        if found := _applying(tables, ("events.tsv",), run):
            return found
    raise ValueError(f"There are no events for {run.name} in {run.parent} or above it.")


def _all_or_none(found: list[Path | None], runs: list[Path], what: str) -> list[Path]:
    if any(found) and not all(found):
        raise ValueError(f"{runs[found.index(None)]} has no {what}, though other runs have.")
    return list(filter(None, found))


def _warn_of_unprocessed(layout: Layout, label: str, runs: list[Path]) -> None:
    sessions = list(map(unpadded, layout.sessions or []))
    raw = raw_runs(layout.root, label, layout.task)
    wanted = (x for x in raw if not sessions or entities(x.name).get("ses") in sessions)
    if lacking := [path.name for path in wanted if run_of(path) not in set(map(run_of, runs))]:
        cause = f"not preprocessed in the space {layout.space}, and so left out"
        warn(f"These runs are {cause}: {', '.join(lacking)}.")

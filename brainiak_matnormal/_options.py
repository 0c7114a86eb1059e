"""The options of a command, as frozen dataclasses. Each field has the name of its flag."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, Self


@dataclass(frozen=True)
class LoadingOptions:
    """Which files are read, and how they become arrays."""

    bold: list[Path] = field(default_factory=list)
    events: list[Path] | None = None
    design: list[Path] | None = None
    spm_units: str | None = None
    confounds: list[Path] | None = None
    images: list[Path] = field(default_factory=list)
    table: Path | None = None
    allow_pickle: bool = False
    mask: list[Path] | None = None
    anatomy: Path | None = None

    raw: Path | None = None
    derivatives: Path | None = None
    task: str | None = None
    space: str | None = None
    participant_label: list[str] | None = None
    session: list[str] | None = None
    entities: list[str] | None = None
    exclude: list[str] | None = None

    condition_column: str | list[str] | None = "trial_type"
    conditions: list[str] | None = None
    trials: list[str] | None = None
    single_trials: bool | None = None
    modulators: list[str] | None = None
    confound_columns: list[str] | None = None
    confound_strategy: list[str] | None = None
    high_pass: float | None = None
    tr: float | None = None
    start_time: float | None = None
    hrf: str = "glover"

    trim: bool = False
    ignore_events: bool = False
    no_zscore: bool = False
    apply_to: str | None = None


@dataclass(frozen=True)
class ModelOptions:
    """The settings of the fit. `lag` is in seconds."""

    n_nureg: int | None = None
    rank: int | None = None
    no_similarity: bool | None = None
    lag: float | Literal["auto"] = "auto"
    features: int | Literal["auto"] = 10


@dataclass(frozen=True)
class RegionOptions:
    """How the mask is divided, if at all."""

    atlas: list[Path] | None = None
    searchlight: float | None = None
    spacing: float | None = None
    surface: list[Path] | None = None


@dataclass(frozen=True)
class QuestionOptions:
    """What is tested (hypotheses, contrasts, group differences), and the figures' order."""

    hypotheses: list[Path] | None = None
    hypothesis_columns: list[str] | None = None
    control: list[Path | str] | None = None
    pairs: Path | str | None = None
    metric: str | None = None
    contrast: list[str] | None = None
    order: list[str] | None = None
    between: str | None = None
    covariates: list[str] | None = None
    paired: list[str] | None = None
    decode: str | None = None


@dataclass(frozen=True)
class InferenceOptions:
    """Which tests run, and with how many random draws. None stands for the command's default."""

    null_test: bool | None = None
    surrogates: int = 199
    resamples: int | None = None
    seed: int = 0
    tfce: bool | None = None
    held_out: float = 0.2


@dataclass(frozen=True)
class ResourceOptions:
    """Where results go and who computes them. These never change a result."""

    out: Path = Path()
    study: Path | None = None
    jobs: int = 1
    mpi: bool = False
    overwrite: bool = False
    quiet: bool = False


#: The fields of `Options` that hold options, and the class of each.
_SECTIONS = {
    "loading": LoadingOptions,
    "model": ModelOptions,
    "regions": RegionOptions,
    "question": QuestionOptions,
    "tests": InferenceOptions,
    "resources": ResourceOptions,
}


@dataclass(frozen=True)
class Options:
    """All options of a command, in sections.

    `flags` names the options that this command accepts. The others keep their defaults.
    """

    command: str = ""
    level: str = ""
    flags: frozenset[str] = frozenset()
    loading: LoadingOptions = LoadingOptions()
    model: ModelOptions = ModelOptions()
    regions: RegionOptions = RegionOptions()
    question: QuestionOptions = QuestionOptions()
    tests: InferenceOptions = InferenceOptions()
    resources: ResourceOptions = ResourceOptions()

    @classmethod
    def parsed(cls, command: str, level: str = "", **values: Any) -> Self:
        """Return the options for the arguments that argparse has parsed."""
        return cls(command=command, level=level, flags=frozenset(values)).changed(**values)

    @property
    def is_by_region(self) -> bool:
        return self.regions.atlas is not None or self.regions.searchlight is not None

    @property
    def fits_similarity(self) -> bool:
        """Whether a similarity matrix is fitted, in the mask or in each region."""
        return not (self.loading.single_trials or self.model.no_similarity)

    @property
    def values(self) -> dict[str, Any]:
        """The value of every option, by its name."""
        values: dict[str, Any] = {}
        for section in _SECTIONS:
            values |= vars(getattr(self, section))
        return values

    @property
    def used(self) -> dict[str, Any]:
        """The options that affect the result, which a report lists."""
        accepted = {name: value for name, value in self.values.items() if name in self.flags}
        return in_use(accepted)

    @property
    def paths(self) -> list[Path]:
        """The files and folders that were named as inputs."""
        paths = []
        for name, value in self.values.items():
            if name != "out":
                items = value if isinstance(value, list) else [value]
                paths += [item for item in items if isinstance(item, Path)]
        return paths

    def changed(self, **values: Any) -> Self:
        """Return a copy with new values for some options, whichever sections they are in."""
        sections = {}
        for section, section_class in _SECTIONS.items():
            names = [option.name for option in fields(section_class)]
            changes = {name: values.pop(name) for name in names if name in values}
            sections[section] = replace(getattr(self, section), **changes)
        if values:
            raise TypeError(f"There are no options named {list(values)}.")
        return replace(self, **sections)


def in_use(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that affect the result: those that are set, for steps that run."""
    unused = set(vars(ResourceOptions()))
    if not settings.get("null_test"):
        unused.add("surrogates")
    if not settings.get("resamples"):
        unused.add("resamples")
    return {
        name: value for name, value in settings.items() if _is_set(value) and name not in unused
    }


def _is_set(value: Any) -> bool:
    """Zero counts as set, although it equals False."""
    return value not in (None, [], "") and value is not False

"""The strategies of nilearn's ``load_confounds``, for a table of any version of fMRIPrep.

nilearn's own function starts from an image's name, and so cannot take a given file or data frame.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._core.checks import check_choice, check_count, check_positive
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.table import Table
from .._tables.text import read_json
from .column_names import MOTION, find_confound, matching

StrategyLike: TypeAlias = str | Sequence[str] | Mapping[str, Any]

_SIGNALS = {"motion": MOTION, "wm_csf": ["csf", "white_matter"], "global_signal": ["global_signal"]}
_COMPONENTS = (*_SIGNALS, "high_pass", "compcor", "ica_aroma", "scrub", "non_steady_state")
_PRESETS: dict[str, tuple[list[str], dict[str, str]]] = {
    "simple": (["high_pass", "motion", "wm_csf"], {}),
    "scrubbing": (["high_pass", "motion", "wm_csf", "scrub"], {"wm_csf": "full"}),
    "compcor": (["high_pass", "motion", "compcor"], {}),
    "ica_aroma": (["high_pass", "wm_csf", "ica_aroma"], {}),
}
_COMPONENT_OF = {"n_compcor": "compcor", "fd_threshold": "scrub", "std_dvars_threshold": "scrub"}
_EXPANSIONS = {
    "basic": [""],
    "derivatives": ["", "_derivative1"],
    "power2": ["", "_power2"],
    "full": ["", "_derivative1", "_power2", "_derivative1_power2"],
}
_COMPCOR_MASKS = {
    "anat_combined": ["combined"],
    "anat_separated": ["WM", "CSF"],
    "temporal": ["temporal"],
    "temporal_anat_combined": ["temporal", "combined"],
    "temporal_anat_separated": ["temporal", "WM", "CSF"],
}


@dataclass(frozen=True)
class Strategy:
    """Kinds of confounds and their options, with nilearn's names and defaults."""

    components: tuple[str, ...]
    motion: str = "full"
    wm_csf: str = "basic"
    global_signal: str = "basic"
    compcor: str = "anat_combined"
    n_compcor: int | str = "all"
    ica_aroma: str = "full"
    scrub: int = 5
    fd_threshold: float = 0.5
    std_dvars_threshold: float = 1.5

    def __post_init__(self) -> None:
        for signal in _SIGNALS:
            check_choice(getattr(self, signal), signal, tuple(_EXPANSIONS))
        check_choice(self.compcor, "compcor", tuple(_COMPCOR_MASKS))
        check_choice(self.ica_aroma, "ica_aroma", ("full", "basic"))
        check_count(1 if self.n_compcor == "all" else self.n_compcor, "n_compcor")
        check_count(self.scrub, "scrub", 0)
        check_positive(self.fd_threshold, "fd_threshold")
        check_positive(self.std_dvars_threshold, "std_dvars_threshold")
        if "compcor" in self.components and "high_pass" not in self.components:
            raise ValueError("compcor needs high_pass: fMRIPrep finds it in filtered data.")

    @property
    def needs_denoised_image(self) -> bool:
        return "ica_aroma" in self.components and self.ica_aroma == "full"

    def columns(self, table: Table) -> list[int]:
        """Return the columns of `table` that the strategy takes."""
        return [column for kind in self.components for column in self._columns(kind, table)]

    def scrubbed(self, table: Table) -> Array:
        """Return the volumes that move too much, and the short stretches that they leave."""
        if "scrub" not in self.components:
            return np.empty(0, dtype=int)
        measures = table.numbers([table.find(x) for x in ("framewise_displacement", "std_dvars")])
        is_bad = (measures > [self.fd_threshold, self.std_dvars_threshold]).any(axis=1)
        stretch = np.cumsum(is_bad)
        is_short = np.bincount(stretch, ~is_bad)[stretch] < self.scrub
        return np.flatnonzero(is_bad | (is_short & is_bad.any()))

    def _columns(self, kind: str, table: Table) -> list[int]:
        if kind in _SIGNALS:
            advice = f" Tables before fMRIPrep 1.4 allow only {kind}=basic."
            names = [x + end for x in _SIGNALS[kind] for end in _EXPANSIONS[getattr(self, kind)]]
            return [find_confound(table, name, advice) for name in names]
        if kind == "compcor":
            most = None if self.n_compcor == "all" else int(self.n_compcor)
            return [
                i for mask in _COMPCOR_MASKS[self.compcor] for i in _compcor(table, mask)[:most]
            ]
        if kind == "ica_aroma" and self.ica_aroma == "basic":
            return matching(table.names, "aroma*") or [table.find("aroma_motion_*")]
        return matching(table.names, "cosine*") if kind == "high_pass" else []


def as_strategy(given: StrategyLike) -> Strategy:
    """Take a preset's name, components, or the arguments of ``load_confounds`` or its presets."""
    options = dict(given) if isinstance(given, Mapping) else {"strategy": given}
    named = options.pop("strategy", options.pop("denoise_strategy", "simple"))
    options.pop("demean", None)  # Each run's baseline is fitted, so a mean makes no difference.
    options = {name: value for name, value in options.items() if value is not None}
    for name in options:
        check_choice(name, "A strategy's option", tuple(f.name for f in fields(Strategy)[1:]))
    components = list[str]()
    defaults = dict[str, Any]()
    for name in (names := [named] if isinstance(named, str) else list(named)):
        check_choice(name, "A confound strategy", tuple(dict.fromkeys([*_PRESETS, *_COMPONENTS])))
        if name in _PRESETS and (isinstance(named, str) or name not in _COMPONENTS):
            components += _PRESETS[name][0] + ["global_signal"] * ("global_signal" in options)
            defaults |= _PRESETS[name][1]
        elif names == ["compcor"]:
            warn("compcor cannot be a strategy's only component, so the preset is taken.")
            components += _PRESETS[name][0]
        else:
            components.append(name)
    if unused := [name for name in options if _COMPONENT_OF.get(name, name) not in components]:
        warn(f"The options {unused} have no effect: the strategy {named!r} lacks their components.")
    return Strategy(tuple(dict.fromkeys(components)), **defaults | options)


def _compcor(table: Table, mask: str) -> list[int]:
    """Return the components from one mask, strongest first."""
    prefix = {"temporal": "t", "WM": "w", "CSF": "c", "combined": "a"}[mask]
    found = {own: _numbered(table, own) for own in "twca"}
    columns = found[prefix]
    # From fMRIPrep 1.4 to 20, all three anatomical masks' components were named a_comp_cor.
    if mask != "temporal" and not (found["w"] or found["c"]) and found["a"]:
        sidecar = Path(table.source).with_suffix(".json")
        if not (table.is_file and os.path.lexists(sidecar)):
            advice = "Give the table's path, or choose the columns by name."
            raise table.header_error(f"compcor needs the JSON file beside the table. {advice}")
        entries = read_json(sidecar).items()
        own = {name for name, x in entries if isinstance(x, dict) and x.get("Mask") == mask}
        columns = [column for column in found["a"] if table.names[column] in own]
    if not columns:
        raise table.header_error(f"there are no {mask} CompCor components.")
    return columns


def _numbered(table: Table, prefix: str) -> list[int]:
    pattern = re.compile(rf"{prefix}_?comp_?cor_?(\d+)", re.IGNORECASE)
    found = {i: pattern.fullmatch(str(name)) for i, name in enumerate(table.names)}
    numbers = {column: int(match[1]) for column, match in found.items() if match}
    return sorted(numbers, key=numbers.__getitem__)

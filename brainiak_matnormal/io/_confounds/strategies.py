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

#: Each preset's components, and the options in which it differs from the defaults of `Strategy`.
_PRESETS: dict[str, tuple[list[str], dict[str, str]]] = {
    "simple": (["high_pass", "motion", "wm_csf"], {}),
    "scrubbing": (["high_pass", "motion", "wm_csf", "scrub"], {"wm_csf": "full"}),
    "compcor": (["high_pass", "motion", "compcor"], {}),
    "ica_aroma": (["high_pass", "wm_csf", "ica_aroma"], {}),
}

#: The component that an option belongs to. Any other option has the name of its component.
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
        if self.n_compcor != "all":
            check_count(self.n_compcor, "n_compcor")
        check_count(self.scrub, "scrub", 0)
        check_positive(self.fd_threshold, "fd_threshold")
        check_positive(self.std_dvars_threshold, "std_dvars_threshold")
        if "compcor" in self.components and "high_pass" not in self.components:
            raise ValueError(
                "compcor needs high_pass in the same strategy, because fMRIPrep computes the "
                "CompCor components from high-pass filtered data."
            )

    @property
    def needs_denoised_image(self) -> bool:
        return "ica_aroma" in self.components and self.ica_aroma == "full"

    def columns(self, table: Table) -> list[int]:
        """Return the columns of `table` that the strategy takes."""
        return [column for kind in self.components for column in self._columns(kind, table)]

    def scrubbed(self, table: Table) -> Array:
        """Return the indices of the volumes to scrub.

        These are the volumes whose framewise displacement or DVARS is above its threshold, and
        any segment of fewer than `scrub` volumes that their removal leaves.
        """
        if "scrub" not in self.components:
            return np.empty(0, dtype=int)
        measures = table.numbers([table.find("framewise_displacement"), table.find("std_dvars")])
        is_outlier = (measures > [self.fd_threshold, self.std_dvars_threshold]).any(axis=1)
        segment_of_volume = np.cumsum(is_outlier)
        segment_lengths = np.bincount(segment_of_volume, ~is_outlier)
        in_short_segment = segment_lengths[segment_of_volume] < self.scrub
        return np.flatnonzero(is_outlier | (in_short_segment & is_outlier.any()))

    def _columns(self, kind: str, table: Table) -> list[int]:
        """Return the columns of one component of the strategy."""
        if kind in _SIGNALS:
            advice = f" Tables from before fMRIPrep 1.4 allow only {kind}=basic."
            suffixes = _EXPANSIONS[getattr(self, kind)]
            names = [signal + suffix for signal in _SIGNALS[kind] for suffix in suffixes]
            return [find_confound(table, name, advice) for name in names]
        if kind == "compcor":
            n_components = None if self.n_compcor == "all" else int(self.n_compcor)
            columns = []
            for mask in _COMPCOR_MASKS[self.compcor]:
                columns += _compcor_columns(table, mask)[:n_components]
            return columns
        if kind == "ica_aroma" and self.ica_aroma == "basic":
            # Without such columns, `find` raises the error that lists the table's columns.
            return matching(table.names, "aroma*") or [table.find("aroma_motion_*")]
        if kind == "high_pass":
            return matching(table.names, "cosine*")
        return []


def as_strategy(strategy: StrategyLike) -> Strategy:
    """Build a `Strategy` from a preset's name, a list of components, or nilearn's arguments."""
    options = dict(strategy) if isinstance(strategy, Mapping) else {"strategy": strategy}
    requested = options.pop("strategy", options.pop("denoise_strategy", "simple"))
    options.pop("demean", None)  # Each run's baseline is fitted, so a mean makes no difference.
    options = {name: value for name, value in options.items() if value is not None}
    option_names = tuple(field.name for field in fields(Strategy) if field.name != "components")
    for name in options:
        check_choice(name, "A strategy's option", option_names)
    components, defaults = _expand_presets(requested, "global_signal" in options)
    unused = [name for name in options if _COMPONENT_OF.get(name, name) not in components]
    if unused:
        warn(
            f"The options {unused} have no effect, because the strategy {requested!r} does not "
            "include the components that they apply to."
        )
    return Strategy(tuple(dict.fromkeys(components)), **(defaults | options))


def _expand_presets(requested: Any, with_global_signal: bool) -> tuple[list[str], dict[str, Any]]:
    """Return the components that were asked for, and the default options of any presets.

    "compcor" and "ica_aroma" name both a preset and a component. In a list they are components.
    """
    is_single_name = isinstance(requested, str)
    names = [requested] if is_single_name else list(requested)
    allowed = tuple(dict.fromkeys([*_PRESETS, *_COMPONENTS]))
    components: list[str] = []
    defaults: dict[str, Any] = {}
    for name in names:
        check_choice(name, "A confound strategy", allowed)
        if name in _PRESETS and (is_single_name or name not in _COMPONENTS):
            preset_components, preset_options = _PRESETS[name]
            components += preset_components
            if with_global_signal:
                components.append("global_signal")
            defaults |= preset_options
        elif names == ["compcor"]:
            warn(
                "compcor cannot be a strategy's only component, so the preset 'compcor' "
                "(high_pass, motion and compcor) is used instead."
            )
            preset_components, _ = _PRESETS[name]
            components += preset_components
        else:
            components.append(name)
    return components, defaults


def _compcor_columns(table: Table, mask: str) -> list[int]:
    """Return the columns of the CompCor components from one mask, strongest first."""
    prefix = {"temporal": "t", "WM": "w", "CSF": "c", "combined": "a"}[mask]
    by_prefix = {letter: _columns_with_prefix(table, letter) for letter in "twca"}
    columns = by_prefix[prefix]
    # From fMRIPrep 1.4 to 20, all three anatomical masks' components were named a_comp_cor.
    if mask != "temporal" and by_prefix["a"] and not (by_prefix["w"] or by_prefix["c"]):
        in_mask = _components_in_sidecar(table, mask)
        columns = [column for column in by_prefix["a"] if table.names[column] in in_mask]
    if not columns:
        raise table.header_error(f"there are no {mask} CompCor components.")
    return columns


def _components_in_sidecar(table: Table, mask: str) -> set[str]:
    """Return the names of the components that the table's JSON sidecar assigns to `mask`."""
    sidecar = Path(table.source).with_suffix(".json")
    if not (table.is_file and os.path.lexists(sidecar)):
        raise table.header_error(
            "compcor needs the JSON file beside the table, which says what mask each component "
            "is from. Give the table's path, or choose the columns by name."
        )
    return {
        name
        for name, metadata in read_json(sidecar).items()
        if isinstance(metadata, dict) and metadata.get("Mask") == mask
    }


def _columns_with_prefix(table: Table, prefix: str) -> list[int]:
    """Return the columns named like ``a_comp_cor_00`` for the prefix "a", sorted by number."""
    pattern = re.compile(rf"{prefix}_?comp_?cor_?(\d+)", re.IGNORECASE)
    numbers = {}
    for column, name in enumerate(table.names):
        if match := pattern.fullmatch(str(name)):
            numbers[column] = int(match[1])
    return sorted(numbers, key=lambda column: numbers[column])

"""When a run's volumes were taken, from its JSON sidecars and its header."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import check_number, naming
from ..._core.haemodynamics.hrf import LONGEST_TR, SHORTEST_TR, Timing, check_tr
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.text import read_json
from .formats.stack import ImageSeries
from .names import sidecars
from .runs import lacking_volumes

_LISTS = ("VolumeTiming", "SliceTiming")
_NUMBERS = ("RepetitionTime", "StartTime", "DelayTime", "AcquisitionDuration")


def read_timing(
    run: ImageSeries, tr: float | None = None, start_time: float | None = None
) -> Timing:
    """Return a run's timing. Arguments come first, then its sidecars, the raw run's, its header."""
    stated = _stated(run, has_tr=tr is not None)
    if start_time is None and (cause := lacking_volumes(run)):
        warn(cause)
    if "VolumeTiming" in stated:
        onsets = _volume_onsets(run.name, run.n_taken, stated["VolumeTiming"], tr)
        step = float(np.diff(onsets).mean())
    else:
        step = _repetition_time(run, stated) if tr is None else check_tr(tr)
        onsets = step * np.arange(run.n_taken)
    if start_time is None:
        start_time = _start_time(run, stated, float(np.diff(onsets).min()))
    kept = onsets if run.kept is None else onsets[run.kept]
    return Timing(check_number(start_time, "start_time") + kept, step)


def split_timings(timings: list[Timing], scan_onsets: Array) -> list[Timing]:
    """Return each run's timing from each image's, where an image may hold several runs."""
    runs = []
    start = 0
    for timing in timings:
        within = scan_onsets[(scan_onsets > start) & (scan_onsets < start + len(timing.times))]
        for times in np.split(timing.times, within - start):
            runs.append(Timing(times - (times[0] - timing.times[0]), timing.tr))
        start += len(timing.times)
    return runs


def _stated(run: ImageSeries, has_tr: bool) -> dict[str, Any]:
    """Return the fields on timing. Raw sidecars are read only if the run's own leave some open."""
    own = _merged(sidecars(run.path) if run.path else [], is_needed=not has_tr)
    states_tr = bool(own.keys() & {"RepetitionTime", "VolumeTiming"})
    is_corrected = own.get("SliceTimingCorrected", run.is_slice_timed)
    if states_tr and ("StartTime" in own or not is_corrected):
        return own
    raw = _merged(run.raw_sidecars or [], is_needed=not (has_tr or states_tr))
    if run.is_slice_timed and "SliceTiming" in raw:
        raw["SliceTimingCorrected"] = True
    return _updated(raw, own)


def _merged(paths: Sequence[Path], is_needed: bool) -> dict[str, Any]:
    """A nearer sidecar, which comes later, outranks a more general one."""
    stated: dict[str, Any] = {}
    for path in paths:
        try:
            stated = _updated(stated, _timing_fields(path))
        except (ValueError, FileNotFoundError) as error:
            if is_needed:
                raise
            warn(f"{error} Its timing is not used.")
    return stated


def _updated(general: dict[str, Any], nearer: dict[str, Any]) -> dict[str, Any]:
    """BIDS allows only one of RepetitionTime and VolumeTiming."""
    dropped = "VolumeTiming" if "RepetitionTime" in nearer else ""
    return {name: value for name, value in general.items() if name != dropped} | nearer


def _timing_fields(path: Path) -> dict[str, Any]:
    given = {k: v for k, v in read_json(path).items() if v not in (None, "n/a", [])}
    if "FrameAcquisitionDuration" in given:  # The name from BIDS 1.10.1 on.
        given["AcquisitionDuration"] = given["FrameAcquisitionDuration"]
    fields: dict[str, Any] = {}
    for name in given.keys() & {*_LISTS, *_NUMBERS}:
        try:
            values = np.array(given[name], dtype=float).ravel()
        except (ValueError, TypeError, OverflowError):
            values = np.array([np.nan])
        if not (np.isfinite(values).all() and (name in _LISTS or len(values) == 1)):
            raise ValueError(f"{path}: {name} must be numeric, in seconds.")
        fields[name] = values if name in _LISTS else values.item()
    if "SliceTimingCorrected" in given:
        fields["SliceTimingCorrected"] = str(given["SliceTimingCorrected"]).lower() in ("true", "1")
    return fields


def _volume_onsets(name: str, length: int, onsets: Array, tr: float | None) -> Array:
    with naming(f"{name}: VolumeTiming"):
        if len(onsets) != length:
            raise ValueError(f"it has {len(onsets)} times for {length} volumes.")
        if (steps := np.diff(onsets)).min() < SHORTEST_TR or steps.min() > LONGEST_TR:
            raise ValueError("the times must rise, in seconds.")
    notes = ["The given TR is not used."] * (tr is not None and not np.allclose(steps, tr, 1e-3))
    if not Timing(onsets, steps.mean()).is_even:
        notes.append("The noise model and the delay still count volumes, as if evenly spaced.")
    if notes:
        message = f"{name}: the design follows VolumeTiming. {' '.join(notes)}"
        warn(message)
    return onsets


def _repetition_time(run: ImageSeries, stated: dict[str, Any]) -> float:
    from_sidecar = _as_seconds(stated.get("RepetitionTime", 0))
    from_header = _as_seconds(run.tr)
    if from_sidecar and from_header and not np.isclose(from_sidecar, from_header, rtol=1e-3):
        cause = f"the header's TR is {from_header:g} s; using the sidecar's {from_sidecar:g} s."
        warn(f"{run.name}: {cause}")
    if not (tr := from_sidecar or from_header):
        raise ValueError(f"{run.name} states no TR, in its header or a sidecar: give the TR.")
    if not SHORTEST_TR <= tr <= LONGEST_TR:
        raise ValueError(f"{run.name} states a TR of {tr:g} s, which no scan has: give the TR.")
    return tr


def _start_time(run: ImageSeries, stated: dict[str, Any], step: float) -> float:
    """Return how long after its onset a volume stands, once its slices were moved to one time."""
    if "StartTime" in stated:
        return stated["StartTime"]
    is_corrected = stated.get("SliceTimingCorrected")
    # AFNI's slice timing leaves its reference in toffset; SPM may put the time of day there.
    if is_corrected is not False and 0 < run.start_time < step:
        return round(run.start_time, 6)
    if not is_corrected:
        return 0.0
    # Beside a TR, dcm2niix's AcquisitionDuration is that of the whole run.
    span = min(stated.get("AcquisitionDuration", step), step - stated.get("DelayTime", 0))
    slices = stated.get("SliceTiming", [0, span])
    middle = float(min(slices) + max(slices)) / (2000 if max(slices) > LONGEST_TR else 2)
    warn(
        f"{run.name} is slice-time corrected, by its sidecar or its version of fMRIPrep, but "
        f"states no StartTime. Taking the middle of the acquisition, {middle:g} s, as fMRIPrep "
        "does; give the start time if it is another."
    )
    return middle


def _as_seconds(tr: float) -> float:
    """Take a TR that is too long for seconds as milliseconds, whatever its stated unit."""
    return tr / 1000 if tr > LONGEST_TR else tr

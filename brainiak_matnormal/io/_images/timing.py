"""Find the TR and the acquisition times of a run's volumes, from its sidecars and its header."""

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

_LIST_FIELDS = ("VolumeTiming", "SliceTiming")
_NUMBER_FIELDS = ("RepetitionTime", "StartTime", "DelayTime", "AcquisitionDuration")


def read_timing(
    run: ImageSeries, tr: float | None = None, start_time: float | None = None
) -> Timing:
    """Return a run's TR and the times of its volumes.

    The arguments take precedence, then the run's sidecars, the raw run's sidecars and the header.
    """
    fields = _sidecar_timing(run, has_tr=tr is not None)
    if start_time is None and (cause := lacking_volumes(run)):
        warn(cause)
    if "VolumeTiming" in fields:
        onsets = _volume_onsets(run.name, run.n_taken, fields["VolumeTiming"], tr)
        step = float(np.diff(onsets).mean())
    else:
        step = _repetition_time(run, fields) if tr is None else check_tr(tr)
        onsets = step * np.arange(run.n_taken)
    if start_time is None:
        start_time = _start_time(run, fields, float(np.diff(onsets).min()))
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


def _sidecar_timing(run: ImageSeries, has_tr: bool) -> dict[str, Any]:
    """Return the sidecars' timing fields. The raw run's are read only if something is missing."""
    run_fields = _merged(sidecars(run.path) if run.path else [], is_needed=not has_tr)
    states_tr = bool(run_fields.keys() & {"RepetitionTime", "VolumeTiming"})
    is_corrected = run_fields.get("SliceTimingCorrected", run.is_slice_timed)
    if states_tr and ("StartTime" in run_fields or not is_corrected):
        return run_fields
    raw_fields = _merged(run.raw_sidecars or [], is_needed=not (has_tr or states_tr))
    if run.is_slice_timed and "SliceTiming" in raw_fields:
        raw_fields["SliceTimingCorrected"] = True
    return _updated(raw_fields, run_fields)


def _merged(paths: Sequence[Path], is_needed: bool) -> dict[str, Any]:
    """Merge the timing fields of sidecars, with later ones overriding earlier, more general ones.

    A sidecar that cannot be read is an error if `is_needed`, and otherwise only a warning.
    """
    fields: dict[str, Any] = {}
    for path in paths:
        try:
            fields = _updated(fields, _timing_fields(path))
        except (ValueError, FileNotFoundError) as error:
            if is_needed:
                raise
            warn(f"{error} Its timing is not used.")
    return fields


def _updated(general: dict[str, Any], specific: dict[str, Any]) -> dict[str, Any]:
    """Return the `general` fields, overridden by the `specific` ones."""
    fields = dict(general)
    if "RepetitionTime" in specific:  # BIDS allows only one of RepetitionTime and VolumeTiming.
        fields.pop("VolumeTiming", None)
    return fields | specific


def _timing_fields(path: Path) -> dict[str, Any]:
    """Read one sidecar's timing fields, and check that they are numbers."""
    sidecar = {
        name: value for name, value in read_json(path).items() if value not in (None, "n/a", [])
    }
    if "FrameAcquisitionDuration" in sidecar:  # The name from BIDS 1.10.1 on.
        sidecar["AcquisitionDuration"] = sidecar["FrameAcquisitionDuration"]
    fields: dict[str, Any] = {}
    for name in sidecar.keys() & {*_LIST_FIELDS, *_NUMBER_FIELDS}:
        try:
            values = np.array(sidecar[name], dtype=float).ravel()
        except (ValueError, TypeError, OverflowError):
            values = np.array([np.nan])
        if not (np.isfinite(values).all() and (name in _LIST_FIELDS or len(values) == 1)):
            raise ValueError(f"{path}: {name} must be numeric, in seconds.")
        fields[name] = values if name in _LIST_FIELDS else values.item()
    if "SliceTimingCorrected" in sidecar:
        fields["SliceTimingCorrected"] = str(sidecar["SliceTimingCorrected"]).lower() in (
            "true",
            "1",
        )
    return fields


def _volume_onsets(name: str, length: int, onsets: Array, tr: float | None) -> Array:
    """Check a sidecar's VolumeTiming, and warn if it is uneven or overrides the given TR."""
    steps = np.diff(onsets)
    with naming(f"{name}: VolumeTiming"):
        if len(onsets) != length:
            raise ValueError(f"it has {len(onsets)} times for {length} volumes.")
        if steps.min() < SHORTEST_TR or steps.min() > LONGEST_TR:
            raise ValueError("the times must increase, and be in seconds.")
    notes = []
    if tr is not None and not np.allclose(steps, tr, rtol=1e-3):
        notes.append("The given TR is not used.")
    if not Timing(onsets, steps.mean()).is_even:
        notes.append("The noise model and the delay still treat the volumes as evenly spaced.")
    if notes:
        warn(f"{name}: the design follows the sidecar's VolumeTiming. {' '.join(notes)}")
    return onsets


def _repetition_time(run: ImageSeries, fields: dict[str, Any]) -> float:
    from_sidecar = _as_seconds(fields.get("RepetitionTime", 0))
    from_header = _as_seconds(run.tr)
    if from_sidecar and from_header and not np.isclose(from_sidecar, from_header, rtol=1e-3):
        cause = f"the header's TR is {from_header:g} s; using the sidecar's {from_sidecar:g} s."
        warn(f"{run.name}: {cause}")
    tr = from_sidecar or from_header
    if not tr:
        raise ValueError(f"{run.name} states no TR, in its header or a sidecar: give the TR.")
    if not SHORTEST_TR <= tr <= LONGEST_TR:
        raise ValueError(f"{run.name} states a TR of {tr:g} s, which is implausible: give the TR.")
    return tr


def _start_time(run: ImageSeries, fields: dict[str, Any], step: float) -> float:
    """Return the slice-timing reference: the time within a volume that its slices were moved to."""
    if "StartTime" in fields:
        return fields["StartTime"]
    is_corrected = fields.get("SliceTimingCorrected")
    # AFNI's slice timing leaves its reference in toffset; SPM may put the time of day there.
    if is_corrected is not False and 0 < run.start_time < step:
        return round(run.start_time, 6)
    if not is_corrected:
        return 0.0
    # Beside a TR, dcm2niix's AcquisitionDuration is that of the whole run.
    span = min(fields.get("AcquisitionDuration", step), step - fields.get("DelayTime", 0))
    slices = fields.get("SliceTiming", [0, span])
    units_per_second = 1000 if max(slices) > LONGEST_TR else 1  # They may be in milliseconds.
    middle = float(min(slices) + max(slices)) / (2 * units_per_second)
    warn(
        f"{run.name} is slice-time corrected, by its sidecar or its version of fMRIPrep, but "
        f"states no StartTime. Taking the middle of the acquisition, {middle:g} s, as fMRIPrep "
        "does. If the reference time was different, give the start time."
    )
    return middle


def _as_seconds(tr: float) -> float:
    """Take a TR that is too long for seconds as milliseconds, whatever its stated unit."""
    return tr / 1000 if tr > LONGEST_TR else tr

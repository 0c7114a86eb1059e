"""The response's delay, which the command counts in seconds and a model in TRs."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from ..._core.checks import check_number
from ..._core.haemodynamics.hrf import Timing, check_tr
from ...io import Study
from ...io._images.files import open_runs
from ...io._images.timing import read_timing, split_timings


def with_stated_tr(study: Study, arguments: Namespace) -> Study:
    """A ready design needs no TR, but a delay in seconds does: take it if it is stated."""
    if study.tr is not None:
        return study
    if arguments.tr is not None:
        return replace(study, tr=[check_tr(arguments.tr)] * len(study.scan_onsets))
    with suppress(ValueError):
        timings = [read_timing(run, start_time=0.0) for run in open_runs(arguments.bold)]
        runs = split_timings(timings, study.scan_onsets)
        return replace(study, tr=[x.tr for x in runs], volume_times=[x.times for x in runs])
    return study


def common_tr(study: Study) -> float:
    """Return the TR that all runs share, or else NaN."""
    if study.tr and np.allclose(study.tr, study.tr[0], 1e-3) and _is_even(study):
        return study.tr[0]
    return np.nan


def lag_in_trs(seconds: float | Literal["auto"], study: Study) -> float | Literal["auto"]:
    if seconds == "auto" or check_number(seconds, "--lag") == 0:
        return seconds
    if not _is_even(study):
        raise ValueError("--lag needs evenly spaced volumes: move the events with --start-time.")
    if np.isnan(tr := common_tr(study)):
        cause = f"the runs have {study.tr}" if study.tr else "none is stated: pass --tr"
        raise ValueError(f"--lag needs one TR for all runs, but {cause}.")
    return seconds / tr


def describe_lag(lag: float, study: Study, is_learned: bool) -> str:
    if not lag:
        return "none that is clear" if is_learned else "none, as set"
    tr = common_tr(study)
    size = f"{lag:+.2f} TRs" if np.isnan(tr) else f"{lag * tr:+.1f} s"
    side = "later" if lag > 0 else "earlier"
    return f"{size}: {side} than the design, {'as learned' if is_learned else 'as set'}"


def _is_even(study: Study) -> bool:
    return all(timing.is_even for timing in map(Timing, study.volume_times or [], study.tr or []))

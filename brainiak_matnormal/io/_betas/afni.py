"""AFNI's buckets, by the labels of their sub-bricks, such as ``face#0_Coef``.

A label does not say whether ``face#1`` is a trial or a basis function. The 3dDeconvolve command in
the bucket's history does.
"""

import html
import re
from collections import defaultdict
from typing import Any

import numpy as np

from .._images.formats.stack import ImageSeries
from .._images.formats.volumes import VolumeGrid
from .model import Beta, Glm, basis_note, hrf_weights

#: The code of AFNI's extension in a NIfTI header.
_EXTENSION_CODE = 4

#: -bucket and -Rbuck add ``_Coef``; -cbucket, -Rbeta and 3dLSS do not.
_COEFFICIENT = re.compile(r"(.+)#(\d+)(?:_Coef)?")

#: Contrasts, drifts, and the names that afni_proc.py and 3dREMLfit give to nuisance regressors.
_NO_CONDITION = re.compile(
    r".*_GLT|Run#\d+Pol|.*\[\d+\]|(roll|pitch|yaw|dS|dL|dP)(_\d+)?|slibase|dsort"
)

_RUN_IN_LABEL = re.compile(r"(?i)(?:^|[._-])(?:run[-_]?(\d+)|r(\d\d))(?:[._-]|$)")

#: Response models whose first coefficient is the amplitude. The others are derivatives.
_FIRST_IS_AMPLITUDE = ("SPMG", "GAM", "BLOCK", "dmBLOCK", "dmUBLOCK", "UBLOCK", "WAV", "TWOGAM")

_KNOTS = re.compile(r"(?:TENT|CSPLIN)(zero)?\(([-\d.]+),([\d.]+),(\d+)\)")

#: The step, in seconds, at which a response is compared with the canonical HRF.
_STEP = 0.1


def is_bucket(stack: ImageSeries) -> bool:
    return any(map(_COEFFICIENT.fullmatch, _labels(stack)))


def read_afni(stack: ImageSeries) -> Glm:
    labels = _labels(stack)
    history = _attribute(stack, "HISTORY_NOTE")
    others = _baselines_and_contrasts(history)
    maps_of_stimulus = defaultdict(list)
    for place, match in enumerate(map(_COEFFICIENT.fullmatch, labels)):
        if match and match[1] not in others and not _NO_CONDITION.fullmatch(match[1]):
            maps_of_stimulus[match[1]].append(place)
    stimulus_of_map = {place: name for name, places in maps_of_stimulus.items() for place in places}
    betas = list[Beta]()
    notes = list[str]()
    problem = ""
    try:
        for name, places in maps_of_stimulus.items():
            is_lss = bool(re.search(r"#000$", labels[places[0]]))
            betas += _betas(name, places, history, is_lss, notes, stack.name)
    except ValueError as error:
        problem = str(error)
    return Glm(
        stack.path or stack.name,
        [stack],
        betas,
        problem,
        coefficients=sorted(stimulus_of_map),
        labels=[stimulus_of_map.get(place, "") for place in range(stack.length)],
        notes=list(dict.fromkeys(notes)),
    )


def _betas(
    stimulus: str, places: list[int], history: str, is_lss: bool, notes: list[str], bucket: str
) -> list[Beta]:
    """Return one stimulus's patterns, and add to `notes` how a basis set was taken."""
    condition, run = _condition_and_run(stimulus)
    option, model = _timing_option(stimulus, history)
    has_one_function = model.startswith(_FIRST_IS_AMPLITUDE) and not re.match("SPMG[23]", model)
    if len(places) == 1 or is_lss or (option == "IM" and has_one_function):
        return [Beta(condition, run, place) for place in places]
    if option != "IM" and model.startswith(_FIRST_IS_AMPLITUDE):
        return [Beta(condition, run, places[0])]
    if option != "IM" and (knots := _KNOTS.fullmatch(model)):
        weights = _knot_weights(bool(knots[1]), float(knots[2]), float(knots[3]), int(knots[4]))
        if len(weights) <= len(places):
            # A t statistic may follow each coefficient.
            spaced = np.zeros(places[len(weights) - 1] - places[0] + 1)
            spaced[np.array(places[: len(weights)]) - places[0]] = weights
            notes.append(basis_note(bucket, model))
            return [Beta(condition, run, places[0], spaced.tolist())]
    raise ValueError(
        f"{bucket} has {len(places)} coefficients for {stimulus!r}, and its history does not show "
        "that they are trials or a TENT or CSPLIN response. Give a table with a row for each "
        "coefficient, and n/a as the condition of those to leave out."
    )


def _knot_weights(has_zero_ends: bool, start: float, stop: float, n_knots: int) -> list[float]:
    """These coefficients are the response itself, at evenly spaced times."""
    knots = np.linspace(start, stop, n_knots)
    times = np.arange(0, stop, _STEP)
    tents = np.column_stack([np.interp(times, knots, row, left=0) for row in np.eye(n_knots)])
    return hrf_weights(tents[:, 1:-1] if has_zero_ends else tents, _STEP)


def _condition_and_run(stimulus: str) -> tuple[str, str]:
    """A model of all runs may have a stimulus for each, such as ``face_run2`` or ``face.r02``."""
    match = _RUN_IN_LABEL.search(stimulus)
    if match is None:
        return stimulus, ""
    parts = stimulus[: match.start()], stimulus[match.end() :]
    return "_".join(filter(None, parts)), str(int(match[1] or match[2]))


def _timing_option(stimulus: str, history: str) -> tuple[str, str]:
    """Return the ending of the stimulus's ``-stim_times`` option, and its response model."""
    numbers = re.findall(rf"-stim_label\s+(\d+)\s+['\"]?{re.escape(stimulus)}(?![\w.-])", history)
    if not numbers:
        return "", ""
    timing = rf"-stim_times_?(\w*)\s+{numbers[-1]}\s+(?:'[^']*'|\S+)\s+['\"]?([^\s'\"]+)"
    return (re.findall(timing, history) or [("", "")])[-1]


def _baselines_and_contrasts(history: str) -> set[str]:
    """3dREMLfit labels a contrast as it does a condition."""
    baselines = re.findall(r"-stim_base\s+(\d+)", history)
    labelled = re.findall(r"-(stim|glt)_label\s+(\d+)\s+['\"]?([^\s'\"\\]+)", history)
    return {name for kind, number, name in labelled if kind == "glt" or number in baselines}


def _labels(stack: ImageSeries) -> list[str]:
    """Another tool may have kept the header of a bucket while it changed the maps."""
    labels = _attribute(stack, "BRICK_LABS").removesuffix("~").split("~")
    return labels if len(labels) == stack.length else []


def _attribute(stack: ImageSeries, name: str) -> str:
    """Return a text attribute from a ``.HEAD`` file, or from AFNI's extension of NIfTI."""
    if not isinstance(stack.grid, VolumeGrid):
        return ""
    header: Any = stack.grid.images[0].header
    if hasattr(header, "info"):
        return str(header.info.get(name, ""))
    for extension in getattr(header, "extensions", []):
        if extension.get_code() == _EXTENSION_CODE:
            xml = extension.get_content().decode(errors="replace")
            if element := re.search(rf'atr_name="{name}"[^>]*>([^<]*)<', xml):
                # AFNI cuts a long text into quoted pieces, even within a label.
                return html.unescape("".join(re.findall(r'"([^"]*)"', element[1])))
    return ""

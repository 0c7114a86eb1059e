"""Identify the betas in AFNI's buckets by their sub-brick labels, such as ``face#0_Coef``.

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
    """Identify the sub-bricks of a bucket that are the coefficients of conditions."""
    labels = _labels(stack)
    history = _attribute(stack, "HISTORY_NOTE")
    not_conditions = _baselines_and_contrasts(history)
    maps_of_stimulus = defaultdict(list)
    stimulus_of_map = {}
    for index, label in enumerate(labels):
        match = _COEFFICIENT.fullmatch(label)
        if match and match[1] not in not_conditions and not _NO_CONDITION.fullmatch(match[1]):
            maps_of_stimulus[match[1]].append(index)
            stimulus_of_map[index] = match[1]
    betas: list[Beta] = []
    notes: list[str] = []
    problem = ""
    try:
        for stimulus, indices in maps_of_stimulus.items():
            is_lss = bool(re.search(r"#000$", labels[indices[0]]))
            betas += _betas(stimulus, indices, history, is_lss, notes=notes, bucket=stack.name)
    except ValueError as error:
        problem = str(error)
    return Glm(
        path=stack.path or stack.name,
        stacks=[stack],
        betas=betas,
        problem=problem,
        coefficients=sorted(stimulus_of_map),
        labels=[stimulus_of_map.get(index, "") for index in range(stack.length)],
        notes=list(dict.fromkeys(notes)),
    )


def _betas(
    stimulus: str, indices: list[int], history: str, is_lss: bool, notes: list[str], bucket: str
) -> list[Beta]:
    """Return one stimulus's patterns, and add to `notes` how a basis set was taken."""
    condition, run = _condition_and_run(stimulus)
    option, model = _timing_option(stimulus, history)
    is_per_trial = option == "IM"  # -stim_times_IM fits each trial separately.
    has_one_function = model.startswith(_FIRST_IS_AMPLITUDE) and not re.match("SPMG[23]", model)
    if len(indices) == 1 or is_lss or (is_per_trial and has_one_function):
        return [Beta(condition, run, index) for index in indices]
    if not is_per_trial and model.startswith(_FIRST_IS_AMPLITUDE):
        return [Beta(condition, run, indices[0])]
    knots = _KNOTS.fullmatch(model)
    if not is_per_trial and knots:
        weights = _knot_weights(
            has_zero_ends=bool(knots[1]),
            start=float(knots[2]),
            stop=float(knots[3]),
            n_knots=int(knots[4]),
        )
        if len(weights) <= len(indices):
            # A t statistic may follow each coefficient, and gets a weight of zero.
            offsets = np.array(indices[: len(weights)]) - indices[0]
            spaced = np.zeros(indices[len(weights) - 1] - indices[0] + 1)
            spaced[offsets] = weights
            notes.append(basis_note(bucket, model))
            return [Beta(condition, run, indices[0], spaced.tolist())]
    raise ValueError(
        f"{bucket} has {len(indices)} coefficients for {stimulus!r}, and its history does not show "
        "that they are trials or a TENT or CSPLIN response. Give a table with a row for each "
        "coefficient, and n/a as the condition of those to leave out."
    )


def _knot_weights(has_zero_ends: bool, start: float, stop: float, n_knots: int) -> list[float]:
    """Return `hrf_weights` for TENT or CSPLIN, whose coefficients are the response at the knots."""
    knots = np.linspace(start, stop, n_knots)
    times = np.arange(0, stop, _STEP)
    tents = np.column_stack([np.interp(times, knots, row, left=0) for row in np.eye(n_knots)])
    return hrf_weights(tents[:, 1:-1] if has_zero_ends else tents, _STEP)


def _condition_and_run(stimulus: str) -> tuple[str, str]:
    """Split a label such as ``face_run2`` or ``face.r02``. The run is empty if there is none."""
    match = _RUN_IN_LABEL.search(stimulus)
    if match is None:
        return stimulus, ""
    before = stimulus[: match.start()]
    after = stimulus[match.end() :]
    condition = "_".join(filter(None, [before, after]))
    run = int(match[1] or match[2])
    return condition, str(run)


def _timing_option(stimulus: str, history: str) -> tuple[str, str]:
    """Return the ending of the stimulus's ``-stim_times`` option, and its response model."""
    numbers = re.findall(rf"-stim_label\s+(\d+)\s+['\"]?{re.escape(stimulus)}(?![\w.-])", history)
    if not numbers:
        return "", ""
    timing = rf"-stim_times_?(\w*)\s+{numbers[-1]}\s+(?:'[^']*'|\S+)\s+['\"]?([^\s'\"]+)"
    options = re.findall(timing, history)
    return options[-1] if options else ("", "")


def _baselines_and_contrasts(history: str) -> set[str]:
    """Return the labels that the history declares as baselines or contrasts.

    The sub-brick labels do not show this: 3dREMLfit labels a contrast just like a condition.
    """
    baselines = re.findall(r"-stim_base\s+(\d+)", history)
    labelled = re.findall(r"-(stim|glt)_label\s+(\d+)\s+['\"]?([^\s'\"\\]+)", history)
    return {name for kind, number, name in labelled if kind == "glt" or number in baselines}


def _labels(stack: ImageSeries) -> list[str]:
    """Return the sub-brick labels, or an empty list unless there is one for each map.

    Another tool may have kept the header of a bucket while it changed the maps.
    """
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

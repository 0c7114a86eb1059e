"""Identify SPM's betas by the names of their regressors, such as ``Sn(2) face*bf(1)``."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._images.formats.stack import ImageSeries
from .._images.formats.volumes import VolumeGrid
from .._tables.matlab import read_matlab
from .model import Beta, Glm, basis_note, fir_weights, hrf_weights

_DESCRIPTION = re.compile(r"spm_spm:beta \((\d+)\) - (.*)")
_SESSION = re.compile(r"Sn\((\d+)\) (.*)")
_RESPONSE = re.compile(r"(.+)\*bf\((\d+)\)")

#: A modulator's name ends in its power, and an interaction's holds a further ``*bf(``.
_NO_CONDITION = re.compile(r"\^\d+$|\*bf\(\d+\)")

#: A NIfTI header truncates its description at this many characters.
_LONGEST_DESCRIPTION = 79

#: The number of basis functions of the canonical HRF with temporal and dispersion derivatives.
MOST_WITH_DERIVATIVES = 3


def beta_files(folder: Path) -> list[Path]:
    """Return a folder's ``beta_*`` images in numerical order."""
    files = [path for path in folder.glob("beta_*") if path.name.endswith((".nii", ".img", ".gz"))]
    return sorted(files, key=lambda path: (len(path.name), path.name))


def is_spm_beta(stack: ImageSeries) -> bool:
    return _DESCRIPTION.match(_description(stack)) is not None


def read_spm(stacks: list[ImageSeries]) -> Glm:
    """Identify the condition and run of the betas from one SPM folder."""
    folder = Path(stacks[0].path).parent
    try:
        betas, notes = _betas(stacks, folder)
    except ValueError as error:
        return Glm(str(folder), stacks, problem=str(error))
    return Glm(str(folder), stacks, betas, notes=notes)


def response_of(regressor: str) -> tuple[str, int]:
    """Return a regressor's condition and basis function number; ``("", 0)`` if it has none."""
    match = _RESPONSE.fullmatch(regressor)
    if match is None or _NO_CONDITION.search(match[1]):
        return "", 0
    return match[1], int(match[2])


def _betas(stacks: list[ImageSeries], folder: Path) -> tuple[list[Beta], list[str]]:
    """Return a pattern for each condition in each SPM session, and any warnings."""
    first_maps: dict[tuple[str, str], int] = {}
    n_functions: Counter[tuple[str, str]] = Counter()
    for index, name in enumerate(_regressor_names(stacks, folder)):
        session = _SESSION.fullmatch(name)
        if session is None:
            continue
        run, regressor = session.groups()
        condition, function = response_of(regressor)
        if not condition:
            continue
        response = (condition, run)
        first_maps.setdefault(response, index)
        n_functions[response] += 1
        position = index - first_maps[response] + 1
        if function != n_functions[response] or function != position:
            raise ValueError(
                f"{stacks[index].name} is basis function {function} of {condition!r}, but does not "
                "follow that condition's earlier basis functions in order. Give SPM's whole "
                "folder, or a table of each image's condition and run."
            )
    if not first_maps:
        raise ValueError(
            f"No beta in {folder} has the name of a condition, such as 'Sn(1) face*bf(1)'. Give a "
            "table of each image's condition and run."
        )
    weights, notes = _weights(folder, max(n_functions.values()))
    if min(n_functions.values()) < len(weights):
        raise ValueError(
            f"Some of the basis set's betas are missing from {folder}: each condition needs "
            f"{len(weights)}."
        )
    betas = [
        Beta(condition, run, first=first, weights=weights)
        for (condition, run), first in first_maps.items()
    ]
    return betas, notes


def _regressor_names(stacks: list[ImageSeries], folder: Path) -> list[str]:
    """Return each beta's regressor name from its header, or from SPM.mat if one is truncated."""
    descriptions = [_description(stack) for stack in stacks]
    matches = [match for match in map(_DESCRIPTION.match, descriptions) if match]
    if max(map(len, descriptions)) < _LONGEST_DESCRIPTION:
        return [match[2] for match in matches]
    design = _field(_model(folder), "xX")
    names = np.ravel(_field(design, "name"), order="F")
    beta_numbers = [int(match[1]) for match in matches]
    if len(names) < max(beta_numbers):
        raise ValueError(
            f"Some regressor names in the image headers of {folder} are cut short. Put the "
            "model's SPM.mat in that folder, or give a table of each image's condition and run."
        )
    return [_text(names[number - 1]) for number in beta_numbers]


def _weights(folder: Path, n_functions: int) -> tuple[list[float], list[str]]:
    """Return the weight of each basis function in a pattern, and what the user must be told."""
    if n_functions == 1:
        return [1.0], []
    basis = _field(_model(folder), "xBF")
    name = _text(_field(basis, "name"))
    if name.startswith("hrf"):
        return [1.0], []
    functions = np.asarray(_field(basis, "bf"), float)
    step = np.ravel(_field(basis, "dt"))
    length = np.ravel(_field(basis, "length"))
    if functions.ndim == 2 and functions.shape[1] == n_functions and step.size:
        return hrf_weights(functions, float(step[0])), [basis_note(str(folder), name)]
    if name == "Finite Impulse Response" and length.size:
        return fir_weights(n_functions, float(length[0])), [basis_note(str(folder), name)]
    cause = (
        f"{folder} has {n_functions} betas for each condition, and no SPM.mat that describes "
        "their basis functions"
    )
    if not name and n_functions <= MOST_WITH_DERIVATIVES:
        return [1.0], [f"{cause}. They are taken as the canonical HRF and its derivatives."]
    raise ValueError(
        f"{cause}. Put the model's SPM.mat in that folder, or give a table of each image's "
        "condition and run."
    )


def _description(stack: ImageSeries) -> str:
    """Return the ``descrip`` field of an image's header, or an empty string if it has none."""
    if not isinstance(stack.grid, VolumeGrid):
        return ""
    header: Any = stack.grid.images[0].header
    if not hasattr(header, "keys") or "descrip" not in header.keys():  # noqa: SIM118
        return ""
    return header["descrip"].item().decode(errors="replace")


def _model(folder: Path) -> Any:
    """Return the structure in the folder's SPM.mat, or None if there is none."""
    path = folder / "SPM.mat"
    return read_matlab(path, ["SPM"]).get("SPM") if path.exists() else None


def _field(structure: Any, name: str) -> Any:
    """Return a field of a MATLAB structure, or an empty array if there is none."""
    records = np.ravel(structure)
    if name not in (records.dtype.names or ()) or not len(records):
        return np.empty(0)
    return records[0][name]


def _text(value: Any) -> str:
    return "".join(map(str, np.ravel(value)))

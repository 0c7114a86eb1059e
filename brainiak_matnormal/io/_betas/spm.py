"""SPM's betas, by the names of their regressors, such as ``Sn(2) face*bf(1)``."""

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

#: A NIfTI header cuts its description off here.
_LONGEST_DESCRIPTION = 79

#: The canonical HRF with its temporal and dispersion derivatives.
MOST_WITH_DERIVATIVES = 3


def beta_files(folder: Path) -> list[Path]:
    files = [path for path in folder.glob("beta_*") if path.name.endswith((".nii", ".img", ".gz"))]
    return sorted(files, key=lambda path: (len(path.name), path.name))


def is_spm_beta(stack: ImageSeries) -> bool:
    return _DESCRIPTION.match(_description(stack)) is not None


def read_spm(stacks: list[ImageSeries]) -> Glm:
    """Describe the betas of one folder."""
    folder = Path(stacks[0].path).parent
    try:
        betas, notes = _betas(stacks, folder)
    except ValueError as error:
        return Glm(str(folder), stacks, problem=str(error))
    return Glm(str(folder), stacks, betas, notes=notes)


def response_of(regressor: str) -> tuple[str, int]:
    """Return the condition and the number of the basis function; no name for any other column."""
    match = _RESPONSE.fullmatch(regressor)
    if match is None or _NO_CONDITION.search(match[1]):
        return "", 0
    return match[1], int(match[2])


def _betas(stacks: list[ImageSeries], folder: Path) -> tuple[list[Beta], list[str]]:
    first_maps: dict[tuple[str, str], int] = {}
    n_functions: Counter[tuple[str, str]] = Counter()
    for place, name in enumerate(_regressor_names(stacks, folder)):
        session = _SESSION.fullmatch(name)
        condition, function = response_of(session[2]) if session else ("", 0)
        if session is None or not condition:
            continue
        response = condition, session[1]
        first_maps.setdefault(response, place)
        n_functions[response] += 1
        if not function == n_functions[response] == place - first_maps[response] + 1:
            raise ValueError(
                f"{stacks[place].name} is basis function {function} of {condition!r}, but does not "
                "follow the others. Give SPM's whole folder, or a table."
            )
    if not first_maps:
        raise ValueError(f"No beta in {folder} is named as a condition's. Give a table.")
    weights, notes = _weights(folder, max(n_functions.values()))
    if min(n_functions.values()) < len(weights):
        raise ValueError(f"Some of the basis set's betas are missing from {folder}.")
    return [Beta(*response, first, weights) for response, first in first_maps.items()], notes


def _regressor_names(stacks: list[ImageSeries], folder: Path) -> list[str]:
    """The headers have the names, and SPM.mat those that are too long for a header."""
    descriptions = [_description(stack) for stack in stacks]
    matches = [match for match in map(_DESCRIPTION.match, descriptions) if match]
    if max(map(len, descriptions)) < _LONGEST_DESCRIPTION:
        return [match[2] for match in matches]
    names = np.ravel(_field(_field(_model(folder), "xX"), "name"), order="F")
    if len(names) < max(int(match[1]) for match in matches):
        raise ValueError(
            f"Some names in the headers of {folder} are cut short. Put their SPM.mat in that "
            "folder, or give a table."
        )
    return [_text(names[int(match[1]) - 1]) for match in matches]


def _weights(folder: Path, n_functions: int) -> tuple[list[float], list[str]]:
    """Return the weight of each basis function in a pattern, and what the user must be told."""
    if n_functions == 1:
        return [1.0], []
    basis = _field(_model(folder), "xBF")
    name = _text(_field(basis, "name"))
    if name.startswith("hrf"):
        return [1.0], []
    functions = np.asarray(_field(basis, "bf"), float)
    step, length = (np.ravel(_field(basis, field)) for field in ("dt", "length"))
    if functions.ndim == 2 and functions.shape[1] == n_functions and step.size:
        return hrf_weights(functions, float(step[0])), [basis_note(str(folder), name)]
    if name == "Finite Impulse Response" and length.size:
        return fir_weights(n_functions, float(length[0])), [basis_note(str(folder), name)]
    cause = f"{folder} has {n_functions} betas for each condition, and no SPM.mat with their basis"
    if not name and n_functions <= MOST_WITH_DERIVATIVES:
        return [1.0], [f"{cause}. They are taken as the canonical HRF and its derivatives."]
    raise ValueError(f"{cause}. Put the model's SPM.mat in that folder, or give a table.")


def _description(stack: ImageSeries) -> str:
    header = stack.grid.images[0].header if isinstance(stack.grid, VolumeGrid) else None
    if "descrip" not in getattr(header, "keys", tuple)():
        return ""
    return header["descrip"].item().decode(errors="replace")  # type: ignore[index]


def _model(folder: Path) -> Any:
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

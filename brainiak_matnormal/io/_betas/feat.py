"""Read FSL's first-level FEAT folders. ``design.fsf`` says which EV each ``stats/pe*`` is of."""

import re
from pathlib import Path

from .._images.files import open_stack
from .._tables.text import read_text
from .model import Beta, Glm, basis_note, fir_weights

#: FEAT's codes for an EV's shape.
_SINUSOID = 1
_INTERACTION = 4
_VOXELWISE = 9
_EMPTY = 10

#: FEAT's codes for an EV's convolution. Codes from `_FIRST_BASIS_SET` up are basis sets.
_NOT_CONVOLVED = 0
_FIRST_BASIS_SET = 4
_FIR = 6


class _Setup:
    """The settings in a ``design.fsf``."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "design.fsf"
        settings = re.findall(r"(?m)^set fmri\((\w+)\)[ \t]+(.*?)\s*$", read_text(self._path))
        self._values = {name: value.strip('"') for name, value in settings}

    def text(self, name: str) -> str:
        return self._values.get(name, "")

    def number(self, name: str) -> float:
        try:
            return float(self.text(name) or 0)
        except ValueError:
            raise ValueError(f"{self._path}: {name} must be a number.") from None

    def count(self, name: str) -> int:
        return int(self.number(name))

    def n_columns(self, ev: int) -> int:
        """Return how many columns of the design an EV has, with its temporal derivative."""
        shape = self.count(f"shape{ev}")
        convolution = self.count(f"convolve{ev}")
        n_functions = 1
        if shape != _EMPTY and convolution >= _FIRST_BASIS_SET:
            n_functions = self.count(f"basisfnum{ev}")
        elif shape == _SINUSOID:
            n_functions += self.count(f"nharmonics{ev}")
        return n_functions + self.count(f"deriv_yn{ev}")


def is_feat(folder: Path) -> bool:
    return (folder / "design.fsf").exists()


def read_feat(folder: Path) -> Glm:
    """Return the parameter estimates of the EVs that are conditions, in one run's FEAT folder."""
    setup = _Setup(folder)
    if setup.count("level") > 1:
        raise ValueError(
            f"{folder} is a higher-level analysis. Give the first-level .feat folder of each run."
        )
    evs = range(1, setup.count("evs_orig") + 1)
    has_convolved_evs = any(setup.count(f"convolve{ev}") != _NOT_CONVOLVED for ev in evs)
    files: list[Path] = []
    betas = []
    notes = []
    column = 1
    for ev in evs:
        convolution = setup.count(f"convolve{ev}")
        is_confound = has_convolved_evs and convolution == _NOT_CONVOLVED
        if not is_confound and setup.count(f"shape{ev}") not in (_INTERACTION, _VOXELWISE, _EMPTY):
            weights = _weights(setup, ev, folder)
            condition = setup.text(f"evtitle{ev}") or f"EV{ev}"
            betas.append(Beta(condition, run="", first=len(files), weights=weights))
            files += [_estimate_file(folder, column + offset) for offset in range(len(weights))]
            if len(weights) > 1:
                notes = [basis_note(str(folder), "FIR")]
        column += setup.n_columns(ev)
    if not betas:
        raise ValueError(f"{folder / 'design.fsf'} has no EV that models a condition.")
    if setup.count("mc") and not setup.count("alternateReference_yn"):
        notes.append(
            "FEAT corrected each run's motion to that run's own middle volume, so voxels may not "
            "correspond between runs. Give all runs one alternative reference image in FEAT."
        )
    return Glm(str(folder), [open_stack(path) for path in files], betas, notes=notes)


def _weights(setup: _Setup, ev: int, folder: Path) -> list[float]:
    """Return the weights that combine an EV's parameter estimates into one pattern."""
    convolution = setup.count(f"convolve{ev}")
    n_functions = setup.count(f"basisfnum{ev}")
    if convolution < _FIRST_BASIS_SET or n_functions == 1:
        return [1.0]
    if convolution == _FIR and not setup.count(f"deriv_yn{ev}"):
        return fir_weights(n_functions, setup.number(f"basisfwidth{ev}"))
    raise ValueError(
        f"{folder}: the EV {setup.text(f'evtitle{ev}')!r} has {n_functions} basis functions, and "
        "no single one gives the amplitude of its response. Give the cope images of your "
        "contrasts instead, with a table of their conditions and runs."
    )


def _estimate_file(folder: Path, column: int) -> Path:
    for suffix in (".nii.gz", ".nii", ".img"):
        path = folder / "stats" / f"pe{column}{suffix}"
        if path.is_symlink() or path.exists():
            return path
    raise FileNotFoundError(f"{folder} has no stats/pe{column}.nii.gz. Did FEAT finish?")

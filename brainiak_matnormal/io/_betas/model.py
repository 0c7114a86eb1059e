"""A first-level GLM's maps, and the conditions and runs that the tool's files give for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._core.haemodynamics.hrf import RESPONSE_LENGTH, canonical_hrf
from ..._core.typing import Array
from .._images.formats.stack import ImageSeries


@dataclass(frozen=True)
class Beta:
    """One response pattern: the weighted sum of consecutive maps, starting at the index `first`.

    There is one weight, unless the response was modelled with a basis set. `run` is empty if the
    files do not say which run the pattern is from.
    """

    condition: str
    run: str
    first: int
    weights: Sequence[float] = (1.0,)


@dataclass(frozen=True)
class Glm:
    """The maps of one first-level GLM.

    Attributes
    ----------
    path : str
        Its folder or file.
    betas : list of Beta
        The responses to conditions. The other maps are statistics or nuisance.
    problem : str
        Why the `betas` could not be identified from the files alone. It is raised as an error
        unless the user gives a table.
    coefficients : list of int, or None
        The indices of the stimulus coefficients. A table may list only these instead of all maps.
    labels : list of str
        The label of each map, if the file has labels.
    notes : list of str
        Warnings that apply if the `betas` are used.
    is_chronological : bool
        Whether the maps are trials, in the order of time.
    """

    path: str
    stacks: list[ImageSeries]
    betas: list[Beta] = field(default_factory=list)
    problem: str = ""
    coefficients: list[int] | None = None
    labels: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_chronological: bool = False

    @property
    def n_maps(self) -> int:
        return sum(stack.length for stack in self.stacks)


def with_offsets(glms: list[Glm]) -> Iterator[tuple[Glm, int]]:
    """Yield each GLM with the number of maps before it."""
    offset = 0
    for glm in glms:
        yield glm, offset
        offset += glm.n_maps


def hrf_weights(basis: Array, step: float) -> list[float]:
    """Return the weights that turn a basis set's betas into the amplitude of the canonical HRF.

    The amplitude is the least-squares fit of that HRF to the estimated response. `basis` is time x
    functions, sampled every `step` seconds from the onset.
    """
    hrf = canonical_hrf(step * np.arange(len(basis)))
    return (basis.T @ hrf / (hrf @ hrf)).tolist()


def fir_weights(n_bins: int, length: float) -> list[float]:
    """Return `hrf_weights` for an FIR model whose equal bins together cover `length` seconds."""
    samples = int(np.ceil(10 * min(length, RESPONSE_LENGTH) / n_bins))
    basis = np.repeat(np.eye(n_bins), samples, axis=0)
    return hrf_weights(basis, length / len(basis))


def basis_note(path: str, basis: str) -> str:
    """Return the warning that says how the betas of a basis set were reduced to one pattern."""
    return (
        f"{path} has several betas for each condition ({basis}). Each pattern is the amplitude of "
        "the canonical HRF that best fits the estimated response."
    )

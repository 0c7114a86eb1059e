"""Helpers that the plots share: axes, matrices, and labels that stay legible."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More names than this along an axis would overlap.
MOST_NAMES = 30
#: Up to this many names are written at full size, and all of them in an embedding.
FEW_NAMES = 16
#: Longer names would leave no room for what they name.
_MOST_CHARACTERS = 18


def new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def fitted_attribute(model: Any, name: str) -> Array:
    """Return the attribute `name` of a fitted model. An array is returned as it is."""
    if hasattr(model, "fit") and not hasattr(model, name):
        raise ValueError(f"This {type(model).__name__} has no {name}: is it fitted?")
    return np.asarray(getattr(model, name, model))


def checked_names(labels: Any, matrix: Array) -> list[str]:
    """Return the shortened labels, after checking that there is one for each row and column."""
    if matrix.shape != (len(labels), len(labels)):
        raise ValueError(f"There are {len(labels)} names for a matrix of shape {matrix.shape}.")
    return shortened([" ".join(str(label).split()) for label in labels])


def shortened(names: list[str]) -> list[str]:
    """Shorten long names so that they fit on an axis and remain distinct.

    A suffix and a prefix that all names share are dropped first, as far as needed, and then the
    middle of each name. If that makes two names equal, all are numbered.
    """
    longest = max(map(len, names))
    if longest <= _MOST_CHARACTERS:
        return names
    excess = longest + 2 - _MOST_CHARACTERS  # Two characters are for the ellipses.
    prefix_length = _common_length(names)
    suffix_length = _common_length([name[prefix_length:][::-1] for name in names])
    cut_from_end = min(suffix_length, excess)
    cut_from_start = min(prefix_length, excess - cut_from_end)
    opening = "…" if cut_from_start > 0 else ""
    closing = "…" if cut_from_end > 0 else ""
    cores = [opening + name[cut_from_start : len(name) - cut_from_end] + closing for name in names]
    short = [_elided(core, _MOST_CHARACTERS) for core in cores]
    if len(set(short)) == len(set(names)):
        return short
    return [f"{i + 1}: {_elided(core, _MOST_CHARACTERS - 4)}" for i, core in enumerate(cores)]


def _common_length(names: list[str]) -> int:
    """Return the length of the prefix that all names share."""
    alike = [len(set(letters)) == 1 for letters in zip(*names, strict=False)]
    return [*alike, False].index(False)


def _elided(name: str, length: int) -> str:
    """Replace the middle of a name with an ellipsis if the name is longer than `length`."""
    half = length // 2
    return name if len(name) <= length else f"{name[: half - 1]}…{name[-half:]}"


def _name_box(points: Array, names: list[str]) -> Array:
    """Return the width and the height that a name needs, in the points' units."""
    extent = np.ptp(points, axis=0).max() or 1.0
    return extent * np.array([0.03 * (1 + max(map(len, names))), 0.09])


def moved_apart(points: Array, names: list[str]) -> Array:
    """Return a position for each label, moved up from its point until it overlaps no other."""
    positions = points.copy()
    box = _name_box(points, names)
    placed = list[int]()
    for i in np.argsort(points[:, 1]):
        while (np.abs(positions[placed] - positions[i]) < box).all(axis=1).any():
            positions[i, 1] += box[1] / 4
        placed.append(i)
    return positions


def with_room_for_a_name(points: Array, names: list[str]) -> list[int]:
    """Choose points whose names do not overlap, the outermost first."""
    box = _name_box(points, names)
    chosen: list[int] = []
    for i in np.argsort(-np.linalg.norm(points, axis=1)):
        if (np.abs(points[chosen] - points[i]) > box).any(axis=1).all():
            chosen.append(i)
    return chosen


def text_style(names: list[str]) -> dict[str, Any]:
    is_roomy = len(names) <= FEW_NAMES and max(map(len, names)) <= 12
    return {"parse_math": False, "fontsize": 10 if is_roomy else 7}


def draw_matrix(ax: Axes, matrix: Array, limit: float, names: list[str] | None, label: str) -> Axes:
    """Draw a matrix on a colour scale from `-limit` to `limit`, with masked entries in grey."""
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.set_facecolor("0.7")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    if names is not None:
        step = math.ceil(len(names) / MOST_NAMES)
        ticks = range(0, len(names), step)
        shown = names[::step]
        style = text_style(shown)
        ax.set_xticks(ticks, shown, rotation=90 if max(map(len, shown)) > 1 else 0, **style)
        ax.set_yticks(ticks, shown, **style)
    return ax

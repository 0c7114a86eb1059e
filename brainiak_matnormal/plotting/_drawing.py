"""What the plots share: axes, matrices, and names that stay legible."""

from __future__ import annotations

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
    if hasattr(model, "fit") and not hasattr(model, name):
        raise ValueError(f"This {type(model).__name__} has no {name}: is it fitted?")
    return np.asarray(getattr(model, name, model))


def checked_names(labels: Any, matrix: Array) -> list[str]:
    if matrix.shape != (len(labels), len(labels)):
        raise ValueError(f"There are {len(labels)} names for a matrix of shape {matrix.shape}.")
    return shortened([" ".join(str(label).split()) for label in labels])


def shortened(names: list[str]) -> list[str]:
    """Drop as much as is needed of what all names end and begin with, and then their middles."""
    if (excess := max(map(len, names)) + 2 - _MOST_CHARACTERS) <= 2:
        return names
    start = _common_length(names)
    end = min(_common_length([name[start:][::-1] for name in names]), excess)
    start = min(start, excess - end)
    cores = ["…" * (start > 0) + name[start : len(name) - end] + "…" * (end > 0) for name in names]
    short = [_elided(core, _MOST_CHARACTERS) for core in cores]
    if len(set(short)) == len(set(names)):
        return short
    return [f"{i + 1}: {_elided(core, _MOST_CHARACTERS - 4)}" for i, core in enumerate(cores)]


def _common_length(names: list[str]) -> int:
    alike = [len(set(letters)) == 1 for letters in zip(*names, strict=False)]
    return [*alike, False].index(False)


def _elided(name: str, length: int) -> str:
    half = length // 2
    return name if len(name) <= length else f"{name[: half - 1]}…{name[-half:]}"


def _name_box(points: Array, names: list[str]) -> Array:
    """Return the width and the height that a name needs, in the points' units."""
    extent = np.ptp(points, axis=0).max() or 1.0
    return extent * np.array([0.03 * (1 + max(map(len, names))), 0.09])


def moved_apart(points: Array, names: list[str]) -> Array:
    """Move each name up, the lowest first, until it is clear of those before it."""
    places = points.copy()
    box = _name_box(points, names)
    done = list[int]()
    for i in np.argsort(points[:, 1]):
        while (np.abs(places[done] - places[i]) < box).all(axis=1).any():
            places[i, 1] += box[1] / 4
        done.append(i)
    return places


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
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.set_facecolor("0.7")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    if names is not None:
        step = -(-len(names) // MOST_NAMES)
        ticks = range(0, len(names), step)
        shown = names[::step]
        text = text_style(shown)
        ax.set_xticks(ticks, shown, rotation=90 if max(map(len, shown)) > 1 else 0, **text)
        ax.set_yticks(ticks, shown, **text)
    return ax

"""Pictures of fitted models. Each function draws on `ax`, or on a new figure, and returns it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.checks import as_matrix, check_count, check_matrix
from ._core.labels import column_labels, in_order
from ._core.linalg import descending_eigh
from ._core.statistics.corrections import LEVEL
from ._core.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_embedding",
    "plot_hypotheses",
    "plot_isfc",
    "plot_null_distribution",
    "plot_objective",
    "plot_shared_response",
    "plot_similarity",
]

#: More names than this along an axis would overlap.
_MOST_NAMES = 30
#: Up to this many names are written at full size, and all of them in an embedding.
_FEW_NAMES = 16
#: Longer names would leave no room for what they name.
_MOST_CHARACTERS = 18


def plot_similarity(
    model: Any, ax: Axes | None = None, *, conditions: Sequence[Any] | None = None
) -> Axes:
    """Draw the similarity matrix of a fitted RSA model, or a matrix, with the conditions' names.

    Long names are shortened, and of many only every few are written.
    """
    matrix, names = _similarity(model, conditions)
    return _draw_matrix(_axes(ax), matrix, 1.0, names, "Correlation")


def plot_embedding(
    model: Any, ax: Axes | None = None, *, conditions: Sequence[Any] | None = None
) -> Axes:
    """Place conditions in a plane, similar ones near each other, by classical scaling.

    Of many conditions, only those with room for a name are named.
    """
    matrix, names = _similarity(model, conditions)
    centring = np.eye(len(matrix)) - 1 / len(matrix)
    variances, axes = descending_eigh(np.pad(centring @ matrix @ centring, (0, 1)))
    points = (axes * np.sqrt(variances))[:-1, :2]
    shares = variances / (variances.sum() or 1)
    ax = _axes(ax)
    is_few = len(names) <= _FEW_NAMES
    named = list(range(len(names))) if is_few else _with_room_for_a_name(points, names)
    colours = np.where(np.isin(np.arange(len(names)), named), "C0", "0.85")
    ax.scatter(points[:, 0], points[:, 1], s=36 if is_few else 9, c=colours.tolist())
    text: dict[str, Any] = {"ha": "center", **_text_style(names)}
    places = _apart(points, names) if is_few else points
    for i in named:
        ax.annotate(names[i], places[i], xytext=(0, 5), textcoords="offset points", **text)
        if (places[i] != points[i]).any():
            ax.plot(*np.transpose([points[i], places[i]]), color="0.7", linewidth=0.6, zorder=0)
    ax.set_xlabel(f"First dimension ({shares[0]:.0%})")
    ax.set_ylabel(f"Second dimension ({shares[1]:.0%})")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.18)
    return ax


def plot_hypotheses(comparison: Any, ax: Axes | None = None) -> Axes:
    """Draw what `compare` returns: bars of evidence, subjects' points, and the ceiling as a band.

    A bar is the mean log Bayes factor, and its whisker the standard error. It is hollow if the
    hypothesis's p-value is above 0.05.
    """
    if not hasattr(comparison, "ceiling"):
        raise ValueError(
            "plot_hypotheses draws what compare returns for one region, got a "
            f"{type(comparison).__name__}."
        )
    values, errors = np.array(list(comparison.log_bf.values())), np.array(comparison.table["se"])
    lower, upper = (np.mean(comparison.ceiling[side]) for side in ("lower", "upper"))
    ax, places = _axes(ax), np.arange(len(values))
    pvalues = np.array(comparison.table.get("pvalue", 0 * places))
    fills = np.where(pvalues > LEVEL, "none", "#8fb8de").tolist()
    style: dict[str, Any] = {"color": fills, "edgecolor": "#5b8fbf", "zorder": 2}
    bars = ax.bar(places, values.mean(axis=1), width=0.7, yerr=errors, **style)
    if "none" in fills:
        bars[fills.index("none")].set_label(f"p > {LEVEL}")
    if np.isfinite(upper):
        ax.axhspan(lower, upper, facecolor="0.87", edgecolor="0.6", label="Noise ceiling")
    ax.axhline(0, color="0.2", linewidth=0.8)
    if values.shape[1] > 1:
        # A subject keeps its place in every bar, so that it can be followed.
        across = places[:, None] + np.linspace(-0.25, 0.25, values.shape[1])
        ax.scatter(across, values, s=14, color="0.25", alpha=0.7, zorder=3, label="Subjects")
    names = _shortened([" ".join(str(name).split()) for name in comparison.log_bf])
    is_crowded = len(names) * max(map(len, names)) > 48
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, names, **_text_style(names), **(slant if is_crowded else {}))
    ax.set_ylabel("Log Bayes factor against no structure")
    ax.use_sticky_edges = False
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return ax


def plot_null_distribution(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the surrogates' statistics from `null_test`, and mark the design's."""
    ax = _axes(ax)
    ax.hist(result.null_distribution, bins="auto", color="0.6", label="Surrogate designs")
    ax.axvline(result.statistic, color="C3", label=f"The design: p = {result.pvalue:.3g}")
    ax.set(xlabel="Variance explained, as a standard score", ylabel="Count")
    ax.legend()
    return ax


def plot_objective(model: Any, ax: Axes | None = None) -> Axes:
    """Draw what the objective of a fitted model, or of `maximize`, gained by each iteration."""
    values = _attribute(getattr(model, "loglike", model), "loglike_")
    ax = _axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values - values[0], marker=".")
    ax.set(xlabel="Iteration", ylabel="Gain in the objective")
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_shared_response(model: Any, ax: Axes | None = None, *, n_features: int = 8) -> Axes:
    """Draw the first features of a fitted model's `s_`, or of an array, one above another."""
    shared = check_matrix(_attribute(model, "s_"), "s_")[: check_count(n_features, "n_features")]
    ax = _axes(ax)
    for place, feature in enumerate(shared - shared.mean(axis=1, keepdims=True)):
        ax.plot(feature / (6 * feature.std() or 1) - place, linewidth=0.8)
    ax.set_yticks(-np.arange(len(shared)), [str(place + 1) for place in range(len(shared))])
    ax.set(xlabel="Time point", ylabel="Feature")
    ax.margins(x=0)
    return ax


def plot_isfc(model: Any, ax: Axes | None = None, *, regions: Sequence[Any] | None = None) -> Axes:
    """Draw a fitted `MNISFC`'s `isfc_`, or a matrix. Regions that are NaN are grey."""
    matrix = np.ma.masked_invalid(as_matrix(_attribute(model, "isfc_"), "isfc_"))
    names = None if regions is None else _names(regions, matrix)
    ax = _draw_matrix(_axes(ax), matrix, float(np.abs(matrix).max()) or 1.0, names, "ISFC")
    ax.set(xlabel="Region", ylabel="Region")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _attribute(model: Any, name: str) -> Array:
    if hasattr(model, "fit") and not hasattr(model, name):
        raise ValueError(f"This {type(model).__name__} has no {name}: is it fitted?")
    return np.asarray(getattr(model, name, model))


def _similarity(model: Any, conditions: Sequence[Any] | None) -> tuple[Array, list[str]]:
    if hasattr(model, "isfc_") and hasattr(model, "fit"):
        raise ValueError("An MNISFC's C_ is a covariance of regions: use plot_isfc.")
    matrix = check_matrix(_attribute(model, "C_"), "The similarity matrix")
    if hasattr(model, "iloc") and set(model.index) == set(model.columns):
        matrix = np.transpose(np.asarray(in_order(model.T, column_labels(model), "C", "rows")))
    own = getattr(model, "conditions_", getattr(model, "columns", range(len(matrix))))
    return matrix, _names(own if conditions is None else conditions, matrix)


def _names(labels: Any, matrix: Array) -> list[str]:
    if matrix.shape != (len(labels), len(labels)):
        raise ValueError(f"There are {len(labels)} names for a matrix of shape {matrix.shape}.")
    return _shortened([" ".join(str(label).split()) for label in labels])


def _shortened(names: list[str]) -> list[str]:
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


def _apart(points: Array, names: list[str]) -> Array:
    """Move each name up, the lowest first, until it is clear of those before it."""
    places, box, done = points.copy(), _name_box(points, names), list[int]()
    for i in np.argsort(points[:, 1]):
        while (np.abs(places[done] - places[i]) < box).all(axis=1).any():
            places[i, 1] += box[1] / 4
        done.append(i)
    return places


def _with_room_for_a_name(points: Array, names: list[str]) -> list[int]:
    """Choose points whose names do not overlap, the outermost first."""
    box = _name_box(points, names)
    chosen: list[int] = []
    for i in np.argsort(-np.linalg.norm(points, axis=1)):
        if (np.abs(points[chosen] - points[i]) > box).any(axis=1).all():
            chosen.append(i)
    return chosen


def _text_style(names: list[str]) -> dict[str, Any]:
    is_roomy = len(names) <= _FEW_NAMES and max(map(len, names)) <= 12
    return {"parse_math": False, "fontsize": 10 if is_roomy else 7}


def _draw_matrix(
    ax: Axes, matrix: Array, limit: float, names: list[str] | None, label: str
) -> Axes:
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.set_facecolor("0.7")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    if names is not None:
        step = -(-len(names) // _MOST_NAMES)
        ticks, shown = range(0, len(names), step), names[::step]
        text = _text_style(shown)
        ax.set_xticks(ticks, shown, rotation=90 if max(map(len, shown)) > 1 else 0, **text)
        ax.set_yticks(ticks, shown, **text)
    return ax

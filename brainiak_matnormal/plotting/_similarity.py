"""Similarity matrices, RDMs and their embeddings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import check_matrix
from .._core.labels import column_labels, in_order
from .._core.linalg import descending_eigh
from .._core.statistics.corrections import LEVEL
from .._core.typing import Array
from ..reprsimil import group_distances
from ._drawing import (
    FEW_NAMES,
    checked_names,
    draw_matrix,
    fitted_attribute,
    moved_apart,
    new_axes,
    text_style,
    with_room_for_a_name,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_similarity(
    model: Any, ax: Axes | None = None, *, conditions: Sequence[Any] | None = None
) -> Axes:
    """Draw the similarity matrix of a fitted RSA model, or a matrix, with the conditions' names.

    Long names are shortened. If there are many conditions, only every few are labelled.
    """
    matrix, names = _similarity(model, conditions)
    return draw_matrix(new_axes(ax), matrix, 1.0, names, "Correlation")


def plot_rdm(result: Any, ax: Axes | None = None, *, order: Sequence[Any] | None = None) -> Axes:
    """Draw a representational dissimilarity matrix (RDM), with a dot on each significant pair.

    Parameters
    ----------
    result
        A subject's or a region's `CrossValidation`, a group's list of them, the table that
        `test_distances` or `group_distances` returns, or a labelled matrix such as `rdm` returns.
        A pair is significant if its corrected p-value is at most 0.05; a matrix has no tests.
    order : sequence, optional
        The conditions to put first, in this order. Any others follow.
    """
    rdm_and_pvalues = _rdm(result)
    if rdm_and_pvalues is None:
        raise ValueError(
            "plot_rdm draws one region's CrossValidation, a list of them, a table of distances or "
            f"a labelled RDM, got a {type(result).__name__}. For a fitted model, use "
            "plot_similarity."
        )
    rdm, pvalues = rdm_and_pvalues
    indices = _ordered_indices(order, list(rdm.index))
    matrix = np.ma.masked_invalid(rdm.to_numpy(float)[np.ix_(indices, indices)])
    names = checked_names([rdm.index[index] for index in indices], matrix)
    kind = "Euclidean" if rdm.attrs.get("metric") == "euclidean" else "crossnobis"
    ax = draw_matrix(new_axes(ax), matrix, 1.0, names, f"Squared distance ({kind})")
    # With noise alone half of the distances are negative, and the scale shows that.
    filled = matrix.filled(0)
    ax.images[0].set(cmap="viridis", clim=(filled.min(), filled.max() or 1))
    is_significant = pvalues[np.ix_(indices, indices)] <= LEVEL
    rows, columns = np.nonzero(np.tril(is_significant))
    if rows.size:
        style: dict[str, Any] = {
            "s": min(36, (110 / len(names)) ** 2),
            "linewidths": 6 / len(names),
        }
        ax.scatter(columns, rows, c="white", edgecolors="black", **style)
        ax.set_title(f"Dots: corrected p ≤ {LEVEL}", fontsize=9, loc="right")
    return ax


def plot_embedding(
    model: Any, ax: Axes | None = None, *, conditions: Sequence[Any] | None = None
) -> Axes:
    """Draw the conditions in two dimensions by classical multidimensional scaling (MDS).

    Similar conditions are placed near each other. `model` is a fitted RSA model, a similarity
    matrix, or anything that `plot_rdm` takes. If there are many conditions, only those with room
    for a label are labelled. A condition that has no distance to any other is left out.
    """
    rdm_and_pvalues = _rdm(model)
    if rdm_and_pvalues is None:
        matrix, names = _similarity(model, conditions)
    else:
        rdm, _ = rdm_and_pvalues
        distances = rdm.to_numpy(float)
        names = checked_names(rdm.index if conditions is None else conditions, distances)
        has_distance = np.isfinite(distances).sum(axis=1) > 1
        matrix = _as_products(distances[np.ix_(has_distance, has_distance)])
        names = [name for name, is_placed in zip(names, has_distance, strict=True) if is_placed]
    centring = np.eye(len(matrix)) - 1 / len(matrix)
    # The padding gives even a single condition two dimensions.
    variances, axes = descending_eigh(np.pad(centring @ matrix @ centring, (0, 1)))
    points = (axes * np.sqrt(variances))[:-1, :2]
    fractions = variances / (variances.sum() or 1)
    ax = new_axes(ax)
    is_few = len(names) <= FEW_NAMES
    named = list(range(len(names))) if is_few else with_room_for_a_name(points, names)
    colours = np.where(np.isin(np.arange(len(names)), named), "C0", "0.85")
    ax.scatter(points[:, 0], points[:, 1], s=36 if is_few else 9, c=colours.tolist())
    style: dict[str, Any] = {"ha": "center", **text_style(names)}
    label_positions = moved_apart(points, names) if is_few else points
    for i in named:
        ax.annotate(
            names[i], label_positions[i], xytext=(0, 5), textcoords="offset points", **style
        )
        if (label_positions[i] != points[i]).any():
            ax.plot(
                *np.transpose([points[i], label_positions[i]]), color="0.7", linewidth=0.6, zorder=0
            )
    ax.set_xlabel(f"First dimension ({fractions[0]:.0%})")
    ax.set_ylabel(f"Second dimension ({fractions[1]:.0%})")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.18)
    return ax


def _similarity(model: Any, conditions: Sequence[Any] | None) -> tuple[Array, list[str]]:
    """Return the similarity matrix of a model, a data frame or an array, and its labels."""
    if hasattr(model, "isfc_") and hasattr(model, "fit"):
        raise ValueError("An MNISFC's C_ is a covariance of regions: use plot_isfc.")
    matrix = check_matrix(fitted_attribute(model, "C_"), "The similarity matrix")
    if hasattr(model, "iloc") and set(model.index) == set(model.columns):
        # A data frame's rows may be in another order than its columns.
        transposed = in_order(model.T, column_labels(model), "C", "rows")
        matrix = np.transpose(np.asarray(transposed))
    labels = getattr(model, "conditions_", getattr(model, "columns", range(len(matrix))))
    return matrix, checked_names(labels if conditions is None else conditions, matrix)


def _rdm(result: Any) -> tuple[Any, Array] | None:
    """Return the labelled distances and their corrected p-values; None if `result` is no RDM."""
    if isinstance(result, list | tuple) and any(
        hasattr(entry, "test_distances") for entry in result
    ):
        if hasattr(result, "names"):
            raise ValueError("These are the summaries of several regions: draw one, as result[0].")
        result = result[0] if len(result) == 1 else group_distances(result)
    if hasattr(result, "test_distances"):
        result = result.test_distances() if result._runs is not None else result.rdm()
    if not hasattr(result, "iloc") or result.ndim != 2:
        return None
    if {"first", "second", "distance"} <= set(result.columns):  # As read from distances.tsv.
        result = result.set_index(["first", "second"])
    if result.index.nlevels == 2 and "distance" in result:
        return _from_pairs(result)
    if set(result.index) != set(result.columns):
        return None
    rdm = result.loc[:, list(result.index)]
    if np.diag(rdm).any():  # This is a similarity matrix.
        return None
    return rdm, np.ones(rdm.shape)


def _from_pairs(table: Any) -> tuple[Any, Array]:
    """Turn a table with a row for each pair into square matrices of distances and p-values."""
    import pandas as pd

    names = pd.Index(dict.fromkeys(name for pair in table.index for name in pair))
    first = names.get_indexer(table.index.get_level_values(0))
    second = names.get_indexer(table.index.get_level_values(1))
    distances, pvalues = np.full((2, len(names), len(names)), np.nan)
    distances[first, second] = distances[second, first] = table["distance"]
    pvalues[first, second] = pvalues[second, first] = table.get("corrected_pvalue", np.nan)
    np.fill_diagonal(distances, 0)
    return pd.DataFrame(distances, names, names), pvalues


def _ordered_indices(order: Sequence[Any] | None, names: list[Any]) -> list[int]:
    """Return the indices of `names`, starting with those in `order`."""
    index_of = {str(name): index for index, name in enumerate(names)}
    first = [] if order is None else list(map(str, order))
    if unknown := [name for name in first if name not in index_of]:
        raise ValueError(f"order names {unknown}, but the conditions are {names}.")
    return [index_of[name] for name in dict.fromkeys([*first, *index_of])]


def _as_products(distances: Array) -> Array:
    """Return inner products that have these squared distances. Missing ones are set to the mean."""
    known = distances[np.isfinite(distances) & ~np.eye(len(distances), dtype=bool)]
    if not known.size:
        raise ValueError("There are no distances to embed, as no condition occurs in two runs.")
    return -np.where(np.isnan(distances), known.mean(), distances) / 2

"""Plots of hypothesis tests, convergence, shared responses and ISFC."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import as_matrix, check_count, check_matrix
from .._core.statistics.corrections import LEVEL
from ._drawing import (
    checked_names,
    draw_matrix,
    fitted_attribute,
    new_axes,
    shortened,
    text_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_hypotheses(
    comparison: Any, ax: Axes | None = None, *, significant: Sequence[bool] | None = None
) -> Axes:
    """Draw the evidence for each hypothesis, from the result of `compare`.

    Each bar is the mean log Bayes factor, with its standard error. Points are subjects, and the
    band is the noise ceiling. A bar is filled if its entry in `significant` is true, and hollow
    otherwise. By default, significance is as in the verdict: the Bonferroni-corrected p-value (p
    times the number of hypotheses) is at most 0.05.
    """
    if not hasattr(comparison, "ceiling"):
        raise ValueError(
            "plot_hypotheses draws what compare returns for one region, got a "
            f"{type(comparison).__name__}."
        )
    log_bf = np.array(list(comparison.log_bf.values()))
    errors = np.array(comparison.table["se"])
    lower = np.mean(comparison.ceiling["lower"])
    upper = np.mean(comparison.ceiling["upper"])
    ax = new_axes(ax)
    positions = np.arange(len(log_bf))
    if significant is None:
        pvalues = np.array(comparison.table.get("pvalue", np.zeros(len(positions))), float)
        n_tested = np.isfinite(pvalues).sum()
        significant = (pvalues * n_tested <= LEVEL).tolist()
    fills = np.where(significant, "#8fb8de", "none").tolist()
    style: dict[str, Any] = {"color": fills, "edgecolor": "#5b8fbf", "zorder": 2}
    bars = ax.bar(positions, log_bf.mean(axis=1), width=0.7, yerr=errors, **style)
    if "none" in fills:
        bars[fills.index("none")].set_label("Not significant")
    if np.isfinite(upper):
        ax.axhspan(lower, upper, facecolor="0.87", edgecolor="0.6", label="Noise ceiling")
    ax.axhline(0, color="0.2", linewidth=0.8)
    if log_bf.shape[1] > 1:
        # A subject has the same offset in every bar, so that it can be followed.
        subject_positions = positions[:, None] + np.linspace(-0.25, 0.25, log_bf.shape[1])
        ax.scatter(
            subject_positions, log_bf, s=14, color="0.25", alpha=0.7, zorder=3, label="Subjects"
        )
    names = shortened([" ".join(str(name).split()) for name in comparison.log_bf])
    is_crowded = len(names) * max(map(len, names)) > 48
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(positions, names, **text_style(names), **(slant if is_crowded else {}))
    ax.set_ylabel("Log Bayes factor against no structure")
    ax.use_sticky_edges = False
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return ax


def plot_null_distribution(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the null distribution from `null_test`, with a line at the real design's statistic."""
    ax = new_axes(ax)
    ax.hist(result.null_distribution, bins="auto", color="0.6", label="Surrogate designs")
    ax.axvline(result.statistic, color="C3", label=f"Real design: p = {result.pvalue:.3g}")
    ax.set(xlabel="Variance explained (z-score)", ylabel="Count")
    ax.legend()
    return ax


def plot_objective(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the convergence of a fitted model, or of the result of `maximize`.

    The curve is the objective at each iteration, minus its value at the first.
    """
    values = fitted_attribute(getattr(model, "loglike", model), "loglike_")
    ax = new_axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values - values[0], marker=".")
    ax.set(xlabel="Iteration", ylabel="Gain in the objective")
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_shared_response(model: Any, ax: Axes | None = None, *, n_features: int = 8) -> Axes:
    """Draw the time courses of the first `n_features` shared features, one above another.

    `model` is a fitted shared response model, whose `s_` is drawn, or an array of features x time.
    """
    all_features = check_matrix(fitted_attribute(model, "s_"), "s_")
    shared = all_features[: check_count(n_features, "n_features")]
    ax = new_axes(ax)
    for row, feature in enumerate(shared - shared.mean(axis=1, keepdims=True)):
        ax.plot(feature / (6 * feature.std() or 1) - row, linewidth=0.8)
    ax.set_yticks(-np.arange(len(shared)), [str(row + 1) for row in range(len(shared))])
    ax.set(xlabel="Time point", ylabel="Feature")
    ax.margins(x=0)
    return ax


def plot_isfc(model: Any, ax: Axes | None = None, *, regions: Sequence[Any] | None = None) -> Axes:
    """Draw an intersubject functional correlation (ISFC) matrix.

    `model` is a fitted `MNISFC`, whose `isfc_` is drawn, or a matrix. `regions` gives the labels of
    the axes. Regions that are NaN are grey.
    """
    matrix = np.ma.masked_invalid(as_matrix(fitted_attribute(model, "isfc_"), "isfc_"))
    names = None if regions is None else checked_names(regions, matrix)
    limit = float(np.abs(matrix).max()) or 1.0
    ax = draw_matrix(new_axes(ax), matrix, limit, names, "ISFC")
    ax.set(xlabel="Region", ylabel="Region")
    return ax

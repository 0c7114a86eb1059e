"""Figures that only the reports use. Each function is called as ``plot(data, ax)``."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.timing import removed_volumes
from ..._core.haemodynamics.hrf import Timing, convolve
from ..._core.haemodynamics.response import Response
from ..._core.statistics.descriptive import GroupMean
from ..._core.typing import Array
from ...io import Study
from ...plotting import plot_similarity
from ...plotting._drawing import MOST_NAMES, draw_matrix, shortened

CROSSVALIDATED = (
    "The cross-validated similarity of the patterns: products of patterns from different runs, "
    "after the mean pattern is removed, in units of standard errors. With noise alone the entries "
    "stay pale, mostly between -2 and 2. Grey pairs could not be measured."
)
NO_RESPONSE = "No response was found"


def plot_standardised(matrix: Array, ax: Any, conditions: Sequence[str]) -> None:
    """Draw a matrix in units of standard errors.

    The colour scale reaches at least 8, so that a matrix of noise stays pale.
    """
    limit = max(float(np.abs(np.nan_to_num(matrix)).max()), 8.0)
    names = shortened([" ".join(name.split()) for name in conditions])
    draw_matrix(ax, np.ma.masked_invalid(matrix), limit, names, "Standard errors")


def plot_in_grey(
    model: Any, ax: Any, title: str, plot: Callable[..., Any] = plot_similarity, **options: Any
) -> None:
    """Draw a correlation matrix in grey, to show that it may reflect only noise."""
    plot(model, ax, **options)
    ax.set_title(title)
    ax.images[0].set_cmap("Greys")


def plot_matching(accuracies: dict[str, float], ax: Any) -> None:
    """Draw time-segment matching accuracies: the aligned one in colour, the baselines in grey."""
    labels = [name.capitalize() for name in accuracies]
    colours = ["C0"] + ["0.7"] * (len(accuracies) - 1)
    bars = ax.bar(labels, list(accuracies.values()), color=colours)
    ax.bar_label(bars, fmt="{:.1%}")
    ax.set_ylabel("Fraction of segments matched")
    ax.margins(y=0.1)


def plot_shares(
    variances: tuple[Array, Array], ax: Any, hypotheses: list[str], groups: Any
) -> None:
    """Draw a bar for each group's share of each hypothesis, and a point for each subject.

    `variances` are the explained and the total variance, each subjects x hypotheses. `groups` has
    each subject's label.
    """
    levels = list(dict.fromkeys(groups.dropna()))
    all_explained, all_total = variances
    for index, level in enumerate(levels):
        is_in_group = (groups == level).to_numpy()
        explained = all_explained[is_in_group]
        total = all_total[is_in_group]
        mean_total = _positive_or_nan(GroupMean.of(total).mean)
        share = GroupMean.of(explained).mean / mean_total
        error = GroupMean.of(explained - share * total).se / mean_total
        positions = np.arange(len(hypotheses)) + 0.8 * ((index + 0.5) / len(levels) - 0.5)
        label = shortened([str(level)])[0].replace("$", r"\$")
        # The space keeps a label that starts with an underscore in the legend.
        ax.bar(positions, share, 0.7 / len(levels), yerr=error, label=f" {label}", alpha=0.6)
        subject_shares = (explained / _positive_or_nan(total)).clip(-0.5, 1.5)
        offsets = np.linspace(-0.2, 0.2, len(subject_shares))[:, None] / len(levels)
        ax.plot(positions + offsets, subject_shares, ".", color="0.3", markersize=4)
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.set_xticks(range(len(hypotheses)), shortened(hypotheses), parse_math=False)
    ax.set_ylabel("Share of the pattern variance")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=min(len(levels), 3), frameon=False)


def _positive_or_nan(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def plot_design(study: Study, ax: Any) -> None:
    """Draw the design matrix, with a row for each condition and then for each nuisance event."""
    design = pd.concat([study.design, study.set_aside], axis=1)
    names = list(map(str, design))
    design = design.to_numpy()
    n_conditions = study.design.shape[1]
    ax.imshow(
        (design / np.abs(design).max(axis=0)).T,
        aspect="auto",
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        interpolation="nearest" if len(design) < 1200 else "antialiased",
        interpolation_stage="data",
    )
    for onset in study.scan_onsets[1:]:
        ax.axvline(onset - 0.5, color="0.2", linewidth=0.8)
    removed = removed_volumes(study)
    ax.plot(removed, np.full(len(removed), -0.5), "kv", markersize=4, clip_on=False)
    names = shortened(names)
    step = math.ceil(design.shape[1] / 20)
    ax.set_yticks(range(0, len(names), step), names[::step], parse_math=False, fontsize=8)
    if len(names) > n_conditions:
        ax.axhspan(n_conditions - 0.5, len(names) - 0.5, color="0.3", alpha=0.25, linewidth=0)
    ax.set_xlabel("Volume")


def plot_response(response: Response, ax: Any, tr: float, hrf: str) -> None:
    """Draw the HRF that the design assumes, and the HRF with the fitted delay and shape."""
    step = 0.25
    onset = 10
    times = np.arange(0, 42, step)
    brief_event = np.array([[onset, step, 1]])
    assumed = convolve(brief_event, Timing(times, step), hrf)[:, None]
    # The model counts time in TRs, and this figure in steps.
    response_in_steps = response._replace(
        lag=response.lag * tr / step, time_scale=response.time_scale * tr / step
    )
    fitted = response_in_steps.apply(assumed, np.zeros(1, int))
    peak = assumed.max()
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.plot(times - onset, assumed / peak, color="0.5", linestyle="--", label="Assumed")
    ax.plot(times - onset, fitted / peak, label="Fitted")
    ax.set(xlabel="Seconds after the event", ylabel="Response", xlim=(-5, 30))
    ax.legend(frameon=False)


def plot_intervals(matrices: Sequence[Array], ax: Any, conditions: Sequence[str]) -> None:
    """Draw the correlation of each pair of conditions with its interval, the highest first.

    `matrices` are the estimates, the lower limits and the upper limits.
    """
    estimates, lower, upper = (matrix[np.triu_indices(len(matrix), 1)] for matrix in matrices)
    order = np.argsort(-estimates)
    positions = np.arange(len(estimates))
    excludes_zero = ((lower > 0) | (upper < 0))[order]
    colours = np.where(excludes_zero, "C0", "0.65").tolist()
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.vlines(positions, lower[order], upper[order], colors=colours)
    ax.scatter(positions, estimates[order], s=18 if len(order) < 200 else 2, c=colours, zorder=3)
    ax.set(ylabel="Correlation", ylim=(-1.05, 1.05), xlim=(-1, len(order)))
    if len(order) > 2 * MOST_NAMES + 6:
        ax.set_xlabel("Pairs of conditions")
        return
    pairs = list(map(" / ".join, combinations(shortened(list(conditions)), 2)))
    style = {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "fontsize": 7}
    ax.set_xticks(positions, [pairs[pair] for pair in order], parse_math=False, **style)


def plot_matrix(similarity: Array, ax: Any, conditions: Sequence[str]) -> None:
    """Draw a correlation matrix, with the pairs that no subject has in grey."""
    draw_matrix(ax, np.ma.masked_invalid(similarity), 1.0, shortened([*conditions]), "Correlation")


def plot_errors(errors: Array, ax: Any, conditions: Sequence[str]) -> None:
    """Draw a matrix of standard errors, with missing ones in grey."""
    highest = np.nan_to_num(errors).max() or 1.0
    draw_matrix(ax, np.ma.masked_invalid(errors), 1, shortened([*conditions]), "Standard error")
    ax.images[0].set(cmap="Purples", clim=(0, highest))


def plot_subjects(measures: dict[str, tuple[Array, Array]], ax: Any, labels: Sequence[str]) -> None:
    """Draw a panel for each measure, given as its values and which of them are outliers."""
    figure = ax.figure
    positions = np.arange(len(labels))
    ax.remove()
    step = math.ceil(len(labels) / 15)
    for panel, name in zip(figure.subplots(1, len(measures)), measures, strict=True):
        values, is_outlier = measures[name]
        panel.scatter(positions, values, s=22, c=np.where(is_outlier, "C3", "C0").tolist())
        for i in np.flatnonzero(is_outlier).tolist():
            style = {"color": "C3", "fontsize": 8, "parse_math": False}
            panel.annotate(labels[i], (i, values[i]), (4, 3), textcoords="offset points", **style)
        panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        panel.set_xticks(
            positions[::step], labels[::step], rotation=90, fontsize=8, parse_math=False
        )
        panel.set(title=name, xlabel="Subject")
        panel.margins(0.12)

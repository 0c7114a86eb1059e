"""Pictures that only reports need. Each is ``plot(subject, ax)``."""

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
    "How alike the patterns are once their mean is removed, from products between runs, in units "
    "of an entry's standard error. Noise alone stays pale, mostly within 2 of zero. Grey pairs are "
    "not measured."
)
NO_RESPONSE = "No response was found"


def plot_standardised(matrix: Array, ax: Any, conditions: Sequence[str]) -> None:
    """The scale follows the values, but reaches far enough that noise cannot fill it."""
    limit = max(float(np.abs(np.nan_to_num(matrix)).max()), 8.0)
    names = shortened([" ".join(name.split()) for name in conditions])
    draw_matrix(ax, np.ma.masked_invalid(matrix), limit, names, "Standard errors")


def plot_in_grey(
    model: Any, ax: Any, title: str, plot: Callable[..., Any] = plot_similarity, **options: Any
) -> None:
    """Draw fitted correlations that are no result."""
    plot(model, ax, **options)
    ax.set_title(title)
    ax.images[0].set_cmap("Greys")


def plot_matching(shares: dict[str, float], ax: Any) -> None:
    bars = ax.bar(
        list(map(str.capitalize, shares)),
        list(shares.values()),
        color=["C0", *["0.7"] * (len(shares) - 1)],
    )
    ax.bar_label(bars, fmt="{:.1%}")
    ax.set_ylabel("Share of segments matched")
    ax.margins(y=0.1)


def plot_shares(
    variances: tuple[Array, Array], ax: Any, hypotheses: list[str], groups: Any
) -> None:
    """Draw each group's share of each hypothesis, given subjects x hypotheses of both variances."""
    levels = list(dict.fromkeys(groups.dropna()))
    (explained, total) = variances
    for place, level in enumerate(levels):
        above, below = (one[(groups == level).to_numpy()] for one in (explained, total))
        scale = np.where((mean := GroupMean.of(below).mean) > 0, mean, np.nan)
        share = GroupMean.of(above).mean / scale
        across = np.arange(len(hypotheses)) + 0.8 * ((place + 0.5) / len(levels) - 0.5)
        error = GroupMean.of(above - share * below).se / scale
        label = shortened([str(level)])[0].replace("$", r"\$")
        ax.bar(across, share, 0.7 / len(levels), yerr=error, label=f" {label}", alpha=0.6)
        own = (above / np.where(below > 0, below, np.nan)).clip(-0.5, 1.5)
        ax.plot(
            across + np.linspace(-0.2, 0.2, len(own))[:, None] / len(levels),
            own,
            ".",
            color="0.3",
            markersize=4,
        )
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.set_xticks(range(len(hypotheses)), shortened(hypotheses), parse_math=False)
    ax.set_ylabel("Share of the patterns' variance")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=min(len(levels), 3), frameon=False)


def plot_design(study: Study, ax: Any) -> None:
    """Draw each condition's expected response, and below them that of what was set aside."""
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
    step = -(-design.shape[1] // 20)
    ax.set_yticks(range(0, len(names), step), names[::step], parse_math=False, fontsize=8)
    if len(names) > n_conditions:
        ax.axhspan(n_conditions - 0.5, len(names) - 0.5, color="0.3", alpha=0.25, linewidth=0)
    ax.set_xlabel("Volume")


def plot_response(response: Response, ax: Any, tr: float, hrf: str) -> None:
    """Draw the response to a brief event, before and after its delay and change of shape."""
    step = 0.25
    times = np.arange(0, 42, step)
    given = convolve(np.array([[10, step, 1]]), Timing(times, step), hrf)[:, None]
    fine = response._replace(
        lag=response.lag * tr / step, time_scale=response.time_scale * tr / step
    )
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.plot(times - 10, given / given.max(), color="0.5", linestyle="--", label="The design's")
    ax.plot(times - 10, fine.apply(given, np.zeros(1, int)) / given.max(), label="Fitted")
    ax.set(xlabel="Seconds after the event", ylabel="Response", xlim=(-5, 30))
    ax.legend(frameon=False)


def plot_intervals(matrices: Sequence[Array], ax: Any, conditions: Sequence[str]) -> None:
    """Draw each pair's similarity between its lower and upper bounds, the highest first."""
    middle, lower, upper = (matrix[np.triu_indices(len(matrix), 1)] for matrix in matrices)
    order = np.argsort(-middle)
    places = np.arange(len(middle))
    is_clear = ((lower > 0) | (upper < 0))[order]
    colours = np.where(is_clear, "C0", "0.65").tolist()
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.vlines(places, lower[order], upper[order], colors=colours)
    ax.scatter(places, middle[order], s=18 if len(order) < 200 else 2, c=colours, zorder=3)
    ax.set(ylabel="Correlation", ylim=(-1.05, 1.05), xlim=(-1, len(order)))
    if len(order) > 2 * MOST_NAMES + 6:
        ax.set_xlabel("Pairs of conditions")
        return
    pairs = list(map(" / ".join, combinations(shortened(list(conditions)), 2)))
    style = {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "fontsize": 7}
    ax.set_xticks(places, [pairs[pair] for pair in order], parse_math=False, **style)


def plot_matrix(similarity: Array, ax: Any, conditions: Sequence[str]) -> None:
    """Draw a similarity matrix, with the pairs that nobody has in grey."""
    draw_matrix(ax, np.ma.masked_invalid(similarity), 1.0, shortened([*conditions]), "Correlation")


def plot_errors(errors: Array, ax: Any, conditions: Sequence[str]) -> None:
    highest = np.nan_to_num(errors).max() or 1.0
    draw_matrix(ax, np.ma.masked_invalid(errors), 1, shortened([*conditions]), "Standard error")
    ax.images[0].set(cmap="Purples", clim=(0, highest))


def plot_subjects(measures: dict[str, tuple[Array, Array]], ax: Any, labels: Sequence[str]) -> None:
    """Draw a panel for each measure, given as its values and which of them are outliers."""
    figure = ax.figure
    places = np.arange(len(labels))
    ax.remove()
    step = -(-len(labels) // 15)
    for panel, name in zip(figure.subplots(1, len(measures)), measures, strict=True):
        values, is_outlier = measures[name]
        panel.scatter(places, values, s=22, c=np.where(is_outlier, "C3", "C0").tolist())
        for i in np.flatnonzero(is_outlier).tolist():
            text = {"color": "C3", "fontsize": 8, "parse_math": False}
            panel.annotate(labels[i], (i, values[i]), (4, 3), textcoords="offset points", **text)
        panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        panel.set_xticks(places[::step], labels[::step], rotation=90, fontsize=8, parse_math=False)
        panel.set(title=name, xlabel="Subject")
        panel.margins(0.12)

"""Plots of fitted models. Each function draws on `ax` or a new figure, and returns the axes."""

from ._fits import (
    plot_hypotheses,
    plot_isfc,
    plot_null_distribution,
    plot_objective,
    plot_shared_response,
)
from ._similarity import plot_embedding, plot_rdm, plot_similarity

__all__ = [
    "plot_embedding",
    "plot_hypotheses",
    "plot_isfc",
    "plot_null_distribution",
    "plot_objective",
    "plot_rdm",
    "plot_shared_response",
    "plot_similarity",
]

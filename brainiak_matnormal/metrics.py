"""Measures of how well a model did, and the baselines to hold it against."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import as_subject_list, check_count, check_matrix
from ._core.linalg import cov_to_corr, zscore_rows
from ._core.statistics.segment_matching import match_segments
from ._core.threads import limit_threads
from ._core.typing import Array
from .reprsimil._data.subject import check_subject
from .reprsimil._first_level.noise import WhiteData

__all__ = ["correlation_rmse", "naive_rsa", "time_segment_matching"]


def correlation_rmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Return the root mean squared difference of two correlation matrices.

    The mean is over all entries, the diagonal included, as in BrainIAK's example.

    Parameters
    ----------
    estimate, truth : array-like of shape (n_conditions, n_conditions)
        Correlations, or covariances, which are first turned into correlations.

    Returns
    -------
    float
    """
    first = check_matrix(estimate, "estimate")
    second = check_matrix(truth, "truth")
    if first.shape != second.shape or first.shape[0] != first.shape[1]:
        raise ValueError(
            f"estimate and truth must be square and alike, got {first.shape} and {second.shape}."
        )
    if min(np.diag(first).min(), np.diag(second).min()) < 0:
        raise ValueError("estimate and truth cannot have a negative variance on the diagonal.")
    return float(np.sqrt(np.mean((cov_to_corr(first) - cov_to_corr(second)) ** 2)))


@limit_threads
def naive_rsa(
    X: ArrayLike,
    design: ArrayLike,
    nuisance: ArrayLike | None = None,
    scan_onsets: ArrayLike | None = None,
) -> Array:
    """Correlate the conditions' least-squares response patterns: the usual, biased, RSA.

    Parameters
    ----------
    X, design, nuisance, scan_onsets
        As in `MNRSA.fit`. Constant voxels are left out.

    Returns
    -------
    ndarray of shape (n_conditions, n_conditions)
    """
    subject = check_subject(X, design, nuisance, scan_onsets)
    varying = WhiteData.of(subject.data, subject.regressors, serial=False).varying
    if varying.sum() < 2:
        raise ValueError("A correlation across voxels needs at least two that vary.")
    patterns = np.linalg.pinv(subject.regressors.task) @ subject.data
    return cov_to_corr(np.atleast_2d(np.cov(patterns[:, varying])))


@limit_threads
def time_segment_matching(responses: Sequence[ArrayLike] | Array, window: int = 9) -> Array:
    """Return how often a subject's segment best matches the other subjects' at the same time.

    Each feature is z-scored. Every window of one subject is then correlated with all windows
    of the others' mean, leaving out those that overlap it in part.

    Parameters
    ----------
    responses : list of array-like of shape (n_features, n_timepoints)
        Held-out data in the shared space, as `transform` returns them.
    window : int
        Time points in a segment.

    Returns
    -------
    ndarray of shape (n_subjects,)
        Each subject's share of hits.
    """
    subjects = as_subject_list(responses, "responses", "features x time")
    series = [zscore_rows(check_matrix(x, f"Subject {i}")) for i, x in enumerate(subjects)]
    shapes = [x.shape for x in series]
    if len(shapes) < 2 or len(set(shapes)) > 1:
        raise ValueError(f"Matching needs two or more subjects of one shape, got {shapes}.")
    # With fewer, a window in the middle overlaps all its rivals, and cannot miss.
    if shapes[0][1] < (least := 3 * check_count(window, "window") - 1):
        raise ValueError(f"Windows of {window} need {least} time points, got {shapes[0][1]}.")
    total = np.sum(series, axis=0)
    return np.array([match_segments(subject, total - subject, window)[0] for subject in series])

"""The classical methods that a sceptic would use. Each returns the patterns' second moment."""

import numpy as np
from rsatoolbox.data import Dataset, prec_from_residuals
from rsatoolbox.rdm import RDMs, calc_rdm, compare

from brainiak_matnormal.reprsimil import MNRSA


def with_our_design(data, design, nuisance, scan_onsets) -> tuple:
    """Return the arrays with the design as MNRSA has timed it, so that a peer has that too."""
    return data, MNRSA().fit(data, design, nuisance, scan_onsets).design_, nuisance, scan_onsets


def whitened_runs(data, design, nuisance, scan_onsets) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each run's data and design, under one AR(1) and without baseline or nuisance."""
    known = np.column_stack([np.ones(len(data)), *([] if nuisance is None else [nuisance])])
    runs = list(zip(*(np.split(x, scan_onsets[1:]) for x in (data, design, known)), strict=True))

    def filtered(rho):
        white = [[x[1:] - rho * x[:-1] for x in run] for run in runs]
        return [(_residuals(y, fixed), _residuals(x, fixed)) for y, x, fixed in white]

    noise = _residuals(*map(np.vstack, zip(*filtered(0), strict=True)))
    return filtered(np.vdot(noise[1:], noise[:-1]) / np.vdot(noise, noise))


def least_squares(*arrays) -> np.ndarray:
    """AR(1) least squares over all runs."""
    data, design = map(np.vstack, zip(*whitened_runs(*arrays), strict=True))
    patterns = np.linalg.lstsq(design, data)[0]
    return patterns @ patterns.T


def crossnobis_rdm(*arrays, with_baseline: bool = False):
    """Return rsatoolbox's crossnobis distances, under a shrunk covariance of the residuals."""
    runs = whitened_runs(*arrays)
    patterns = np.array([np.linalg.lstsq(design, data)[0] for data, design in runs])
    patterns = np.pad(patterns, [(0, 0), (0, with_baseline), (0, 0)])
    run, condition = np.indices(patterns.shape[:2]).reshape(2, -1)
    precision = prec_from_residuals(np.vstack([_residuals(*one) for one in runs]))
    dataset = Dataset(np.vstack(patterns), obs_descriptors={"condition": condition, "run": run})
    with np.errstate(invalid="ignore"):  # rsatoolbox fills an array of integers with NaN.
        return calc_rdm(dataset, "crossnobis", "condition", precision, cv_descriptor="run")


def crossnobis(*arrays) -> np.ndarray:
    """Distances give a second moment once the baseline is one of the patterns."""
    distances = crossnobis_rdm(*arrays, with_baseline=True).get_matrices()[0]
    lengths = distances[-1, :-1]
    return (lengths[:, None] + lengths - distances[:-1, :-1]) / 2


def whitened_cosines(moments: np.ndarray, arrays: tuple) -> np.ndarray:
    """Return rsatoolbox's measure of each hypothesis in a stack, against crossnobis distances."""
    lengths = np.diagonal(moments, axis1=1, axis2=2)
    distances = lengths[:, None] + lengths[..., None] - 2 * moments
    return compare(RDMs(distances), crossnobis_rdm(*arrays), "cosine_cov")[:, 0]


def crossnobis_pvalue(moment: np.ndarray, arrays: tuple, n_permutations: int = 199) -> float:
    """Rank that measure among those with the conditions' labels permuted, each counted once."""
    labels = np.arange(len(moment))
    orders = [labels, *np.random.default_rng(0).permuted([labels] * n_permutations, axis=1)]
    distinct = {(one := moment[np.ix_(x, x)]).round(9).tobytes(): one for x in orders}
    cosines = whitened_cosines(np.array(list(distinct.values())), arrays)
    return float(np.mean(cosines >= cosines[0] - 1e-9))


def as_correlations(moment: np.ndarray) -> np.ndarray:
    """A cross-validated variance can be negative, so hold the correlations to their range."""
    sd = np.sqrt(np.maximum(np.diag(moment), 1e-9 * np.abs(moment).max()))
    correlations = np.clip(moment / np.outer(sd, sd), -1, 1)
    np.fill_diagonal(correlations, 1)
    return correlations


def _residuals(data: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return data - columns @ np.linalg.lstsq(columns, data)[0]

"""From BRSA's arguments to its Gaussian-process prior."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..._core.checks import (
    as_real_array,
    check_matrix,
    check_positive,
    plain_number,
)
from ..._core.labels import column_labels, in_order
from ..._core.typing import Array
from .gp_snr import GPPrior


def gp_features(in_space: bool, in_inten: bool, coords: Any, inten: Any, X: Any) -> list[Array]:
    """Return the coordinates and the intensities that the Gaussian process is smooth over.

    Each has shape (n_voxels, n_dimensions). The list is empty if there is no Gaussian process.
    """
    if in_inten and not in_space:
        raise ValueError("GP_inten=True needs GP_space=True.")
    options = [(in_space, coords, "coords"), (in_inten, inten, "inten")]
    return [_checked(values, name, X) for is_used, values, name in options if is_used]


def gp_prior(
    features: list[Array], scales: tuple[Any, Any], tau2_prior: Any, tau_range: float, eta: float
) -> GPPrior:
    """Return the prior over the voxels that `features` describe."""
    distances = [cdist(values, values, "sqeuclidean") for values in features]
    ranges = []
    for squared_distances, scale in zip(distances, map(plain_number, scales), strict=False):
        if scale is None:
            ranges.append(np.sqrt(squared_distances.max()) / 2)
        else:
            ranges.append(check_positive(scale, "space_smooth_range or inten_smooth_range"))
    n_voxels = len(features[0])
    tau_range = check_positive(plain_number(tau_range), "tau_range")
    return GPPrior(
        distances=distances,
        ranges=np.array(ranges),
        variance_prior=lambda quadratic_form: tau2_prior(quadratic_form, n_voxels, tau_range),
        jitter=check_positive(plain_number(eta), "eta") if eta else 0.0,
    )


def _checked(values: Any, name: str, X: Any) -> Array:
    """Return `values` as a matrix with a row for each voxel of `X`, in the same order."""
    n_voxels = np.shape(X)[1]
    if hasattr(values, "iloc"):
        table = values.to_frame() if values.ndim == 1 else values
        values = in_order(table.T, column_labels(X), name, "voxels").T
    if values is None or np.shape(values)[:1] != (n_voxels,):
        raise ValueError(f"The Gaussian process needs {name} for each of {n_voxels} voxels.")
    features = check_matrix(as_real_array(values, name).reshape(n_voxels, -1), name)
    if not np.ptp(features, axis=0).any():
        raise ValueError(
            f"{name} is the same for all voxels, so the Gaussian process cannot use it."
        )
    return features

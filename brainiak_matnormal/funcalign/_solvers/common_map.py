"""The prior on the maps of a subject whose voxels correspond to those of the training subjects.

A subject's loadings are ``W = A + D``: the mean subject's loadings A plus a deviation. Let L be the
subject's least-squares loadings, J = S S' their information matrix, and J0 the information matrix
of the training response. The posterior mean is

    W = ((1 - anatomy) L J + anatomy A J0) inv((1 - anatomy) J + anatomy J0),

so the less data a subject has, the closer its loadings are to A.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._core.linalg import column_power
from ..._core.typing import Array
from ..._core.warn import warn
from .template import AxesCov


@dataclass(frozen=True)
class CommonMap:
    """The prior on a subject's maps, for data of unit mean variance. The default is no prior.

    Attributes
    ----------
    anatomy : float
    pooled : AxesCov
        The subjects' pooled covariance, with axes in voxels.
    loadings : ndarray of shape (n_axes, n_features)
        A, on those axes.
    shared : ndarray of shape (n_features, n_timepoints)
        The shared response that A belongs to.
    """

    anatomy: float = 0.0
    pooled: AxesCov = field(default_factory=AxesCov)
    loadings: Array = field(default_factory=lambda: np.empty((0, 0)))
    shared: Array = field(default_factory=lambda: np.empty((0, 0)))

    def for_subject(self, n_voxels: int, shared: Array) -> "CommonMap":
        """Return the prior for the features in `shared`, which a script may have sliced."""
        if not self.anatomy:
            return self
        if n_voxels != len(self.pooled.axes):
            return _no_prior(f"it has {n_voxels} voxels and the others {len(self.pooled.axes)}")
        if np.array_equal(shared, self.shared):
            return self
        # Recognise each feature by its first value, which must occur in one of the fitted features.
        is_match = (self.shared == shared[:, :1, None]).any(axis=2)
        if not is_match.any(axis=1).all():
            return _no_prior("s_ is no longer the fitted response, nor a part of it")
        features = is_match.argmax(axis=1)
        return replace(self, loadings=self.loadings[:, features], shared=self.shared[features])

    def weight_for(self, n_timepoints: int) -> float:
        """Return the weight of the pooled covariance for a subject with `n_timepoints` of data."""
        common = self.anatomy * self.shared.shape[1]
        return common / (common + (1 - self.anatomy) * n_timepoints)

    def posterior(self, to_loadings: Array, shared: Array) -> tuple[Array, Array]:
        """Return the two coefficient matrices of the posterior mean of a subject's loadings.

        For data Z whose least-squares loadings are ``Z @ to_loadings``, the posterior mean is
        ``W = Z @ data_weights + axes @ axes_weights``.
        """
        if not self.anatomy:
            return to_loadings, np.zeros((len(self.pooled.variances), len(shared)))
        norms = np.sqrt(column_power(self.shared.T))
        norms = np.where(norms > 0, norms, 1)
        data_information = (1 - self.anatomy) * _information(shared / norms[:, None])
        prior_information = self.anatomy * _information(self.shared / norms[:, None])
        total_information = data_information + prior_information
        to_mean = np.linalg.pinv(total_information, rcond=1e-12, hermitian=True) / norms
        data_weights = (to_loadings * norms) @ data_information @ to_mean
        axes_weights = (self.loadings * norms) @ prior_information @ to_mean
        return data_weights, axes_weights


def _information(shared: Array) -> Array:
    centred = shared - shared.mean(axis=1, keepdims=True)
    return centred @ centred.T


def _no_prior(reason: str) -> CommonMap:
    warn(f"A new subject is fitted from its data alone, without the common map: {reason}.")
    return CommonMap()

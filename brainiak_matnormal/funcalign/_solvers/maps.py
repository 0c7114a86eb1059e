"""A subject's forward map and projection, given the shared response."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.linalg import column_power, nearest_orthonormal
from ..._core.typing import Array
from ...matnormal._fitting.resolve import time_cov_for_new_data
from ...matnormal.covs import CovBase
from .._data.cohort import Cohort
from .._data.moments import Moments
from .._data.subject import Subject
from .common_map import CommonMap
from .shrunk import Blend


@dataclass(frozen=True)
class SubjectMaps:
    """One subject's projection and forward map, each voxels x features, and noise variance."""

    projection: Array
    loadings: Array
    noise_var: float


def by_subject(
    cohort: Cohort, maps: dict[int, SubjectMaps]
) -> tuple[list[Any], list[Any], list[Any], Array]:
    """Return the cohort's `w_`, `loadings_`, `mu_` and `rho2_`."""
    subjects = cohort.local_subjects
    projections = cohort.in_order({index: maps[index].projection for index in maps})
    loadings = cohort.in_order({index: maps[index].loadings for index in maps})
    means = cohort.in_order({index: subjects[index].offset for index in subjects})
    noise_var = cohort.everyones({index: maps[index].noise_var for index in maps})
    return projections, loadings, means, noise_var


class Regression:
    """Regresses a subject's voxels on the shared response and an intercept, to get its maps.

    `prior` is the prior on the loadings, and `present` selects the time points that the subject
    has. `has_unit_gain` scales projections as models saved in format versions 1 to 4 did.
    """

    def __init__(
        self,
        shared: Array,
        time_cov: CovBase,
        prior: CommonMap,
        present: Array | slice = slice(None),
        has_unit_gain: bool = False,
    ) -> None:
        self._has_unit_gain = has_unit_gain
        self._variances = shared.var(axis=1)
        shared = shared[:, present]
        self._shared = shared - shared.mean(axis=1, keepdims=True)
        self._prior = prior
        to_loadings = least_squares(shared, time_cov)
        self._data_weights, self._axes_weights = prior.posterior(to_loadings, shared)
        self._common_loadings = prior.pooled.axes @ self._axes_weights

    def loadings(self, subject: Subject) -> Array:
        """Return the posterior mean of a subject's loadings, as voxels x features."""
        loadings = subject.times(self._data_weights)
        if self._prior.anatomy:
            loadings += subject.rms * subject.varying[:, None] * self._common_loadings
        return loadings

    def orthonormal_maps(self, subject: Subject) -> SubjectMaps:
        """Return maps whose projection is orthonormal, as in SRM: the Procrustes solution."""
        loadings = self.loadings(subject)
        projection = nearest_orthonormal(loadings @ (self._shared @ self._shared.T))
        return self._maps(subject, projection, loadings)

    def whitening_maps(self, subject: Subject, moments: Moments, shrinkage: float) -> SubjectMaps:
        """Return maps whose projection is ``inv(O) W``: the loadings W, whitened by the noise O."""
        anatomy = self._prior.weight_for(subject.n_timepoints)
        blend = Blend(self._prior.pooled, anatomy, shrinkage)
        of_timepoints, projection = blend.solve(moments, self._data_weights, self._axes_weights)
        if moments.is_wide:
            from_data = subject.times(of_timepoints) / subject.rms
            projection = from_data + projection if projection.size else from_data
        loadings = self.loadings(subject)
        projection = projection * subject.varying[:, None]
        if self._has_unit_gain:
            return self._maps(subject, _with_unit_gain(projection, loadings), loadings)
        variances = subject.project(projection).var(axis=1)
        return self._maps(subject, _rescaled(projection, variances, self._variances), loadings)

    def in_data_units(self, cohort: Cohort) -> Array:
        """Return S, centred and scaled so that its loadings have a mean squared length of one."""
        squared_lengths = (
            column_power(self.loadings(subject)) for subject in cohort.local_subjects.values()
        )
        rms_length = np.sqrt(cohort.ranks.total(squared_lengths, len(self._shared)) / len(cohort))
        return rms_length[:, None] * self._shared

    def _maps(self, subject: Subject, projection: Array, loadings: Array) -> SubjectMaps:
        misfit = max(subject.power.sum() - subject.explained(loadings, self._shared), 0)
        n_values = subject.varying.sum() * subject.n_timepoints
        return SubjectMaps(projection, loadings, misfit / n_values)


def common_projection(prior: CommonMap, shrinkage: float, rms: float) -> Array:
    """Return the projection ``inv(O) W`` of a subject without data, whose RMS is `rms`."""
    variances = prior.pooled.ridged(1 - shrinkage, shrinkage).variances
    on_axes = prior.loadings / variances[:, None]
    feature_variances = rms**2 * prior.pooled.variances @ on_axes**2
    return prior.pooled.axes @ _rescaled(on_axes, feature_variances, prior.shared.var(axis=1))


def least_squares(shared: Array, time_cov: CovBase) -> Array:
    """Return B such that ``X @ B`` are the GLS loadings, in a model with an intercept."""
    centred = shared - shared.mean(axis=1, keepdims=True)
    norms = np.sqrt(column_power(centred.T))
    # A feature that is constant, or that has next to no variance, gets no loadings.
    inverse_norms = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-10 * norms.max())
    n_timepoints = shared.shape[1]
    intercept = np.full(n_timepoints, n_timepoints**-0.5)
    design = np.column_stack([centred.T * inverse_norms, intercept])
    # A script may have sliced s_ in time.
    weighted = np.asarray(time_cov_for_new_data(time_cov, n_timepoints, None).solve(design))
    inverse = np.linalg.pinv(design.T @ weighted, rcond=1e-12, hermitian=True)
    return weighted @ inverse[:, :-1] * inverse_norms


def _rescaled(projection: Array, variances: Array, wanted: Array) -> Array:
    """Scale a projection so that its features have the `wanted` variances, not `variances`.

    The features' regression slope on the shared response would be a biased scale. It is higher in
    the training subjects, so that other subjects would come out larger in new data.
    """
    return projection * np.sqrt(wanted / np.where(variances > 0, variances, np.inf))


def _with_unit_gain(projection: Array, loadings: Array) -> Array:
    """Scale a projection so that it maps each feature's loadings to one."""
    gain = np.einsum("vk,vk->k", projection, loadings)
    return projection / np.where(gain > 0, gain, 1)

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
    return (
        cohort.in_order({index: one.projection for index, one in maps.items()}),
        cohort.in_order({index: one.loadings for index, one in maps.items()}),
        cohort.in_order({index: subject.offset for index, subject in cohort.own.items()}),
        cohort.everyones({index: one.noise_var for index, one in maps.items()}),
    )


class Regression:
    """Regresses subjects on the shared response, beside a mean, with `prior` on the loadings.

    The subjects have the time points that are `present`. `has_unit_gain` scales projections as in
    the models of format versions 1 to 4.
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
        self._own, self._common = prior.posterior(least_squares(shared, time_cov), shared)
        self._common_loadings = prior.pooled.axes @ self._common

    def loadings(self, subject: Subject) -> Array:
        loadings = subject.times(self._own)
        if self._prior.anatomy:
            loadings += subject.rms * subject.varying[:, None] * self._common_loadings
        return loadings

    def orthonormal_maps(self, subject: Subject) -> SubjectMaps:
        """Project, as SRM does, by the orthonormal map that carries S closest to the data."""
        loadings = self.loadings(subject)
        projection = nearest_orthonormal(loadings @ (self._shared @ self._shared.T))
        return self._maps(subject, projection, loadings)

    def whitening_maps(self, subject: Subject, moments: Moments, shrinkage: float) -> SubjectMaps:
        """Project by ``inv(O) W``."""
        anatomy = self._prior.weight_for(subject.n_timepoints)
        blend = Blend(self._prior.pooled, anatomy, shrinkage)
        of_timepoints, projection = blend.solve(moments, self._own, self._common)
        if moments.is_wide:
            own = subject.times(of_timepoints) / subject.rms
            projection = own + projection if projection.size else own
        loadings = self.loadings(subject)
        projection = projection * subject.varying[:, None]
        if self._has_unit_gain:
            return self._maps(subject, _with_unit_gain(projection, loadings), loadings)
        variances = subject.project(projection).var(axis=1)
        return self._maps(subject, _rescaled(projection, variances, self._variances), loadings)

    def in_data_units(self, cohort: Cohort) -> Array:
        """Return S, centred and scaled so that its loadings have a mean squared length of one."""
        lengths = (column_power(self.loadings(subject)) for subject in cohort.own.values())
        size = np.sqrt(cohort.ranks.total(lengths, len(self._shared)) / len(cohort))
        return size[:, None] * self._shared

    def _maps(self, subject: Subject, projection: Array, loadings: Array) -> SubjectMaps:
        misfit = max(subject.power.sum() - subject.explained(loadings, self._shared), 0)
        n_values = subject.varying.sum() * subject.n_timepoints
        return SubjectMaps(projection, loadings, misfit / n_values)


def common_projection(prior: CommonMap, shrinkage: float, rms: float) -> Array:
    """Return ``inv(O) W`` for a subject without data, whose voxels vary by `rms`."""
    variances = prior.pooled.ridged(1 - shrinkage, shrinkage).variances
    on_axes = prior.loadings / variances[:, None]
    of_features = rms**2 * prior.pooled.variances @ on_axes**2
    return prior.pooled.axes @ _rescaled(on_axes, of_features, prior.shared.var(axis=1))


def least_squares(shared: Array, time_cov: CovBase) -> Array:
    """Return B such that ``X @ B`` are generalised least-squares loadings, beside a mean."""
    centred = shared - shared.mean(axis=1, keepdims=True)
    size = np.sqrt(column_power(centred.T))
    # A feature that is constant, or that has next to no variance, gets no loadings.
    inverse_size = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-10 * size.max())
    n_timepoints = shared.shape[1]
    columns = np.column_stack([centred.T * inverse_size, np.full(n_timepoints, n_timepoints**-0.5)])
    # A script may have sliced s_ in time.
    weighted = np.asarray(time_cov_for_new_data(time_cov, n_timepoints, None).solve(columns))
    inverse = np.linalg.pinv(columns.T @ weighted, rcond=1e-12, hermitian=True)
    return weighted @ inverse[:, :-1] * inverse_size


def _rescaled(projection: Array, variances: Array, wanted: Array) -> Array:
    """Give each of a subject's features the variance that the shared response has in all runs.

    Their regression on it would not do as a scale: it is higher in subjects who helped to fit it,
    so that others would come out larger in new data.
    """
    return projection * np.sqrt(wanted / np.where(variances > 0, variances, np.inf))


def _with_unit_gain(projection: Array, loadings: Array) -> Array:
    gain = np.einsum("vk,vk->k", projection, loadings)
    return projection / np.where(gain > 0, gain, 1)

"""The E-step over the series that subjects lack.

Side by side, the subjects' series have a spatial precision P whose block (i, j) is
``w_i inv(Q) [i = j] - w_i w_j (inv(Q) - inv(weight C + Q)) / weight``. All share one temporal
covariance, so the m missing series, given the others, are matrix normal with spatial covariance
``inv(P[m, m])``.
"""

import numpy as np

from .._core.linalg import psd_root
from .._core.typing import Array
from ._spectrum import Spectrum

#: Where other regions give a missing series exactly, the likelihood is unbounded. The series
#: keeps this share of the noise's variance as its uncertainty.
_LEAST_UNCERTAINTY = 1e-4


class MissingSeries:
    """Keeps the expectations of the missing series in `subjects`, which it changes in place.

    They start at the other subjects' mean, as uncertain as the data are large.
    """

    def __init__(self, subjects: list[Array], has_region: Array) -> None:
        self._subjects = subjects
        self._subject, self._region = np.nonzero(~has_region)
        self._cov = np.eye(len(self))
        sums = sum(series[:, self._region] for series in subjects)
        self._add(sums / has_region.sum(axis=0)[self._region])

    def __len__(self) -> int:
        return len(self._region)

    def scatters(self, weights: Array) -> tuple[Array, Array]:
        """Return what the uncertainty adds to the two scatters of `best_spectrum`."""
        series_weights = weights[self._subject]
        size = self._subjects[0].shape[1]
        total, of_mean = np.zeros((2, size, size))
        cells = np.ix_(self._region, self._region)
        np.add.at(total, cells, series_weights * self._same_subject() * self._cov)
        np.add.at(
            of_mean, cells, np.outer(series_weights, series_weights) / weights.sum() * self._cov
        )
        return total, of_mean

    def misfits(self, spectrum: Spectrum, weights: Array) -> Array:
        """Return what it adds to each subject's squared, whitened distance from the response."""
        white = spectrum.to_basis[self._region] / np.sqrt(spectrum.noise)
        shared = 1 - spectrum.noise / spectrum.of_mean
        in_response = weights[self._subject, None] / spectrum.weight * white * shared
        crossed = self._cov @ in_response
        by_series = np.sum(
            white * ((self._same_subject() * self._cov) @ white - 2 * crossed), axis=1
        )
        return np.bincount(self._subject, by_series, len(weights)) + np.vdot(in_response, crossed)

    def update(self, spectrum: Spectrum, weights: Array) -> tuple[Array, float]:
        """Take the E-step.

        Returns the change in the series, times a root of ``P[m, m]``, and the change in the
        deviance that does not come from the series, for each degree of freedom in time.
        """
        series_weights = weights[self._subject]
        rows = spectrum.to_basis[self._region]
        alone = series_weights[:, None] * rows / spectrum.noise
        jointly = (
            series_weights[:, None]
            * rows
            * (1 / spectrum.noise - 1 / spectrum.of_mean)
            / weights.sum()
        )
        precision = self._same_subject() * (alone @ rows.T) - jointly @ rows.T * series_weights
        summed = sum(w * series for w, series in zip(weights, self._subjects, strict=True))
        slope = summed @ (spectrum.to_basis @ jointly.T)
        for index in np.unique(self._subject):
            mine = self._subject == index
            slope[:, mine] -= self._subjects[index] @ (spectrum.to_basis @ alone[mine].T)

        values, axes = np.linalg.eigh(precision)
        noise_var = np.mean(spectrum.from_basis**2 @ spectrum.noise) / weights.max()
        variances = np.maximum(1 / values, _LEAST_UNCERTAINTY * noise_var)
        before = self._cov
        self._cov = (axes * variances) @ axes.T
        self._add(slope @ (axes / values) @ axes.T)
        change = np.sum(values * variances - 1 - np.log(variances)) - np.vdot(precision, before)
        return slope @ axes / np.sqrt(values), float(change)

    def draw(self, time_cov: Array) -> None:
        """Turn the expectations into one draw, which is the same in every fit."""
        white = np.random.default_rng(0).normal(size=(len(time_cov), len(self)))
        self._add(psd_root(time_cov) @ white @ psd_root(self._cov))

    def _same_subject(self) -> Array:
        return self._subject[:, None] == self._subject

    def _add(self, changes: Array) -> None:
        for subject, region, change in zip(self._subject, self._region, changes.T, strict=True):
            self._subjects[subject][:, region] += change

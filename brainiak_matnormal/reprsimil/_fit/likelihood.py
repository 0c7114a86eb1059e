"""The default model, for a stack of regions.

A voxel's or a component's effects b (n_conditions) are its response plus noise:

    b ~ N(0, v (N + s U)).

N is their sampling covariance. The noise variance v is estimated with `dof` degrees of freedom and
integrated out, which makes b Student's t. The gain s is integrated over a grid. A component's gain
is relative to the mean eigenvalue of ``inv(N) U``, so components show U's shape but not its size.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from ..._core.linalg import column_blocks
from ..._core.typing import Array


class GainPrior(NamedTuple):
    """A prior on the gain s, the factor by which a voxel or a component scales U.

    Attributes
    ----------
    gains : ndarray of shape (n_gains,)
        The grid of gains.
    distributions : ndarray of shape (n_distributions, n_gains)
        Equally likely distributions over the grid. All voxels of a region follow the same one.
    log_weights : ndarray of shape (n_gains, n_voxels), or 0
        Further prior knowledge of each voxel's gain.
    is_relative : bool
        Whether the gains are relative to the mean eigenvalue of ``inv(N) U``.
    """

    gains: Array
    distributions: Array
    log_weights: Array | float = 0.0
    is_relative: bool = False


#: Voxels' gains are either equal, or log-normal with this standard deviation and a mean of one.
_LOG_GAIN_SD = 2.0

#: The prior probability that a component holds a response, which is then no weaker than its noise.
_RESPONDING = 0.1

_GAINS = 4.0 ** np.arange(-5, 5)
_RATIOS = np.append(0, 4.0 ** np.arange(10))
_LOG_NORMAL = softmax(-((np.log(_GAINS) / _LOG_GAIN_SD + _LOG_GAIN_SD / 2) ** 2) / 2)
VOXEL_GAINS = GainPrior(_GAINS, np.array([_GAINS == 1, _LOG_NORMAL]))
EQUAL_GAINS = GainPrior(np.ones(1), np.ones((1, 1)))
COMPONENT_GAINS = GainPrior(
    gains=_RATIOS,
    distributions=np.array([[1 - _RESPONDING] + [_RESPONDING / 10] * 10]),
    log_weights=0,
    is_relative=True,
)


@dataclass(frozen=True)
class Effects:
    """The effects of each region's voxels, or of its components.

    Attributes
    ----------
    values : ndarray of shape (n_regions, n_conditions, n_series)
        Whitened, and divided by the roots of their `variances`.
    whitener : ndarray of shape (n_regions, n_conditions, n_conditions)
        The matrix that makes N the identity.
    variances : ndarray of shape (n_regions, n_series)
    weights : ndarray of shape (n_regions, n_series)
        How much each counts in the likelihood.
    dof : ndarray of shape (n_regions,)
    """

    values: Array
    whitener: Array
    variances: Array
    weights: Array
    dof: Array
    prior: GainPrior

    def take(self, regions: Array) -> Self:
        """Return the effects of the `regions` with these indices."""
        if len(regions) == len(self.dof):
            return self
        return replace(
            self, **{name: array[regions] for name, array in vars(self).items() if name != "prior"}
        )


class Derivatives(NamedTuple):
    """The log-likelihood, and its score in D at D = 0, where ``U = L (I + D) L'``.

    Along unit vectors a and b, the information of ``a' D b`` is about half of the root of
    ``(a' information a) (b' information b)``. `axes` make that matrix diagonal, and
    `scale_information` is that of a multiple of the identity.
    """

    value: Array
    score: Array
    information: Array
    scale_information: Array
    axes: Array


class Posterior:
    """The posterior under ``U = factor @ factor.T``, in the basis that diagonalises N and U.

    Attributes
    ----------
    probability : ndarray of shape (n_regions, n_gains, n_series)
    loglike : ndarray of shape (n_regions,)
    axes : ndarray of shape (n_regions, n_conditions, n_conditions)
        The basis, for whitened effects.
    signal_variances : ndarray of shape (n_regions, n_conditions)
        U in that basis.
    """

    def __init__(self, effects: Effects, factor: Array) -> None:
        self._effects = effects
        self._root = effects.whitener @ factor
        variances, self.axes = np.linalg.eigh(self._root @ self._root.swapaxes(1, 2))
        self.signal_variances = np.maximum(variances, 1e-16 * variances[:, -1:] + 1e-300)
        self._values = self.axes.swapaxes(1, 2) @ effects.values
        self._squares = self._values**2
        prior = effects.prior
        n_conditions = factor.shape[1]
        unit = self.signal_variances.mean(axis=1, keepdims=True) if prior.is_relative else 1
        signal = prior.gains[:, None] * (self.signal_variances / unit)[:, None]
        self._shrinkage = signal / (1 + signal)
        dof = effects.dof[:, None, None]
        distance = 1 + (1 / (1 + signal) / dof) @ self._squares
        self._precision = (1 + n_conditions / dof) / distance
        # Student's log density for each gain, computed in place to save memory.
        log_joint = np.log(distance, out=distance)
        log_joint *= -(dof + n_conditions) / 2
        log_joint += prior.log_weights - np.log1p(signal).sum(axis=2, keepdims=True) / 2
        peak = log_joint.max(axis=1, keepdims=True)
        log_joint -= peak
        likelihood = np.exp(log_joint, out=log_joint)
        weights = effects.weights[:, None]
        # Sum over the gains under each of the prior's distributions, and then over those.
        totals = prior.distributions @ likelihood + 1e-300
        loglikes = np.sum(weights * (peak + np.log(totals)), axis=2, keepdims=True)
        self.loglike = np.logaddexp.reduce(loglikes, axis=1)[:, 0]
        distribution_probability = np.exp(loglikes - self.loglike[:, None, None])
        self.probability = likelihood * (
            prior.distributions.T @ (distribution_probability / totals)
        )

    def derivatives(self) -> Derivatives:
        """Return the log-likelihood with its score and Fisher information."""
        shrinkage = self._shrinkage
        weights = self._effects.weights[:, None]
        spread = shrinkage * (1 - shrinkage)
        weighted = self.probability * self._precision
        counts = (self.probability @ weights.swapaxes(1, 2)).swapaxes(1, 2)
        score = self._scatter(np.sqrt(spread), weighted * weights) / 2
        diagonal = np.einsum("rcc->rc", score)
        diagonal -= (counts @ shrinkage)[:, 0] / 2
        scale_score = np.sum(weighted * (spread @ self._squares), axis=1, keepdims=True)
        scale_score -= shrinkage.sum(axis=2)[:, None] @ self.probability
        if self._effects.prior.is_relative:
            variance_fractions = self.signal_variances / self.signal_variances.sum(
                axis=1, keepdims=True
            )
            diagonal -= diagonal.sum(axis=1, keepdims=True) * variance_fractions
            scale_score[:] = 0
        axes = self._root.swapaxes(1, 2) @ self.axes / np.sqrt(self.signal_variances[:, None])
        return Derivatives(
            value=self.loglike,
            score=axes @ score @ axes.swapaxes(1, 2),
            information=axes * (counts @ shrinkage**2) @ axes.swapaxes(1, 2),
            scale_information=np.sum(weights * scale_score**2, axis=(1, 2)) / 4,
            axes=axes,
        )

    def mean(self) -> Array:
        """Return the responses' means, of shape (n_regions, n_conditions, n_series)."""
        shrunk = self._shrinkage.swapaxes(1, 2) @ self.probability * self._values
        return self.from_basis @ shrunk * np.sqrt(self._effects.variances[:, None])

    @cached_property
    def realised_gains(self) -> Array:
        """Each response's posterior mean squared length over U's, in the metric of ``inv(N)``."""
        uncertain = self._shrinkage.sum(axis=2, keepdims=True) / self._precision
        by_gain = self._shrinkage**2 @ self._squares + uncertain
        power = np.sum(self.probability * by_gain, axis=1) * self._effects.variances
        return power / self.signal_variances.sum(axis=1, keepdims=True)

    @property
    def to_basis(self) -> Array:
        """The matrices that take betas to the basis that diagonalises N and U."""
        return self.axes.swapaxes(1, 2) @ self._effects.whitener

    @cached_property
    def from_basis(self) -> Array:
        """The inverse of `to_basis`."""
        return np.linalg.solve(self._effects.whitener, self.axes)

    def _scatter(self, factors: Array, weights: Array) -> Array:
        """Sum the products of ``factors[gain] * values[series]``, with each pair's `weights`."""
        n_regions, n_conditions, n_series = self._values.shape
        n_gains = factors.shape[1]
        by_gain = factors.swapaxes(1, 2)[..., None]
        roots = np.sqrt(weights)[:, None]
        scatter = np.zeros((n_regions, n_conditions, n_conditions))
        for span in column_blocks(n_gains * n_conditions, n_series):
            scaled = by_gain * roots[..., span]
            scaled *= self._values[:, :, None, span]
            scaled = scaled.reshape(n_regions, n_conditions, -1)
            scatter += scaled @ scaled.swapaxes(1, 2)
        return scatter

"""The posterior mode of U, by Fisher scoring, for a stack of regions and any number of subjects.

The log posterior is the sum of all `likelihood` terms, plus a multiple of the logarithm of
Mauchly's sphericity of U, with each condition's regressor scaled to unit length.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.convergence import Stopping, Trace
from ..._core.linalg import descending_eigh
from ..._core.mpi import Ranks
from ..._core.progress import progress_bar
from ..._core.typing import Array
from .likelihood import Derivatives, Effects, Posterior

#: The prior on U's shape counts as this many further voxels. It keeps U of full rank.
_PRIOR_DOF = 2


@dataclass(frozen=True)
class Objective:
    """The log posterior of U, summed over all subjects. Every MPI rank must call each method.

    Attributes
    ----------
    subjects : dict of int to (Effects, Effects)
        The voxels' and the components' effects of each of this rank's subjects.
    lengths : ndarray of shape (n_conditions,)
        The lengths of the conditions' whitened regressors.
    """

    subjects: dict[int, tuple[Effects, Effects]]
    lengths: Array
    ranks: Ranks

    def __call__(self, factor: Array, regions: Array) -> Derivatives:
        """Return the log posterior of some `regions` under ``U = factor @ factor.T``."""
        with self.ranks.together():
            local_terms = {
                index: [Posterior(effects.take(regions), factor).derivatives() for effects in pair]
                for index, pair in self.subjects.items()
            }
        # Adding in the subjects' order gives the same bits however they are spread over ranks.
        terms = [term for pair in self.ranks.merge(local_terms).values() for term in pair]
        by_field = zip(*terms, self._prior(factor), strict=True)
        total = Derivatives._make(np.asarray(sum(values)) for values in by_field)
        return total._replace(axes=terms[0].axes)

    def start(self) -> tuple[Array, Array]:
        """Return a factor of a moment estimate of U, and the number of effects behind it.

        The estimate is the covariance of the effects in excess of their noise.
        """
        local_terms = {index: list(map(_moments, pair)) for index, pair in self.subjects.items()}
        terms = [term for pair in self.ranks.merge(local_terms).values() for term in pair]
        counts, scatter, noise = (np.sum(values, axis=0) for values in zip(*terms, strict=True))
        root = np.linalg.cholesky(noise / counts)
        whitener = np.linalg.inv(root)
        variances, axes = descending_eigh(whitener @ scatter @ whitener.swapaxes(1, 2) / counts)
        excess = np.maximum(variances[:, None] - 1, np.sqrt(len(self.lengths) / counts) / 2)
        return root @ axes * np.sqrt(excess), counts[:, 0, 0]

    def _prior(self, factor: Array) -> Derivatives:
        """Return the log prior, a multiple of U's log sphericity, and its derivatives."""
        n_conditions = len(self.lengths)
        scaled = self.lengths[:, None] * factor
        gram = scaled.swapaxes(1, 2) @ scaled
        identity = np.eye(n_conditions)
        mean_variance = np.trace(gram, 0, 1, 2) / n_conditions
        sphericity = 2 * np.linalg.slogdet(scaled)[1] - n_conditions * np.log(mean_variance)
        score = identity - gram / mean_variance[:, None, None]
        per_dof = Derivatives(
            value=sphericity / 2,
            score=score / 2,
            information=identity,
            scale_information=0 * mean_variance,
            axes=0 * identity,
        )
        return Derivatives._make(_PRIOR_DOF * term for term in per_dof)


def maximise(objective: Objective, stopping: Stopping) -> tuple[Array, Trace]:
    """Return a factor of each region's U at the posterior mode, and the trace of the fit.

    A step that would lower the objective is halved. The last step, whose predicted gain is below
    the tolerance, is taken without that check.
    """
    factor, counts = objective.start()
    n_conditions = factor.shape[1]
    active = np.arange(len(factor))
    history = []
    least_gain = stopping.tol * counts * n_conditions * (n_conditions + 1) / 2
    at_start = objective(factor, active)
    value = at_start.value
    factor, step, gain = _scoring_step(factor, at_start)
    with progress_bar("Fitting", stopping.verbose) as bar:
        while True:
            history.append(value.sum())
            bar.update()
            active = objective.ranks.agree(active[gain[active] > least_gain[active]])
            if not len(active) or len(history) == stopping.max_iter:
                break
            trial = factor[active] @ _retraction(step[active])
            at_trial = objective(trial, active)
            step[active] = step[active] / 2
            gain[active] = gain[active] / 2
            is_better = at_trial.value >= value[active]
            moved = active[is_better]
            next_factor, next_step, next_gain = _scoring_step(trial, at_trial)
            value[moved] = at_trial.value[is_better]
            factor[moved] = next_factor[is_better]
            step[moved] = next_step[is_better]
            gain[moved] = next_gain[is_better]
    step[active] = 0
    factor = objective.ranks.agree(factor @ _retraction(step))
    return factor, Trace(loglike=np.array(history), converged=not len(active))


def _scoring_step(factor: Array, derivatives: Derivatives) -> tuple[Array, Array, Array]:
    """Return `factor` rotated to the axes, the Fisher scoring step D, and its predicted gain."""
    axes = derivatives.axes
    score = axes.swapaxes(1, 2) @ derivatives.score @ axes
    information = np.sum(axes * (derivatives.information @ axes), axis=1) / 2
    step = score / np.sqrt(information[:, None] * information[..., None])
    # The gains are unknown, so less is known of U's size than of its shape.
    inverse = 1 / (derivatives.scale_information + 1e-300) - 1 / information.sum(axis=1)
    rescaling = np.clip(np.trace(score, 0, 1, 2) * np.maximum(inverse, 0), -1, 1)
    step += rescaling[:, None, None] * np.eye(factor.shape[1])
    return factor @ axes, step, np.sum(score * step, axis=(1, 2)) / 2


def _retraction(step: Array) -> Array:
    """Return a root of a matrix that is ``I + step`` to first order, and positive definite."""
    eigenvalues, axes = np.linalg.eigh(step)
    return axes * ((1 + np.abs(eigenvalues)) ** (np.sign(eigenvalues) / 2))[:, None]


def _moments(effects: Effects) -> tuple[Array, Array, Array]:
    """Return the number of effects, their scatter, and that of their noise alone."""
    unwhitener = np.linalg.inv(effects.whitener)
    weights = effects.weights[:, None]
    values = unwhitener @ effects.values
    count = weights.sum(axis=2, keepdims=True)
    noise = count * unwhitener @ unwhitener.swapaxes(1, 2)
    return count, values * weights @ values.swapaxes(1, 2), noise

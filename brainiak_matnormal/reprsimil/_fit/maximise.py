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
    """This rank's subjects' effects, the voxels' first. Every rank must call each method.

    `lengths` are those of the conditions' whitened regressors.
    """

    subjects: dict[int, tuple[Effects, Effects]]
    lengths: Array
    ranks: Ranks

    def __call__(self, factor: Array, regions: Array) -> Derivatives:
        """Return the log posterior of some `regions` under ``U = factor @ factor.T``."""
        with self.ranks.together():
            own = {
                index: [Posterior(one.take(regions), factor).derivatives() for one in parts]
                for index, parts in self.subjects.items()
            }
        # Adding in the subjects' order gives the same bits however they are spread over ranks.
        terms = [one for parts in self.ranks.merge(own).values() for one in parts]
        sums = (np.asarray(sum(parts)) for parts in zip(*terms, self._prior(factor), strict=True))
        return Derivatives._make(sums)._replace(axes=terms[0].axes)

    def start(self) -> tuple[Array, Array]:
        """Return a factor of the effects' covariance above their noise, and how many they are."""
        own = {index: list(map(_moments, parts)) for index, parts in self.subjects.items()}
        terms = [one for parts in self.ranks.merge(own).values() for one in parts]
        counts, scatter, noise = (np.sum(parts, axis=0) for parts in zip(*terms, strict=True))
        root = np.linalg.cholesky(noise / counts)
        whitener = np.linalg.inv(root)
        variances, axes = descending_eigh(whitener @ scatter @ whitener.swapaxes(1, 2) / counts)
        excess = np.maximum(variances[:, None] - 1, np.sqrt(len(self.lengths) / counts) / 2)
        return root @ axes * np.sqrt(excess), counts[:, 0, 0]

    def _prior(self, factor: Array) -> Derivatives:
        size = len(self.lengths)
        scaled = self.lengths[:, None] * factor
        gram = scaled.swapaxes(1, 2) @ scaled
        identity = np.eye(size)
        mean = np.trace(gram, 0, 1, 2) / size
        sphericity = 2 * np.linalg.slogdet(scaled)[1] - size * np.log(mean)
        score = identity - gram / mean[:, None, None]
        parts = sphericity / 2, score / 2, identity, 0 * mean, 0 * identity
        return Derivatives._make(_PRIOR_DOF * part for part in parts)


def maximise(objective: Objective, stopping: Stopping) -> tuple[Array, Trace]:
    """Return a factor of each region's U. A step that would lower the objective is halved.

    The last step, which promises less than the tolerance, is taken without that check.
    """
    factor, counts = objective.start()
    size = factor.shape[1]
    active = np.arange(len(factor))
    values = []
    least = stopping.tol * counts * size * (size + 1) / 2
    at_start = objective(factor, active)
    value = at_start.value
    (factor, step, gain) = _scoring_step(factor, at_start)
    with progress_bar("Fitting", stopping.verbose) as bar:
        while True:
            values.append(value.sum())
            bar.update()
            active = objective.ranks.agree(active[gain[active] > least[active]])
            if not len(active) or len(values) == stopping.max_iter:
                break
            trial = factor[active] @ _retraction(step[active])
            found = objective(trial, active)
            step[active] = step[active] / 2
            gain[active] = gain[active] / 2
            moved = active[is_better := found.value >= value[active]]
            parts = found.value, *_scoring_step(trial, found)
            value[moved], factor[moved], step[moved], gain[moved] = (x[is_better] for x in parts)
    step[active] = 0
    return objective.ranks.agree(factor @ _retraction(step)), Trace(
        np.array(values), not len(active)
    )


def _scoring_step(factor: Array, at: Derivatives) -> tuple[Array, Array, Array]:
    """Return `factor` turned to the axes, the step D along them, and the gain that it promises."""
    axes = at.axes
    score = axes.swapaxes(1, 2) @ at.score @ axes
    information = np.sum(axes * (at.information @ axes), axis=1) / 2
    step = score / np.sqrt(information[:, None] * information[..., None])
    # The gains are unknown, so less is known of U's size than of its shape.
    inverse = 1 / (at.scale_information + 1e-300) - 1 / information.sum(axis=1)
    rescaling = np.clip(np.trace(score, 0, 1, 2) * np.maximum(inverse, 0), -1, 1)
    step += rescaling[:, None, None] * np.eye(factor.shape[1])
    return factor @ axes, step, np.sum(score * step, axis=(1, 2)) / 2


def _retraction(step: Array) -> Array:
    """Return a root of a matrix that is ``I + step`` to first order, and positive definite."""
    sizes, axes = np.linalg.eigh(step)
    return axes * ((1 + np.abs(sizes)) ** (np.sign(sizes) / 2))[:, None]


def _moments(effects: Effects) -> tuple[Array, Array, Array]:
    """Return the number of effects, their scatter, and that of their noise alone."""
    unwhitener = np.linalg.inv(effects.whitener)
    weights = effects.weights[:, None]
    values = unwhitener @ effects.values
    count = weights.sum(axis=2, keepdims=True)
    noise = count * unwhitener @ unwhitener.swapaxes(1, 2)
    return count, values * weights @ values.swapaxes(1, 2), noise

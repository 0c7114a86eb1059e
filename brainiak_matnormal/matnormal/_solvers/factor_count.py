"""How many factors the simultaneous model needs, by how well they predict held-out trials.

Each trial's guessed parameters stand for its behaviour. The model is then a factor analysis of the
voxels and those guesses together, which is quick to fit.
"""

import numpy as np

from ..._core.convergence import Stopping, iterate
from ..._core.linalg import count_components
from ..._core.typing import Array
from .._algebra.solves import factor_posterior
from ..covs import CovDiagonal, CovIdentity
from .factor_analysis import FactorSolver

_N_FOLDS = 5

#: The factors that are tried for each parameter, beyond those that the voxels alone show.
_FURTHER = np.array([0, 1, 2, 4])

#: A rough fit is enough to start from, or to compare numbers of factors.
ROUGHLY = Stopping(max_iter=20, tol=1e-5)


def choose_factors(residual: Array, guess: Array, dof: int) -> int:
    """Return the most factors that predict within one standard error of the best number.

    Behaviour may follow a weak component. A factor too few then loses it, and one too many costs
    little. Both arrays are trials x columns, without what the design explains.
    """
    voxels, targets = (one / np.maximum(one.std(axis=0), 1e-300) for one in (residual, guess))
    spectrum = np.linalg.svd(voxels, compute_uv=False) ** 2
    n_parameters = guess.shape[1]
    standing = int(count_components(spectrum, dof, voxels.shape[1]))
    most = min(int(np.sum(spectrum > 1e-10 * spectrum[0])) - 1, dof // 2)
    counts = np.unique(
        np.maximum(np.minimum(standing + n_parameters * _FURTHER, most), n_parameters)
    )
    if len(counts) == 1:
        return int(counts[0])
    errors = np.array([_held_out_errors(voxels, targets, count) for count in counts])
    excess = errors - errors[errors.mean(axis=1).argmin()]
    return int(counts[excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(len(voxels))].max())


def _held_out_errors(voxels: Array, targets: Array, count: int) -> Array:
    """Return each trial's squared error. Folds are stretches of trials, as noise is slow."""
    errors = np.empty(len(voxels))
    both = np.hstack([voxels, targets])
    for fold in np.array_split(np.arange(len(both)), _N_FOLDS):
        train = np.delete(both, fold, axis=0)
        noise = CovDiagonal(both.shape[1])
        solver = FactorSolver(train, count, CovIdentity(len(train)), noise, gradient=False)
        iterate(solver.sweep, ROUGHLY, train.size)
        of_voxels, of_targets = np.split(solver.components, [width := voxels.shape[1]], axis=1)
        to_factors = factor_posterior(of_voxels, CovDiagonal(width, noise.diag_var[:width]))[0]
        centred = both[fold] - solver.mean
        predicted = centred[:, :width] @ np.asarray(to_factors) @ of_targets
        errors[fold] = np.sum((centred[:, width:] - predicted) ** 2, axis=1)
    return errors

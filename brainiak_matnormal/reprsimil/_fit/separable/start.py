"""A start for the paper's model, from the default fit."""

import numpy as np

from ...._core.convergence import Stopping
from ...._core.mpi import Ranks
from ..._data.subject import SubjectData
from ..._first_level.timing import ResponseSettings, timed
from ..fit import estimates, fit_regions, one_region
from ..likelihood import EQUAL_GAINS
from ..noise import NoiseModel
from .likelihood import SeparableParams
from .voxels import Voxels


def separable_start(
    subject: SubjectData,
    noise: NoiseModel,
    n_nureg: int | None,
    rank: int,
    response: ResponseSettings,
) -> tuple[Voxels, SeparableParams]:
    """Return the data, and parameters that are relative to the variances that `noise` allows."""
    regressors = timed(subject.data, subject.regressors, response)
    region = one_region(subject.data, regressors, noise.learns_rho, n_nureg)
    fit = fit_regions({0: region}, EQUAL_GAINS, Stopping(max_iter=20, tol=1e-6), Ranks())
    start = estimates(fit, {0: subject}, rank, Ranks())[0]
    variances = start.variance * noise.best_variances(
        start.sigma**2 / start.variance, start.variance**0.5
    )
    of_responses, of_components = (
        np.mean(x**2 / variances, -1) for x in (start.sigma, start.loadings)
    )
    scaled = start.u_factor * np.sqrt(of_responses), start.components * np.sqrt(of_components)
    return Voxels(subject.data, start), SeparableParams(*scaled, float(start.rho.mean()))

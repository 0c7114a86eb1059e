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
    """Return the standardised data, and starting parameters from a short default fit.

    The parameters are relative to the noise variances that `noise` allows.
    """
    regressors = timed(subject.data, subject.regressors, response)
    region = one_region(subject.data, regressors, noise.learns_rho, n_nureg)
    fit = fit_regions({0: region}, EQUAL_GAINS, Stopping(max_iter=20, tol=1e-6), Ranks())
    start = estimates(fit, {0: subject}, rank, Ranks())[0]
    variances = start.variance * noise.best_variances(
        start.sigma**2 / start.variance, start.variance**0.5
    )
    response_scale = np.sqrt(np.mean(start.sigma**2 / variances, axis=-1))
    component_scales = np.sqrt(np.mean(start.loadings**2 / variances, axis=-1))
    params = SeparableParams(
        u_factor=start.u_factor * response_scale,
        components=start.components * component_scales,
        rho=float(start.rho.mean()),
    )
    return Voxels(subject.data, start), params

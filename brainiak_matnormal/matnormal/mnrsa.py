"""A drop-in for `brainiak.matnormal.mnrsa`. For new work, use `reprsimil.MNRSA`."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._core.checks import check_count, check_design, check_matrix
from .._core.convergence import Stopping, record_trace
from .._core.labels import check_same_rows, column_labels, in_order
from .._core.linalg import cov_to_corr, lower_triangular
from .._core.storage.saving import SaveMixin
from .._core.typing import Array, Tensor
from . import ops
from ._algebra.eager import eager
from ._fitting.refit import start_covs
from ._fitting.resolve import resolve_cov
from ._solvers.rsa import RSAProblem, ascend_rsa, time_scale
from .covs import CovBase, CovIdentity
from .matnormal_likelihoods import matnorm_logp_marginal_row
from .utils import flatten_cholesky_unique

__all__ = ["MNRSA"]


class MNRSA(SaveMixin, BaseEstimator):
    """``Y ~ MN(0, time_cov + X U X' + X_0 X_0', space_cov)``, on the gradient engine.

    As in BrainIAK, the model has no baseline, so centre the data.

    Parameters
    ----------
    time_cov, space_cov : a covariance's name, or CovBase
    n_nureg : int, default 5
        The number of nuisance time courses to learn.
    optimizer : str, default "L-BFGS-B"
    optCtrl : dict, optional
        The method and further arguments of `scipy.optimize.minimize`, such as
        ``{"options": {"maxiter": 50}}``.

    Attributes
    ----------
    U_, C_ : ndarray of shape (n_conditions, n_conditions)
        The covariance of the responses, and the similarity matrix.
    L : ndarray of shape (n_conditions, n_conditions)
        The Cholesky factor of `U_`.
    X_0 : ndarray of shape (n_timepoints, n_nureg)
    naive_U_ : ndarray of shape (n_conditions, n_conditions)
        The covariance of the least-squares responses.
    time_cov_, space_cov_ : CovBase
        Fitted copies; unlike in BrainIAK, the covariances that you pass are left as they are.
    engine_ : str
    loglike_ : ndarray of shape (n_iterations,)
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Shvartsman, Sundaram, Aoi, Charles, Willke and Cohen (2018), "Matrix-normal models for fMRI
    analysis", AISTATS; arXiv:1711.03058, section 3.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> design = rng.normal(size=(40, 2))
    >>> patterns = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], size=500).T
    >>> data = design @ patterns + rng.normal(size=(40, 500))
    >>> MNRSA("ar1", "isotropic", n_nureg=0).fit(data, design).C_.round(1)
    array([[1. , 0.8],
           [0.8, 1. ]])
    """

    _voxel_labels: list[str] | None = None
    _design_labels: list[str] | None = None

    def __init__(
        self,
        time_cov: CovBase | str,
        space_cov: CovBase | str,
        n_nureg: int = 5,
        optimizer: str = "L-BFGS-B",
        optCtrl: Mapping[str, Any] | None = None,
    ) -> None:
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.n_nureg = n_nureg
        self.optimizer = optimizer
        self.optCtrl = optCtrl

    def fit(self, X: ArrayLike, y: ArrayLike, naive_init: bool = True) -> Self:
        """Estimate U, the nuisance time courses and both covariances.

        Parameters
        ----------
        X : array-like of shape (n_timepoints, n_voxels)
        y : array-like of shape (n_timepoints, n_conditions)
            The design.
        naive_init : bool, default True
            Start U from the least-squares responses' covariance, or else from its diagonal.

        Returns
        -------
        self
        """
        data = check_matrix(X, "X", "time x voxels").astype(float)
        design = check_design(y, "y", data, "X")
        check_same_rows({"X": X, "y": y})
        room = min(len(design) - design.shape[1], data.shape[1])
        if check_count(self.n_nureg, "n_nureg", 0) >= room:
            raise ValueError(
                f"n_nureg={self.n_nureg} leaves no noise to estimate. It must be below {room}, the "
                "smaller of the residual degrees of freedom and the number of voxels."
            )
        time_cov = resolve_cov(self.time_cov, len(data), "time_cov")
        space_cov = resolve_cov(self.space_cov, data.shape[1], "space_cov")
        beta = np.linalg.lstsq(design, data)[0]
        residual_var = np.mean((data - design @ beta) ** 2, axis=0)
        problem = RSAProblem(data, design, design[:, :0], residual_var, time_cov, space_cov)
        stopping = Stopping(max_iter=5000, tol=1e-9).with_scipy(self.optimizer, self.optCtrl)
        start = _start(problem, beta, self.n_nureg, naive_init)
        root, self.X0_, trace = ascend_rsa(problem, *start, stopping)

        self.L_ = lower_triangular(root)
        self.U_ = self.L_ @ self.L_.T
        self.C_ = cov_to_corr(self.U_)
        self.naive_U_ = np.atleast_2d(np.cov(beta))
        self.time_cov_ = time_cov
        self.space_cov_ = space_cov
        self.engine_ = "gradient"
        self.n_c = design.shape[1]
        (self.n_T, self.n_V) = data.shape
        self._voxel_labels = column_labels(X)
        self._design_labels = column_labels(y)
        record_trace(self, trace, "maxiter in optCtrl")
        return self

    def logp(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the log posterior of data `Y` with design `X`: the reverse of `fit`'s order."""
        check_is_fitted(self)
        check_same_rows({"X": X, "Y": Y})
        design = ops.as_float(in_order(X, self._design_labels, "X", "conditions"))
        data = in_order(Y, self._voxel_labels, "Y", "voxels")
        covs = self.time_cov_, self.space_cov_
        factor = ops.concatenate([design @ self.L_, self.X0_], axis=1)
        loglike = matnorm_logp_marginal_row(data, *covs, factor, CovIdentity())
        return eager(loglike + covs[0].logp + covs[1].logp)

    @property
    def L(self) -> Tensor:
        return eager(self.L_)

    @property
    def L_flat(self) -> Tensor:
        return flatten_cholesky_unique(self.L_)

    @property
    def X_0(self) -> Tensor:
        return eager(self.X0_)


def _start(problem: RSAProblem, beta: Array, n_nureg: int, naive: bool) -> tuple[Array, Array]:
    """Start F from the residuals' principal components, and U from what they leave of `beta`."""
    residual = problem.data - problem.design @ beta
    sd = np.sqrt(np.where(problem.residual_var > 0, problem.residual_var, 1))
    maps = np.linalg.svd(residual / sd, full_matrices=False)[2][:n_nureg]
    residual, beta = (matrix - (matrix / sd) @ maps.T @ maps * sd for matrix in (residual, beta))
    start_covs(residual, problem.time_cov, problem.space_cov)

    # Both are relative to the temporal noise, so measure the data in units of the spatial noise.
    noise_sd = residual.std() if not residual.std(axis=0).all() else residual.std(axis=0)
    gain = np.sqrt(float(time_scale(problem.time_cov)) / residual.shape[1])
    relative = gain * beta / noise_sd
    cov = relative @ relative.T
    cov = np.diag(np.diag(cov)) * (1e-3 if naive else 1) + naive * cov
    return np.linalg.cholesky(cov), gain * (problem.data / noise_sd) @ maps.T

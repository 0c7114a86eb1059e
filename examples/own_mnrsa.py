"""MN-RSA, written on the public toolkit."""

import numpy as np

from brainiak_matnormal.matnormal import maximize, ops
from brainiak_matnormal.matnormal.covs import CovAR1, CovDiagonal, CovIdentity
from brainiak_matnormal.matnormal.matnormal_likelihoods import matnorm_logp_marginal_row
from brainiak_matnormal.matnormal.parameters import Parameter
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.simulate import random_covariance, simulate_rsa


def fit_mnrsa(data, design, n_nureg):
    """Return U and the restricted log-likelihood of one run."""
    n_timepoints, n_voxels = data.shape
    data = data - data.mean(axis=0)
    time_cov, space_cov = CovAR1().fix("sigma"), CovDiagonal(diag_var=data.var(axis=0))
    root = Parameter(np.eye(design.shape[1]))
    axes = np.linalg.svd(data / data.std(axis=0), full_matrices=False)[0]
    courses = Parameter(axes[:, :n_nureg] * np.sqrt(n_timepoints))
    # A very wide prior integrates the baseline out.
    baseline_var = 1e8
    baseline = np.full((n_timepoints, 1), np.sqrt(baseline_var / n_timepoints))

    def logp():
        factor = ops.concatenate([design @ root.value, courses.value, baseline], axis=1)
        full = matnorm_logp_marginal_row(data, time_cov, space_cov, factor, CovIdentity())
        return full + 0.5 * (n_voxels * np.log(2 * np.pi * baseline_var) + space_cov.logdet)

    result = maximize(logp, [root, courses, time_cov, space_cov], max_iter=5000)
    return root.value @ root.value.T, result.loglike[-1]


if __name__ == "__main__":
    experiment = simulate_rsa(400, 1, U=random_covariance(6, random_state=0), random_state=0)
    cov, loglike = fit_mnrsa(experiment.data, experiment.design, n_nureg=5)
    print(f"log-likelihood {loglike:.2f}, RMSE {correlation_rmse(cov, experiment.U):.3f}")

"""One contract for every covariance, on NumPy arrays and on tensors."""

import copy
import pickle
from functools import reduce

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter

from brainiak_matnormal._core.linalg import cov_to_corr
from brainiak_matnormal.matnormal import covs, ops
from brainiak_matnormal.matnormal._fitting.autodiff import Differentiable
from brainiak_matnormal.matnormal._fitting.engines import has_closed_form
from brainiak_matnormal.matnormal._fitting.refit import ScatterFit
from tests.dense import ar1_cov, numeric_gradient

RNG = np.random.default_rng(0)
X, WEIGHTS = RNG.normal(size=(2, 6, 3))
FULL, THREE, TWO = (stats.wishart(n + 3, np.eye(n)).rvs(random_state=0) for n in (6, 3, 2))
POINTS, VARIANCES = RNG.normal(size=(6, 2)), np.arange(1.0, 7)
MASK = np.array([1, 0, 1, 0, 0, 1, 0, 0, 1, 1, 1, 0])


def ar_cov(coefficients, lengths):
    impulse = lfilter([1], np.append(1, -np.array(coefficients)), np.eye(1, 2000)[0])
    lags = [impulse[k:] @ impulse[: 2000 - k] for k in range(max(lengths))]
    return block_diag(*[toeplitz(lags[:n]) for n in lengths])


def masked(factors, mask):
    inside = np.ravel(mask).astype(bool)
    lower = reduce(np.kron, map(np.linalg.cholesky, factors))[np.ix_(inside, inside)]
    return lower @ lower.T


CASES = [
    (covs.CovIdentity(6), np.eye(6)),
    (covs.CovIsotropic(6, 2.5), 2.5 * np.eye(6)),
    (covs.CovDiagonal(6, VARIANCES), np.diag(VARIANCES)),
    (covs.CovDiagonalGammaPrior(6, VARIANCES, 2.0, 0.5), np.diag(VARIANCES)),
    (covs.CovAR1(6, -0.4, 2.0, [0, 3, 4]), 4 * ar1_cov(-0.4, [3, 1, 2])),
    (covs.CovAR(6, 3, [0.5, -0.3, 0.2], 2.0, [0, 5]), 4 * ar_cov([0.5, -0.3, 0.2], [5, 1])),
    (covs.CovUnconstrainedCholesky(Sigma=FULL), FULL),
    (covs.CovUnconstrainedCholeskyWishartReg(6, FULL), FULL),
    (covs.CovUnconstrainedInvCholesky(invSigma=FULL), np.linalg.inv(FULL)),
    (
        covs.CovSquaredExponential(coords=POINTS, length_scale=2, var=3, nugget=0.2),
        3 * np.exp(-np.sum((POINTS[:, None] - POINTS) ** 2, axis=2) / 8) + 0.6 * np.eye(6),
    ),
    (covs.CovScaled(covs.CovAR1(6, 0.3), 5), 5 * ar1_cov(0.3, [6])),
    (
        covs.CovLowRank(covs.CovAR1(rho=0.3), factor=POINTS, scale=2),
        ar1_cov(0.3, [6]) + 2 * POINTS @ POINTS.T,
    ),
    (covs.CovKroneckerFactored([3, 2], [THREE, TWO]), np.kron(THREE, TWO)),
    (
        covs.CovKroneckerFactored([covs.CovAR1(2, 0.5), covs.CovDiagonal(3, [1, 2, 3])]),
        np.kron(ar1_cov(0.5, [2]), np.diag([1, 2, 3])),
    ),
    (
        covs.CovKroneckerFactored([2, 3, 2], [TWO, THREE, covs.CovAR1(rho=0.5)], MASK),
        masked([TWO, THREE, ar1_cov(0.5, [2])], MASK),
    ),
]


@pytest.fixture(params=CASES, ids=lambda case: type(case[0]).__name__)
def case(request):
    return copy.deepcopy(request.param)


def subclasses(cls):
    return {member for child in cls.__subclasses__() for member in {child} | subclasses(child)}


def test_every_covariance_is_under_contract():
    ours = {c for c in subclasses(covs.CovBase) if c.__module__.startswith("brainiak_matnormal")}
    public = {cls for cls in ours if not cls.__name__.startswith("_")}
    assert public == {type(cov) for cov, _ in CASES}
    assert {cls.__name__ for cls in public} == set(covs.__all__) - {"CovBase"}


@pytest.mark.parametrize("variables", [False, True])
@pytest.mark.parametrize("convert", [np.asarray, tf.constant])
def test_values(case, convert, variables):
    cov, dense = case
    has_variables = variables and bool(cov.get_optimize_vars())
    solution = cov.solve(convert(X))
    assert ops.is_tensor(solution) == (has_variables or convert is tf.constant)
    assert_allclose(solution.numpy(), np.linalg.solve(dense, X))
    assert_allclose(cov.logdet.numpy(), np.linalg.slogdet(dense)[1])
    assert_allclose(cov.dense(), dense, atol=1e-10)
    assert isinstance(pickle.loads(pickle.dumps(cov)).dense(), np.ndarray)


def test_gradients(case):
    cov = case[0]

    def objective():
        return ops.sum(WEIGHTS * cov.solve(X)) + cov.logdet + cov.logp + ops.sum(cov.dense() * FULL)

    def on_numpy(x):
        function.move_to(x)
        return objective()

    function = Differentiable(objective, [cov])
    start = function.position()
    assert_allclose(function(start)[1], numeric_gradient(on_numpy, start), rtol=1e-5, atol=1e-5)
    operand = tf.Variable(X)
    with tf.GradientTape() as tape:
        product = cov.solve(operand) * WEIGHTS
    assert_allclose(tf.convert_to_tensor(tape.gradient(product, operand)), cov.solve(WEIGHTS))


def test_any_parameters_give_a_covariance(case):
    cov = case[0]
    for seed in range(5):
        for parameter in cov.parameters.values():
            parameter.free = np.random.default_rng(seed).normal(size=parameter.free.shape)
        dense = cov.dense()
        assert_allclose(dense, dense.T, atol=1e-6)
        assert_allclose(cov.logdet, np.log(np.linalg.eigvalsh(dense)).sum(), atol=1e-6)


def test_fixing_rescaling_and_size(case):
    cov, dense = case
    has_scale = not isinstance(cov, covs.CovIdentity)
    assert cov._rescale(7) == has_scale
    assert_allclose(cov.dense(), (7 if has_scale else 1) * dense, atol=1e-9)
    assert cov.fix().get_optimize_vars() == []
    assert not cov._rescale(7)
    with pytest.raises(ValueError, match="size 6, but 5"):
        cov.solve(X[:5])


@pytest.mark.parametrize("cov", [cov for cov, _ in CASES[1:] if has_closed_form(cov)], ids=repr)
def test_closed_form_update_is_where_gradient_steps_lead(cov):
    samples = np.linalg.cholesky(FULL) @ np.random.default_rng(0).normal(size=(6, 50))
    exact, stepped = copy.deepcopy(cov), copy.deepcopy(cov)
    ScatterFit(exact)(samples, samples, 50)
    steps = ScatterFit(stepped, gradient=True)
    for _ in range(5):
        steps(samples, samples, 50)
    assert_allclose(stepped.dense(), exact.dense(), atol=1e-3)


def test_priors_follow_the_current_parameters():
    gamma, wishart = covs.CovDiagonalGammaPrior(6, None, 2, 0.5), copy.deepcopy(CASES[7][0])
    gamma.diag_var, wishart.factor = VARIANCES, 2 * wishart.factor
    assert_allclose(gamma.logp, stats.invgamma(2, scale=0.5).logpdf(1 / VARIANCES).sum())
    assert_allclose(wishart.logp, stats.wishart(8, 1e10 * np.eye(6)).logpdf(cov_to_corr(FULL)))
    nested = covs.CovKroneckerFactored([covs.CovScaled(gamma), wishart])
    assert_allclose(nested.logp, gamma.logp + wishart.logp)


@given(sizes=st.lists(st.integers(1, 4), min_size=1, max_size=4), seed=st.integers(0, 999))
def test_masked_kronecker_on_any_grid(sizes, seed):
    rng = np.random.default_rng(seed)
    factors = [np.cov(rng.normal(size=(n, 20))).reshape(n, n) for n in sizes]
    mask = rng.random(sizes) < 0.5
    mask.flat[rng.integers(mask.size)] = True
    cov, dense = covs.CovKroneckerFactored(sizes, factors, mask), masked(factors, mask)
    grid = rng.normal(size=(mask.size, 2))
    expected = np.zeros_like(grid)
    expected[mask.ravel()] = np.linalg.solve(dense, grid[mask.ravel()])
    assert_allclose(cov.solve(grid), expected, atol=1e-8)
    assert_allclose(cov.logdet, np.linalg.slogdet(dense)[1], atol=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: covs.CovUnconstrainedCholesky(Sigma=[[1, 2], [2, 1]]), "not positive definite"),
        (lambda: covs.CovUnconstrainedInvCholesky(invSigma=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: covs.CovUnconstrainedCholesky(3, FULL), "size 6, but 3"),
        (lambda: covs.CovKroneckerFactored([2, 2], [TWO, THREE]), "size 3, but 2"),
        (lambda: covs.CovKroneckerFactored([2, 2], mask=MASK), "does not fit"),
        (lambda: covs.CovDiagonal(3, VARIANCES), "size is 3"),
        (lambda: covs.CovDiagonal(2, [1, 0]), "positive"),
        (lambda: covs.CovAR1(5, rho=1), "between -1 and 1"),
        (lambda: covs.CovAR1(5, scan_onsets=[0, 6]), "out of range"),
        (lambda: covs.CovAR(coefficients=[0.9, 0.5]), "stationary"),
        (lambda: covs.CovAR1().logdet, "no size"),
        (lambda: covs.CovAR1().fix("tau"), "'tau'"),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_attributes_that_brainiak_scripts_read():
    inverse_factor = covs.CovUnconstrainedInvCholesky(invSigma=FULL).Linv.numpy()
    assert_allclose(inverse_factor.T @ inverse_factor, FULL)
    assert_allclose(covs.CovUnconstrainedCholesky(Sigma=FULL).L.numpy(), np.linalg.cholesky(FULL))
    assert_allclose(covs.CovDiagonal(6, VARIANCES).logprec, -np.log(VARIANCES))
    assert_allclose([covs.CovAR1(6, sigma=2).log_sigma, covs.CovIsotropic(6, 2).log_var], np.log(2))
    cov = covs.CovAR1(6, 0.5)
    assert_allclose(cov._cov @ cov._prec, np.eye(6), atol=1e-12)

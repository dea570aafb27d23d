import numpy as np
import pytest
from scipy import stats

import zoo
from zoo.models import ConstantVolatility, LeverageVolatility, StochasticVolatility, StudentTVolatility

RHO, SIGMA, GAMMA = 0.9, 0.4, -0.5
X = np.linspace(-8, 8, 401)
SCALE = np.exp((X + GAMMA) / 2)


def two_rows(first, move, second):
    """The likelihood from each row's density over X, and the density of the move [from, to]."""
    start = stats.norm.pdf(X, 0, SIGMA / np.sqrt(1 - RHO**2))
    return np.log((start * first) @ move @ second * (X[1] - X[0]) ** 2)


def test_constant_volatility_is_independent_normals():
    y = np.array([0.3, -1.2, np.nan, 2.0])
    expected = np.nansum(stats.norm.logpdf(y, 0, np.exp(GAMMA / 2)))
    assert zoo.loglik(ConstantVolatility(GAMMA), y) == pytest.approx(expected)


def test_student_t_against_a_double_integral():
    first, second = (stats.t.pdf(y, 5, 0, SCALE) for y in (0.4, -3.0))
    expected = two_rows(first, stats.norm.pdf(X, RHO * X[:, None], SIGMA), second)
    assert zoo.loglik(StudentTVolatility(RHO, SIGMA, GAMMA, 5), [0.4, -3.0]) == pytest.approx(expected, abs=1e-7)


def test_leverage_against_the_joint_law_of_the_shocks():
    shocks = np.stack(np.broadcast_arrays(-2.0 / SCALE[:, None], (X - RHO * X[:, None]) / SIGMA), axis=-1)
    joint = stats.multivariate_normal(cov=[[1, -0.6], [-0.6, 1]]).pdf(shocks) / SIGMA
    expected = two_rows(1 / SCALE, joint, stats.norm.pdf(1.5, 0, SCALE))
    assert zoo.loglik(LeverageVolatility(RHO, SIGMA, GAMMA, -0.6), [-2.0, 1.5]) == pytest.approx(expected, abs=1e-7)


def test_a_missing_return_carries_no_leverage():
    y = [np.nan, 1.5]
    plain = zoo.loglik(StochasticVolatility(RHO, SIGMA, GAMMA), y)
    assert zoo.loglik(LeverageVolatility(RHO, SIGMA, GAMMA, -0.6), y) == pytest.approx(plain, abs=1e-7)


def test_prices_draw_a_warning():
    with pytest.warns(zoo.ReliabilityWarning, match="look like prices"):
        zoo.loglik(ConstantVolatility(0), zoo.datasets.exchange_rates()["USD"])


def test_a_zero_return_does_not_send_sigma_to_infinity():
    fit = zoo.fit(StochasticVolatility(), [0.4, -0.8, 0.0, 0.3, 1.1, -0.2, 0.5, -0.6], seed=1, draws=300)
    assert fit["posterior"]["sigma"].median() < 0.2

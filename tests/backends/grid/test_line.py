"""The moving grid on one continuous state."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import zoo
from backends.engine.base import Want
from tests.backends.grid.plain import X, prepared, stat, volatility, with_gradient
from tests.specs import NoisyAR, dense_ar, within_error

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")

THETA = (0.975, 0.16, -0.9)
MODEL = zoo.models.StochasticVolatility(*THETA)


@pytest.fixture(scope="module")
def sterling(real_data):
    returns = pd.read_csv(real_data / "tidy" / "gbpusd_1981_1985_returns.csv").iloc[:, -1].to_numpy()
    return returns - returns.mean()


@pytest.fixture(scope="module")
def returns():
    y = np.random.default_rng(1).standard_t(5, 120) * 0.6
    y[[0, 50, 51, 119]] = np.nan
    return y


def test_sterling_reference_values(sterling):
    filtered, smoothed = zoo.filter(MODEL, sterling), zoo.smooth(MODEL, sterling)
    assert (filtered.attrs["method"], filtered.attrs["accuracy"]) == ("grid", "exact")
    assert zoo.loglik(MODEL, sterling) == pytest.approx(-918.737637, abs=1e-5)
    assert stat(filtered, "x")[-1] == pytest.approx(1.068515, abs=2e-6)
    assert stat(smoothed, "x")[0] == pytest.approx(0.645244, abs=2e-6)
    gaps = sterling.copy()
    gaps[:3] = gaps[400:420] = np.nan
    assert zoo.loglik(MODEL, gaps) == pytest.approx(-899.139259, abs=1e-5)
    engine, theta, steps = prepared(MODEL, sterling)
    assert engine.likelihood(steps).value(theta, 0) == pytest.approx(-918.737637, abs=1e-4)
    assert with_gradient(engine.likelihood(steps), theta)[0] == pytest.approx(-918.737637, abs=1e-5)


def test_five_point_reference_values():
    result = zoo.filter(zoo.models.StochasticVolatility(0.97, 0.16, 0), [0.5, -1.2, 0.1, 2.5, -0.3])
    found = [stat(result, "x")[-1], stat(result, "x", "sd")[-1] ** 2, stat(result, "volatility")[-1]]
    assert_allclose(
        [result.attrs["log_likelihood"], *found], [-8.82498966, 0.30910439, 0.20422909, 1.1977533], atol=2e-7
    )


@pytest.mark.parametrize("crash", [None, -25.0])
def test_filter_and_smoother_match_a_plain_grid(returns, crash):
    y = returns.copy()
    y[80] = crash or y[80]
    exact = volatility(y, *THETA)
    for verb, masses in ((zoo.filter, exact.filtered), (zoo.smooth, exact.smoothed)):
        result = verb(MODEL, y)
        assert result.attrs["log_likelihood"] == pytest.approx(exact.loglik, abs=1e-5)
        assert_allclose(stat(result, "x"), masses @ X, atol=1e-5)
        assert_allclose(stat(result, "x", "sd") ** 2, masses @ X**2 - (masses @ X) ** 2, atol=1e-5)
        assert_allclose(stat(result, "volatility"), masses @ np.exp((X + THETA[2]) / 2), rtol=1e-5)


@pytest.mark.parametrize("noise", [1e-4, 0.5, 20])
def test_quantiles_and_densities_are_those_of_the_dense_gaussian(returns, noise):
    model = NoisyAR(0.9, 0.4, noise)
    loglik, mean, sd = dense_ar(model, returns)
    result = zoo.smooth(model, returns, "grid", density=True)
    assert result.attrs["log_likelihood"] == pytest.approx(loglik, abs=1e-5)
    for name, level in (("q05", 0.05), ("q50", 0.5), ("q95", 0.95)):
        assert_allclose((stat(result, "x", name) - mean) / sd, stats.norm.ppf(level), atol=2e-4)
    standard = (result["x_value"].to_numpy() - mean[:, None]) / sd[:, None]
    assert_allclose(result["x_density"] * sd[:, None], stats.norm.pdf(standard), atol=1e-4)
    assert (standard[:, 0] < -5).all()
    assert (standard[:, -1] > 5).all()


def test_probability_integral_transforms(returns):
    engine, theta, steps = prepared(MODEL, returns)
    below = stats.norm.cdf(returns[:, None] / np.exp((X + THETA[2]) / 2))
    expected = (volatility(returns, *THETA).predicted * below).sum(axis=1)
    pit = engine.advance(theta, None, steps, 0, Want.PIT)[1].pit
    assert_allclose(pit[:, 0], np.column_stack([expected, expected]), atol=1e-6)


def test_leaving_a_row_out_is_filtering_without_it(returns):
    y = returns.copy()
    y[80] = -8
    engine, theta, steps = prepared(MODEL, y)
    found, rows = engine.smooth(theta, steps, 0, Want.LEAVE_ONE_OUT).leave_one_out, [0, 1, 49, 79, 80, 81, 118]
    without = [volatility(np.where(np.arange(len(y)) == t, np.nan, y), *THETA).loglik for t in rows]
    assert_allclose(found[rows], volatility(y, *THETA).loglik - np.array(without), atol=1e-5)


def test_draws_of_paths_have_the_smoothed_law(returns):
    model, y = NoisyAR(0.9, 0.4, 0.5), returns[40:60]
    engine, theta, steps = prepared(model, y)
    lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    covariance = np.linalg.inv(np.linalg.inv(0.16 / 0.19 * 0.9**lags) + np.diag(np.isfinite(y) / 0.25))
    mean = dense_ar(model, y)[1]
    errors = engine.draw_paths(theta, steps, 3000, 7)[:, 0].T - mean
    assert within_error(errors, 0)
    assert within_error(errors**2, np.diag(covariance))
    assert within_error(errors[:, 1:] * errors[:, :-1], np.diag(covariance, 1))
    last = engine.draw_states(theta, engine.advance(theta, None, steps, 0, Want.NOTHING)[0], 3000, 8)[0] - mean[-1]
    assert stats.kstest(last / np.sqrt(covariance[-1, -1]), "norm").pvalue > 1e-4


def test_cutting_the_steps_changes_nothing_even_about_a_crash():
    y = np.random.default_rng(2).normal(0, 0.6, 1100)
    y[1030] = -25
    engine, theta, steps = prepared(MODEL, y)
    carry, parts = None, []
    for start, stop in ((0, 1), (1, 512), (512, 1029), (1029, 1030), (1030, 1031), (1031, 1100)):
        carry, part = engine.advance(theta, carry, steps.rows(start, stop), 0, Want.NOTHING)
        parts.append(part.log_predictive)
    assert_array_equal(np.concatenate(parts), engine.advance(theta, None, steps, 0, Want.NOTHING)[1].log_predictive)
    assert np.concatenate(parts).sum() == pytest.approx(volatility(y, *THETA).loglik, abs=1e-4)


def test_working_memory_does_not_grow_with_the_rows():
    def peak(rows):
        engine, theta, steps = prepared(NoisyAR(0.3, 1, 1), np.random.default_rng(3).normal(size=rows))
        tracemalloc.start()
        carry, _ = engine.advance(theta, None, steps, 0, Want.NOTHING)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used, sum(array.nbytes for array in carry.values())

    peak(10)
    (short, short_carry), (long, long_carry) = peak(1024), peak(8192)
    # One lattice kept for each row would be over 200 bytes. The log predictive itself takes a few numbers.
    assert (long - short) / (8192 - 1024) < 80
    assert long_carry < 1.2 * short_carry


class Bounded(NoisyAR):
    def observation(self, state, step):
        return pm.Uniform.dist(state.x - self.noise, state.x + self.noise)


class Positive(NoisyAR):
    def observation(self, state, step):
        return pm.LogNormal.dist(state.x, self.noise)


def test_a_jump_in_the_density_warns_and_an_impossible_row_is_named():
    with pytest.warns(zoo.ReliabilityWarning, match="row 0.*does not resolve"):
        found = zoo.loglik(Bounded(0.6, 0.8, 0.5), [0.3])
    assert found == pytest.approx(np.log(stats.norm.cdf(0.8) - stats.norm.cdf(-0.2)), abs=0.01)
    with pytest.raises(ValueError, match=r"row 1.*zero or undefined likelihood"):
        zoo.loglik(Positive(0.6, 0.8, 0.5), [0.3, -1])


@pytest.mark.parametrize("nodes", [3, 2.5, 10**9])
def test_a_grid_of_an_impossible_size_is_refused_at_once(nodes):
    with pytest.raises(ValueError, match=r"max_nodes.*particle"):
        zoo.loglik(MODEL, [0.1], max_nodes=nodes)

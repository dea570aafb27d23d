"""Two continuous states."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import zoo
from backends.engine.base import Want
from tests.backends.grid.plain import plain, prepared, stat, volatility
from tests.specs import within_error

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")

Y = np.array([0.4, -0.3, np.nan, 1.5, 0.9, -0.8, 0.1, 0.6])
#: Uneven, with a tie.
PATH = pd.Series(Y, [0, 0.5, 0.7, 1.5, 1.5, 2, 3, 3.3])


class Coupled(zoo.Model):
    """Linear, so the Kalman filter is exact. One state has a known start."""

    def initial(self):
        return {"a": pm.Normal.dist(0, 1), "b": 0.5}

    def transition(self, state, step):
        return {
            "a": zoo.Increment((state.b - 0.5 * state.a) * step.dt + 0.7 * step.brownian("W")),
            "b": zoo.Increment(-state.b * step.dt + 0.3 * step.brownian("W") + 0.8 * step.brownian("B")),
        }

    def observation(self, state, step):
        return pm.Normal.dist(state.a + state.b, 0.5)

    def derived(self, state, step):
        return {"gap": state.a - 2 * state.b}


@pytest.mark.parametrize("verb", [zoo.filter, zoo.smooth])
def test_coupled_diffusions_match_the_kalman_filter(verb):
    found, exact = verb(Coupled(), PATH, "grid", density=True), verb(Coupled(), PATH, "kalman")
    assert_allclose(found["log_predictive"], exact["log_predictive"], atol=1e-7)
    assert_allclose(found[["a", "b"]].to_dataarray(), exact[["a", "b"]].to_dataarray(), atol=1e-5)
    assert_allclose(found["gap"], exact["gap"], atol=0.002 * stat(exact, "gap", "sd").max())
    expected = stats.norm.pdf(found["a_value"], stat(exact, "a")[:, None], stat(exact, "a", "sd")[:, None])
    assert_allclose(found["a_density"], expected, atol=1e-6)


def test_draws_have_the_smoothed_law():
    engine, theta, steps = prepared(Coupled(), PATH)
    exact, paths = zoo.smooth(Coupled(), PATH, "kalman"), engine.draw_paths(theta, steps, 500, 1)
    errors = (paths[:, 0] - 2 * paths[:, 1]).T - stat(exact, "gap")
    assert within_error(errors, 0)
    assert within_error(errors**2, stat(exact, "gap", "sd") ** 2)
    assert_array_equal(paths[3], paths[4])
    last = engine.draw_states(theta, engine.advance(theta, None, steps, 0, Want.NOTHING)[0], 500, 2)
    assert within_error(last.T, [stat(exact, "a")[-1], stat(exact, "b")[-1]])


class TwoFactors(zoo.Model):
    fast = zoo.Param(0.3)

    def initial(self):
        return {"x": pm.Normal.dist(0, np.array([0.3, 0.4]) / pt.sqrt(1 - pt.stack([0.9, self.fast]) ** 2))}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(pt.stack([0.9, self.fast]) * state.x, [0.3, 0.4])}

    def observation(self, state, step):
        return pm.Normal.dist(0, pt.exp(state.x.sum() / 2))


def test_two_volatility_factors_match_a_plain_grid():
    axes = [(np.arange(-5, 5, 0.25), 0.9, 0.3), (np.arange(-3, 3.1, 0.25), 0.3, 0.4)]
    start = np.kron(*(0.25 * stats.norm.pdf(x, 0, sd / np.sqrt(1 - rho**2)) for x, rho, sd in axes))
    moves = np.kron(*(0.25 * stats.norm.pdf(x, rho * x[:, None], sd) for x, rho, sd in axes))
    points = np.stack(np.meshgrid(axes[0][0], axes[1][0], indexing="ij"), axis=-1).reshape(-1, 2)
    law = stats.norm(0, np.exp(points.sum(axis=1) / 2))
    exact = plain(start, moves, law.pdf(Y[:, None]))
    engine, theta, steps = prepared(TwoFactors(), Y)
    result = engine.smooth(theta, steps, 0, Want.SUMMARY | Want.PIT)
    assert engine.likelihood(steps).value(theta, 0) == pytest.approx(exact.loglik, abs=1e-6)
    assert_allclose(result.summary[:, :, 0], exact.smoothed @ points, atol=1e-6)
    assert_allclose(result.pit[:, 0, 1], (exact.predicted * law.cdf(Y[:, None])).sum(axis=1), atol=1e-6)
    carry, first = engine.advance(theta, None, steps.rows(0, 3), 0, Want.NOTHING)
    rest = engine.advance(theta, carry, steps.rows(3, 8), 0, Want.NOTHING)[1]
    assert_array_equal([*first.log_predictive, *rest.log_predictive], result.log_predictive)


def test_a_crash_is_right_or_warns():
    """Two factors of one persistence add up to one."""
    y = np.append(Y, -6)
    assert zoo.loglik(TwoFactors(0.9), y, "grid") == pytest.approx(volatility(y, 0.9, 0.5, 0).loglik, abs=1e-5)
    with pytest.warns(zoo.ReliabilityWarning, match="row 8.*tail that the grid dropped"):
        zoo.loglik(TwoFactors(0.9), np.append(Y, -100), "grid")


def test_too_much_is_refused_with_the_engine_to_use():
    assert next(iter(zoo.explain(TwoFactors()).engines)) != "grid"
    three = zoo.models.CIRTermStructure(3, k=[1, 0.5, 0.1], theta=[0.01] * 3, sigma=[0.1] * 3, lam=[0] * 3, delta=1e-3)
    with pytest.raises(ValueError, match=r"3 continuous dimensions.*Engines that apply: .*particle"):
        zoo.loglik(three, pd.DataFrame([[0.03]], columns=[1]), "grid")
    with pytest.raises(ValueError, match=r"row 1.*too large.*particle"):
        zoo.loglik(Coupled(), pd.Series([0.1, 0.2], [0, 1e-12]), "grid")

"""The likelihood that samplers call, and its gradient."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zoo
from backends.grid import likelihood as module
from tests.backends.grid.plain import differences, prepared, volatility, with_gradient

MODELS = zoo.models
RETURNS = np.random.default_rng(4).standard_t(6, 150) * 0.6
RETURNS[[0, 70, 71]] = np.nan
CRASH = np.where(np.arange(150) == 100, -25, RETURNS)


def likelihood_of(model, data):
    engine, theta, steps = prepared(model, data)
    return engine.likelihood(steps), theta


@pytest.mark.parametrize(
    ("kind", "extra"),
    [
        (MODELS.StochasticVolatility, {}),
        (MODELS.StudentTVolatility, {"nu": 7}),
        (MODELS.LeverageVolatility, {"leverage": -0.6}),
    ],
)
def test_value_and_gradient_on_fixed_nodes(kind, extra, monkeypatch):
    y = RETURNS[50:90]
    likelihood, theta = likelihood_of(kind(0.95, 0.25, -0.9, **extra), y)
    monkeypatch.setattr(module, "whole_likelihood", None)

    def exact(theta):
        return volatility(y, *theta[:3], **dict(zip(extra, theta[3:], strict=True)), x=np.linspace(-7, 7, 141)).loglik

    assert likelihood.value(theta, 0) == pytest.approx(exact(theta), abs=5e-5)
    monkeypatch.undo()
    value, gradient = with_gradient(likelihood, theta)
    assert value == pytest.approx(exact(theta), abs=5e-5)
    assert_allclose(gradient, differences(exact, theta), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("y", [RETURNS, CRASH], ids=["calm", "crash"])
def test_it_is_right_wherever_a_sampler_strays(y):
    likelihood, _ = likelihood_of(MODELS.StochasticVolatility(0.9, 0.2, 0), y)
    rng = np.random.default_rng(5)
    for theta in zip(
        np.tanh(rng.uniform(-2, 3, 20)), np.exp(rng.uniform(-2.5, 1, 20)), rng.uniform(-3, 3, 20), strict=True
    ):
        expected = zoo.loglik(MODELS.StochasticVolatility(*theta), y)
        assert likelihood.value(theta, 0) == pytest.approx(expected, abs=2e-4), theta
        assert with_gradient(likelihood, theta)[0] == pytest.approx(expected, abs=2e-4), theta


@pytest.mark.parametrize("theta", [(0.975, 0.16, -0.9), (0.99999, 0.1, -0.9)], ids=["more nodes", "moving grid"])
def test_the_gradient_about_a_crash(theta):
    likelihood, theta = likelihood_of(MODELS.StochasticVolatility(*theta), CRASH)
    expected = differences(lambda theta: volatility(CRASH, *theta).loglik, theta, 1e-7)
    assert_allclose(with_gradient(likelihood, theta)[1], expected, rtol=1e-3)


@pytest.mark.parametrize("theta", [(1.5, 0.2, 0), (0.9, 0, 0), (0.9, np.nan, 0), (0.9, 0.2, np.inf), (1, 0.2, 0)])
def test_where_the_model_is_undefined_it_is_minus_infinity(theta):
    likelihood, _ = likelihood_of(MODELS.StochasticVolatility(0.9, 0.2, 0), RETURNS)
    assert likelihood.value(theta, 0) == with_gradient(likelihood, theta)[0] == -np.inf


@pytest.mark.parametrize("y", [[0.4], [np.nan, 0.4], [0.0] * 8, [0.0] * 30])
def test_short_and_flat_series(y):
    likelihood, theta = likelihood_of(MODELS.StochasticVolatility(0.9, 0.2, 0), y)
    assert likelihood.value(theta, 0) == pytest.approx(volatility(np.array([*y, np.nan]), *theta).loglik, abs=5e-5)

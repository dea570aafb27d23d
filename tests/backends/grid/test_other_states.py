"""Chains, diffusions and positive states."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import zoo
from backends.grid import likelihood as module
from tests.backends.grid.plain import differences, plain, prepared, stat, with_gradient
from tests.specs import within_error

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")

Y = np.random.default_rng(6).normal(size=40) * np.repeat([0.5, 2, 0.5, 1], 10)
Y[17] = np.nan
#: Uneven, with a tie.
TIMES = np.cumsum(np.resize([0.5, 0.25, 0.0, 0.5, 1.0], 40))


def check(model, data, name, values, exact_at, monkeypatch, atol=1e-5, **options):
    """The filter, the smoother, and the tabled likelihood with its gradient, against `exact_at(theta)`."""
    engine, theta, steps = prepared(model, data, **options)
    exact = exact_at(theta)
    for verb, masses in ((zoo.filter, exact.filtered), (zoo.smooth, exact.smoothed)):
        result = verb(model, data, **options)
        assert result.attrs["method"] == "grid"
        assert result.attrs["log_likelihood"] == pytest.approx(exact.loglik, abs=atol)
        assert_allclose(stat(result, name).ravel(), masses @ values, atol=atol * np.abs(values).max())
    likelihood = engine.likelihood(steps)
    expected = differences(lambda theta: exact_at(theta).loglik, theta)
    assert_allclose(with_gradient(likelihood, theta)[1] * theta, expected * theta, rtol=1e-3, atol=1e-3)
    monkeypatch.setattr(module, "whole_likelihood", None)
    assert likelihood.value(theta, 0) == pytest.approx(exact.loglik, abs=atol + 5e-5)
    return exact


class Regimes(zoo.Model):
    stay = zoo.Param(0.9)
    high = zoo.Param(2.0)

    def initial(self):
        return {"regime": pm.Bernoulli.dist(0.3)}

    def transition(self, state, step):
        return {"regime": pm.Bernoulli.dist(pt.switch(state.regime, self.stay, 0.05))}

    def observation(self, state, step):
        return pm.Normal.dist(0, pt.switch(state.regime, self.high, 0.5))


def test_a_chain_in_discrete_time(monkeypatch):
    def exact_at(theta):
        moves = np.array([[0.95, 0.05], [1 - theta[0], theta[0]]])
        return plain([0.7, 0.3], moves, stats.norm.pdf(Y[:, None], 0, [0.5, theta[1]]))

    exact = check(Regimes(), Y, "regime", [0, 1], exact_at, monkeypatch, atol=1e-9)
    assert_allclose(zoo.filter(Regimes(), Y, density=True)["regime_density"], exact.filtered, atol=1e-9)
    engine, theta, steps = prepared(Regimes(), Y)
    assert within_error(engine.draw_paths(theta, steps, 2000, 1)[:, 0].sum(axis=0), exact.smoothed[:, 1].sum())


GENERATOR = np.array([[-1, 0.7, 0.3], [2, -2, 0], [0.1, 0.4, -0.5]])


class Jumping(zoo.Model):
    def initial(self):
        return {"regime": pm.Categorical.dist(p=[0.2, 0.5, 0.3])}

    def transition(self, state, step):
        return {"regime": zoo.MarkovChain(state.regime, GENERATOR, step.dt)}

    def observation(self, state, step):
        return pm.Normal.dist(0, 0.5 + state.regime)


def test_a_chain_in_continuous_time():
    likelihoods = stats.norm.pdf(Y[:, None], 0, [0.5, 1.5, 2.5])
    exact = plain([0.2, 0.5, 0.3], lambda t: linalg.expm(GENERATOR * (TIMES[t] - TIMES[t - 1])), likelihoods)
    result = zoo.smooth(Jumping(), pd.Series(Y, TIMES), density=True)
    assert result.attrs["log_likelihood"] == pytest.approx(exact.loglik, abs=1e-8)
    assert_allclose(result["regime_density"], exact.smoothed, atol=1e-8)


class Switching(Regimes):
    def initial(self):
        return {**super().initial(), "x": pm.Normal.dist(0, 1)}

    def transition(self, state, step):
        shock = pt.switch(state.regime, self.high, 0.5)
        return {**super().transition(state, step), "x": pm.Normal.dist(0.8 * state.x, shock)}

    def observation(self, state, step):
        return pm.Normal.dist(state.x + state.regime, 0.6)


def test_a_chain_beside_a_continuous_state(monkeypatch):
    x = np.linspace(-14, 14, 141)

    def exact_at(theta):
        chain = [[0.95, 0.05], [1 - theta[0], theta[0]]]
        steps = [0.2 * stats.norm.pdf(x, 0.8 * x[:, None], shock) for shock in (0.5, theta[1])]
        moves = np.block([[chance * step for chance in row] for row, step in zip(chain, steps, strict=True)])
        return plain(np.kron([0.7, 0.3], 0.2 * stats.norm.pdf(x)), moves, stats.norm.pdf(Y[:, None], [*x, *x + 1], 0.6))

    exact = check(Switching(), Y, "x", np.tile(x, 2), exact_at, monkeypatch)
    assert_allclose(stat(zoo.smooth(Switching(), Y), "regime"), exact.smoothed[:, 141:].sum(axis=1), atol=1e-5)


class Reverting(zoo.Model):
    speed = zoo.Param(0.7)

    def initial(self):
        return {"x": pm.Normal.dist(0, 1)}

    def transition(self, state, step):
        return {"x": zoo.Increment(-self.speed * state.x * step.dt + step.brownian("W"))}

    def observation(self, state, step):
        return pm.Normal.dist(0, pt.exp(state.x / 2))


def test_a_linear_diffusion_at_uneven_and_tied_times(monkeypatch):
    x = np.linspace(-8, 8, 161)

    def exact_at(theta):
        def move(t):
            decay = np.exp(-theta[0] * (TIMES[t] - TIMES[t - 1]))
            spread = np.sqrt((1 - decay**2) / (2 * theta[0]))
            return 0.1 * stats.norm.pdf(x, decay * x[:, None], spread) if spread else np.eye(len(x))

        return plain(0.1 * stats.norm.pdf(x), move, stats.norm.pdf(Y[:, None], 0, np.exp(x / 2)))

    check(Reverting(), pd.Series(Y, TIMES), "x", x, exact_at, monkeypatch)


class Benes(zoo.Model):
    def initial(self):
        return {"x": 0.0}

    def transition(self, state, step):
        return {"x": zoo.Increment(pt.tanh(state.x) * step.dt + step.brownian("W"))}

    def observation(self, state, step):
        return pm.Normal.dist(state.x, 0.7)


def test_a_nonlinear_diffusion_converges_on_its_exact_transition():
    x, y = np.linspace(-12, 12, 241), Y[10:16]
    moves = 0.1 * np.cosh(x) / np.cosh(x[:, None]) * np.exp(-0.25) * stats.norm.pdf(x, x[:, None], np.sqrt(0.5))
    exact = plain(np.eye(241)[120], moves, stats.norm.pdf(y[:, None], x, 0.7)).loglik
    results = [zoo.filter(Benes(), pd.Series(y, np.arange(6) / 2), substeps=count) for count in (10, 40)]
    coarse, fine = (result.attrs["log_likelihood"] - exact for result in results)
    assert (results[0].attrs["method"], results[0].attrs["accuracy"]) == ("grid", "approximate")
    assert coarse / fine == pytest.approx(4, rel=0.1)


def square_root(u, mean, decay, sd):
    """The stationary law and the transition of a square-root diffusion, on nodes even in the logarithm."""
    x, width, shape = np.exp(u), np.exp(u) * (u[1] - u[0]), (mean / sd) ** 2
    scale = sd**2 * (1 - decay) / (2 * mean)
    moves = stats.ncx2.pdf(x, 2 * shape, decay * x[:, None] / scale, scale=scale)
    return width * stats.gamma.pdf(x, shape, scale=mean / shape), width * moves


def test_counts_whose_rate_is_a_square_root_diffusion(monkeypatch):
    u, counts = np.arange(-5, 3.2, 0.05), np.random.default_rng(7).poisson(np.repeat([2, 6, 3], 10)).astype(float)

    def exact_at(theta):
        return plain(*square_root(u, *theta), stats.poisson.pmf(counts[:, None], np.exp(u)))

    check(zoo.models.DynamicPoisson(4, 0.8, 2), counts, "theta", np.exp(u), exact_at, monkeypatch)


def test_durations_whose_mean_is_a_square_root_diffusion():
    u, waits = np.arange(-6, 2.2, 0.05), np.random.default_rng(8).exponential(size=30)
    exact = plain(*square_root(u, 1, 0.8, 0.45), stats.expon.pdf(waits[:, None], scale=np.exp(u)))
    assert zoo.loglik(zoo.models.DynamicDuration(1, 0.8, 0.45), waits) == pytest.approx(exact.loglik, abs=1e-5)


def test_one_factor_yield_curve():
    model = zoo.models.CIRTermStructure(k=[0.5], theta=[0.04], sigma=[0.1], lam=[-0.1], delta=0.003, maturities=[1, 5])
    (intercept, slopes), u = model.loadings(), np.arange(-5.5, -2, 0.015)
    rates = 0.04 + 0.015 * np.sin(np.arange(24) / 2)
    yields = intercept + rates[:, None] * slopes[:, 0] + np.random.default_rng(9).normal(0, 0.003, (24, 2))
    yields[5, 0] = np.nan
    each = stats.norm.pdf(yields[:, None], intercept + np.exp(u)[:, None] * slopes[:, 0], 0.003)
    exact = plain(*square_root(u, 0.04, np.exp(-0.5 / 12), 0.02), np.nanprod(each, axis=2))
    result = zoo.smooth(model, pd.DataFrame(yields, np.arange(24) / 12, [1, 5]))
    assert result.attrs["method"] == "grid"
    assert result.attrs["log_likelihood"] == pytest.approx(exact.loglik, abs=1e-5)
    assert_allclose(stat(result, "short_rate"), exact.smoothed @ np.exp(u), rtol=1e-6)

"""The PDE filter under coloured noise, and as a likelihood to infer parameters with."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import zoo
from zoo.models import ColouredNoise, NoisyDiffusion

ROBUST = NoisyDiffusion(lambda x: -x, initial=pm.Normal.dist(0, 0.5**0.5))
BATCHES = 40


@pytest.mark.parametrize(
    ("reversion", "variance", "noise", "robust", "optimal"),
    [
        (1, 0.5, 1, 0.439340, 0.433013),
        (1, 2, 1, 0.514719, 0.457980),
        (1, 8, 1, 0.816234, 0.481808),
        (100, 50, 0, 0.413368, 0.412493),
        (1, 0.5, 0, 0.378680, 0.250000),
        (0.1, 0.05, 0, 0.357559, 0.039663),
    ],
)
def test_stationary_errors_under_coloured_noise(reversion, variance, noise, robust, optimal):
    model = ColouredNoise(1, 1, reversion, variance, noise)
    truth = zoo.simulate(model, np.arange(120_000) * 0.025, seed=1)
    y = truth["observed"].to_series()
    white = zoo.filter(ROBUST, y, "pde")["x"]
    # The robust filter reports the white-noise variance whatever the noise really is.
    np.testing.assert_allclose(white.sel(stat="sd")[2000:] ** 2, 2**0.5 - 1, atol=0.005)
    for name, result, expected in (("robust", white, robust), ("optimal", zoo.filter(model, y)["x"], optimal)):
        batches = ((result.sel(stat="mean") - truth["x"]).to_numpy() ** 2).reshape(BATCHES, -1).mean(axis=1)
        error = batches.std(ddof=1) / BATCHES**0.5
        print(f"{name}: {batches.mean():.4f} ± {error:.4f} against {expected}")
        assert batches.mean() == pytest.approx(expected, abs=4 * error)


def test_maximize_and_fit_agree_with_the_kalman_likelihood():
    model = NoisyDiffusion(
        lambda x, rate: -rate * x,
        lambda x, sigma: sigma,
        noise=0.3,
        rate=pm.LogNormal.dist(0, 1),
        sigma=pm.LogNormal.dist(0, 1),
    )
    y = zoo.simulate(model.replace(rate=1, sigma=1), np.arange(200) * 0.05, seed=1)["observed"].to_series()
    settings = [{"method": "pde", "nodes": 64}, {"method": "kalman"}]
    ours, exact = (zoo.maximize(model, y, progress=False, **given) for given in settings)
    fits = [zoo.fit(model, y, draws=400, chains=2, seed=1, progress=False, **given) for given in settings]
    for name in ("rate", "sigma"):
        np.testing.assert_allclose(ours[name], exact[name], rtol=0.02)
        means = [fit["posterior"][name].mean().item() for fit in fits]
        errors = [az.mcse(fit["posterior"].to_dataset())[name].item() for fit in fits]
        assert means[0] == pytest.approx(means[1], abs=4 * np.hypot(*errors))


def test_maximize_recovers_a_nonlinear_drift():
    model = NoisyDiffusion(lambda x, depth: depth * (pt.tanh(2 * x) - x), noise=0.2, depth=pm.LogNormal.dist(0, 1))
    y = zoo.simulate(model.replace(depth=2), np.arange(2000) * 0.05, seed=1)["observed"].to_series()
    estimate, error = zoo.maximize(model, y, nodes=64, progress=False)["depth"].values
    assert error < 0.5
    assert estimate == pytest.approx(2, abs=4 * error)

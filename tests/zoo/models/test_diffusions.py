import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import zoo
from zoo.models import ColouredNoise, FirmValue, HiddenReturnRate, NoisyDiffusion, NoisyGeometricBrownian

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")
TIMES = np.arange(201) * 0.02


def test_further_arguments_are_parameters():
    model = NoisyDiffusion(
        lambda x, rate, cubic=0: -rate * x - cubic * x**3,
        initial=lambda rate: pm.Normal.dist(0, 1 / pt.sqrt(2 * rate)),
        rate=pm.HalfNormal.dist(2),
    )
    assert list(model.parameters) == ["noise", "rate"]
    known = cloudpickle.loads(cloudpickle.dumps(model.replace(rate=2)))
    assert known.rate == 2
    unseen = pd.Series(np.nan, TIMES[:9])
    np.testing.assert_allclose(zoo.filter(known, unseen)["x"].sel(stat="sd"), 0.5)
    moved = zoo.filter(known.replace(initial=3), unseen)["x"].sel(stat="mean")
    np.testing.assert_allclose(moved, 3 * np.exp(-2 * TIMES[:9]))
    assert list(NoisyDiffusion().parameters) == ["noise"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"drift": lambda x, rate: rate}, "'rate'.*has no default"),
        ({"rate": 1}, "rate"),
        ({"drift": lambda x, sensor: sensor}, "rename"),
        ({"drift": pm.Normal.dist(0, 1)}, "name it as a parameter"),
    ],
)
def test_misnamed_parameters_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        NoisyDiffusion(**given)


def test_firm_value_is_a_kalman_filter_in_logarithms():
    model = FirmValue(mu=0.05, sigma=0.3, noise=0.1, start=2, start_sd=0.2)
    logs = NoisyDiffusion(0.05 - 0.3**2 / 2, 0.3, initial=pm.Normal.dist(np.log(2), 0.2), noise=0.1)
    y = zoo.simulate(model, TIMES, seed=1)["observed"].to_series()
    ours, exact = zoo.filter(model, y, density=True), zoo.filter(logs, y, "kalman")
    law = stats.lognorm(exact["x"].sel(stat="sd"), scale=np.exp(exact["x"].sel(stat="mean")))
    assert ours.attrs["method"] == "pde"
    np.testing.assert_allclose(ours["value"].sel(stat="mean"), law.mean(), rtol=1e-4)
    np.testing.assert_allclose(ours["value"].sel(stat="q05"), law.ppf(0.05), rtol=1e-3)
    np.testing.assert_allclose(ours["value_density"].T, law.pdf(ours["value_value"].T), atol=2e-3)
    assert ours.attrs["log_likelihood"] == pytest.approx(exact.attrs["log_likelihood"], abs=2e-3)


@pytest.mark.parametrize(("mu", "sigma"), [(0.05, 0.3), (0.6, 0.3), (-0.25, 0.01)])
def test_default_probability_integrates_the_first_passage_density(mu, sigma):
    model = FirmValue(mu=mu, sigma=sigma, start_sd=0, barrier=0.6, horizon=2)
    distance, trend = -np.log(0.6), mu - sigma**2 / 2

    def density(t):
        return distance / t * stats.norm.pdf(distance + trend * t, scale=sigma * t**0.5)

    ours = zoo.filter(model, [0.0])["default_probability"].sel(stat="mean").item()
    assert ours == pytest.approx(integrate.quad(density, 0, 2, points=[1.8])[0], rel=1e-6)


def test_geometric_brownian_motion_agrees_with_particles():
    model = NoisyGeometricBrownian(mu=0.05, sigma=0.3, noise=0.2)
    y = zoo.simulate(model, TIMES, seed=1)["observed"].to_series()
    sampled = zoo.filter(model, y, "particle", particles=20_000, seed=1).attrs
    assert zoo.loglik(model, y) == pytest.approx(sampled["log_likelihood"], abs=4 * sampled["log_likelihood_mcse"])


def test_the_hidden_return_rate_is_found_to_be_linear():
    model = HiddenReturnRate(reversion=0.5, level=0.06, rate_sigma=0.2, sigma=0.15)
    y = zoo.simulate(model, TIMES * 2, seed=1)["observed"].to_series()
    result = zoo.filter(model, y)
    assert (result.attrs["method"], result.attrs["accuracy"]) == ("kalman", "exact")
    riccati = 0.15**2 * (np.hypot(0.5, 0.2 / 0.15) - 0.5)
    assert result["rate"].sel(stat="sd")[-1].item() ** 2 == pytest.approx(riccati, rel=1e-3)
    np.testing.assert_allclose(zoo.filter(model, y, "pde")["rate"], result["rate"], atol=1e-4)


@pytest.mark.parametrize(
    ("reversion", "variance", "noise", "optimal"),
    [
        (1, 0.5, 1, 0.433013),
        (1, 2, 1, 0.457980),
        (1, 8, 1, 0.481808),
        (100, 50, 0, 0.412493),
        (1, 0.5, 0, 0.25),
        (0.1, 0.05, 0, 0.039663),
    ],
)
def test_coloured_noise_reaches_the_optimal_error(reversion, variance, noise, optimal):
    result = zoo.filter(ColouredNoise(1, 1, reversion, variance, noise), pd.Series(0.0, np.arange(60_000) * 5e-4))
    # Reading the path only at rows adds an error of the order of their spacing.
    assert result["x"].sel(stat="sd")[-1].item() ** 2 == pytest.approx(optimal, abs=5e-4)


def test_functions_are_shown_as_written():
    assert repr(NoisyDiffusion(pt.tanh, initial=0)) == (
        "NoisyDiffusion(drift=pt.tanh, diffusion=1.0, sensor=pt.identity, initial=0, noise=1.0)"
    )
    shown = repr(
        NoisyDiffusion(lambda x, a: a * (1 - x), lambda x: pt.exp(-x), np.sin, lambda a: pm.Normal.dist(a), a=2)
    )
    assert "drift=lambda x, a: a * (1 - x), diffusion=lambda x: pt.exp(-x), sensor=sin" in shown
    assert "initial=lambda a: pm.Normal.dist(a, 1)" in shown


def test_auto_draws_paths_by_particles_where_the_pde_cannot():
    model = zoo.models.NoisyDiffusion(pt.tanh, 1, lambda x: x)
    path = zoo.simulate(model, np.arange(6) / 5, seed=1)["observed"]
    drawn, exact = zoo.draw_paths(model, path, 400, seed=1), zoo.smooth(model, path)["x"]
    assert drawn.attrs["method"] == "particle"
    assert (abs(drawn["x"].mean("path") - exact.sel(stat="mean")) < 4.5 * exact.sel(stat="sd") / 20).all()

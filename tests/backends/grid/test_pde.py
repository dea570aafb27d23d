"""The PDE filter against closed forms and the Kalman filter."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from backends.engine.base import Want
from zoo.inference.task import fixed_parameters, prepare
from zoo.models import NoisyDiffusion

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")

BENES = NoisyDiffusion(drift=pt.tanh, diffusion=1, sensor=lambda x: x, initial=0)
LINEAR = NoisyDiffusion(
    drift=lambda x, pull, push: push - pull * x,
    diffusion=lambda x, shake: shake,
    initial=lambda centre, spread: pm.Normal.dist(centre, spread),
    **{"pull": 1, "push": 2, "shake": 1, "centre": 0, "spread": 1},
)
TIMES = np.arange(2001) * 0.01


class Counted(zoo.Model):
    """A diffusion seen through values at the rows, and not through a path."""

    noise = zoo.Param(1.0)

    def initial(self):
        return {"x": pm.Normal.dist(0, 1)}

    def transition(self, state, step):
        return {"x": zoo.Increment(-state.x * step.dt + step.brownian("W"))}

    def observation(self, state, step):
        return pm.Normal.dist(state.x, self.noise)


def path(model, times=TIMES, seed=2):
    return zoo.simulate(model, times, seed=seed)["observed"].to_series()


def with_gaps(y):
    y = y.copy()
    y.iloc[:5] = y.iloc[300:900] = y.iloc[1000:1500:2] = y.iloc[-30:] = np.nan
    return y


def mean(result):
    return result["x"].sel(stat="mean").to_numpy()


def benes(y):
    """The filter is cosh(x) times Kalman and Bucy's for a Brownian motion: its mean, and the log-likelihood."""
    t, dy = y.index.to_numpy(), np.diff(y)
    centre = np.append(0, np.cumsum(np.sinh((t[1:] + t[:-1]) / 2) * dy)) / np.cosh(t)
    brownian = zoo.loglik(NoisyDiffusion(initial=0), y, "kalman")
    tilt = np.log(np.cosh(centre[-1])) + (np.tanh(t[-1]) - t[-1]) / 2
    return centre + np.tanh(t) * np.tanh(centre), brownian + tilt


def passed(model, y, method, want, **options):
    task = prepare(model, y, method, **options)
    theta = fixed_parameters(task.model, task.system)
    return task, theta, *task.engine.advance(theta, None, task.steps, 0, want)


def test_benes_converges_to_its_closed_form():
    y = path(BENES, np.arange(5001) * 0.002, seed=1)
    exact, log_likelihood = benes(y)
    results = [zoo.filter(BENES, y, nodes=nodes) for nodes in (64, 128, 256)]
    errors = [np.abs(mean(result) - exact).max() for result in results]
    assert results[1].attrs["method"] == "pde"
    assert errors[1] < 0.02  # At the default size.
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert results[1].attrs["log_likelihood"] == pytest.approx(log_likelihood, abs=2e-3)


@pytest.mark.parametrize("verb", [zoo.filter, zoo.smooth])
@pytest.mark.parametrize(
    ("model", "times", "edit"),
    [
        pytest.param(LINEAR, TIMES, None, id="to t = 20, where a global gauge fails"),
        pytest.param(LINEAR, TIMES, with_gaps, id="gaps"),
        pytest.param(LINEAR.replace(noise=0.01), np.arange(40.0), None, id="sharp rows far apart"),
        pytest.param(LINEAR.replace(pull=0, push=1e3), TIMES[:300], None, id="fast drift"),
        pytest.param(LINEAR.replace(shake=0), TIMES[:300], None, id="no diffusion"),
        pytest.param(LINEAR.replace(push=2e8, shake=1e8, spread=1e8, noise=1e8), TIMES[:300], None, id="large"),
        pytest.param(LINEAR.replace(push=0, shake=1e-8, spread=1e-8, noise=1e-8), TIMES[:300], None, id="small"),
        pytest.param(LINEAR.replace(push=1e8, centre=1e8), TIMES[:300], None, id="far from zero"),
        pytest.param(LINEAR, TIMES[:300], lambda y: y + 3 * (y.index > 1), id="jump"),
        pytest.param(LINEAR, TIMES[:1], None, id="one row"),
        pytest.param(LINEAR, TIMES[:50], lambda y: y * np.nan, id="all missing"),
        pytest.param(LINEAR, np.array([0, 0.5, 0.5, 1.25]), None, id="repeated time"),
        pytest.param(Counted(), TIMES[::30], None, id="values"),
        pytest.param(Counted(noise=1e-4), TIMES[:300:30], None, id="sharp values"),
    ],
)
def test_linear_models_match_kalman(verb, model, times, edit):
    y = path(model, times)
    y = edit(y) if edit else y
    ours, exact = verb(model, y, "pde"), verb(model, y, "kalman")
    assert (abs(ours["x"] - exact["x"]) / exact["x"].sel(stat="sd")).to_numpy().max() < 0.01
    assert ours.attrs["log_likelihood"] == pytest.approx(exact.attrs["log_likelihood"], abs=0.005)


def test_a_wide_start_is_filtered_and_its_smoothing_is_doubted():
    model = LINEAR.replace(spread=1e3)
    y = path(model, TIMES[:200])
    assert zoo.loglik(model, y, "pde") == pytest.approx(zoo.loglik(model, y, "kalman"), abs=0.005)
    with pytest.warns(zoo.ReliabilityWarning, match="row 0.*narrower than the nodes"):
        zoo.smooth(model, y, "pde")


def test_the_filter_moves_in_proportion_to_the_path():
    y = path(BENES, TIMES[:501])
    # The wiggle has a large total variation, and is small only in the sup norm.
    wiggle = np.random.default_rng(0).choice([-1.0, 1.0], len(y))
    base = mean(zoo.filter(BENES, y))
    slopes = [np.abs(mean(zoo.filter(BENES, y + size * wiggle)) - base).max() / size for size in (1e-2, 1e-4, 1e-6)]
    assert slopes == pytest.approx([slopes[-1]] * 3, rel=0.02)
    assert 1 < slopes[0] < 10


def test_a_smooth_path_gives_the_robust_limit():
    # On Y = t, Euler's rule for the Itô equation would give 0.5.
    result = zoo.filter(LINEAR.replace(push=0), pd.Series(TIMES, TIMES), "pde")
    assert mean(result)[-1] == pytest.approx(1 - 0.5**0.5, abs=1e-4)


def test_the_likelihood_is_smooth_in_the_parameters():
    y = path(LINEAR, TIMES[::5])

    def curvature(method):
        values = [zoo.loglik(LINEAR.replace(shake=1 + k * 1e-3), y, method) for k in (-1, 0, 1)]
        return np.diff(values, 2)[0] / 1e-6

    assert curvature("pde") == pytest.approx(curvature("kalman"), rel=0.02)


def test_time_varying_coefficients():
    class Seasonal(Counted):
        def transition(self, state, step):
            return {"x": zoo.Increment(pt.cos(step.time) * step.dt + step.time * step.brownian("W"))}

    times = np.arange(5.0)
    result = zoo.filter(Seasonal(), pd.Series(np.nan, times), "pde")["x"]
    np.testing.assert_allclose(result.sel(stat="mean"), np.sin(times), atol=2e-3)
    np.testing.assert_allclose(result.sel(stat="sd") ** 2, 1 + times**3 / 3, rtol=2e-3)


@pytest.mark.parametrize(("shake", "tolerance"), [(0.5, 0.003), (1.5, 0.01)], ids=["Feller", "reaches zero"])
def test_a_square_root_diffusion_stays_positive(shake, tolerance):
    model = NoisyDiffusion(lambda x: 1 - x, lambda x, shake: shake * pt.sqrt(x), initial=0.5, shake=shake)
    times = np.array([0, 0.25, 1, 2])
    result = zoo.filter(model, pd.Series(np.nan, times), "pde", density=True).isel(time=slice(1, None))
    scale = shake**2 * -np.expm1(-times[1:]) / 4
    exact = stats.ncx2(4 / shake**2, 0.5 * np.exp(-times[1:]) / scale, scale=scale)
    assert (result["x_value"] > 0).all()
    assert (result["x_density"] >= 0).all()
    np.testing.assert_allclose(mean(result), exact.mean(), rtol=tolerance)
    np.testing.assert_allclose(result["x"].sel(stat="sd"), exact.std(), rtol=tolerance)
    np.testing.assert_allclose(result["x"].sel(stat="q95"), exact.ppf(0.95), rtol=tolerance)


def test_a_double_well_settles_to_its_stationary_density():
    model = NoisyDiffusion(lambda x: x - x**3, 0.8, initial=pm.Uniform.dist(0.5, 2))
    result = zoo.filter(model, pd.Series(np.nan, [0.0, 60.0]), "pde", density=True)
    assert result["x"].sel(time=0, stat=["mean", "sd"]).values == pytest.approx([1.25, 1.5 / 12**0.5], abs=1e-3)
    x, density = result["x_value"][1].values, result["x_density"][1].values
    exact = np.exp((x**2 - x**4 / 2) / 0.64)
    np.testing.assert_allclose(density, exact / np.trapezoid(exact, x), atol=2e-3)


@pytest.mark.parametrize("model", [LINEAR.replace(noise=0.1), Counted(noise=0.01)])
def test_probability_integral_transforms_match_kalman(model):
    y = path(model, TIMES[::20])
    y.iloc[10:13] = np.nan
    ours, exact = (passed(model, y, method, Want.PIT)[3].pit for method in ("pde", "kalman"))
    np.testing.assert_allclose(ours, exact, atol=1e-3)


def test_chunks_give_the_batch_answer_exactly():
    want = Want.SUMMARY | Want.PIT
    task, theta, _, whole = passed(BENES, with_gaps(path(BENES)), "pde", want)
    carry, parts = None, []
    for start, stop in [(0, 1), (1, 2), (2, 500), (500, 1001), (1001, 2001)]:
        kept = carry and carry["sheet"].copy()
        following, part = task.engine.advance(theta, carry, task.steps.rows(start, stop), 0, want)
        assert carry is None or np.array_equal(kept, carry["sheet"])
        carry, parts = following, [*parts, part]
    for name in ("log_predictive", "summary", "pit"):
        np.testing.assert_array_equal(np.concatenate([getattr(p, name) for p in parts]), getattr(whole, name))


def test_draws_hold_the_state_and_the_unread_integral():
    y, count, draws = path(LINEAR, TIMES[:300]), 200_000, []
    y.iloc[-100:] = np.nan
    for method in ("pde", "kalman"):
        task, theta, carry, _ = passed(LINEAR, y, method, Want.NOTHING)
        draws.append(task.engine.draw_states(theta, carry, count, 1))
    error = 4 * (2 / count) ** 0.5
    np.testing.assert_allclose(draws[0].mean(axis=1), draws[1].mean(axis=1), atol=error)
    np.testing.assert_allclose(np.cov(draws[0]), np.cov(draws[1]), atol=error)


@pytest.mark.parametrize(
    ("model", "edit", "words"),
    [
        (LINEAR, lambda y: y + 40 * (y.index >= 1), r"row 100 .*six deviations"),
        (NoisyDiffusion(sensor=pt.log, initial=0.5), lambda y: y, "undefined"),
        (NoisyDiffusion(lambda x: pt.sin(3 * x), 0.01), lambda y: y, "drift outruns the noise"),
        (NoisyDiffusion(lambda x: 1 - x, lambda x: 3 * pt.sqrt(x), initial=0.5), lambda y: y, "narrower"),
        (NoisyDiffusion(initial=pm.Cauchy.dist(0, 1)), lambda y: y, "row 0 .*narrower than the nodes"),
    ],
)
def test_doubtful_answers_warn(model, edit, words):
    with pytest.warns(zoo.ReliabilityWarning, match="at row"):
        result = zoo.filter(model, edit(pd.Series(0.0, TIMES[:200])), "pde")
    assert re.search(words, result.attrs["warnings"])


def test_an_undefined_model_fails_and_has_no_likelihood():
    model, y = NoisyDiffusion(sensor=pt.log, initial=-0.5), path(LINEAR, TIMES[:5])
    with pytest.raises(ValueError, match=r"row 1 .*impossible"):
        zoo.filter(model, y, "pde")
    task = prepare(LINEAR, y, "pde")
    for bad in (np.nan, np.inf):
        assert task.engine.likelihood(task.steps).value(np.full(6, bad), 0) == -np.inf


def test_refusals_say_why():
    class Shared(Counted):
        def observation(self, state, step):
            return zoo.Increment(state.x * step.dt + step.brownian("W"))

    y = path(LINEAR, TIMES[:5])
    for model, words in [
        (zoo.models.ColouredNoise(1, 1, 1, 1), "one state, and the model has 2.*kalman"),
        (zoo.models.StochasticVolatility(0.9, 0.1, 0), "not a diffusion"),
        (Shared(), "share a Brownian driver"),
        (NoisyDiffusion(initial=pm.Flat.dist()), "diffuse"),
    ]:
        with pytest.raises(ValueError, match=words):
            zoo.filter(model, y, "pde")
    with pytest.raises(ValueError, match="nodes must be"):
        zoo.filter(BENES, y, nodes=10**9)
    with pytest.raises(ValueError, match="GB"):
        zoo.smooth(BENES, pd.Series(np.zeros(5000)), nodes=8192)

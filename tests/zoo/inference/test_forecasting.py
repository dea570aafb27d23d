import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import zoo
from tests.dense import Dense, data_with_gaps, random_system, stat
from zoo import models
from zoo.inference.forecasting import future_index


def posterior_of(**draws):
    return xr.Dataset({name: (("chain", "draw"), [values]) for name, values in draws.items()})


@pytest.mark.parametrize("diffuse", [False, True])
def test_a_linear_forecast_is_that_of_a_dense_gaussian(diffuse):
    model, y = random_system(0, diffuse=diffuse), data_with_gaps(0)
    dense, result = Dense(model, np.vstack([y, np.full((4, 2), np.nan)])), zoo.forecast(model, y, 4)
    assert result.accuracy == "exact"
    assert list(result["time"]) == [25, 26, 27, 28]
    assert_allclose(stat(result, "x"), dense.mean[-4:])
    assert_allclose(stat(result, "x", "sd"), dense.sd[-4:])
    assert_allclose(stat(result, "observed"), dense.mean[-4:] @ model.design.T + model.offset)
    last = model.design @ dense.covariance[-3:, -3:] @ model.design.T + model.noise_cov
    assert_allclose(stat(result, "observed", "sd")[-1] ** 2, np.diag(last))


@pytest.mark.parametrize("last", [0.4, np.nan])
@pytest.mark.parametrize("simulated", [False, True])
def test_a_path_goes_on_from_its_last_value(last, simulated):
    """The density of a future value is a ratio of two likelihoods, which is quadratic in its logarithm."""
    model = models.MemorySystem(-2, 1, 5, 5.2, 0.3, -0.5, 0.6, 0.5)
    path = pd.Series([0, 0.2, -0.1, 0.9, last], [0, 0.1, 0.25, 0.7, 1.5])
    logs = [zoo.loglik(model, pd.concat([path, pd.Series([y], [3.0])])) for y in (-1.0, 0.0, 1.0)]
    curve, slope, _ = np.polyfit([-1, 0, 1], logs, 2)
    mean, sd = -slope / (2 * curve), np.sqrt(-0.5 / curve)
    options = {"posterior": posterior_of(theta=[-2.0]), "draws": 1, "seed": 1} if simulated else {}
    model = model.replace(theta=models.MemorySystem().theta) if simulated else model
    found = zoo.forecast(model, path, [1.6, 2.0, 3.0], **options)["observed"][-1]
    assert_allclose(found[:2], [mean, sd], atol=4.5 * sd / 100 if simulated else 1e-10)


def test_a_simulated_forecast_has_the_moments_of_the_model():
    model, y = models.DynamicPoisson(5, 0.9, 1.0), [3, 7, 4, 8, 9]
    result = zoo.forecast(model, y, 3, "moment", seed=1, paths=40_000)
    carried = zoo.filter(model, y + [np.nan] * 3, "moment")
    mean, sd = stat(carried, "theta")[-3:], stat(carried, "theta", "sd")[-3:]
    assert (result.accuracy, result.paths) == ("approximate", 40_000)
    for name, spread in (("theta", sd), ("observed", np.sqrt(sd**2 + mean))):
        assert_allclose(result[name][:, :2], np.column_stack([mean, spread]), atol=4.5 * spread.max() / 200)
    assert (stat(result, "observed", "q95") % 1 == 0).all()
    assert result.identical(zoo.forecast(model, y, 3, "moment", seed=1, paths=40_000))


def test_a_posterior_gives_the_mixture_of_its_draws():
    y, sds = [1.0, 3.0, 2.0, 6.0], [0.2, 3.0]
    options = {"posterior": posterior_of(level_sd=sds), "draws": 2, "paths": 40_000, "seed": 1}
    parts = np.array([zoo.forecast(models.LocalLevel(1, sd), y, 1)["observed"][0, :2] for sd in sds])
    sd = np.sqrt(np.mean(parts[:, 1] ** 2) + parts[:, 0].var())
    mixed = zoo.forecast(models.LocalLevel(1), y, 1, **options)
    assert mixed.accuracy == "monte carlo"
    assert_allclose(mixed["observed"][0, :2], [parts[:, 0].mean(), sd], atol=4.5 * sd / 200)
    means = np.mean([stat(zoo.smooth(models.LocalLevel(1, sd), y), "level") for sd in sds], axis=0)
    assert_allclose(zoo.draw_paths(models.LocalLevel(1), y, **options)["level"].mean("path"), means, atol=4.5 / 200)


def test_drawn_paths_carry_their_derived_quantities():
    model = models.MemoryMarket(-2, 1, 0.2, 0.3, 0.5, 0.2, eta=0.5)
    paths = zoo.draw_paths(model, pd.Series([0, 0.2, np.nan, 0.1], [0, 0.5, 0.7, 2]), 5, seed=1)
    assert paths["drift"].sizes == {"time": 4, "path": 5}
    assert_allclose(paths["expected_return"], paths["drift"] - 0.5 * paths["memory2"])


def test_future_inputs_are_needed_and_used():
    model, x = models.DynamicRegression("x", 0.1, (0, 0)), np.arange(5.0)
    with pytest.raises(ValueError, match="future_inputs"):
        zoo.forecast(model, 1 + 2 * x, 2, inputs={"x": x})
    result = zoo.forecast(model, 1 + 2 * x, 2, inputs={"x": x}, future_inputs={"x": [10, -3]})
    assert_allclose(stat(result, "observed"), [21, -5])


def test_a_forecast_of_an_unplaced_state_warns():
    with pytest.warns(zoo.ReliabilityWarning, match="diffuse state unknown"):
        zoo.forecast(models.LocalLinearTrend(1, 1, 1), [1.0], 2)


@pytest.mark.parametrize(
    ("past", "expected"),
    [
        (pd.Index([1990, 1995, 2000]), [2005, 2010]),
        (pd.Index([0, 0.5, 1, 3]), [3.5, 4]),
        (pd.to_datetime(["2024-01-31", "2024-02-29", "2024-03-31"]), pd.to_datetime(["2024-04-30", "2024-05-31"])),
        (
            pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-04", "2024-01-05"]),
            pd.to_datetime(["2024-01-08", "2024-01-09"]),
        ),
        (pd.period_range("2023Q3", periods=2, freq="Q"), pd.period_range("2024Q1", periods=2, freq="Q")),
    ],
)
def test_future_times_go_on_at_the_usual_spacing(past, expected):
    assert list(future_index(past, 2)) == list(expected)


@pytest.mark.parametrize(
    ("horizon", "words"), [(0, "at least 1"), (1.5, "whole number"), ([], "empty"), ([0.5], "row")]
)
def test_a_bad_horizon_is_refused(horizon, words):
    with pytest.raises(ValueError, match=words):
        zoo.forecast(models.OrnsteinUhlenbeck(1, 0, 1, 1), [1.0, 2.0], horizon)

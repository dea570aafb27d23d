import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import zoo
from tests.specs import NoisyAR, dense_ar

MODEL = NoisyAR(0.8, 0.6, 0.7)
DATES = pd.date_range("2024-03-01", periods=4, tz="Europe/London")
Y = pd.Series([0.5, np.nan, -1.0, 0.2], DATES)


class Drifting(zoo.Model):
    """An observed path whose increments are independent, so its likelihood is plain."""

    def observation(self, state, step):
        return zoo.Increment(0.3 * step.dt + 2 * step.brownian("B"))


class Regression(zoo.Model):
    def observation(self, state, step):
        return pm.Normal.dist(2 * step.input("rate") + 0.5 * step.previous, 1)


@pytest.mark.parametrize(
    "data",
    [
        Y.to_numpy(),
        Y.tolist(),
        Y.to_frame(),
        Y.astype("Float64"),
        np.ma.masked_equal(Y.fillna(-99).to_numpy(), -99),
        xr.DataArray(Y.rename_axis("date")),
    ],
)
def test_every_container_gives_the_same_answer(data):
    assert zoo.loglik(MODEL, data) == pytest.approx(dense_ar(MODEL, Y.to_numpy())[0])


def test_the_result_has_the_index_and_says_how_it_was_made():
    before = Y.copy()
    result = zoo.filter(MODEL, Y)
    assert result.indexes["time"].equals(DATES)
    assert result["stat"].to_numpy().tolist() == ["mean", "sd", "q05", "q50", "q95"]
    assert (result.attrs["method"], result.attrs["accuracy"]) == ("kalman", "exact")
    pd.testing.assert_series_equal(Y, before)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "empty"),
        (Y.fillna(np.inf), r"infinite at row 1 \(2024-03-02\)"),
        (pd.Series([1, "2", "n/a"]), "'n/a' at row 2"),
        (np.ones((3, 2)), "observes 1 series, but the data has 2"),
        (np.ones((2, 2, 2)), "one or two dimensions"),
        (Y.reset_index(), "times belong in the index"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        zoo.loglik(MODEL, data)


def test_rows_newest_first_warn_in_discrete_time_and_fail_in_continuous_time():
    with pytest.warns(zoo.ReliabilityWarning, match="row 1 .* is earlier"):
        zoo.loglik(MODEL, Y[::-1])
    with pytest.raises(ValueError, match=r"row 1 .* is earlier"):
        zoo.loglik(Drifting(), Y[::-1])


def test_increments_span_gaps_and_start_at_the_first_value():
    path = pd.Series([np.nan, 1, 1.5, 1.5, np.nan, np.nan, 0.2], [0, 1, 1.5, 1.5, 2, 2.2, 4])
    expected = stats.norm.logpdf([0.5, -1.3], [0.15, 0.75], 2 * np.sqrt([0.5, 2.5])).sum()
    assert zoo.loglik(Drifting(), path) == pytest.approx(expected)
    online = zoo.OnlineFilter(Drifting())
    for time, value in path.items():
        online.update(value, time=time)
    assert online.log_likelihood == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"row 1.*two values at one time"):
        zoo.loglik(Drifting(), pd.Series([0.0, 1.0], [5, 5]))


@pytest.mark.parametrize(("unit", "dt"), [("year", 23 / 24 / 365.25), ("day", 23 / 24), ("second", 23 * 3600)])
def test_dates_count_in_the_time_unit_across_a_clock_change(unit, dt):
    path = pd.Series([0, 0.1], pd.DatetimeIndex(["2024-03-31", "2024-04-01"], tz="Europe/London"))
    assert zoo.loglik(Drifting(time_unit=unit), path) == pytest.approx(stats.norm.logpdf(0.1, 0.3 * dt, 2 * dt**0.5))


def test_inputs_and_the_previous_observation():
    y, rate = Y.fillna(0.3), pd.Series([1.0, 2, 3, 4], DATES)
    expected = stats.norm.logpdf(y, 2 * rate + 0.5 * y.shift(fill_value=0)).sum()
    assert zoo.loglik(Regression(), y, inputs={"rate": rate}) == pytest.approx(expected)
    mistakes = {
        "the model reads rate": None,
        "no column 'rate'": {"rates": rate},
        "another index": {"rate": rate.shift(1, freq="D")},
        "has 3 rows": {"rate": rate[:3]},
        "missing at row 0": {"rate": rate.shift()},
    }
    for message, inputs in mistakes.items():
        with pytest.raises(ValueError, match=message):
            zoo.loglik(Regression(), y, inputs=inputs)
    with pytest.raises(ValueError, match=r"row 2.*step\.has_previous"):
        zoo.loglik(Regression(), Y, inputs={"rate": rate})


def test_an_engine_that_does_not_apply_says_why_and_names_the_others():
    volatility = zoo.models.StochasticVolatility(0.9, 0.2, 0)
    with pytest.raises(ValueError, match=r"variance of the observation depends on the state.*apply: grid.*particle"):
        zoo.loglik(volatility, Y, "kalman")
    with pytest.raises(ValueError, match="Did you mean 'particle'"):
        zoo.loglik(volatility, Y, "particles")
    with pytest.raises(TypeError, match="no option 'particle'"):
        zoo.loglik(volatility, Y, "particle", particle=5)
    assert zoo.filter(volatility, Y, particles=500, seed=1).attrs["accuracy"] == "monte carlo"


def test_explain_lists_every_engine_and_names_a_slow_operation():
    class Slow(NoisyAR):
        def observation(self, state, step):
            return pm.Normal.dist(pt.sort(pt.stack([state.x, -state.x]))[0], 1)

    found = zoo.explain(Slow())
    assert "SortOp left to PyTensor" in found
    assert found.engines["particle"] == "monte carlo"
    assert "not linear" in found.refused["kalman"]
    assert len(found.engines) + len(found.refused) == 10

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import zoo
from tests.specs import NoisyAR

VOLATILITY = zoo.models.LeverageVolatility(0.9, 0.3, 0, -0.5)
LINEAR = NoisyAR(0.8, 0.6, 0.7)
Y = pd.Series(np.random.default_rng(0).normal(size=40), pd.date_range("2024-01-01", periods=40, tz="Asia/Tokyo"))
Y.iloc[[0, 7, 19, 20]] = np.nan
CASES = [(LINEAR, "kalman", {}), (VOLATILITY, "grid", {}), (VOLATILITY, "particle", {"particles": 500})]


@pytest.mark.parametrize(("model", "method", "options"), CASES)
def test_any_cutting_and_a_save_between_give_the_batch_answer(model, method, options, tmp_path):
    whole = zoo.filter(model, Y, method, seed=1, **options)
    online = zoo.OnlineFilter(model, method, seed=1, **options)
    parts = [online.update(value, time=time) for time, value in Y[:3].items()] + [online.update(Y[3:20])]
    online.save(tmp_path / "state.nc")
    resumed = zoo.OnlineFilter.load(tmp_path / "state.nc", model)
    parts.append(resumed.update(Y[20:]))
    # The grid sizes itself from the rows at hand, so its answers agree to its own accuracy.
    tolerance = 1e-4 if method == "grid" else 1e-12
    xr.testing.assert_allclose(xr.concat(parts, "time"), whole, atol=tolerance)
    assert (resumed.rows, resumed.log_likelihood) == (40, pytest.approx(whole.log_likelihood, abs=tolerance))


def test_another_process_resumes_it(tmp_path):
    online = zoo.OnlineFilter(VOLATILITY, "particle", particles=500)
    online.update(Y.to_numpy())
    online.save(tmp_path / "state.nc")
    script = (
        "import sys, zoo; model = zoo.models.LeverageVolatility(0.9, 0.3, 0, -0.5);"
        "online = zoo.OnlineFilter.load(sys.argv[1], model); online.update(0.7); print(online.log_likelihood)"
    )
    online.update(0.7, summary=False)
    assert (
        float(subprocess.check_output([sys.executable, "-c", script, tmp_path / "state.nc"])) == online.log_likelihood
    )
    with pytest.raises(ValueError, match="was saved from LeverageVolatility"):
        zoo.OnlineFilter.load(tmp_path / "state.nc", VOLATILITY.replace(rho=0.5))


def test_a_refused_row_changes_nothing():
    class Counts(NoisyAR):
        def observation(self, state, step):
            return pm.Poisson.dist(np.exp(state.x))

    model = Counts(0.8, 0.6, 0.7)
    online = zoo.OnlineFilter(model, "particle", particles=500, seed=1)
    online.update([1, 0])
    for row, message in [
        (np.inf, "infinite at row 2"),
        ("x", "not a number"),
        (0.5, "row 2.*whole"),
        ([1, -3], "row 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            online.update(row)
    online.update(2)
    assert online.log_likelihood == pytest.approx(zoo.loglik(model, [1, 0, 2], "particle", particles=500, seed=1))


def test_rows_of_several_series_are_matched_by_name():
    class Pair(NoisyAR):
        def observation(self, state, step):
            return pm.Normal.dist(state.x * np.array([1.0, 3.0]), self.noise)

    model, frame = Pair(0.8, 0.6, 0.7), pd.DataFrame({"a": [1.0, 2, 0, 1], "b": [0.5, 4, np.nan, 2]})
    online = zoo.OnlineFilter(model)
    for row in (frame.iloc[0], frame.iloc[[1], ::-1], frame.iloc[[2], :1], [1, 2]):
        online.update(row)
    assert online.log_likelihood == pytest.approx(zoo.loglik(model, frame))


def test_what_it_holds_does_not_grow():
    online = zoo.OnlineFilter(LINEAR)

    def held():
        return len(pickle.dumps([online._carry, online._cursor, online._past, online._task.table]))

    online.update(np.zeros(1000), summary=False)
    before = held()
    online.update(np.zeros(50_000), summary=False)
    assert held() == before

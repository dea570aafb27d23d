import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zoo
from tests.dense import stat
from tests.specs import within_error
from zoo.finance import log_optimal_portfolio
from zoo.models import MemoryMarket

MARKET = MemoryMarket(-2, 1, 0.2, 0.3, 0.5, 0.2)


def prices(model, times, seed=1):
    return np.exp(zoo.simulate(model, times, seed=seed)["observed"].to_series())


def growth_rate(model, times):
    """Half the variance of the filtered expected return, over eta^2: what the prices take from its variance."""
    before, after = (stat(zoo.filter(model, pd.Series(y, times)), "expected_return", "sd") for y in (np.nan, 0.0))
    return (before**2 - after**2) / (2 * model.eta**2)


def test_the_expected_log_wealth_has_its_reference_value():
    times = np.linspace(0, 10, 10_001)
    assert np.trapezoid(growth_rate(MARKET, times), times) == pytest.approx(0.357373, abs=1e-6)


def test_wealth_grows_at_the_rate_of_the_theorem():
    # A fast, short memory in a quiet stock keeps prices within range over a long run.
    model, times = MemoryMarket(-2, 0.05, 0.2, 0.3, 8, 1, eta=0.05), np.arange(200_001) / 512
    wealth = log_optimal_portfolio(model, prices(model, times))["wealth"].to_numpy()
    rates = np.diff(np.log(wealth[::5000])) / times[5000]
    assert within_error(rates, growth_rate(model, times[:5000])[-1])
    assert not within_error(rates, 0)


def test_trading_at_rows_finances_itself_and_uses_no_later_price():
    stock = prices(MARKET, np.arange(200) / 100)
    stock.iloc[[0, 50]] = np.nan
    result = log_optimal_portfolio(MARKET, stock, 100, rebalance="rows").to_dataframe().dropna()
    gains = (result["position"].shift() * stock.dropna().pct_change()).fillna(0)
    assert_allclose(result["wealth"], 100 + gains.cumsum())
    early = log_optimal_portfolio(MARKET, stock.iloc[:80], 100, rebalance="rows").to_dataframe().dropna()
    assert_allclose(early, result.iloc[:78])


def test_a_known_drift_gives_the_fraction_and_wealth_of_merton():
    model = MemoryMarket(0, 0, 0, 1, 0, 1, eta=0.2, initial_mean=0.06)
    stock = prices(model, [0, 0.3, 1, 4.0])
    result, brownian = log_optimal_portfolio(model, stock), (np.log(stock) - 0.04 * stock.index) / 0.2
    assert_allclose(result["fraction"], 1.5)
    assert_allclose(result["wealth"], np.exp(0.3**2 / 2 * stock.index + 0.3 * brownian))


def test_ruin_is_reported():
    model = MemoryMarket(0, 0, 0, 1, 0, 1, eta=0.2, initial_mean=0.2)
    with pytest.warns(zoo.ReliabilityWarning, match="ruined at row 1"):
        assert log_optimal_portfolio(model, [1, 0.7, 2], rebalance="rows")["wealth"][-1] == 0


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (MARKET, {"prices": [0, 0.1]}, "give prices, not logs"),
        (MARKET, {"capital": -1}, "capital must be positive"),
        (MARKET, {"rebalance": "daily"}, "rebalance"),
        (MARKET.replace(eta=0), {}, "no risk"),
    ],
)
def test_bad_input_is_refused(model, options, words):
    with pytest.raises(ValueError, match=words):
        log_optimal_portfolio(model, **{"prices": [1, 1.1]} | options)

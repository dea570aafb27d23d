import numpy as np
import pandas as pd
import pytest

from zoo.data.returns import log_returns, looks_like_prices
from zoo.datasets import exchange_rates

PRICES = pd.Series(np.exp([0.0, 0.1, np.nan, 0.4, 0.2]), pd.date_range("2024-01-01", periods=5), name="a")


def test_returns_keep_the_form_and_gaps_of_prices():
    expected = pd.Series([0.1, np.nan, np.nan, -0.2], PRICES.index[1:], name="a")
    pd.testing.assert_series_equal(log_returns(PRICES), expected)
    pd.testing.assert_series_equal(log_returns(PRICES.astype("Float64")), expected)
    pd.testing.assert_frame_equal(log_returns(PRICES.to_frame(), percent=True), 100 * expected.to_frame())
    np.testing.assert_allclose(log_returns(PRICES.tolist()), expected)
    np.testing.assert_allclose(log_returns(PRICES.dropna()), [0.1, 0.3, -0.2])


def test_whole_prices_are_accepted():
    np.testing.assert_allclose(log_returns(pd.DataFrame({"a": [1, 2]})), [[np.log(2)]])


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        ([1, 0, 2], "row 1 is 0"),
        ([1, np.inf], "row 1 is inf"),
        (PRICES.fillna(-1).to_frame(), r"row 2 \(2024-01-03.*column 'a' is -1"),
        (PRICES[::-1], "oldest first"),
        (PRICES.reset_index(), "column 'index' holds datetime"),
        (["a", "b"], "must be numbers"),
        ([1.0], "at least two"),
    ],
)
def test_bad_prices_are_named(prices, message):
    with pytest.raises(ValueError, match=message):
        log_returns(prices)


def test_prices_are_told_from_returns():
    rates = exchange_rates().to_numpy()
    returns = log_returns(rates)
    assert all(looks_like_prices(column) for column in rates.T)
    assert looks_like_prices(np.vstack([rates, np.full(4, np.nan)]))
    for other in (returns, np.exp(returns), np.abs(returns) + 1e-9, rates[:5], np.ones(50), np.array([])):
        assert not looks_like_prices(other)

import numpy as np
import pandas as pd
from statsmodels.datasets import nile as original

from zoo.datasets import exchange_rates, nile


def test_exchange_rates_are_complete_and_in_order():
    rates = exchange_rates()
    assert list(rates.columns) == ["USD", "GBP", "JPY", "CHF"]
    assert rates.index[[0, -1]].tolist() == [pd.Timestamp("2015-01-02"), pd.Timestamp("2024-12-31")]
    assert rates.index.is_monotonic_increasing
    assert (rates > 0).all(axis=None)
    assert rates["CHF"].pct_change().idxmin() == pd.Timestamp("2015-01-15")  # the franc's floor was dropped


def test_nile_equals_its_source():
    np.testing.assert_array_equal(nile().reset_index(), original.load().data)

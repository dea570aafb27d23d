import numpy as np
import pandas as pd
import pytest

import zoo
from tests.specs import within_error
from zoo.finance import clean_trades, clustering, trade_intensity


def test_cleaning_says_what_it_removed():
    clock = ["09:29:59", "09:30:00", "09:30:00", "10:00:00", "11:00:00", "12:00:00", "16:00:00", "16:00:01"]
    index = pd.DatetimeIndex([f"2010-01-04 {time}" for time in clock], tz="America/New_York")
    tape = pd.DataFrame({"price": [10, 10.07, 10.075, 0, np.nan, np.float32(10.09), 10.01, 10], "size": 1}, index)
    prices, removed = cleaned = clean_trades(tape)
    assert list(prices.round(2)) == [10.07, 10.09, 10.01]
    assert list(removed["reason"]) == ["outside hours", "between ticks", "not positive", "missing", "outside hours"]
    assert repr(cleaned).startswith("3 trades kept; removed: 2 outside hours, ")
    assert len(clean_trades(tape, hours=None).prices) == 5


def test_a_spike_goes_but_a_jump_and_a_night_stay():
    prices = np.repeat([10, 10.5, 12], [60, 60, 3])
    prices[[20, 30, 31]] = 10.04, 10.05, 0
    index = pd.Timestamp("2010-01-04 10:00") + pd.to_timedelta(np.arange(123) // 120, unit="D")
    removed = clean_trades(pd.Series(prices, index), spikes=4).removed
    assert removed.to_numpy().tolist() == [[10.05, "spike"], [0, "not positive"]]


def test_a_raw_tape_can_be_filtered_once_it_is_cleaned(real_data):
    tape = zoo.read(real_data / "tidy" / "trades_xxx_2008_raw.csv", column="price")
    prices, removed = clean_trades(tape)
    assert (removed["reason"] == "not positive").sum() == 5
    assert len(prices) + len(removed) == 48_484
    assert np.isfinite(zoo.loglik(zoo.models.Trades(zoo.models.GBM(0, 2e-4), epsilon=3e-4), prices, "moment"))


@pytest.mark.parametrize(("tick", "chances"), [(0.01, (0.06, 0.1, 0.15, 0.25)), (0.125, (0.2, 0.07, 0.11))])
def test_frequencies_recover_the_clustering(tick, chances):
    model = zoo.models.Trades(zoo.models.GBM(0, 0), epsilon=0.1, clustering=chances, tick=tick, start=100, start_sd=0)
    prices = zoo.simulate(model, 1, paths=400_000, seed=1)["observed"].to_numpy().reshape(20, -1)
    assert within_error([clustering(own, tick) for own in prices], chances)


def test_clustering_warns_where_it_cannot_be_estimated():
    with pytest.warns(zoo.ReliabilityWarning) as caught:
        assert clustering(np.array([10.01, 10.02, 10.03])) == (0, 0, 0, 0)
    assert ["outside the range" in str(caught[0].message), "range over only" in str(caught[1].message)] == [True, True]


def test_the_intensity_is_recovered_by_time_of_day():
    rng, rates, days = np.random.default_rng(1), np.array([2.0, 0.5, 1.0]), pd.bdate_range("2010-01-04", periods=4)
    times = [
        day + pd.to_timedelta(34_200 + 1800 * (k + np.sort(rng.random(rng.poisson(1800 * rate)))), unit="s")
        for day in days
        for k, rate in enumerate(rates)
    ]
    found = trade_intensity(pd.DatetimeIndex(np.concatenate(times)))
    assert list(found.index) == list(pd.to_timedelta(["09:30:00", "10:00:00", "10:30:00", "11:00:00"]))
    assert (np.abs(found.to_numpy()[:3] - rates) < 4 * np.sqrt(rates / 7200)).all()
    assert found.iloc[-1] == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: clean_trades(np.ones(3)), "hours=None"),
        (lambda: clean_trades(np.ones(3), hours=("16:00", "09:30")), "later closing"),
        (lambda: clean_trades(np.ones(3), hours=None, spikes=0), "number of ticks"),
        (lambda: clean_trades(pd.DataFrame({"bid": [1], "ask": [2]})), "one column"),
        (lambda: clustering(np.array([1.0, 1.005])), "row 1.*clean_trades"),
        (lambda: trade_intensity(np.ones(3)), "dates and times"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()

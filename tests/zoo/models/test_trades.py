import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zoo
from backends.ir.graph import evaluate
from tests.specs import within_error
from zoo.inference.engines import applicable
from zoo.inference.task import parameter_vector
from zoo.models import GBM, FractionalOU, GarchDiffusion, Heston, HullWhite, JumpVolatility, LogOU, Trades
from zoo.spec.trace import trace

THESIS = (0.060475, 0.046883, 0.03883, 0.16525)
PLAIN = Trades(GBM(0, 1e-4), epsilon=1.2e-4, start=58.73, start_sd=1e-3)
CLUSTERED = PLAIN.replace(clustering=THESIS)
NOISE = FractionalOU(0.7, 1 / 60, 2e-5)
VALUES = [
    HullWhite(0, 1e-4, 0, 0.003),
    LogOU(0, 1e-4, 0.01, 0.05),
    GarchDiffusion(0, 1e-4, 0.01, 0.1),
    Heston(0, 1e-4, 0.01, 1e-5),
    JumpVolatility(0, 1e-4, 0.01, 0.8),
]


def label(model):
    return type(model).__name__


def log_chances(model, value, prices):
    system = trace(model)
    row = [np.nan] * system.layout.width
    row[system.layout.spans["y"].start] = np.asarray(prices)
    given = {"row": row, "param": parameter_vector(model, system), "state": [np.log(value)]}
    return evaluate(system.log_observation, given)


@pytest.fixture(scope="module")
def tape():
    """Simulated: a minute either side of a night, with most time stamps tied."""
    seconds = np.sort(np.random.default_rng(1).integers(0, 120, 200))
    times = pd.Timestamp("2010-01-04 15:59") + pd.to_timedelta(seconds + 63_000 * (seconds >= 60), unit="s")
    return zoo.simulate(PLAIN, times, seed=1)["observed"].to_series()


def test_tick_probabilities_have_their_reference_values():
    found = np.exp(log_chances(CLUSTERED.replace(epsilon=4e-4), 50.24, [50, 50.2, 50.24, 50.25, 50.5]))
    np.testing.assert_allclose(
        found, [0.0346770102, 0.0383365730, 0.1846062751, 0.1670204291, 0.0081483105], atol=1e-10
    )


@pytest.mark.parametrize(("value", "epsilon"), [(50.25, 4e-4), (50.75, 4e-4), (50.995, 1e-6), (0.1, 1)])
def test_tick_probabilities_sum_to_one(value, epsilon):
    logs = log_chances(CLUSTERED.replace(epsilon=epsilon), value, np.arange(6001) / 100)
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-9)


def test_tick_probabilities_stay_finite_far_in_the_tails():
    prices = np.array([0.01, 5.01, 49.01, 51.99, 5000.01])
    nearest = np.abs(np.log((prices + np.sign(50 - prices) * 0.005) / 50)) / 1.2e-4
    expected = special.log_ndtr(-nearest) + np.log1p(-THESIS[0])
    np.testing.assert_allclose(log_chances(CLUSTERED, 50, prices)[:-1], expected[:-1], rtol=1e-9)
    assert np.isfinite(log_chances(CLUSTERED, 50, [*prices, 5, 49, 5000])).all()


def test_odd_eighths_move_to_quarters_halves_and_wholes():
    alpha, beta, gamma = 0.2, 0.07, 0.11
    prices = 100 + np.arange(-24, 33) / 8
    rounded = np.diff(stats.norm.cdf(np.log(np.append(prices, prices[-1] + 0.125) - 1 / 16), np.log(100.4), 3e-3))
    expected = rounded.copy()
    for k in range(1, len(prices), 2):
        whole = k - k % 8
        expected[k] *= 1 - alpha - beta - gamma
        expected[[whole + (2 if k % 8 < 4 else 6), whole + 4, whole + 8 * (k % 8 > 4)]] += rounded[k] * np.array(
            [alpha, beta, gamma]
        )
    model = PLAIN.replace(tick=0.125, clustering=(alpha, beta, gamma), epsilon=3e-3)
    np.testing.assert_allclose(np.exp(log_chances(model, 100.4, prices)), expected, atol=1e-13)


@pytest.mark.parametrize(("model", "exact", "matching"), [(PLAIN, -7083.300, 0.1), (CLUSTERED, -7225.562, 4)])
def test_an_hour_of_real_trades(real_data, model, exact, matching):
    tape = zoo.read(real_data / "tidy" / "trades_cat_2010-01-04.csv", column="price")
    hour = zoo.finance.clean_trades(tape).prices.between_time("11:00", "12:00", inclusive="left")
    assert len(hour) == 6366
    assert zoo.loglik(model, hour) == pytest.approx(exact, abs=0.01)
    assert zoo.loglik(model, hour, "moment") == pytest.approx(exact, abs=matching)


@pytest.mark.parametrize("noise", [None, NOISE], ids=["white", "fractional"])
@pytest.mark.parametrize("value", [PLAIN.value, *VALUES], ids=label)
def test_auto_never_takes_the_bootstrap_filter(value, noise):
    expected = "rao_blackwell" if value is not PLAIN.value else "moment" if noise else "grid"
    assert next(applicable(trace(PLAIN.replace(value=value, noise=noise)))) == expected


def test_engines_agree_across_ties_and_a_night(tape):
    exact = zoo.loglik(PLAIN, tape)
    assert zoo.loglik(PLAIN, tape, "moment") == pytest.approx(exact, abs=0.1)
    assert within_error([np.exp(zoo.loglik(PLAIN, tape, particles=500, seed=k) - exact) for k in range(20)], 1)


@pytest.mark.slow
def test_fractional_noise_under_particles_and_moments(tape):
    model = PLAIN.replace(noise=NOISE)
    matched = zoo.smooth(model, tape)
    sampled = [zoo.smooth(model, tape, "rao_blackwell", binned="matched", particles=64, seed=k) for k in range(10)]
    assert sampled[0].attrs["log_likelihood"] == pytest.approx(matched.attrs["log_likelihood"], abs=1e-6)
    for name in ("log_value", "noise"):
        assert within_error([own[name][::40, 0] for own in sampled], matched[name][::40, 0].to_numpy())
        np.testing.assert_allclose(
            np.mean([own[name][::40, 1] for own in sampled], 0), matched[name][::40, 1], rtol=0.13
        )


@pytest.mark.parametrize("value", VALUES, ids=label)
@pytest.mark.slow
def test_random_variances_agree_with_the_bootstrap_filter(value):
    model = PLAIN.replace(value=value, epsilon=3e-4, start_sd=3e-4)
    prices = pd.Series([58.73, 58.75, 58.74, 58.86, np.nan, 58.85, 58.7], [0, 0, 4, 60, 61, 63, 900.0])
    ours, plain = (
        np.array([zoo.loglik(model, prices, method, particles=count, seed=k) for k in range(12)])
        for method, count in (("auto", 2000), ("particle", 20_000))
    )
    assert within_error(ours - plain, 0)


def test_smoothing_with_a_random_variance_narrows_the_filter(tape):
    model = PLAIN.replace(value=VALUES[3])
    filtered, smoothed = (verb(model, tape, particles=2000, seed=1) for verb in (zoo.filter, zoo.smooth))
    for name in ("log_value", "volatility"):
        assert smoothed[name].sel(stat="sd").mean() < filtered[name].sel(stat="sd").mean()
    tied = np.flatnonzero(tape.index[1:] == tape.index[:-1])
    np.testing.assert_array_equal(smoothed["value"][tied], smoothed["value"][tied + 1])


@pytest.mark.parametrize(
    ("value", "options"), [(PLAIN.value, {}), (VALUES[3], {"particles": 2000})], ids=["GBM", "Heston"]
)
def test_online_trades_give_the_batch_answer(tape, value, options):
    model = Trades(value, epsilon=1.2e-4)
    online = zoo.OnlineFilter(model, seed=1, **options)
    for time, price in tape[:12].items():
        online.update(price, time=time)
    with pytest.raises(ValueError, match=r"row 12\b.*clean_trades"):
        online.update(58.735, time=tape.index[12])
    online.update(tape[12:])
    assert online.log_likelihood == pytest.approx(zoo.loglik(model, tape, seed=1, **options), abs=1e-8)


def test_an_intensity_adds_the_density_of_the_times(tape):
    given_times = zoo.loglik(PLAIN, tape, "moment")
    span = (tape.index[-1] - tape.index[0]).total_seconds()
    steady = zoo.loglik(PLAIN.replace(intensity=0.01), tape, "moment")
    assert steady - given_times == pytest.approx(199 * np.log(0.01) - 0.01 * span)
    profile = pd.Series([3.0, 2.0, 0.0], pd.to_timedelta(["09:30:00", "12:00:00", "16:00:00"]))
    evening = (tape.index.hour == 15).sum()
    late = (pd.Timestamp("2010-01-04 16:00") - tape.index[0]).total_seconds()
    early = (tape.index[-1] - pd.Timestamp("2010-01-05 09:30")).total_seconds()
    expected = (evening - 1) * np.log(2) + (200 - evening) * np.log(3) - 2 * late - 3 * early
    for method in ("auto", "moment"):
        found = zoo.loglik(PLAIN.replace(intensity=profile), tape, method) - zoo.loglik(PLAIN, tape, method)
        assert found == pytest.approx(expected, abs=1e-5)


def test_a_trade_when_the_intensity_is_zero_is_an_error(tape):
    closed = pd.Series([2.0, 0.0], pd.to_timedelta(["10:00:00", "16:00:00"]))
    with pytest.raises(ValueError, match="2010-01-05 09:30"):
        zoo.loglik(PLAIN.replace(intensity=closed), tape)


def test_an_intensity_that_follows_the_variance_tells_of_it():
    model = PLAIN.replace(value=VALUES[1], intensity=lambda state, step: 5e7 * state.variance)
    busy, quiet = (
        zoo.filter(model, pd.Series(58.73, np.arange(30) * gap), particles=1000, substeps=2, seed=1) for gap in (0.5, 4)
    )
    assert busy.attrs["method"] == "rao_blackwell"
    assert busy["variance"].sel(stat="q05")[-1] > quiet["variance"].sel(stat="q95")[-1]


@pytest.mark.parametrize(
    ("price", "fault"), [(58.735, "not a multiple of the tick"), (0, "not positive"), (-1, "not positive")]
)
def test_a_bad_price_is_named_with_the_remedy(tape, price, fault):
    with pytest.raises(ValueError, match=rf"row 7\b.*{fault}.*clean_trades"):
        zoo.loglik(PLAIN, tape.mask(np.arange(200) == 7, price))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"clustering": (0.1, 0.1)}, "alpha, beta, gamma1, gamma2"),
        ({"clustering": (0.1, 0.1, 0.6, 0.6)}, r"gamma1 \+ gamma2"),
        ({"clustering": THESIS, "tick": 0.05}, "zoo.Binned"),
        ({"tick": 0}, "tick must be"),
        ({"value": GBM}, "must be a model"),
        ({"value": GBM(time_unit="day")}, "match them"),
        ({"intensity": -1}, "positive number"),
        ({"intensity": pd.Series([1.0])}, "TimedeltaIndex"),
    ],
)
def test_bad_settings_are_refused(fields, words):
    with pytest.raises(ValueError, match=words):
        Trades(**fields)

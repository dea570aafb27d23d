import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import zoo
from zoo.finance import call, claim_value, hedge, hedge_ratio, informed_hedge, put
from zoo.models import RegimeSwitchingPrice

MODEL = RegimeSwitchingPrice([0.15, 0.4], [[-1, 1], [2, -2]], noise=3)


def test_reference_prices_and_deltas():
    result = claim_value(MODEL, call(100), 100, 1)
    assert result["value"].values == pytest.approx([8.747801, 12.056570], abs=2e-5)
    assert result["delta"].values == pytest.approx([0.543739, 0.560283], abs=2e-6)


@pytest.mark.parametrize(("sigma", "maturity", "scale"), [(0.2, 1, 1), (0.2, 1e-8, 1e-8), (0.6, 10, 1e8)])
def test_one_regime_is_black_and_scholes(sigma, maturity, scale):
    prices, spread = scale * np.array([30, 90, 100, 115, 400]), sigma * maturity**0.5
    upper = np.log(prices / (100 * scale)) / spread + spread / 2
    result = claim_value(RegimeSwitchingPrice([sigma], [[0]]), call(100 * scale), prices, maturity).sel(regime=0)
    exact = prices * stats.norm.cdf(upper) - 100 * scale * stats.norm.cdf(upper - spread)
    np.testing.assert_allclose(result["value"] / scale, exact / scale, atol=1e-3 * spread)
    np.testing.assert_allclose(result["delta"], stats.norm.cdf(upper), atol=1e-5)


def test_other_payoffs():
    parity = claim_value(MODEL, call(90), 100, 1) - claim_value(MODEL, put(90), 100, 1)
    np.testing.assert_allclose(parity.to_dataarray(), [[10, 10], [1, 1]], atol=1e-4)
    second_moment = linalg.expm(MODEL.generator + np.diag(MODEL.sigma**2)).sum(axis=1)
    np.testing.assert_allclose(claim_value(MODEL, np.square, 1, 1)["value"], second_moment, rtol=1e-6)
    due = claim_value(MODEL, call(100), [90, 110], 0).sel(regime=1)
    np.testing.assert_allclose(due.to_dataarray(), [[0, 10], [0, 1]], atol=1e-8)


def test_reference_hedge_ratio():
    position = hedge_ratio(MODEL, call(100), [[90], [110]], [0, 1], 1)
    claims = claim_value(MODEL, call(100), [90, 110], 1)
    assert position["stock"].item() == pytest.approx(0.576300, abs=2e-6)
    assert claims["delta"].mean().item() == pytest.approx(0.540470, abs=2e-6)
    assert (position["bond"] + 100 * position["stock"]).item() == pytest.approx(claims["value"].mean().item())


def test_the_hedge_averages_over_the_joint_filter():
    # After one quote, the regime is still at its prior and the price's law is known on a fine grid.
    prices, draws = np.geomspace(80, 130, 400), 20_000
    mass = stats.norm.pdf(np.log(prices), np.log(100), 0.1) * stats.norm.pdf(104, prices, 3)
    exact = hedge_ratio(MODEL, call(100), prices[:, None], [0, 1], 1, mass[:, None])
    ours = hedge(MODEL, pd.DataFrame([[104, 0]]), call(100), 1, draws=draws, seed=1)
    assert ours["stock"].item() == pytest.approx(exact["stock"].item(), abs=4 * 0.06 / draws**0.5)
    assert ours["value"].item() == pytest.approx(exact["value"].item(), abs=4 * 1.7 / draws**0.5)


def test_without_noise_the_filtered_hedge_is_the_informed_one():
    model = RegimeSwitchingPrice([0.15, 0.4], [[-6, 6], [6, -6]], noise=0.05, start_sd=0.01, start_regime=[1, 0])
    dates = pd.date_range("2024-01-01", periods=27, freq="7D")
    truth = zoo.simulate(model, dates, seed=1)
    maturity = 26 * 7 / 365.25
    ours = hedge(model, truth["observed"].to_pandas(), call(100), maturity, draws=64, seed=1)
    informed = informed_hedge(model, truth["price"], truth["regime"], call(100), maturity)
    np.testing.assert_allclose(ours["stock"], informed["stock"], atol=0.02)
    np.testing.assert_allclose(ours["value"], informed["value"], atol=4 * 0.05)
    assert informed["value"][-1] == call(100)(truth["price"][-1])


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: claim_value(RegimeSwitchingPrice(), call(1), 1, 1), "needs numbers"),
        (lambda: claim_value(MODEL, call(1), -1, 1), "positive"),
        (lambda: claim_value(MODEL, call(1), 1, -1), "negative"),
        (lambda: claim_value(MODEL, lambda price: price * np.nan, 1, 1), "not finite"),
        (lambda: call([90, 100]), "one finite number"),
        (lambda: put("100"), "one finite number"),
        (lambda: claim_value(MODEL.replace(sigma=[15, 40]), call(1), 1, 1), "percentage"),
        (lambda: claim_value(MODEL.replace(sigma=[1e-6, 0.4]), call(1), 1, 1), "unequal"),
        (lambda: hedge_ratio(MODEL, call(1), 1, 2, 1), "from 0 to 1"),
        (lambda: hedge_ratio(MODEL, call(1), 1, 0, 1, 0), "weights"),
        (lambda: hedge(MODEL, pd.DataFrame([[100, 0]] * 3), call(1), 1), "row 2.*past the maturity"),
    ],
)
def test_bad_input_is_refused(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zoo
from tests.specs import within_error
from zoo.models import GBM, GarchDiffusion, Heston, HullWhite, JumpVolatility, LogOU

YEARS = {"time_unit": "year"}
_LEVELS = 0.2 * (1 + 0.8 * np.linspace(-1, 1, 100_001))
#: Each model, with the mean of V[t] and the covariance of V[s] and V[t] for s <= t.
CASES = {
    "HullWhite": (
        HullWhite(0.05, 0.2, 0.03, 0.2, **YEARS),
        lambda t: 0.04 * np.exp(0.03 * t),
        lambda s, t: 0.04**2 * np.exp(0.03 * (s + t)) * np.expm1(0.04 * s),
    ),
    "LogOU": (
        LogOU(0.05, 0.2, 2, 0.6, **YEARS),
        lambda t: 0.04 * np.exp(0.18) + 0 * t,
        lambda s, t: 0.04**2 * np.exp(0.36) * np.expm1(0.36 * np.exp(-2 * (t - s))),
    ),
    "GarchDiffusion": (
        GarchDiffusion(0.05, 0.2, 2, 0.8, **YEARS),
        lambda t: 0.04 + 0 * t,
        lambda s, t: 0.04**2 * 0.64 / (4 - 0.64) * np.exp(-2 * (t - s)),
    ),
    "Heston": (
        Heston(0.05, 0.2, 2, 0.5, **YEARS),
        lambda t: 0.04 + 0 * t,
        lambda s, t: 0.04 * 0.25 / 4 * np.exp(-2 * (t - s)),
    ),
    "JumpVolatility": (
        JumpVolatility(0.05, 0.2, 2, 0.8, **YEARS),
        lambda t: np.mean(_LEVELS**2) + 0 * t,
        lambda s, t: np.var(_LEVELS**2) * np.exp(-2 * (t - s)),
    ),
}


@pytest.mark.parametrize("gap", [0.02, 0.7, 15])
@pytest.mark.parametrize("name", CASES)
def test_one_step_of_any_length_has_the_right_moments(name, gap):
    model, mean, covariance = CASES[name]
    end = zoo.simulate(model, [0, gap], paths=100_000, seed=1).isel(time=1)
    variance, integral = end["variance"].to_numpy(), end["integrated_variance"].to_numpy()
    t = (np.arange(1000) + 0.5) * gap / 1000
    assert min(variance.min(), integral.min()) > 0
    assert within_error(variance, mean(gap))
    assert within_error(integral, mean(t).mean() * gap)
    assert within_error(end["observed"], 100 * np.exp(0.05 * gap))
    # The integral's law is fitted, so its spread is only close, and less so over 30 reversion times.
    spread = gap * np.sqrt(covariance(np.minimum.outer(t, t), np.maximum.outer(t, t)).mean())
    assert variance.std() == pytest.approx(np.sqrt(covariance(gap, gap)), rel=0.05)
    assert integral.std() == pytest.approx(spread, rel=0.05 if gap < 1 else 0.1)


DAYS = pd.bdate_range("2020-01-01", periods=60)


@pytest.fixture(scope="module")
def prices():
    series = zoo.simulate(CASES["Heston"][0], DAYS, seed=2)["observed"].to_series()
    return series.mask(np.isin(np.arange(60), [0, 20, 21]))


def lognormal(prices, mu, sigma):
    seen = prices.dropna()
    years = np.diff(seen.index) / np.timedelta64(1, "D") / 365.25
    returns = stats.norm.logpdf(np.diff(np.log(seen)), (mu - sigma**2 / 2) * years, sigma * np.sqrt(years))
    return returns.sum() - np.log(seen.iloc[1:]).sum()


def test_gbm_on_daily_prices_is_lognormal_over_weekends_and_holes(prices):
    assert zoo.loglik(GBM(0.05, 0.2, **YEARS), prices) == pytest.approx(lognormal(prices, 0.05, 0.2))


@pytest.mark.parametrize(
    "calm",
    [
        HullWhite(0.05, 0.2, 0, 0, **YEARS),
        LogOU(0.05, 0.2, 2, 0, **YEARS),
        GarchDiffusion(0.05, 0.2, 2, 1e-5, **YEARS),
        Heston(0.05, 0.2, 2, 1e-5, **YEARS),
        JumpVolatility(0.05, 0.2, 2, 0, **YEARS),
    ],
    ids=CASES,
)
def test_each_model_nests_gbm_on_daily_prices(prices, calm):
    result = zoo.filter(calm, prices, particles=200, seed=1)
    assert result.attrs["log_likelihood"] == pytest.approx(lognormal(prices, 0.05, 0.2), abs=1e-3)
    np.testing.assert_allclose(result["volatility"].sel(stat="mean"), 0.2, rtol=1e-4)


def test_returns_are_not_taken_for_prices():
    with pytest.raises(ValueError, match=r"row 1.*not positive.*not returns"):
        zoo.loglik(GBM(0, 0.2, **YEARS), np.array([0.01, -0.02]))

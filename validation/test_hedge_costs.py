"""The cost of hedging a call through regimes and noisy quotes, in simulation."""

import numpy as np
from scipy import stats

import zoo
from zoo.finance import call, claim_value, hedge
from zoo.models import RegimeSwitchingPrice

MODEL = RegimeSwitchingPrice([0.15, 0.4], [[-1, 1], [2, -2]], noise=5, start_sd=0.01, start_regime=[1, 0])
TIMES, PATHS, CLAIM = np.arange(53) / 52, 300, call(100)


def test_the_filtered_hedge_beats_black_and_scholes_on_the_quotes():
    truth = zoo.simulate(MODEL, TIMES, paths=PATHS, seed=1)
    # The variance expected to maturity from the first regime, which is the best single volatility.
    variance = 0.15**2 + (0.4**2 - 0.15**2) * (1 + np.expm1(-3) / 3) / 3
    price, regime = (truth[name].transpose("path", "time").to_numpy() for name in ("price", "regime"))
    quote = truth["observed"].sel(series="quote").transpose("path", "time").to_numpy()
    deltas = [claim_value(MODEL, CLAIM, price[:, k], 1 - t)["delta"].to_numpy() for k, t in enumerate(TIMES[:-1])]
    informed = np.transpose([delta[regime[:, k].astype(int), np.arange(PATHS)] for k, delta in enumerate(deltas)])
    tables = (truth["observed"].isel(path=k).to_pandas()[:-1] for k in range(PATHS))
    filtered = [hedge(MODEL, data, CLAIM, 1, draws=32, seed=k)["stock"] for k, data in enumerate(tables)]
    spread = np.sqrt(variance * (1 - TIMES[:-1]))
    naive = stats.norm.cdf(np.log(quote[:, :-1] / 100) / spread + spread / 2)
    costs = (CLAIM(price[:, -1]) - (np.array([informed, filtered, naive]) * np.diff(price)).sum(axis=2)).T
    print("cost variances (informed, filtered, Black-Scholes):", costs.var(axis=0, ddof=1))
    gains = np.diff((costs - costs.mean(axis=0)) ** 2, axis=1)
    print("differences:", gains.mean(axis=0), "±", stats.sem(gains))
    assert (gains.mean(axis=0) > 2 * stats.sem(gains)).all()
    value = claim_value(MODEL, CLAIM, 100, 1)["value"][0].item()
    assert (abs(costs.mean(axis=0) - value) < 4 * stats.sem(costs)).all()

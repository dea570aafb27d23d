"""The cost of hedging a call through regimes and noisy quotes, in simulation."""

import numpy as np
from scipy import stats

import zoo
from zoo.finance import call, claim_value, hedge, informed_hedge
from zoo.models import RegimeSwitchingPrice

MODEL = RegimeSwitchingPrice([0.15, 0.4], [[-1, 1], [2, -2]], noise=5, start_sd=0.01, start_regime=[1, 0])
TIMES, PATHS, CLAIM = np.arange(53) / 52, 300, call(100)


def test_the_filtered_hedge_beats_black_and_scholes_on_the_quotes():
    truth = zoo.simulate(MODEL, TIMES, paths=PATHS, seed=1)
    # The variance expected to maturity from the first regime, which is the best single volatility.
    variance = 0.15**2 + (0.4**2 - 0.15**2) * (1 + np.expm1(-3) / 3) / 3
    spread, costs = np.sqrt(variance * (1 - TIMES[:-1])), []
    for k in range(PATHS):
        own = truth.isel(path=k)
        data, price = own["observed"].to_pandas(), own["price"].to_numpy()
        holdings = [
            informed_hedge(MODEL, own["price"], own["regime"], CLAIM, 1)["stock"][:-1],
            hedge(MODEL, data, CLAIM, 1, draws=128, seed=k)["stock"][:-1],
            stats.norm.cdf(np.log(data["quote"].iloc[:-1] / 100) / spread + spread / 2),
        ]
        costs.append(CLAIM(price[-1]) - np.array(holdings) @ np.diff(price))
    costs = np.array(costs)
    print("cost variances (informed, filtered, Black-Scholes):", costs.var(axis=0, ddof=1))
    gains = np.diff((costs - costs.mean(axis=0)) ** 2, axis=1)
    print("differences:", gains.mean(axis=0), "±", stats.sem(gains))
    assert (gains.mean(axis=0) > 2 * stats.sem(gains)).all()
    value = claim_value(MODEL, CLAIM, 100, 1)["value"][0].item()
    assert (abs(costs.mean(axis=0) - value) < 4 * stats.sem(costs)).all()

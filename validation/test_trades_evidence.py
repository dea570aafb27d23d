"""Bayes factors between the six value models, with every parameter but mu open, on trades simulated from each."""

import numpy as np
import pandas as pd
import pytest

import zoo
from benchmarks.experiments.trades_evidence import weigh
from zoo.models import GBM, GarchDiffusion, Heston, HullWhite, JumpVolatility, LogOU, Trades

TRUTHS = {
    "GBM": GBM(0, 1e-4),
    "HullWhite": HullWhite(0, 1e-4, 0.002, 0.06),
    "LogOU": LogOU(0, 1e-4, 0.03, 0.22),
    "GarchDiffusion": GarchDiffusion(0, 2e-4, 0.015, 0.35),
    "Heston": Heston(0, 1e-4, 0.02, 3.2e-5),
    "JumpVolatility": JumpVolatility(0, 1e-4, 0.02, 0.95),
}
#: With kappa or width at zero every model is GBM, and with rho at zero these two lose their mean reversion.
NESTED_BY = {"GBM": set(TRUTHS), "HullWhite": {"LogOU", "GarchDiffusion"}}


@pytest.mark.parametrize("truth", TRUTHS)
def test_bayes_factors_favour_the_true_model(truth):
    times = pd.Timestamp("2010-01-04 10:00") + pd.to_timedelta(np.arange(3000) * 2, unit="s")
    model = Trades(TRUTHS[truth], epsilon=1e-5, start=1000, start_sd=0)
    prices = zoo.simulate(model, times, seed=1)["observed"].to_series()
    found = pd.DataFrame({name: weigh(name, prices, 400, 8)[:2] for name in TRUTHS}, ["evidence", "mcse"]).T
    found["factor"] = found["evidence"] - found.loc[truth, "evidence"]
    print(f"\n{truth}\n{found.round(1)}")
    reach = 2 * np.hypot(found["mcse"], found.loc[truth, "mcse"])
    rivals = found.index.difference([truth, *NESTED_BY.get(truth, [])])
    assert (found["factor"] < -reach)[rivals].all()
    # Nor may a model that nests the truth be strongly preferred to it.
    assert (found["factor"] < reach + np.log(20)).all()

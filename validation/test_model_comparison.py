"""The running evidence behind zoo.compare against quadrature, refits and a reference value; and what it finds."""

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from scipy import stats
from scipy.special import logsumexp

import zoo
from zoo.models import ConstantVolatility, LocalLevel, StochasticVolatility

QUIET = {"cores": 1, "progress": False}
MODELS = {"constant": ConstantVolatility(), "stochastic": StochasticVolatility()}


@pytest.fixture(scope="module")
def equities():
    returns = zoo.log_returns(sp500.load()["Adj Close"]["2016":"2018"], percent=True)
    return returns - returns.mean()


def test_the_stated_errors_match_the_spread_about_quadrature(equities):
    y, gamma = equities.to_numpy()[:200], np.linspace(-30, 50, 40_001)[:, None]
    joint = stats.norm.logpdf(gamma, 0, 10) + stats.norm.logpdf(y, 0, np.exp(gamma / 2)).cumsum(axis=1)
    exact = logsumexp(joint, axis=0) + np.log(0.002)
    errors = []
    for seed in range(20):
        found = zoo.diagnostics.leave_future_out(ConstantVolatility(), y, start=40, seed=seed, draws=300, **QUIET)
        errors.append(float((found["score"] - (exact[-1] - exact[39])) / found["mcse"]))
    print(f"errors in units of mcse: mean {np.mean(errors):.2f}, sd {np.std(errors, ddof=1):.2f}")
    assert abs(np.mean(errors)) < 3.5 / np.sqrt(20)
    assert 0.5 < np.std(errors, ddof=1) < 1.5


def test_the_evidence_of_sterling_equals_the_reference_value(real_data):
    returns = pd.read_csv(real_data / "tidy" / "gbpusd_1981_1985_returns.csv").iloc[:, -1]
    found = zoo.compare(MODELS, returns - returns.mean(), seed=1, **QUIET).sel(model="stochastic")
    assert found["log_evidence"] == pytest.approx(-926.25, abs=4 * float(found["mcse"]))


@pytest.mark.parametrize("model", [LocalLevel(), StochasticVolatility()], ids=["level", "volatility"])
def test_the_running_evidence_equals_refits_to_the_first_rows(model, equities):
    data = zoo.datasets.nile() if isinstance(model, LocalLevel) else equities[:400]
    running = zoo.diagnostics.leave_future_out(model, data, start=0, seed=1, **QUIET)["log_predictive"].cumsum()
    for rows in (len(data) // 10, len(data) // 3, 3 * len(data) // 4):
        refit = zoo.evidence(model, data.iloc[:rows], seed=2, **QUIET)
        # At least 80 of the 1,000 draws are effective at every row.
        assert running[rows - 1] == pytest.approx(
            float(refit["log_evidence"]), abs=4 * np.hypot(float(refit["mcse"]), 80**-0.5)
        )


def test_stochastic_volatility_wins_decisively_on_equities(equities):
    found = zoo.compare(MODELS, equities, seed=1, **QUIET).sel(model="constant")
    print(f"{len(equities)} rows: {found['log_bayes_factor']:.2f} ± {found['log_bayes_factor_mcse']:.2f}")
    assert (found["verdict"], found["score_verdict"]) == ("decisive", "worse")


@pytest.mark.parametrize("seed", range(3))
def test_stochastic_volatility_does_not_win_on_simulated_constant_volatility(seed):
    returns = zoo.simulate(ConstantVolatility(0.0), 750, seed=seed)["observed"]
    found = zoo.compare(MODELS, returns, seed=1, **QUIET)
    factor = found["log_evidence"].sel(model="stochastic") - found["log_evidence"].sel(model="constant")
    print(f"log Bayes factor for stochastic volatility: {factor:.2f}")
    assert factor < np.log(3)

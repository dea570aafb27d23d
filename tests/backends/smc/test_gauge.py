import numpy as np
import pandas as pd
import pytest

import zoo
from tests.specs import NoisyAR, within_error

MODEL = zoo.models.Trades(zoo.models.GBM(5e-9, 1e-4), epsilon=4e-4, start=50, start_sd=4e-4)


@pytest.fixture(scope="module")
def prices():
    times = np.cumsum(np.random.default_rng(1).geometric(0.2, 3000)).astype(float)
    return zoo.simulate(MODEL, times, seed=1)["observed"].to_series()


@pytest.mark.filterwarnings("ignore::zoo.ReliabilityWarning")
def test_without_a_partition_it_is_the_bootstrap_filter(prices):
    options = {"particles": 200, "resampling": "residual", "seed": 1}
    expected = zoo.loglik(MODEL, prices[:200], "particle", proposal="bootstrap", **options)
    assert zoo.loglik(MODEL, prices[:200], "gauge", **options) == expected


@pytest.mark.parametrize("partition", [None, 1, 2])
def test_a_fine_partition_tracks_the_exact_filter(prices, partition):
    """With 1,000 particles the error is 0.05 to 0.07 of a deviation, and a few nats over 3,000 trades."""
    exact = zoo.filter(MODEL, prices, "grid")
    found = zoo.filter(MODEL, prices, "gauge", partition=partition, particles=1000, seed=1)
    mean, sd = (exact["log_value"].sel(stat=name).to_numpy() for name in ("mean", "sd"))
    assert np.sqrt(np.mean((found["log_value"].sel(stat="mean").to_numpy() - mean) ** 2)) < 0.08 * sd.mean()
    error, mcse = found.attrs["log_likelihood"] - exact.attrs["log_likelihood"], found.attrs["log_likelihood_mcse"]
    assert abs(error + mcse**2 / 2) < 4 * mcse


@pytest.mark.filterwarnings("ignore::zoo.ReliabilityWarning")
def test_the_change_of_measure_leaves_the_likelihood_unbiased():
    prices = pd.Series([50, 50.02, 50.03, 50.01, 50.04, 50.05], [0.0, 9, 18, 29, 38, 49])
    logs = np.array([zoo.loglik(MODEL, prices, "gauge", partition=10, particles=32, seed=seed) for seed in range(300)])
    assert within_error(np.exp(logs - zoo.loglik(MODEL, prices, "grid")), 1)
    assert logs[0] != zoo.loglik(MODEL, prices, "gauge", particles=32, seed=0)


@pytest.mark.parametrize("partition", [5, 30, 1e9])
def test_a_partition_on_which_it_would_diverge_is_refused(prices, partition):
    with pytest.raises(ValueError, match=r"row \d+.*diverges.*finer partition"):
        zoo.loglik(MODEL, prices, "gauge", partition=partition, particles=1000, seed=1)


def test_bad_requests_are_refused(prices):
    with pytest.raises(ValueError, match="positive length"):
        zoo.loglik(MODEL, prices, "gauge", partition=0)
    with pytest.raises(ValueError, match="continuous time"):
        zoo.loglik(NoisyAR(0.5, 1, 1), np.zeros(3), "gauge")

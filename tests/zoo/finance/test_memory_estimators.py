import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zoo
from tests.specs import within_error
from zoo.finance import least_squares_memory, least_squares_memory_ou, memory_variance
from zoo.models import MemoryNoise, MemoryOU


def test_the_variance_functions_have_their_reference_values():
    assert memory_variance(MemoryNoise(0.5, 0.3, 1), 2) == pytest.approx(0.5692938624, abs=1e-10)
    assert_allclose(memory_variance(MemoryOU(0.2, 1.5, 0.8, 1), [1, 3]), [0.4437459492, 0.1759325956], atol=1e-10)


def test_the_variance_is_continuous_where_the_two_rates_meet():
    at, near = (memory_variance(MemoryOU(0.5, 1.5, theta, 1), [1, 3]) for theta in (2, 2 + 1e-9))
    assert_allclose(at, near, rtol=1e-8)


@pytest.mark.parametrize("sigma", [2, None])
def test_least_squares_recovers_the_noise(sigma):
    model, times = MemoryNoise(5, 3, 2), np.arange(20_000) / 10
    fits = [least_squares_memory(zoo.simulate(model, times, seed=seed), sigma=sigma) for seed in range(8)]
    assert within_error([[fit.p, fit.q] for fit in fits], [5, 3])
    assert_allclose(np.mean([[fit.p, fit.q, fit.sigma] for fit in fits], axis=0), [5, 3, 2], rtol=0.1)


def test_least_squares_recovers_the_ordered_twin():
    model, times = MemoryOU(3, 1, 0.4, 1), np.arange(100_000) / 8
    fits = [least_squares_memory_ou(zoo.simulate(model.twin(), times, seed=seed)) for seed in range(6)]
    estimates = [[fit.p, fit.q, fit.theta, fit.sigma] for fit in fits]
    assert within_error(estimates, [3, 1, 0.4, 1])
    assert_allclose(np.mean(estimates, axis=0), [3, 1, 0.4, 1], rtol=0.2)


def test_a_series_that_does_not_determine_the_memory_gets_a_warning():
    with pytest.warns(zoo.ReliabilityWarning, match="edge of its range|no minimum near"):
        least_squares_memory_ou(np.random.default_rng(0).normal(size=300))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pd.Series(np.sin(np.arange(50)), np.arange(50) ** 2), "evenly spaced"),
        (np.append(np.sin(np.arange(50)), np.nan), "none missing"),
        (np.sin(np.arange(20)), "at least 32 rows"),
    ],
)
def test_unsuitable_data_is_refused(data, words):
    with pytest.raises(ValueError, match=words):
        least_squares_memory(data)

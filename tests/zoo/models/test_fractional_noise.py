from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import zoo

LAGS = np.geomspace(1, 86_400, 21)


def exact_variogram(hurst, alpha, lag):
    """Z[t] is W[t] less its exponentially weighted past, so its increments are sums of those of W."""

    def bend(u):
        return np.exp(-u) * ((u + x) ** (2 * hurst) + abs(u - x) ** (2 * hurst) - 2 * u ** (2 * hurst))

    x = alpha * lag
    cuts = np.unique(np.minimum([0, x, *(x * np.geomspace(2, 1e7, 8)), 1, 60], 60))
    area = sum(integrate.quad(bend, a, b, epsabs=1e-9 * x ** (2 * hurst))[0] for a, b in pairwise(cuts))
    return lag ** (2 * hurst) - area / (2 * alpha ** (2 * hurst))


def moments(model, lags):
    """The variance at the start, the correlation at each lag, and the variance at each lag."""
    index = np.append(0, lags)
    blind = zoo.filter(model, pd.Series(np.nan, index))["noise"].sel(stat="sd").to_numpy() ** 2
    given = zoo.filter(model, pd.Series([1, *np.full(len(lags), np.nan)], index))["noise"].sel(stat="mean")
    return blind[0], given.to_numpy()[1:], blind[1:]


def test_the_exact_variogram_has_its_reference_values():
    found = [exact_variogram(0.7, 1 / 3600, lag) for lag in (1, 60, 3600, 86_400)]
    np.testing.assert_allclose(found, [0.99543576, 292.190077, 43164.9853, 110368.988], rtol=1e-6)


@pytest.mark.parametrize("alpha", [1 / 86_400, 1 / 3600, 1 / 60, 0.1])
@pytest.mark.parametrize("hurst", [0.1, 0.3, 0.49, 0.5, 0.51, 0.7, 0.9])
def test_the_variogram_is_that_of_the_fractional_process(hurst, alpha):
    variance, correlations, later = moments(zoo.models.FractionalOU(hurst, alpha, 1), LAGS)
    expected = [exact_variogram(hurst, alpha, lag) for lag in LAGS]
    np.testing.assert_allclose(2 * variance * (1 - correlations), expected, rtol=1e-6 if hurst == 0.5 else 0.01)
    np.testing.assert_allclose(later, variance, rtol=1e-7)


@pytest.mark.parametrize(("levels", "error"), [(6, 0.051), (7, 0.044), (12, 0.003)])
def test_more_levels_are_closer(levels, error):
    variance, correlations, _ = moments(zoo.models.FractionalOU(0.7, 1 / 3600, 1, levels), LAGS)
    expected = [exact_variogram(0.7, 1 / 3600, lag) for lag in LAGS]
    np.testing.assert_allclose(2 * variance * (1 - correlations), expected, rtol=error)


def test_the_covariance_from_a_start_at_zero():
    """X[t] = Z[t] - exp(-alpha t) Z[0] is the thesis's process, whose Cov(X[2], X[1]) is known."""
    variance, (one, two), _ = moments(zoo.models.FractionalOU(0.7, 0.5, 1), [1, 2])
    fall = np.exp(-0.5)
    assert variance * (one - fall * two - fall**2 * one + fall**3) == pytest.approx(0.57677092, rel=0.01)


def test_a_rate_equal_to_one_of_the_levels_is_ordinary():
    near, equal = (moments(zoo.models.FractionalOU(0.7, alpha, 1), LAGS)[1] for alpha in (1.000001e-5, 1e-5))
    np.testing.assert_allclose(equal, near, rtol=1e-5)


def test_another_time_unit_is_the_same_process():
    seconds = moments(zoo.models.FractionalOU(0.3, 1 / 600, 1), LAGS)
    minutes = moments(zoo.models.FractionalOU(0.3, 0.1, 60**0.3, time_unit="minute"), LAGS / 60)
    assert minutes[0] == pytest.approx(seconds[0])
    np.testing.assert_allclose(minutes[1], seconds[1], atol=1e-9)

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zoo
from tests.dense import stat
from tests.specs import within_error
from zoo.models import DynamicDuration, DynamicPoisson


@pytest.mark.parametrize(
    ("model", "data", "expected"),
    [
        (DynamicPoisson(5, 0.9, np.sqrt(2), True), [3, 7, 4, 0, 9], (5.14932593, 0.90840285)),
        (DynamicDuration(1, 0.9, np.sqrt(0.2), 1, True), [0.5, 2, 0.1, 3, 1], (1.18424181, 0.13503605)),
    ],
    ids=["counts", "durations"],
)
def test_the_estimating_function_filter_has_its_reference_values(model, data, expected):
    result = zoo.filter(model, data, "moment")
    assert_allclose([stat(result, "theta")[-1], stat(result, "theta", "sd")[-1] ** 2], expected, atol=1e-8, rtol=0)


def test_a_square_root_state_has_its_variance_at_the_old_mean():
    y, mean, variance = [0, 0, 4, 0, 1], 0.5, 0.1
    for count in y:
        mean, variance = mean + variance / (variance + mean) * (count - mean), variance * mean / (variance + mean)
        last = mean, variance
        noise = 0.1 * (1 - 0.95) * (1 - 0.95 + 2 * 0.95 * mean / 0.5)
        mean, variance = 0.5 + 0.95 * (mean - 0.5), 0.95**2 * variance + noise
    result = zoo.filter(DynamicPoisson(0.5, 0.95, np.sqrt(0.1)), y, "moment")
    assert_allclose([stat(result, "theta")[-1], stat(result, "theta", "sd")[-1] ** 2], last, rtol=1e-12)


@pytest.mark.parametrize("constant_noise", [False, True])
def test_the_state_has_the_stated_stationary_moments(constant_noise):
    theta = zoo.simulate(DynamicPoisson(5, 0.8, 1.5, constant_noise), 40_001, seed=1)["theta"].to_numpy() - 5
    terms = np.column_stack([theta[1:], theta[1:] ** 2, theta[1:] * theta[:-1]])
    assert within_error(terms.reshape(40, -1, 3).mean(axis=1), [0, 1.5**2, 0.8 * 1.5**2])


def test_impossible_values_name_their_row():
    with pytest.raises(ValueError, match=r"not negative.*row 1"):
        zoo.loglik(DynamicDuration(1, 0.9, 0.4), [1, -1], "moment")
    with pytest.raises(ValueError, match=r"row 1.*whole numbers"):
        zoo.loglik(DynamicPoisson(1, 0.9, 0.4), [1, 1.5], "moment")

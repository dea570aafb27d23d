"""A compiled likelihood against the engine's ordinary pass, and its gradient against differences of that."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from backends.engine.base import Want
from zoo.inference.task import fixed_parameters, prepare


def check_gradient(model, data, options):
    task = prepare(model, data, **options)
    theta, likelihood = fixed_parameters(task.model, task.system), task.engine.likelihood(task.steps)

    def looped(theta):
        return task.engine.advance(theta, None, task.steps, 0, Want.NOTHING)[1].log_predictive.sum()

    def slope(step):
        return (
            8 * (looped(theta + step) - looped(theta - step)) - looped(theta + 2 * step) + looped(theta - 2 * step)
        ) / 12

    (function, arguments), gradient = likelihood.gradient, np.full(len(theta), np.nan)
    value = function(theta, gradient, *arguments)
    assert value == likelihood.value(theta, 0) == pytest.approx(looped(theta), rel=1e-10)
    scale = np.where(theta == 0, 1, np.abs(theta))
    with np.errstate(invalid="ignore"):
        expected = np.array([slope(step) for step in np.diag(1e-4 * scale)]) / 1e-4
    # A standard deviation of zero has no lower side, and the likelihood is even in it.
    expected[(theta == 0) & np.isnan(expected)] = 0
    assert_allclose(gradient * scale, expected, rtol=1e-6, atol=1e-9 * (1 + abs(value)))

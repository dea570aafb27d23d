"""Reference values come from the continuous-time Riccati and Lyapunov equations, solved to 1e-11."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import zoo
from tests.dense import stat
from zoo.models import MemoryNoise, MemoryOU, MemorySystem

#: (p1, q1, p2, q2): the optimal and Kalman-Bucy average errors, P11(1), P11(10), and Kalman-Bucy's true MSE(10).
TABLE = {
    (0.2, 0.3, 0.5, 0.2): (0.3529, 0.3531, 0.12584218, 0.12561328, 0.12586203),
    (5.2, 0.3, -0.5, 0.6): (0.2488, 0.3376, 0.06402061, 0.06114729, 0.11578878),
    (0, 1, 5.8, 0.7): (0.3243, 0.3341, 0.10587633, 0.10589125, 0.11240105),
    (5.4, 0.8, 0, 1): (0.2435, 0.2928, 0.06040650, 0.05877827, 0.08654486),
    (5.1, 2.3, 4.9, 1.3): (0.2446, 0.2547, 0.05992326, 0.05981409, 0.06508340),
}


def variance(model, name, end, rows):
    """The filter's variance over even times. It does not depend on the values seen."""
    return stat(zoo.filter(model, pd.Series(0.0, np.linspace(0, end, rows + 1))), name, "sd") ** 2


class WithKalmanBucy(MemorySystem):
    """Also the error of a filter that ignores the memory, and has the gain given."""

    def initial(self):
        return super().initial() | {"error": pm.Normal.dist(0, self.initial_sd)}

    def transition(self, state, step):
        first, second = (step.brownian(f"W{j}") - getattr(state, f"memory{j}") * step.dt for j in (1, 2))
        gain = step.input("gain")
        error = (self.theta - gain * self.mu) * state.error * step.dt + self.sigma * first - gain * second
        return super().transition(state, step) | {"error": zoo.Increment(error)}


def test_the_system_has_its_reference_likelihood():
    path = pd.Series([0, 0.2, -0.1, 0.15, 0.9, 0.4], [0, 0.1, 0.25, 0.3, 0.7, 1.5])
    model = MemorySystem(-2, 1, 5, 5.2, 0.3, -0.5, 0.6, 0.5)
    assert zoo.loglik(model, path) == pytest.approx(-3.29438458, abs=1e-8)
    with_gaps = pd.concat([path, pd.Series(np.nan, [0.05, 0.5, 0.6])]).sort_index()
    assert zoo.loglik(model, with_gaps + 7) == pytest.approx(-3.29438458, abs=1e-8)


@pytest.mark.parametrize("memory", TABLE, ids=str)
def test_the_optimal_filter_has_the_riccati_variances_and_the_corrected_table(memory):
    found = variance(MemorySystem(-2, 1, 5, *memory, 0), "x", 10, 100_000)[::100]
    assert_allclose(found[[100, 1000]], TABLE[memory][2:4], atol=2e-8, rtol=0)
    assert np.sqrt(found[1:].mean()) == pytest.approx(TABLE[memory][0], abs=5e-5)


@pytest.mark.parametrize("memory", TABLE, ids=str)
def test_kalman_bucy_has_the_true_errors_of_the_corrected_table(memory):
    believed = variance(MemorySystem(-2, 1, 5, 0, 1, 0, 1, 0), "x", 10, 40_000)
    assert believed[-1] == pytest.approx(0.13540659, abs=1e-7)
    gain, unseen = np.append(0, 5 * believed[20::40]), pd.Series(np.nan, np.arange(1001) / 100)
    found = stat(zoo.filter(WithKalmanBucy(-2, 1, 5, *memory, 0), unseen, inputs={"gain": gain}), "error", "sd") ** 2
    assert found[-1] == pytest.approx(TABLE[memory][4], abs=1e-7)
    assert np.sqrt(found[1:].mean()) == pytest.approx(TABLE[memory][1], abs=5e-5)


def test_the_noise_has_the_innovation_kernel_and_the_variance_of_the_paper():
    noise = MemoryNoise(0.5, 0.3, 1)
    assert 0.5 - variance(noise, "memory", 1, 10_000)[-1] == pytest.approx(0.4232643842, abs=1e-9)
    ahead = zoo.forecast(noise, pd.Series([0.0], [0.0]), [2.0])
    assert stat(ahead, "observed", "sd") ** 2 / 2 == pytest.approx(0.5692938624, abs=1e-10)


def test_a_constant_signal_has_the_corrected_variances_of_example_3_7():
    model = MemorySystem(0, 0, 1, 0, 1, 0.5, 0.3, np.sqrt(2))
    assert variance(model, "x", 1, 10_000)[-1] == pytest.approx(0.53585538, abs=1e-8)
    # The paper's second state is the memory as the past of the noise predicts it.
    assert variance(model, "memory2", 1, 10_000)[-1] - (0.5 - 0.4232643842) == pytest.approx(0.05595811, abs=1e-8)


def test_without_memory_the_gain_is_that_of_kalman_and_bucy():
    assert variance(MemorySystem(-1, 1, 1, 0, 1, 0, 1, 1), "x", 10, 10_000)[-1] == pytest.approx(0.414214, abs=1e-6)


def test_twins_have_one_law():
    model = MemoryOU(0.2, 1.5, 0.8, 1)
    twin = model.twin()
    assert_allclose([twin.p, twin.theta, twin.ordered().theta, model.ordered().theta], [-0.7, 1.7, 0.8, 0.8])
    for each in (model, twin):
        prior = stat(zoo.filter(each, [np.nan] * 3), "x", "sd") ** 2
        assert_allclose(prior, 0.5308823529, atol=1e-10)
        covariances = stat(zoo.filter(each, [1, np.nan, np.nan]), "x") * prior
        assert_allclose(covariances, [0.5308823529, 0.2162332253, 0.0930846216], atol=1e-10)
    path = zoo.simulate(model, np.sort(np.random.default_rng(0).uniform(0, 50, 200)), seed=1)
    assert zoo.loglik(twin, path) == pytest.approx(zoo.loglik(model, path), abs=1e-8)


def test_inferring_both_rates_warns_of_the_twin():
    with pytest.warns(zoo.ReliabilityWarning, match="two equal peaks"):
        MemoryOU().for_data(pd.DataFrame([0.0]))


def test_memory_that_would_not_fade_is_refused():
    with pytest.raises(ValueError, match="p2 must be above -q2"):
        MemorySystem(p2=-0.7, q2=0.6)

"""The compiled likelihood, in each of its three stretches, against the looped filter and its differences."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import zoo
from tests.dense import data_with_gaps, random_system
from tests.gradients import check_gradient
from zoo import models
from zoo.inference.task import prepare

RNG = np.random.default_rng(0)
WALK = RNG.normal(size=601).cumsum() + RNG.normal(size=601)
GAPPY = np.where(RNG.random(60) < 0.3, np.nan, WALK[:60])
LATE = np.concatenate([GAPPY, WALK[60:]])
UNEVEN = np.cumsum(RNG.exponential(0.3, 60))
YIELDS = pd.DataFrame(0.04 + 0.002 * data_with_gaps(0, 30, 3).cumsum(axis=1), UNEVEN[:30], [0.5, 2, 10])
CIR = models.CIRTermStructure(2, (0.7, 0.05), (0.04, 0.02), (0.1, 0.05), (-0.15, -0.04), 0.003)
MEMORY = models.MemorySystem(-2, 1, 5, 5.2, 0.3, -0.5, 0.6, 0.5)


class Ring(zoo.Model):
    """Too many states to unroll."""

    pull = zoo.Param(0.02)
    noise = zoo.Param(0.7)

    def initial(self):
        return {"level": pm.Flat.dist(), "x": pm.Normal.dist(self.pull, self.noise, shape=16)}

    def transition(self, state, step):
        mixing = np.random.default_rng(1).normal(size=(16, 16))
        return {"level": state.level, "x": pm.Normal.dist(self.pull * pt.dot(mixing, state.x), 1)}

    def observation(self, state, step):
        return pm.Normal.dist(self.pull * state.level + state.x.sum(), self.noise)


class TwoLevels(zoo.Model):
    """The second starts at the very variance that its filter settles to."""

    sd = zoo.Param(np.array([2.0, 0.02]))

    def initial(self):
        return {"x": pm.Normal.dist(0, [3, np.sqrt(0.0002 + np.sqrt(0.0002**2 + 0.0004))])}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(state.x, self.sd)}

    def observation(self, state, step):
        return pm.Normal.dist(state.x, 1)


CASES = {
    "one row": (models.LocalLevel(1.2, 0.7), WALK[:1], {}),
    "level": (models.LocalLevel(1.2, 0.7), WALK, {}),
    "trend": (models.LocalLinearTrend(1.2, 0.7, 0.2), WALK, {}),
    "trend, even count": (models.LocalLinearTrend(1.2, 0.7, 0.2), WALK[:-1], {}),
    "trend with gaps": (models.LocalLinearTrend(1.2, 0.7, 0.2), GAPPY, {}),
    "trend that settles after gaps": (models.LocalLinearTrend(1.2, 0.7, 0.2), LATE, {}),
    "trend that never settles": (models.LocalLinearTrend(1.2, 0.7, 1e-4), WALK, {}),
    "trend in millionths": (models.LocalLinearTrend(1.2e-6, 0.7e-6, 0.2e-6), WALK * 1e-6, {}),
    "trend in millions": (models.LocalLinearTrend(1.2e6, 0.7e6, 0.2e6), WALK * 1e6, {}),
    "trend with no noise": (models.LocalLinearTrend(0, 0.7, 0.2), LATE, {}),
    "a start at the limit": (TwoLevels(), RNG.normal(size=(300, 2)), {}),
    "no state": (models.ConstantVolatility(0.3), np.diff(WALK), {}),
    "regression": (models.DynamicRegression("x", 1.1, (0.2, 0.1)), GAPPY, {"inputs": {"x": WALK[100:160]}}),
    "general": (random_system(0), data_with_gaps(0), {}),
    "general, settling": (random_system(0), RNG.normal(size=(250, 2)), {}),
    "general, diffuse": (random_system(0, diffuse=(True, False, True)), data_with_gaps(0), {}),
    "large": (Ring(), GAPPY, {}),
    "uneven times": (models.OrnsteinUhlenbeck(0.8, 1, 2, 0.5), pd.Series(GAPPY, UNEVEN), {}),
    "memory": (MEMORY, pd.Series(GAPPY, UNEVEN), {}),
    "memory, settling": (MEMORY, pd.Series(WALK, np.arange(601) / 2), {}),
    "memory read exactly": (models.MemoryOU(0.2, 1.5, 0.8, 1), pd.Series(LATE, np.arange(601) / 2), {}),
    "yields": (CIR, YIELDS, {"method": "moment"}),
    "yields, with the positive part": (CIR, YIELDS - 0.03, {"method": "moment"}),
    "counts": (models.DynamicPoisson(5, 0.9, 1.4), np.abs(GAPPY).round(), {"method": "moment"}),
    "durations": (models.DynamicDuration(2, 0.9, 0.5, 0.8), np.abs(GAPPY), {"method": "moment"}),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_gradient_agrees_with_finite_differences(case):
    check_gradient(*case)


def test_the_looped_filter_takes_over_where_the_unrolled_one_would_lose_digits():
    y = np.concatenate([WALK[:5], np.full(3000, np.nan), 1e3 * WALK[:50]])
    check_gradient(models.LocalLinearTrend(1.2, 0.7, 0.2), y, {})


@pytest.mark.parametrize("theta", [[0, 0], [np.nan, 1], [1, np.inf]], ids=str)
def test_an_impossible_likelihood_is_minus_infinity(theta):
    task = prepare(models.LocalLevel(), WALK)
    assert task.engine.likelihood(task.steps).value(np.array(theta, dtype=float), 0) == -np.inf

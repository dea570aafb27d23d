"""The grid's longer checks."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.backends.grid.plain import prepared, with_gradient
from tests.specs import within_error

MODELS = zoo.models
#: A model, its simulated times, and how far each parameter is thrown, in its logarithm or, if it is bounded, its atanh.
STRAYING = {
    "student": (MODELS.StudentTVolatility(0.95, 0.25, -0.9, 7), 300, {0}),
    "leverage": (MODELS.LeverageVolatility(0.95, 0.25, -0.9, -0.5), 300, {0, 3}),
    "counts": (MODELS.DynamicPoisson(5, 0.9, 1.5), 100, {1}),
}


@pytest.mark.parametrize("name", STRAYING)
def test_fixed_nodes_agree_with_the_moving_grid_far_from_the_truth(name):
    model, rows, bounded = STRAYING[name]
    data = zoo.simulate(model, rows, seed=1)
    engine, centre, steps = prepared(model, data)
    likelihood, rng, compared = engine.likelihood(steps), np.random.default_rng(2), 0
    names = [slot.name for slot in engine.system.params]
    for shifts in rng.normal(0, 0.5, (25, len(centre))):
        theta = [
            np.tanh(np.arctanh(centre[k]) + s) if k in bounded else centre[k] * np.exp(s) for k, s in enumerate(shifts)
        ]
        with warnings.catch_warnings(record=True, action="always") as doubts:
            expected = zoo.loglik(model.replace(**dict(zip(names, theta, strict=True))), data)
        if not doubts:
            compared += 1
            assert likelihood.value(theta, 0) == pytest.approx(expected, abs=2e-4), theta
            assert with_gradient(likelihood, theta)[0] == pytest.approx(expected, abs=2e-4), theta
    assert compared >= 20


def test_two_square_root_factors_agree_with_particles():
    model = MODELS.CIRTermStructure(2, k=[1, 0.2], theta=[0.02, 0.03], sigma=[0.1, 0.05], lam=[-0.1, 0], delta=0.002)
    data = zoo.simulate(model, np.arange(24) / 12, seed=1)
    exact = zoo.loglik(model, data, "grid")
    assert within_error([np.exp(zoo.loglik(model, data, "particle", seed=seed) - exact) for seed in range(20)], 1)


def test_a_long_tape_needs_no_more_memory_than_a_short_one():
    model, rng = MODELS.Trades(value=MODELS.GBM(0, 1e-4), epsilon=1.2e-4, start=50), np.random.default_rng(3)
    times = rng.exponential(0.5, 200_000).cumsum().round()
    logs = (1e-4 * np.sqrt(np.diff(times, prepend=0)) * rng.normal(size=len(times))).cumsum()
    tape, peaks = pd.Series((50 * np.exp(logs + rng.normal(0, 1.2e-4, len(times)))).round(2), times), []
    zoo.loglik(model, tape.iloc[:10])
    for rows in (50_000, 200_000):
        tracemalloc.start()
        zoo.loglik(model, tape.iloc[:rows], "grid")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The checks of the data take a few numbers a row; a lattice for each would take over forty.
    assert (peaks[1] - peaks[0]) / 150_000 < 64

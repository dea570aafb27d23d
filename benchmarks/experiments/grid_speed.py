"""CPU time a row for each way that the grid is used, on simulated data, and the samplers' likelihood's error."""

import time

import numpy as np

import zoo
from zoo.inference.task import fixed_parameters, prepare

MODELS = zoo.models
CASES = {
    "volatility": (MODELS.StochasticVolatility(0.975, 0.16, -0.9), 1000),
    "Student-t volatility": (MODELS.StudentTVolatility(0.975, 0.16, -0.9, 10), 1000),
    "leverage volatility": (MODELS.LeverageVolatility(0.975, 0.16, -0.9, -0.3), 1000),
    "Poisson counts": (MODELS.DynamicPoisson(5, 0.95, 1.4), 1000),
    "one-factor yield curve": (
        MODELS.CIRTermStructure(k=[0.5], theta=[0.04], sigma=[0.1], lam=[-0.1], delta=0.001),
        np.arange(360) / 12,
    ),
    "trades": (
        MODELS.Trades(value=MODELS.GBM(0, 1e-4), epsilon=1.2e-4, start=58.73, start_sd=1e-3),
        np.random.default_rng(1).exponential(0.6, 2000).cumsum().round(),
    ),
    "two-factor yield curve": (
        MODELS.CIRTermStructure(2, k=[1, 0.2], theta=[0.02, 0.03], sigma=[0.1, 0.05], lam=[-0.1, 0], delta=0.001),
        np.arange(60) / 12,
    ),
}


def least_seconds(function):
    function()
    times = []
    while len(times) < 50 and sum(times) < 0.5:
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def measure(model, times):
    data = zoo.simulate(model, times, seed=1)
    task = prepare(model, data, "grid")
    theta, likelihood = fixed_parameters(task.model, task.system), task.engine.likelihood(task.steps)
    calls = [lambda: zoo.loglik(model, data, "grid"), lambda: likelihood.value(theta, 0)]
    if likelihood.gradient is not None:
        function, arguments = likelihood.gradient
        calls.append(lambda: function(theta, np.zeros(len(theta)), *arguments))
    cells = [f"{least_seconds(call) / len(task.steps) * 1e6:,.2f}" for call in calls]
    return [f"{len(task.steps):,}", *[*cells, "none"][:3], f"{abs(calls[0]() - calls[1]()):.0e}"]


def main():
    print("| model | rows | `loglik`, µs a row | a sampler's value | with its gradient | gap between the two values |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, case in CASES.items():
        print(f"| {name} | {' | '.join(measure(*case))} |", flush=True)


if __name__ == "__main__":
    main()

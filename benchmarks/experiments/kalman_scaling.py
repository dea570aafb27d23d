"""CPU time a row of the Kalman engine on a local linear trend, from a thousand rows to a million."""

import time
import timeit
from functools import partial

import numpy as np

import zoo
from zoo.inference.task import fixed_parameters, prepare

MODEL = zoo.models.LocalLinearTrend(1, 0.5, 0.05)


def score(y):
    task = prepare(MODEL, y)
    theta = fixed_parameters(MODEL, task.system)
    function, arguments = task.engine.likelihood(task.steps).gradient
    return partial(function, theta, np.empty(len(theta)), *arguments)


def main():
    print(
        "| rows | value and gradient | the same, a tenth missing | `zoo.loglik` | `zoo.smooth` |\n|---|---|---|---|---|"
    )
    simulated = zoo.simulate(MODEL, 10**6, seed=1)["observed"].to_numpy()
    missing = np.random.default_rng(1).random(len(simulated)) < 0.1
    for rows in (10**3, 10**4, 10**5, 10**6):
        y, number = simulated[:rows], max(1, 10**4 // rows)
        gappy = np.where(missing[:rows], np.nan, y)
        jobs = score(y), score(gappy), partial(zoo.loglik, MODEL, y), partial(zoo.smooth, MODEL, y)
        seconds = [min(timeit.repeat(job, timer=time.process_time, repeat=3, number=number)) / number for job in jobs]
        print(f"| {rows:,} | " + " | ".join(f"{1e9 * each / rows:,.0f} ns" for each in seconds) + " |")


if __name__ == "__main__":
    main()

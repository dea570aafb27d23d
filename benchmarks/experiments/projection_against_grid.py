"""The projection filter's error against the exact grid, on the dollar-euro returns and on hard simulated ones."""

import time
import warnings

import numpy as np

import zoo
from zoo.models import StochasticVolatility

SETTINGS = [(2, "newton"), (4, "newton"), (6, "newton"), (4, "algebraic")]


def cases():
    returns = zoo.log_returns(zoo.datasets.exchange_rates()["USD"], percent=True)
    yield "USD per EUR, 2,560 real returns", StochasticVolatility(0.98, 0.13, -1.7), returns - returns.mean()
    wild, calm = StochasticVolatility(0.97, 0.5, 0), StochasticVolatility(0.97, 0.16, 0)
    yield "1,000 simulated, sigma 0.5", wild, zoo.simulate(wild, 1000, seed=0)["observed"].to_series()
    crash = zoo.simulate(calm, 1000, seed=0)["observed"].to_series()
    yield "1,000 simulated, sigma 0.16, one set to 30", calm, crash.mask(crash.index == 500, 30)


def microseconds_a_row(model, y, method, **options):
    zoo.loglik(model, y[:5], method, **options)
    start = time.process_time()
    zoo.loglik(model, y, method, **options)
    return 1e6 * (time.process_time() - start) / len(y)


def main():
    print("| data | filter | log-likelihood error | rms error in the mean | rows at a lower order | CPU µs a row |")
    print("|---|---|---|---|---|---|")
    for name, model, y in cases():
        exact = zoo.filter(model, y, "grid")
        print(f"| {name} | grid | | | | {microseconds_a_row(model, y, 'grid'):.0f} |")
        for order, solver in SETTINGS:
            with warnings.catch_warnings(action="ignore", category=zoo.ReliabilityWarning):
                result = zoo.filter(model, y, "projection", order=order, solver=solver)
                cost = microseconds_a_row(model, y, "projection", order=order, solver=solver)
            error = np.sqrt(((result["x"] - exact["x"]).sel(stat="mean") ** 2).mean().item())
            gap, lowered = result.log_likelihood - exact.log_likelihood, (result["projection_order"] < order).sum()
            print(f"| | order {order}, {solver} | {gap:+.4f} | {error:.1e} | {lowered.item()} | {cost:.0f} |")


if __name__ == "__main__":
    main()

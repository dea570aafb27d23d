"""Time and memory at the usual size and at ten times it, on simulated data. Linear growth is a ratio of 10."""

import time
import tracemalloc

import zoo

VOLATILITY = zoo.models.StochasticVolatility(0.975, 0.16, -0.9)
TREND = zoo.models.LocalLinearTrend(1, 0.3, 0.01)
#: The work, its verb and model, the method, and the usual size, whose first entry is the one that grows.
CASES = [
    ("Kalman `loglik`", zoo.loglik, TREND, "kalman", {"rows": 100_000}),
    ("Kalman `smooth`", zoo.smooth, TREND, "kalman", {"rows": 100_000}),
    ("grid `loglik`", zoo.loglik, VOLATILITY, "grid", {"rows": 20_000}),
    ("grid `filter`", zoo.filter, VOLATILITY, "grid", {"rows": 2_000}),
    ("particle `loglik`", zoo.loglik, VOLATILITY, "particle", {"rows": 20_000, "particles": 1_000}),
    ("particle `loglik`", zoo.loglik, VOLATILITY, "particle", {"particles": 10_000, "rows": 1_000}),
    ("particle `smooth`", zoo.smooth, VOLATILITY, "particle", {"particles": 1_000, "rows": 1_000}),
]


def measure(verb, model, method, rows, **options):
    """The least CPU seconds of three runs, and the peak of megabytes allocated beyond the data."""
    data = zoo.simulate(model, rows, seed=1)["observed"].to_numpy()
    options |= {"threads": 1} if method == "particle" else {}
    seconds = []
    for _ in range(3):
        start = time.process_time()
        verb(model, data, method, seed=1, **options)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    verb(model, data, method, seed=1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def main():
    print("| work | grows from | CPU s | ratio | peak MB | ratio |\n|---|---|---|---|---|---|")
    for work, verb, model, method, size in CASES:
        name, usual = next(iter(size.items()))
        small, large = (measure(verb, model, method, **size | {name: usual * factor}) for factor in (1, 10))
        cells = [f"{a:.3g} → {b:.3g} | {b / a:.1f}" for a, b in zip(small, large, strict=True)]
        print(f"| {work} | {usual:,} {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()

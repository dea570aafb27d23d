"""Error against CPU time on an hour of trades, the speed of each value model, and a million trades.

    python -m benchmarks.experiments.trades [trades_cat_2010-01-04.csv]

Without the file, the hour is simulated.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import zoo
from zoo.models import GBM, FractionalOU, Heston, LogOU, Trades

MODEL = Trades(GBM(0, 1e-4), epsilon=1.2e-4, start=58.73, start_sd=1e-3)
HESTON, NOISE = MODEL.replace(value=Heston(0, 1e-4, 0.02, 2e-5)), FractionalOU(0.7, 1 / 60, 2e-5)
SPEEDS = {
    "LogOU": MODEL.replace(value=LogOU(0, 5e-5, 0.015, 0.12)),
    "Heston": HESTON,
    "Heston, FractionalOU(levels=6)": HESTON.replace(noise=NOISE.replace(levels=6)),
    "Heston, FractionalOU": HESTON.replace(noise=NOISE),
}


def real_hour(path):
    prices = zoo.finance.clean_trades(zoo.read(path, column="price")).prices
    return prices.between_time("11:00", "12:00", inclusive="left")


def simulated(count):
    """As on the real tape, about four trades share each time stamp."""
    rng = np.random.default_rng(1)
    seconds = np.cumsum(rng.geometric(0.4, count) * (rng.random(count) < 0.22))
    times = pd.Timestamp("2010-01-04 11:00") + pd.to_timedelta(seconds, unit="s")
    return zoo.simulate(MODEL, times, seed=1)["observed"].to_series()


def measure(model, prices, method, runs=1, **options):
    """Each run's log-likelihood, and the mean CPU seconds once compiled."""
    zoo.loglik(model, prices[:3], method, seed=0, **options)
    start = time.process_time()
    found = np.array([zoo.loglik(model, prices, method, seed=seed, **options) for seed in range(runs)])
    return found, (time.process_time() - start) / runs


def errors(hour):
    print("| method | particles | runs | mean error | rms error | CPU s |\n|---|---|---|---|---|---|")
    exact = zoo.loglik(MODEL, hour, "grid")

    def row(method, runs, **options):
        found, seconds = measure(MODEL, hour, method, runs, **options)
        name, count = " ".join([method, options.get("binned", "")]), options.get("particles")
        numbers = f"{(found - exact).mean():.2f} | {np.sqrt(np.mean((found - exact) ** 2)):.2f} | {seconds:.3f}"
        print(f"| {name} | {f'{count:,}' if count else ''} | {runs} | {numbers} |", flush=True)
        return seconds

    row("grid", 1)
    row("moment", 1)
    ours = row("rao_blackwell", 10, particles=64, binned="guided")
    for binned in ("sampled", "guided"):
        row("rao_blackwell", 5, particles=1000, binned=binned)
    plain = {"proposal": "bootstrap", "threads": 1}
    each = row("particle", 2, particles=4096, **plain) / 4096
    theirs = row("particle", 2, particles=1024 * round(130 * ours / each / 1024), **plain)
    print(f"\nThe last bootstrap filter took {theirs / ours:.0f} times the CPU time of 64 Rao-Blackwellised particles.")


def speeds(hour):
    print("\n| trades a CPU second, 1,000 particles | default | matched |\n|---|---|---|")
    for name, model in SPEEDS.items():
        seconds = [measure(model, hour, "rao_blackwell", particles=1000, binned=how)[1] for how in ("auto", "matched")]
        print(f"| {name} | {len(hour) / seconds[0]:,.0f} | {len(hour) / seconds[1]:,.0f} |", flush=True)


def scaling():
    print("\n| simulated trades, Heston, 64 particles | CPU s | peak MB beyond the data |\n|---|---|---|")
    prices = simulated(1_000_000)
    for count in (100_000, 1_000_000):
        tracemalloc.start()
        seconds = measure(HESTON, prices[:count], "rao_blackwell", particles=64, binned="matched")[1]
        print(f"| {count:,} | {seconds:.1f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |", flush=True)
        tracemalloc.stop()


def main(path=None):
    hour = real_hour(path) if path else simulated(6366)
    print(f"{len(hour):,} {'real' if path else 'simulated'} trades\n")
    with warnings.catch_warnings(action="ignore", category=zoo.ReliabilityWarning):
        errors(hour)
        speeds(hour)
        scaling()


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""Least effective draws a CPU second by sampler, on the volatility model. Warm-up counts; compilation does not."""

import time
import warnings

import arviz
import numpy as np

import zoo
from benchmarks import workloads as w

CHAINS = 4
SETTINGS = {
    "auto, default length": {"draws": 1000},
    "auto": {"draws": 25_000},
    "independence": {"draws": 2500, "sampler": "independence"},
    "nuts": {"draws": 500, "sampler": "nuts"},
    "pseudo_marginal": {"draws": 1000, "sampler": "pseudo_marginal"},
    "correlated": {"draws": 1000, "sampler": "correlated"},
    "particle_gibbs": {"draws": 400, "sampler": "particle_gibbs"},
}


def measure(options, seed):
    model, data, start = zoo.models.StochasticVolatility(), w.returns(), time.process_time()
    fit = zoo.fit(model, data, **{"chains": CHAINS, "seed": seed, "cores": 1, "progress": False} | options)
    seconds = time.process_time() - start
    least = min(float(arviz.ess(draws.to_numpy())) for draws in fit["posterior"].data_vars.values())
    return seconds, least, fit.attrs.get("particles", "")


def main(seeds=3):
    print(f"{w.RETURN_ROWS} {w.returns_source()}, {CHAINS} chains, means of {seeds} seeds\n")
    print("| sampler | draws a chain | particles | CPU s | least effective draws | a CPU second |")
    print("|---|---|---|---|---|---|")
    for label, options in SETTINGS.items():
        with warnings.catch_warnings(action="ignore", category=zoo.ReliabilityWarning):
            measure(options | {"draws": 10, "chains": 1}, 0)
            seconds, sizes, particles = zip(*(measure(options, seed) for seed in range(1, seeds + 1)), strict=True)
        cells = options["draws"], particles[0], f"{np.mean(seconds):.1f}", f"{np.mean(sizes):,.0f}"
        print(f"| {label} | {' | '.join(map(str, cells))} | {sum(sizes) / sum(seconds):,.0f} |", flush=True)


if __name__ == "__main__":
    main()

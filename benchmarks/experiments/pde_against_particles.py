"""Error against CPU time for the PDE and particle filters, on the Beneš model, whose filter is known."""

import time
import warnings

import numpy as np
import pytensor.tensor as pt

import zoo

MODEL = zoo.models.NoisyDiffusion(drift=pt.tanh, diffusion=1, sensor=lambda x: x, initial=0)
TIMES = np.arange(5001) * 0.002
PATHS, TARGET = 3, 0.01
#: One Euler step a row is the particles' best setting: its bias is far below their noise.
SETTINGS = {
    "pde": [{"nodes": nodes} for nodes in (32, 48, 64, 128, 256)],
    "particle": [{"particles": count, "substeps": 1} for count in (1_000, 4_000, 16_000, 64_000)],
}


def exact_mean(y):
    centre = np.append(0, np.cumsum(np.sinh((TIMES[1:] + TIMES[:-1]) / 2) * np.diff(y))) / np.cosh(TIMES)
    return centre + np.tanh(TIMES) * np.tanh(centre)


def measure(method, options, paths):
    """The rms error over all rows and paths, and the least CPU seconds for a filter and for a likelihood."""
    zoo.filter(MODEL, paths[0].iloc[:5], method, seed=0, **options)
    squares, filtering, likelihood = [], [], []
    for seed, y in enumerate(paths):
        start = time.process_time()
        means = zoo.filter(MODEL, y, method, seed=seed, **options)["x"].sel(stat="mean").to_numpy()
        middle = time.process_time()
        zoo.loglik(MODEL, y, method, seed=seed, **options)
        filtering.append(middle - start)
        likelihood.append(time.process_time() - middle)
        squares.append(np.mean((means - exact_mean(y)) ** 2))
    return np.sqrt(np.mean(squares)), min(filtering), min(likelihood)


def main():
    paths = [zoo.simulate(MODEL, TIMES, seed=seed)["observed"].to_series() for seed in range(1, PATHS + 1)]
    print("| method | size | rms error in the mean | filter, CPU ms | log-likelihood, CPU ms |\n|---|---|---|---|---|")
    needed = {}
    for method, settings in SETTINGS.items():
        with warnings.catch_warnings(action="ignore", category=zoo.ReliabilityWarning):
            rows = np.array([measure(method, options, paths) for options in settings])
        for options, (error, *seconds) in zip(settings, rows, strict=True):
            size = "{1:,} {0}".format(*next(iter(options.items())))
            print(f"| {method} | {size} | {error:.2g} | {1e3 * seconds[0]:.0f} | {1e3 * seconds[1]:.0f} |")
        if not rows[:, 0].min() <= TARGET:
            raise SystemExit(f"{method} never reached an error of {TARGET}")
        logs = np.log(rows[np.argsort(rows[:, 0])])
        needed[method] = np.exp([np.interp(np.log(TARGET), logs[:, 0], column) for column in logs.T[1:]])
    ratios = needed["particle"] / needed["pde"]
    print(
        f"\nAt an error of {TARGET}, by interpolation, particles take {ratios[0]:.0f} times as long to filter, "
        f"and {ratios[1]:.0f} times as long for the log-likelihood alone."
    )


if __name__ == "__main__":
    main()

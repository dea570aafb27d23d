"""Means, deviations and quantiles of a function of a state whose law is held on nodes.

The nodes are evenly spaced in some smooth coordinate, and `mass` is the density in that coordinate, up
to a constant. A chain beside the continuous state has `regimes` entries a node, side by side.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf
from backends.engine.base import LEVELS, STATS


@jit_leaf
def _cubic(a: float, b: float, c: float, d: float, t: float) -> float:
    """Through four evenly spaced values, at a share `t` of the way from `b` to `c`."""
    return b + t * (c - b) + t * (t - 1) * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)) / 6


@jit_leaf
def _monotone_quantile(below: np.ndarray, values: np.ndarray, regimes: int, level: float) -> float:
    """`below[i]` is the probability to the left of the point halfway between nodes i - 1 and i."""
    n, i = len(below) - 1, 0
    while i < n - 1 and below[i + 1] < level:
        i += 1
    rise = below[i + 1] - below[i]
    t = (level - below[i]) / rise
    for _ in range(8 if 0 < i < n - 1 else 0):
        t -= (_cubic(below[i - 1], below[i], below[i + 1], below[i + 2], t) - level) / rise
        t = min(max(t, 0.0), 1.0)
    place = min(max(i + t - 0.5, 0.0), n - 1.0)
    i = min(int(place), n - 2)
    b, c = values[i * regimes], values[(i + 1) * regimes]
    if 0 < i < n - 2:
        curved = _cubic(values[(i - 1) * regimes], b, c, values[(i + 2) * regimes], place - i)
        if min(b, c) <= curved <= max(b, c):
            return curved
    return b + (place - i) * (c - b)


@jit_leaf
def _share_up_to(mass: np.ndarray, values: np.ndarray, regimes: int, bound: float) -> float:
    """With the values taken as linear between nodes."""
    share = 0.0
    for i in range(len(mass)):
        j = i + regimes if i + regimes < len(mass) else i
        # An end node keeps the half of its mass that no cell takes.
        weight = (mass[i] * (1 + (i < regimes)) + mass[j] * (j > i)) / 2
        low, high = min(values[i], values[j]), max(values[i], values[j])
        if high <= bound:
            share += weight
        elif low < bound:
            share += weight * (bound - low) / (high - low)
    return share


@jit_leaf
def _any_quantile(mass: np.ndarray, values: np.ndarray, regimes: int, share: float, mean: float, sd: float) -> float:
    # By Cantelli's inequality, the levels reported lie within five deviations of the mean.
    low, high = mean - 5 * sd, mean + 5 * sd
    for _ in range(30):
        middle = (low + high) / 2
        if _share_up_to(mass, values, regimes, middle) < share:
            low = middle
        else:
            high = middle
    for value in values:
        if low <= value <= high:
            return value
    return high


@jit
def summarise(mass: np.ndarray, values: np.ndarray, regimes: int, out: np.ndarray) -> None:
    """Write STATS of `values` to `out`.

    Quantiles are of fourth order in the spacing if the values rise or fall throughout, else of second.
    """
    total, mean, variance, peak, n = 0.0, 0.0, 0.0, 0, len(mass) // regimes
    for i in range(len(mass)):
        peak = i if mass[i] > mass[peak] else peak
    for i in range(len(mass)):
        # A value that is undefined only where there is next to no mass does no harm.
        if mass[i] > (0.0 if math.isfinite(values[i]) else 1e-12 * mass[peak]):
            total += mass[i]
            mean += mass[i] * (values[i] - values[peak])
    mean = values[peak] + mean / total
    rising, falling = n > 1, n > 1
    for i in range(len(mass)):
        if mass[i] > 0 and math.isfinite(values[i]):
            variance += mass[i] * (values[i] - mean) ** 2
        if i % regimes and values[i] != values[i - 1]:
            rising = falling = False
        elif i % regimes == 0 and i and mass[i] > 1e-12 * mass[peak]:
            rising, falling = rising and values[i] > values[i - 1], falling and values[i] < values[i - 1]
    sd = math.sqrt(variance / total)
    out[0], out[1] = mean, sd
    below, cell, running = np.zeros(n + 1), 0.0, 0.0
    for i in range(n):
        before, cell = cell, 0.0
        for r in range(regimes):
            cell += mass[i * regimes + r] / total
        # The second term is the midpoint rule's end correction.
        below[i] = running + (cell - before) / 24 * (i > 0)
        running += cell
    below[n] = running
    for k, level in enumerate(LEVELS):
        if not sd > 0:
            out[2 + k] = mean
        elif rising or falling:
            out[2 + k] = _monotone_quantile(below, values, regimes, level if rising else 1 - level)
        else:
            out[2 + k] = _any_quantile(mass, values, regimes, level * total, mean, sd)


def summaries(mass: np.ndarray, values: np.ndarray, regimes: int = 1) -> np.ndarray:
    """[quantity, STATS] from `mass[node]` and `values[quantity, node]`."""
    out, mass = np.empty((len(values), len(STATS))), np.ascontiguousarray(mass, dtype=float)
    for row, result in zip(np.ascontiguousarray(values, dtype=float), out, strict=True):
        summarise(mass, row, regimes, result)
    return out

"""Draws that need a loop. Each expands one uniform into its own stream, so it stays a pure function."""

import math
from typing import Any

import numpy as np

from backends.cache.jit import jit

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@jit
def _next(stream: Any) -> tuple[Any, float]:
    stream += _GOLDEN
    z = (stream ^ (stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return stream, (float((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def _gamma(shape: float, stream: Any) -> tuple[Any, float]:
    """Marsaglia and Tsang (2000)."""
    if not 0 < shape < math.inf:
        return stream, 0.0 if shape == 0 else math.nan
    stream, u = _next(stream)
    boost = u ** (1 / shape) if shape < 1 else 1.0
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    while True:
        stream, u = _next(stream)
        stream, v = _next(stream)
        z = math.sqrt(-2 * math.log(u)) * math.cos(2 * math.pi * v)
        cube = (1 + z / math.sqrt(9 * d)) ** 3
        stream, u = _next(stream)
        if cube > 0 and (u < 1 - 0.0331 * z**4 or math.log(u) < z * z / 2 + d * (1 - cube + math.log(cube))):
            return stream, boost * d * cube


def gamma(given: Any, result: Any) -> None:
    result[0] = _gamma(given[0], np.uint64(given[1] * 2.0**53))[1]


def poisson(given: Any, result: Any) -> None:
    """Inversion for small rates; above them, the transformed rejection of Hörmann (1993)."""
    rate, u = given[0], given[1]
    if not 0 <= rate < 1e18:
        result[0] = math.nan
    elif rate < 12:
        count, mass = 0, math.exp(-rate)
        while u > mass > 0:
            u -= mass
            count += 1
            mass *= rate / count
        result[0] = count
    else:
        stream = np.uint64(u * 2.0**53)
        b = 0.931 + 2.53 * math.sqrt(rate)
        a = 0.02483 * b - 0.059
        while True:
            stream, u = _next(stream)
            stream, v = _next(stream)
            margin = 0.5 - abs(u - 0.5)
            k = np.floor((2 * a / margin + b) * (u - 0.5) + rate + 0.43)
            if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
                break
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)
            if k >= 0 and math.log(height) <= k * math.log(rate) - rate - math.lgamma(k + 1):
                break
        result[0] = k


def binomial(given: Any, result: Any) -> None:
    """Split at the median order statistic, which is a beta draw, until few trials are left."""
    trials, chance, stream = given[0], given[1], np.uint64(given[2] * 2.0**53)
    if not (0 <= chance <= 1 and 0 <= trials < 1e18):
        result[0] = math.nan
        return
    count = 0.0
    while trials > 16:
        half = np.floor((trials + 1) / 2)
        stream, below = _gamma(half, stream)
        stream, above = _gamma(trials + 1 - half, stream)
        median = below / (below + above)
        if median < chance:
            count, trials, chance = count + half, trials - half, (chance - median) / (1 - median)
        else:
            trials, chance = half - 1, chance / median
    for _ in range(int(trials)):
        stream, u = _next(stream)
        count += u < chance
    result[0] = count

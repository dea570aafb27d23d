"""Means, deviations, quantiles and family shares of weighted particles, all in linear time."""

import math

import numpy as np

from backends.cache.jit import jit, jit_sums
from backends.engine.base import LEVELS

_BINS = 512
#: By Cantelli's inequality, no 5% or 95% quantile lies this many deviations from the mean.
_REACH = 4.4


@jit_sums
def moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """The mean, the variance and the total weight. A particle without weight may hold NaN."""
    total = mean = variance = 0.0
    for i in range(len(values)):
        total += weights[i]
        mean += weights[i] * values[i] if weights[i] > 0 else 0.0
    mean /= total
    for i in range(len(values)):
        variance += weights[i] * (values[i] - mean) ** 2 if weights[i] > 0 else 0.0
    return mean, variance / total, total


@jit
def _select(values: np.ndarray, weights: np.ndarray, count: int, wanted: float) -> float:
    """The least value with at least `wanted` weight at or below it. The arrays are overwritten."""
    pivot = math.nan
    while count:
        pivot, below, level = values[count // 2], 0.0, 0.0
        for i in range(count):
            below += weights[i] * (values[i] < pivot)
            level += weights[i] * (values[i] == pivot)
        if below < wanted <= below + level:
            break
        downwards, kept = wanted <= below, 0
        if not downwards:
            wanted -= below + level
        for i in range(count):
            value = values[i]
            values[kept], weights[kept] = value, weights[i]
            kept += value < pivot if downwards else value > pivot
        count = kept
    return pivot


@jit
def summarise(values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Write the STATS. A histogram finds each quantile's bin, and a selection within it the exact value."""
    mean, variance, total = moments(values, weights)
    out[0], out[1] = mean, math.sqrt(variance)
    per_unit = _BINS / (2 * _REACH * out[1]) if 0 < variance < math.inf else 0.0
    bins, mass = np.empty(len(values), np.uint16), np.zeros(_BINS)
    for i in range(len(values)):
        place = (values[i] - mean) * per_unit + _BINS / 2
        bins[i] = int(min(place, _BINS - 1.0) if place > 0 else 0.0)
    for i in range(len(values)):
        mass[bins[i]] += weights[i]
    members, shares = np.empty(len(values)), np.empty(len(values))
    at, below = 0, 0.0
    for k in range(len(LEVELS)):
        while at < _BINS - 1 and below + mass[at] < LEVELS[k] * total:
            below += mass[at]
            at += 1
        count = 0
        for i in range(len(values)):
            if bins[i] == at and weights[i] > 0:
                members[count], shares[count] = values[i], weights[i]
                count += 1
        out[2 + k] = _select(members, shares, count, LEVELS[k] * total - below)


@jit
def concentration(families: np.ndarray, weights: np.ndarray) -> float:
    """The sum of each family's squared share of the weight. A family's members lie side by side."""
    result = share = total = 0.0
    for i in range(len(weights)):
        if i and families[i] != families[i - 1]:
            result += share * share
            share = 0.0
        share += weights[i]
        total += weights[i]
    return (result + share * share) / (total * total)

"""A density on evenly spaced nodes that follow its mass.

A sheet is an array [field, node]. Its range is a continuous function of the density, never a choice among
fixed ranges, so that results vary continuously with the data and the parameters.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf, jit_sums

#: The fields: each node's place; the mean and variance there of the sensor's integral since the last reading;
#: the share of its mass that came through the far tails; its mass, and the logarithm of that.
PLACE, MEAN, VARIANCE, TAINT, MASS, LOG = range(6)
FIELDS = 6
#: The nodes cover log densities within DEPTH of the peak (7.7 sd of a Gaussian), and MARGIN more on each side.
DEPTH, MARGIN = 30.0, 0.08
#: Further below the peak than this (6.3 sd), the density is not accurate relative to its own size.
TRUSTED = 20.0
#: No mass is less than exp(LEAST), so logarithms are finite and no arithmetic is subnormal.
LEAST = -300.0


@jit
def spacing_of(sheet: np.ndarray) -> float:
    """Zero if the state is known exactly: all nodes are then at one place."""
    return (sheet[PLACE, -1] - sheet[PLACE, 0]) / (sheet.shape[1] - 1)


@jit
def lay(sheet: np.ndarray, low: float, high: float) -> None:
    """Put the nodes at the centres of equal cells from `low` to `high`."""
    n = sheet.shape[1]
    if high - low < 1e-12 * abs(low) + 1e-150:
        low = high = (low + high) / 2
    spacing = (high - low) / n
    for i in range(n):
        sheet[PLACE, i] = low + (i + 0.5) * spacing


@jit_leaf
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        for i in range(source.shape[1]):
            target[k, i] = source[k, i]


@jit_leaf
def peak_of(logs: np.ndarray) -> float:
    peak = -math.inf
    for value in logs:
        if value > peak:
            peak = value
    return peak


@jit_sums
def average(sheet: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += sheet[MASS, i] * values[i]
    return total


@jit_sums
def normalise(sheet: np.ndarray) -> float:
    total = 0.0
    for i in range(sheet.shape[1]):
        total += sheet[MASS, i]
    for i in range(sheet.shape[1]):
        sheet[MASS, i] *= 1 / total
    return total


@jit_sums
def variance_of(sheet: np.ndarray) -> float:
    mean, total = average(sheet, sheet[PLACE]), 0.0
    for i in range(sheet.shape[1]):
        total += sheet[MASS, i] * (sheet[PLACE, i] - mean) ** 2
    return total


@jit_sums
def roughness(sheet: np.ndarray) -> float:
    """About 0.75 (spacing / sd)⁴ for a Gaussian, and above 1 for mass on one node."""
    bends, size = 0.0, 0.0
    for i in range(sheet.shape[1] - 2):
        bends += (sheet[MASS, i] - 2 * sheet[MASS, i + 1] + sheet[MASS, i + 2]) ** 2
        size += sheet[MASS, i + 1] ** 2
    return bends / size


@jit
def reach(sheet: np.ndarray, floor: float) -> tuple[float, float]:
    """The range that the log masses call for, which stops at `floor`."""
    logs, n, spacing = sheet[LOG], sheet.shape[1], spacing_of(sheet)
    level, first, last = peak_of(logs) - DEPTH, 0, n - 1
    while first < n - 1 and not logs[first] >= level:
        first += 1
    while last > first and not logs[last] >= level:
        last -= 1
    low, high = sheet[PLACE, first], sheet[PLACE, last]
    if first > 0:
        low -= spacing * (logs[first] - level) / (logs[first] - logs[first - 1])
    if last < n - 1:
        high += spacing * (logs[last] - level) / (logs[last] - logs[last + 1])
    margin = MARGIN * (high - low) + spacing
    return max(low - margin, floor), high + margin


@jit_leaf
def _beyond(edge: float, inner: float, next_inner: float, distance: float) -> float:
    """A tail continued as a Gaussian's would be, but never upwards."""
    bend = min(edge - 2 * inner + next_inner, 0.0)
    return edge + distance * (min(edge - inner + bend / 2, 0.0) + distance * bend / 2)


@jit_leaf
def _between(logs: np.ndarray, at: float) -> float:
    """Cubic in the logarithm, which is exact for a Gaussian; at a cliff, linear in the density."""
    j = min(max(int(at) - 1, 0), len(logs) - 4)
    u, first, second = at - j, logs[j + 1] - logs[j], logs[j + 2] - 2 * logs[j + 1] + logs[j]
    third = logs[j + 3] - 3 * (logs[j + 2] - logs[j + 1]) - logs[j]
    cubic = logs[j] + u * (first + (u - 1) * (second * 0.5 + (u - 2) * third * (1 / 6)))
    doubt = min(abs(third) - 1, 1.0)
    if doubt <= 0:
        return cubic
    j = min(int(max(at, 0.0)), len(logs) - 2)
    u, top = min(max(at - j, 0.0), 1.0), max(logs[j], logs[j + 1])
    linear = top + math.log((1 - u) * math.exp(logs[j] - top) + u * math.exp(logs[j + 1] - top) + 1e-300)
    return cubic + doubt * (linear - cubic)


@jit_leaf
def resample(source: np.ndarray, target: np.ndarray) -> None:
    """Fill the target, whose nodes are laid, with all fields but MASS."""
    logs, n, spacing = source[LOG], source.shape[1], spacing_of(source)
    ratio = spacing_of(target) / spacing
    start, rescale = (target[PLACE, 0] - source[PLACE, 0]) / spacing, math.log(ratio) if ratio > 0 else 0.0
    for i in range(n):
        at = start + i * ratio
        j = int(min(max(at, 0.0), n - 2.0))
        u = min(max(at - j, 0.0), 1.0)
        target[MEAN, i] = source[MEAN, j] + (at - j) * (source[MEAN, j + 1] - source[MEAN, j])
        target[VARIANCE, i] = source[VARIANCE, j] + u * (source[VARIANCE, j + 1] - source[VARIANCE, j])
        # By mass, or else the tails' taint would creep inwards.
        share = u * source[MASS, j + 1] / (u * source[MASS, j + 1] + (1 - u) * source[MASS, j])
        target[TAINT, i] = source[TAINT, j] + share * (source[TAINT, j + 1] - source[TAINT, j])
        if at < -0.5:
            value = _beyond(logs[0], logs[1], logs[2], -at)
        elif at > n - 0.5:
            value = _beyond(logs[n - 1], logs[n - 2], logs[n - 3], at - (n - 1))
        else:
            value = _between(logs, at)
        target[LOG, i] = max(value + rescale, LEAST)

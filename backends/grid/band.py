"""A Gaussian transition on evenly spaced nodes, as a banded matrix laid out for vector registers."""

import math

import numpy as np

from backends.cache.jit import jit_leaf, jit_part
from backends.codegen.calls import call, pointer
from backends.grid.vectors import LANES, add, load, multiply, multiply_add, splat_at

#: Neighbouring nodes whose means are further apart than this, in deviations of a step, do not resolve it.
STEEP = 1.35


@jit_part
def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(size + LANES)
    skip = -(pointer(spare, 0) // 8) % LANES
    return spare[skip : skip + size]


@jit_leaf
def reach(mean: float, radius: float, start: float, h: float, n: int) -> tuple[int, int]:
    """The nodes within `radius` of `mean`, as a range."""
    low, high = (mean - radius - start) / h, (mean + radius - start) / h + 1
    if not (low < n and high > 0):
        return 0, 0
    return math.ceil(max(low, 0.0)), int(min(high, n))


@jit_part
def make_band(
    bell: int, means: np.ndarray, sd: float, start: float, h: float, deviations: float, power: int
) -> tuple[np.ndarray, np.ndarray]:
    """`matrix[block, k, lane]`, flat, takes input `firsts[block] + k` to output `LANES * block + lane`.

    With a power of -1 it moves masses forward. With 0, 1 or 2 it takes a function of the new state to the
    mean of its product with 1, z or z^2 - 1, where z is the standardised step.
    """
    n = len(means)
    blocks, width = n // LANES, 2
    firsts, ends = np.empty(blocks, np.int64), np.empty(blocks, np.int64)
    for b in range(blocks):
        firsts[b], ends[b] = n, 0
    for i in range(n):
        low, high = reach(means[i], deviations * sd, start, h, n)
        if low < high and power < 0:
            for b in range(low // LANES, (high - 1) // LANES + 1):
                firsts[b], ends[b] = min(firsts[b], i), i + 1
        elif low < high:
            firsts[i // LANES], ends[i // LANES] = min(firsts[i // LANES], low), max(ends[i // LANES], high)
    for b in range(blocks):
        width = max(width, (ends[b] - firsts[b] + 1) // 2 * 2)
    z, matrix, precision = np.empty(n * width), aligned(n * width), 1 / sd
    for b in range(blocks):
        firsts[b] = min(firsts[b], n - width)
        for k in range(width):
            for lane in range(LANES):
                inner, outer = firsts[b] + k, b * LANES + lane
                gap = start + outer * h - means[inner] if power < 0 else start + inner * h - means[outer]
                z[(b * width + k) * LANES + lane] = gap * precision
    call(bell, 0, 0, 0, 0, pointer(z, 0), pointer(matrix, 0), 0, len(z), 0, 0, 0, 0)
    for k in range(len(z)):
        factor = 1.0 if power < 1 else z[k] if power == 1 else z[k] * z[k] - 1
        matrix[k] = matrix[k] * factor * (h * precision) if abs(z[k]) < 24 else 0.0
    return matrix, firsts


@jit_leaf
def block_product(matrix: np.ndarray, at: int, width: int, given: np.ndarray, first: int) -> object:
    """One block of a band, which starts at `matrix[at]`, times `given[first : first + width]`."""
    even = multiply(load(matrix, at), splat_at(given, first))
    odd = multiply(load(matrix, at + LANES), splat_at(given, first + 1))
    for k in range(2, width, 2):
        even = multiply_add(load(matrix, at + k * LANES), splat_at(given, first + k), even)
        odd = multiply_add(load(matrix, at + (k + 1) * LANES), splat_at(given, first + k + 1), odd)
    return add(even, odd)

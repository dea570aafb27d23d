"""A Gaussian transition that changes with the row, on the fixed grid.

Eight old nodes at a time walk along the new ones. On even nodes the ratio of neighbouring values of a
Gaussian falls geometrically, so a step of the walk is two products and no exponential.
"""

import math

import numpy as np

from backends.cache.jit import jit_leaf
from backends.codegen.calls import call, pointer
from backends.grid import fixed_kernels as at
from backends.grid.band import STEEP, reach
from backends.grid.vectors import LANES, add, load, multiply, multiply_add, splat, splat_at, store, summed

#: Nodes with a smaller share of the mass are skipped.
NEGLIGIBLE = 1e-20
#: A walk that starts further away than this, in deviations, would start from zero.
_FURTHEST = 35.0


@jit_leaf
def plan_walks(
    model: np.ndarray, params: int, row: int, constants: int, table: np.ndarray, masses: np.ndarray, old: int,
    scale: float, h: float, band: float, walks: np.ndarray,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Fill the rows of `walks`: the first z, Gaussian and ratio of each node, and each block's range.

    Returns the spacing in deviations, and the shares of the mass sent off each end and ill resolved.
    """
    n, base = table.shape[1], model[at.PARAMS]
    nodes, start, means = pointer(table, (base + at.NODE) * n), table[base + at.NODE, 0], base + at.MEAN
    call(model[at.SPREADS], params, row, 0, 0, 0, pointer(walks, 0), 0, 1, 1, 1, 0, 0)
    call(model[at.MEANS], params, row, constants, 0, nodes, pointer(table, means * n), 0, n, n, n, 0, 0)
    sd, left, right, steep = walks[0, 0], 0.0, 0.0, 0.0
    precision = 1 / sd
    for b in range(0, n, LANES):
        low = high = table[means, b]
        for i in range(b + 1, b + LANES):
            low, high = min(low, table[means, i]), max(high, table[means, i])
        if not summed(load(masses, old + b)) * scale > NEGLIGIBLE:
            low = high = math.nan
        elif not (start <= low and high <= start + n * h and high - low < (LANES - 1) * STEEP * sd):
            low, high = math.inf, -math.inf
            for i in range(b, b + LANES):
                mean, share = table[means, i], masses[old + i] * scale
                left, right = left + share * (not mean >= start), right + share * (mean > start + n * h)
                rise = (mean - table[means, i - 1 if i else 1]) * precision
                if share > NEGLIGIBLE and max(high, mean) - min(low, mean) < (_FURTHEST - band) * sd:
                    low, high = min(low, mean), max(high, mean)
                    steep += share * math.exp(-2 * math.pi**2 * (1 + (h * precision) ** 2) / (rise * rise))
                else:
                    steep += share
        first, last = reach((low + high) / 2, (high - low) / 2 + band * sd, start, h, n)
        walks[3, b], walks[3, b + 1] = first, last
        z = multiply_add(load(table, means * n + b), splat(-1.0), splat(start + first * h))
        store(walks, b, multiply(z, splat(precision)))
    walks[3, 2] = h * precision
    call(model[at.WALK], pointer(walks, 3 * n + 2), 0, 0, 0, pointer(walks, 0), pointer(walks, 0), 0, n, n, n, 0, 0)
    return h * precision, left, right, steep


@jit_leaf
def scatter(walks: np.ndarray, d: float, masses: np.ndarray, old: int, sums: np.ndarray, out: np.ndarray) -> None:
    """Move `masses[old:]` to `out`. `sums` holds a vector of zeros for each node, before and after."""
    n, fall = walks.shape[1], splat(math.exp(-d * d))
    for b in range(0, n, LANES):
        weight, ratio = multiply(load(walks, n + b), load(masses, old + b)), load(walks, 2 * n + b)
        for j in range(int(walks[3, b]) * LANES, int(walks[3, b + 1]) * LANES, LANES):
            store(sums, j, add(load(sums, j), weight))
            weight, ratio = multiply(weight, ratio), multiply(ratio, fall)
    for j in range(n):
        out[j] = summed(load(sums, j * LANES))
        store(sums, j * LANES, splat(0.0))


@jit_leaf
def gather(walks: np.ndarray, d: float, table: np.ndarray, given: int, out: np.ndarray) -> None:
    """For each old node, the means over the new ones of the flat `table[given:]` times 1, z and z^2 - 1."""
    n, fall = walks.shape[1], splat(math.exp(-d * d))
    for b in range(0, n, LANES):
        z, weight, ratio = load(walks, b), load(walks, n + b), load(walks, 2 * n + b)
        plain = linear = square = splat(0.0)
        for j in range(int(walks[3, b]), int(walks[3, b + 1])):
            term = multiply(weight, splat_at(table, given + j))
            tilted = multiply(term, z)
            plain, linear, square = add(plain, term), add(linear, tilted), multiply_add(tilted, z, square)
            z, weight, ratio = add(z, splat(d)), multiply(weight, ratio), multiply(ratio, fall)
        store(out, b, plain)
        store(out, n + b, linear)
        store(out, 2 * n + b, multiply_add(plain, splat(-1.0), square))

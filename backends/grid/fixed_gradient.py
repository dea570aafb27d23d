"""The gradient on the fixed grid, by Fisher's identity: the smoothed mean of the scores of every law."""

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.grid import fixed_kernels as at
from backends.grid.band import aligned, block_product, make_band, reach
from backends.grid.vectors import LANES, even_and_odd, load, multiply, multiply_add, splat, store

#: A transition that changes with the row skips nodes with a smaller share of the mass.
NEGLIGIBLE = 1e-20


@jit
def _gather(
    model: np.ndarray, theta: np.ndarray, row: np.ndarray, constants: np.ndarray, table: np.ndarray,
    masses: np.ndarray, h: float, band: float, means: np.ndarray,
) -> None:  # fmt: skip
    """For each old node, the means of the WEIGHT row times 1, z and z^2 - 1, by one row's own transition."""
    n, base, local, total = table.shape[1], model[at.PARAMS], np.empty(6), 0.0
    params, given, nodes = pointer(theta, 0), pointer(row, 0), pointer(table, (base + at.NODE) * n)
    call(model[at.SPREADS], params, given, 0, 0, 0, pointer(local, 0), 0, 1, 1, 1, 0, 0)
    call(model[at.MEANS], params, given, pointer(constants, 0), 0, nodes, nodes - 8 * n, 0, n, n, n, 0, 0)
    sd = local[0]
    local[1] = 1 / sd
    for i in range(n):
        total += masses[i]
    for i in range(n):
        local[0], local[3], local[4], local[5] = table[base + at.MEAN, i], 0.0, 0.0, 0.0
        if masses[i] > NEGLIGIBLE * total:
            low, high = reach(local[0], band * sd, table[base + at.NODE, 0], h, n)
            here = pointer(table, base * n + low)
            call(model[at.GATHER], pointer(local, 0), 0, 0, 0, here, 0, pointer(local, 3), high - low, n, n, 0, 0)
        for k in range(3):
            means[k * n + i] = local[3 + k]


@jit
def backward(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, constants: np.ndarray, table: np.ndarray,
    sd: float, h: float, band: float, masses: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """`masses` holds every row's filter, each up to a constant. So does `means`, for the data to come."""
    n, base, steady = table.shape[1], model[at.PARAMS], model[at.STEADY]
    params, ready, here = pointer(theta, 0), pointer(constants, 0), pointer(table, 0)
    weight, second = (base + at.WEIGHT) * n, (base + at.SECOND) * n
    centres, start = table[base + at.MEAN, : n * steady], table[base + at.NODE, 0]
    plain, firsts = make_band(model[at.BELL], centres, sd, start, h, band, steady - 1)
    linear, _ = make_band(model[at.BELL], centres, sd, start, h, band, steady)
    square, _ = make_band(model[at.BELL], centres, sd, start, h, band, steady + 1)
    width, means, held = len(plain) // n, aligned(3 * n), aligned(2 * n)
    for i in range(n):
        means[i] = 1.0
    for t in range(len(values) - 1, -1, -1):
        row, later = pointer(values[t], 0), pointer(values[min(t + 1, len(values) - 1)], 0)
        mass = reached = splat(0.0)
        for i in range(0, n, LANES):
            mass = multiply_add(load(masses, t * n + i), load(means, i), mass)
            reached = multiply_add(load(masses, t * n + i), splat(1.0), reached)
        (a, b), (c, d) = even_and_odd(mass), even_and_odd(reached)
        scale = splat(1 / (a + b))
        for i in range(0, n, LANES):
            share = multiply(load(masses, t * n + i), scale)
            store(held, i, multiply_add(share, load(means, n + i), load(held, i)))
            store(held, n + i, multiply_add(share, load(means, 2 * n + i), load(held, n + i)))
        # A transition that never changes needs its scores only once, for the sums over all rows.
        if t == 0 or (not steady and t < len(values) - 1):
            for i in range(0, 2 * n, LANES):
                store(table, weight + i, load(held, i))
                store(held, i, splat(0.0))
            call(model[at.SCORE_MOVE], params, later, ready, 0, here, here, 0, n, n, n, 0, 0)
        for i in range(0, n, LANES):
            future = multiply(load(means, i), scale)
            store(table, weight + i, multiply(future, load(masses, t * n + i)))
            store(table, second + i, multiply_add(future, splat(c + d), splat(1e-150)))
        if t == 0:
            call(model[at.SCORE_START], params, row, ready, 0, here, here, 0, n, n, n, 0, 0)
        # This leaves the likelihood of this row and all later ones in the WEIGHT row.
        call(model[at.SCORE_ROW], params, row, ready, 0, here, here, 0, n, n, n, 0, 0)
        if t and not steady:
            _gather(model, theta, values[t], constants, table, masses[(t - 1) * n : t * n], h, band, means)
        for block in range(n // LANES if t and steady else 0):
            place, first = block * width * LANES, weight + firsts[block]
            store(means, block * LANES, block_product(plain, place, width, table, first))
            store(means, n + block * LANES, block_product(linear, place, width, table, first))
            store(means, 2 * n + block * LANES, block_product(square, place, width, table, first))
    for k in range(base):
        out[k] = 0.0
        for i in range(n):
            out[k] += table[k, i]

"""The gradient on the fixed grid, by Fisher's identity: the smoothed mean of the scores of every law."""

import numpy as np

from backends.cache.jit import jit_part
from backends.codegen.calls import call, pointer
from backends.grid import fixed_kernels as at
from backends.grid import fixed_nodes as nodes
from backends.grid.band import aligned, block_product, make_band
from backends.grid.fixed_rows import gather, plan_walks
from backends.grid.vectors import LANES, add, load, multiply, multiply_add, power_of_two, splat, store, summed


@jit_part
def backward(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, layout: np.ndarray, table: np.ndarray,
    masses: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """`masses` holds every row's filter, each up to a constant. So does `means`, for the data to come."""
    n, base, steady = table.shape[1], model[at.PARAMS], model[at.STEADY]
    params, ready, here = pointer(theta, 0), pointer(layout, nodes.CONSTANTS), pointer(table, 0)
    sd, h, band = layout[nodes.STEP_SD], layout[nodes.SPACING], layout[nodes.BAND]
    weight, second = (base + at.WEIGHT) * n, (base + at.SECOND) * n
    centres, start = table[base + at.MEAN, : n * steady], table[base + at.NODE, 0]
    plain, firsts = make_band(model[at.BELL], centres, sd, start, h, band, steady - 1)
    linear, _ = make_band(model[at.BELL], centres, sd, start, h, band, steady)
    square, _ = make_band(model[at.BELL], centres, sd, start, h, band, steady + 1)
    width, means, held = len(plain) // n, aligned(3 * n), aligned(2 * n)
    walks, top = aligned(4 * n).reshape(4, n), aligned(n)
    for i in range(n):
        means[i] = 1.0
    for t in range(len(values) - 1, -1, -1):
        row, later = pointer(values[t], 0), pointer(values[min(t + 1, len(values) - 1)], 0)
        mass = reached = splat(0.0)
        for i in range(0, n, LANES):
            mass = multiply_add(load(masses, t * n + i), load(means, i), mass)
            reached = add(load(masses, t * n + i), reached)
        scale = splat(1 / summed(mass))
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
            store(table, second + i, multiply_add(future, splat(summed(reached)), splat(1e-150)))
        if t == 0:
            call(model[at.SCORE_START], params, row, ready, 0, here, here, 0, n, n, n, 0, 0)
        call(model[at.SCORE_ROW], params, row, ready, 0, here, here, pointer(top, 0), n, n, n, 0, 0)
        # From this row's log-likelihood to the likelihood of this row and all later ones.
        for i in range(0, n, LANES):
            likelihood = power_of_two(add(load(table, weight + i), splat(-top[0])))
            store(table, weight + i, multiply(likelihood, load(table, second + i)))
        if t and not steady:
            mass = splat(0.0)
            for i in range((t - 1) * n, t * n, LANES):
                mass = add(mass, load(masses, i))
            d = plan_walks(model, params, row, ready, table, masses, (t - 1) * n, 1 / summed(mass), h, band, walks)[0]
            gather(walks, d, table, weight, means)
        for block in range(n // LANES if t and steady else 0):
            place, first = block * width * LANES, weight + firsts[block]
            store(means, block * LANES, block_product(plain, place, width, table, first))
            store(means, n + block * LANES, block_product(linear, place, width, table, first))
            store(means, 2 * n + block * LANES, block_product(square, place, width, table, first))
    for k in range(base):
        out[k] = 0.0
        for i in range(n):
            out[k] += table[k, i]

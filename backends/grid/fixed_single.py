"""The likelihood on the fixed grid in single precision, for a transition that never changes: a sampler's inner loop.

Rounding adds less to the error than the spacing does, since logarithms and totals stay in double precision.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_part
from backends.codegen.calls import call, pointer
from backends.grid import fixed_kernels as at
from backends.grid import fixed_nodes as nodes
from backends.grid.band import aligned, block_product, make_band
from backends.grid.fixed import SPACING
from backends.grid.vectors import (
    LANES,
    add,
    even_and_odd,
    load,
    multiply,
    multiply_add,
    power_of_two,
    single,
    splat,
    store,
)  # fmt: skip

#: Masses and the band's entries keep above these, so that no product is a slow denormal number.
_LEAST_MASS, _LEAST_ENTRY = 1e-20, 1e-16
#: The widest band whose entries are kept, and the greatest surprise or gain that the least mass cannot fake.
_WIDEST, _MOST_SURPRISE = 8.0, 1e9


@jit_part
def _forward(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, layout: np.ndarray, table: np.ndarray
) -> tuple[int, float]:
    n, base, rows = table.shape[1], model[at.PARAMS], len(values)
    verdict = nodes.judge_means(table, base, layout)
    if verdict != nodes.FINE:
        return verdict, 0.0
    params, ready, here = pointer(theta, 0), pointer(layout, nodes.CONSTANTS), pointer(table, (base + at.NODE) * n)
    means, start, h = table[base + at.MEAN], table[base + at.NODE, 0], layout[nodes.SPACING]
    exact, firsts = make_band(model[at.BELL], means, layout[nodes.STEP_SD], start, h, layout[nodes.BAND], -1)
    matrix, masses = aligned(len(exact) // 2).view(np.float32), aligned(2 * n).view(np.float32)
    for k in range(len(exact)):
        matrix[k] = exact[k] if exact[k] > _LEAST_ENTRY else 0.0
    width, tolerance, kernel, logs = len(matrix) // n, nodes.allowance(rows), model[at.WEIGH], aligned(n + 1)
    gains = nodes.edge_gains(layout)
    total, product, scale, imbalance, left, right, surprise = 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0
    # Each turn works out its own row's masses and the next row's weights, so that the two overlap.
    for t in range(-1, rows):
        old, new, weights = (~t & 1) * n, (t & 1) * n, 2 * n
        row = pointer(values, min(t + 1, rows - 1) * values.shape[1])
        total += logs[n]
        call(kernel, params, row, ready, 0, here, pointer(logs, 0), pointer(logs, n), n, n, n, 0, 0)
        mass, factor, top = single(splat(0.0)), single(splat(scale)), splat(-logs[n])
        for i in range(0, n, LANES):
            if t > 0:
                predicted = block_product(matrix, i * width, width, masses, old + firsts[i // LANES])
            else:
                predicted = single(load(table, base * n + i))
            updated = multiply_add(predicted, multiply(load(masses, weights + i), factor), single(splat(_LEAST_MASS)))
            store(masses, new + i, updated)
            store(masses, weights + i, power_of_two(single(add(load(logs, i), top))))
            mass = add(mass, updated)
        if t < 0:
            continue
        even, odd = even_and_odd(mass)
        scale = np.float64(np.float32(1 / (even + odd)))
        left, right = left + masses[new] * scale * gains[0], right + masses[new + n - 1] * scale * gains[1]
        imbalance, surprise, product = imbalance + ((even - odd) * scale) ** 2, surprise + scale, product * scale
        if not (scale < _MOST_SURPRISE and abs(total) < math.inf):
            return nodes.HOPELESS, 0.0
        if not left + right < tolerance:
            return (nodes.LEFT if left > right else nodes.RIGHT), 0.0
        if not 1e-200 < product < 1e200:
            total, product = total - math.log(product) / math.log(2), 1.0
    return nodes.judge_pass(layout, rows, imbalance, surprise), total * math.log(2) - math.log(product)


@jit
def single_likelihood(theta: np.ndarray, model: np.ndarray, values: np.ndarray) -> float:
    """NaN where double precision must take over."""
    layout = nodes.first_layout(model, theta, values, SPACING)
    for _ in range(nodes.TRIES):
        table = nodes.make_table(model, theta, values, layout)
        if not table.shape[1] or layout[nodes.BAND] > _WIDEST or max(nodes.edge_gains(layout)) > _MOST_SURPRISE:
            break
        verdict, value = _forward(model, theta, values, layout, table)
        if verdict in (nodes.FINE, nodes.HOPELESS):
            return value if verdict == nodes.FINE else math.nan
        nodes.enlarge(layout, verdict, table, model[at.PARAMS])
    return math.nan

"""The likelihood on one fixed grid, in double precision.

It checks the edges, the spacing and the band as it goes, and tries again with more nodes where a check fails.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_part
from backends.codegen.calls import call, pointer
from backends.grid import fixed_kernels as at
from backends.grid import fixed_nodes as nodes
from backends.grid.band import aligned, block_product, make_band
from backends.grid.fixed_rows import NEGLIGIBLE, plan_walks, scatter
from backends.grid.vectors import LANES, add, even_and_odd, load, multiply, multiply_add, power_of_two, splat, store

#: In deviations of a step. A gradient is more sensitive to the spacing than a value is.
SPACING, GRADIENT_SPACING = 1.04, 0.96
_MOST_KEPT = 2**26


@jit_part
def _forward(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, layout: np.ndarray, table: np.ndarray, masses: np.ndarray,
    terms: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """A verdict, and the log-likelihood. `masses` has room for two rows or for all."""
    n, base, steady, rows = table.shape[1], model[at.PARAMS], model[at.STEADY], len(values)
    verdict = nodes.judge_means(table, base, layout) if steady else nodes.FINE
    if verdict != nodes.FINE:
        return verdict, 0.0
    params, ready, here = pointer(theta, 0), pointer(layout, nodes.CONSTANTS), pointer(table, (base + at.NODE) * n)
    h, band, tolerance = layout[nodes.SPACING], layout[nodes.BAND], nodes.allowance(rows)
    means, start = table[base + at.MEAN, : n * steady], table[base + at.NODE, 0]
    matrix, firsts = make_band(model[at.BELL], means, layout[nodes.STEP_SD], start, h, band, steady - 2)
    moved, logs, walks, sums = table[base + at.WEIGHT], aligned(n + 1), aligned(4 * n).reshape(4, n), aligned(LANES * n)
    width, wrap = len(matrix) // n, -1 if len(masses) > 2 * n else 1
    gains, found = nodes.edge_gains(layout), (0.0, 0.0, 0.0, 0.0)
    total, product, scale, imbalance, left, right, steep, surprise = 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for t in range(rows):
        old, new, row = ((t - 1) & wrap) * n, (t & wrap) * n, pointer(values, t * values.shape[1])
        call(model[at.WEIGH], params, row, ready, 0, here, pointer(logs, 0), pointer(logs, n), n, n, n, 0, 0)
        if t and not steady:
            found = plan_walks(model, params, row, ready, table, masses, old, scale, h, band, walks)
            scatter(walks, found[0], masses, old, sums, moved)
        mass = splat(0.0)
        for i in range(0, n, LANES):
            if t and steady:
                predicted = block_product(matrix, i * width, width, masses, old + firsts[i // LANES])
            else:
                predicted = load(moved, i)
            weight = multiply(power_of_two(add(load(logs, i), splat(-logs[n]))), splat(scale))
            # The floor keeps slow denormal numbers away.
            updated = multiply_add(predicted, weight, splat(1e-150))
            store(masses, new + i, updated)
            mass = add(mass, updated)
        even, odd = even_and_odd(mass)
        scale = 1 / (even + odd)
        left, right = left + masses[new] * scale * gains[0], right + masses[new + n - 1] * scale * gains[1]
        # What the move lost would have gained by up to the row's surprise.
        left, right, steep = left + found[1] * scale, right + found[2] * scale, steep + found[3] * scale
        imbalance, surprise = imbalance + ((even - odd) * scale) ** 2, surprise + scale
        total, product = total + logs[n], product * (even + odd)
        if len(terms):
            terms[t] = logs[n] * math.log(2) - math.log(scale)
        if not (scale < 1e80 and abs(total) < math.inf):
            return nodes.HOPELESS, 0.0
        if not left + right < tolerance:
            return (nodes.LEFT if left > right else nodes.RIGHT), 0.0
        if not 1e-200 < product < 1e200:
            total, product = total + math.log(product) / math.log(2), 1.0
    if surprise * NEGLIGIBLE > tolerance and not steady:
        return nodes.HOPELESS, 0.0
    verdict = nodes.COARSE if steep > tolerance else nodes.judge_pass(layout, rows, imbalance, surprise)
    return verdict, total * math.log(2) + math.log(product)


@jit
def fixed_pass(
    theta: np.ndarray, model: np.ndarray, values: np.ndarray, spacing: float, kept: int, terms: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood, or NaN where the moving grid must take over; the layout, its table, and the masses.

    `kept` is the number of rows whose masses are kept: two, or more than there are. `terms` is empty, or takes
    each row's log predictive density.
    """
    layout, tries = nodes.first_layout(model, theta, values, spacing), 0
    while True:
        table, tries = nodes.make_table(model, theta, values, layout), tries + 1
        if not 0 < table.shape[1] * kept < _MOST_KEPT or tries > nodes.TRIES:
            return math.nan, layout, table, layout
        masses = aligned(table.shape[1] * kept)
        verdict, value = _forward(model, theta, values, layout, table, masses, terms)
        if verdict in (nodes.FINE, nodes.HOPELESS):
            return (value if verdict == nodes.FINE else math.nan), layout, table, masses
        nodes.enlarge(layout, verdict, table, model[at.PARAMS])

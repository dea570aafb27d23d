"""The likelihood on one fixed grid: the inner loop of a sampler.

It tries the fewest nodes that should do, checks the edges, the spacing and the band as it goes, and tries
again with more where a check fails. It returns NaN where the moving grid must take over.
"""

import math

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.grid import fixed_kernels as at
from backends.grid.band import aligned, block_product, make_band, reach
from backends.grid.fixed_gradient import NEGLIGIBLE, backward
from backends.grid.vectors import LANES, add, even_and_odd, larger, load, multiply, multiply_add, splat, store

#: Each check aims to keep its share of the log-likelihood's error below this, for a thousand rows.
TOLERANCE = 3e-7
#: The first try: the spacing in deviations of a step, the window in deviations of the initial law, and
#: the band in deviations of a step.
SPACING, WINDOW, BAND = 0.96, 5.6, 6.6
#: The mean square difference between the mass on even and on odd nodes, up to which a density is resolved.
IMBALANCE = 1e-9
MOST_NODES, MOST_KEPT = 1024, 2**26
FINE, LEFT, RIGHT, COARSE, NARROW, HOPELESS = range(6)


@jit
def _scatter(
    model: np.ndarray, theta: np.ndarray, row: np.ndarray, constants: np.ndarray, table: np.ndarray,
    masses: np.ndarray, scale: float, h: float, band: float, local: np.ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """Move masses by one row's own transition. Returns the shares sent off each end, and that ill resolved."""
    n, base = table.shape[1], model[at.PARAMS]
    params, given, nodes = pointer(theta, 0), pointer(row, 0), pointer(table, (base + at.NODE) * n)
    call(model[at.SPREADS], params, given, 0, 0, 0, pointer(local, 0), 0, 1, 1, 1, 0, 0)
    call(model[at.MEANS], params, given, pointer(constants, 0), 0, nodes, nodes - 8 * n, 0, n, n, n, 0, 0)
    sd, start, left, right, steep = local[0], table[base + at.NODE, 0], 0.0, 0.0, 0.0
    local[1] = 1 / sd
    for i in range(n):
        table[base + at.WEIGHT, i] = 0.0
    for i in range(n):
        mean, share = table[base + at.MEAN, i], masses[i] * scale
        if share > NEGLIGIBLE:
            left, right = left + share * (not mean >= start), right + share * (mean > start + n * h)
            rise = mean - table[base + at.MEAN, i - 1 if i else 1]
            if abs(rise) > 1.3 * sd:
                steep += share * math.exp(-2 * math.pi**2 * (sd * sd + h * h) / (rise * rise))
            low, high = reach(mean, band * sd, start, h, n)
            low, high = low // LANES * LANES, (high + LANES - 1) // LANES * LANES
            local[0], local[2], here = mean, masses[i] * h * local[1], pointer(table, base * n + low)
            call(model[at.SCATTER], pointer(local, 0), 0, 0, 0, here, here, 0, high - low, n, n, 0, 0)
    return left, right, steep


@jit
def _forward(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, constants: np.ndarray, table: np.ndarray,
    sd: float, h: float, band: float, masses: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """A verdict, and the log-likelihood or the band needed. `masses` has room for two rows or for all."""
    n, base, steady, rows = table.shape[1], model[at.PARAMS], model[at.STEADY], len(values)
    start, tolerance, kernel = table[base + at.NODE, 0], TOLERANCE * max(rows / 1000, 1.0), model[at.WEIGH]
    params, ready, nodes = pointer(theta, 0), pointer(constants, 0), pointer(table, (base + at.NODE) * n)
    means, likelihood, local = table[base + at.MEAN], aligned(2 * n), np.empty(3)
    if steady:
        call(model[at.MEANS], params, pointer(values, 0), ready, 0, nodes, pointer(means, 0), 0, n, n, n, 0, 0)
        for i in range(n):
            if not start - 3 * h <= means[i] <= start + (n + 2) * h:
                return (RIGHT if means[i] > start else LEFT), 0.0
            if i and abs(means[i] - means[i - 1]) > 1.3 * sd:
                return COARSE, 0.0
    matrix, firsts = make_band(model[at.BELL], means[: n * steady], sd, start, h, band, model[at.STEADY] - 2)
    width, wrap = len(matrix) // n, -1 if len(masses) > 2 * n else 1
    total, product, scale, imbalance, left, right, steep, surprise = 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, splat(0.0)
    call(kernel, params, pointer(values, 0), ready, 0, nodes, pointer(likelihood, 0), 0, n, n, n, 0, 0)
    for t in range(rows):
        old, new, own = ((t - 1) & wrap) * n, (t & wrap) * n, (t & 1) * n
        # One row ahead, so that it overlaps the wait for this row's sum.
        following = pointer(values, min(t + 1, rows - 1) * values.shape[1])
        call(kernel, params, following, ready, 0, nodes, pointer(likelihood, n - own), 0, n, n, n, 0, 0)
        if t and not steady:
            found = _scatter(model, theta, values[t], constants, table, masses[old : old + n], scale, h, band, local)
            left, right, steep = left + found[0], right + found[1], steep + found[2]
        mass = top = splat(0.0)
        for b in range(n // LANES):
            if t and steady:
                predicted = block_product(matrix, b * width * LANES, width, masses, old + firsts[b])
            else:
                predicted = load(table, base * n + b * LANES)
            weight = load(likelihood, own + b * LANES)
            # The floor keeps slow denormal numbers away.
            updated = multiply_add(multiply(predicted, weight), splat(scale), splat(1e-150))
            store(masses, new + b * LANES, updated)
            mass, top = add(mass, updated), larger(top, weight)
        even, odd = even_and_odd(mass)
        scale = 1 / (even + odd)
        left, right = left + masses[new] * scale, right + masses[new + n - 1] * scale
        imbalance += ((even - odd) * scale) ** 2
        surprise, product = multiply_add(top, splat(scale), surprise), product * (even + odd)
        if not (left + right < tolerance and 1e-80 < scale < 1e80):
            return (HOPELESS if not 1e-80 < scale < 1e80 else LEFT if left > right else RIGHT), 0.0
        if not 1e-200 < product < 1e200:
            total, product = total + math.log(product), 1.0
    if imbalance > IMBALANCE * rows or steep > tolerance:
        return COARSE, 0.0
    # What the band drops is multiplied by at most the largest likelihood over the mean one.
    store(likelihood, 0, surprise)
    worst = 0.0
    for lane in range(LANES):
        worst = max(worst, likelihood[lane])
    if worst * math.erfc(band / math.sqrt(2)) > 10 * tolerance:
        return NARROW, math.sqrt(2 * math.log(worst / tolerance))
    if worst * NEGLIGIBLE > tolerance and not steady:
        return HOPELESS, 0.0
    return FINE, total + math.log(product)


@jit
def fixed_likelihood(theta: np.ndarray, out: np.ndarray, model: np.ndarray, values: np.ndarray) -> float:
    """The gradient goes to `out`, unless that is empty."""
    scales, spread, base = np.zeros(3 + model[at.CONSTANTS]), np.empty(1), model[at.PARAMS]
    params, sd = pointer(theta, 0), math.inf
    call(model[at.SCALES], params, pointer(values, 0), 0, 0, 0, pointer(scales, 0), 0, 1, 1, 1, 0, 0)
    for t in range(1, min(len(values), 2) if model[at.STEADY] else len(values)):
        call(model[at.SPREADS], params, pointer(values[t], 0), 0, 0, 0, pointer(spread, 0), 0, 1, 1, 1, 0, 0)
        sd = spread[0] if spread[0] < sd else sd if spread[0] >= sd else 0.0
    centre, first, constants = scales[0], scales[1], scales[2:]
    h, band, low, high, growth = SPACING * min(sd, first), BAND, centre - WINDOW * first, centre + WINDOW * first, 0.125
    for _ in range(16):
        if not (0 < (high - low) / h < MOST_NODES and sd < math.inf and h > 1e-6 * abs(centre)):
            break
        n = (int((high - low) / h) + LANES) // LANES * LANES
        if len(out) and n * len(values) > MOST_KEPT:
            break
        rows, start = base + at.ROWS + model[at.STAGED], (low + high - (n - 0.9) * h) / 2
        table, masses = aligned(rows * n).reshape(rows, n), aligned(n * (len(values) + 1 if len(out) else 2))
        for i in range(n):
            table[base + at.NODE, i] = start + i * h
            table[base + at.WEIGHT, i] = math.exp(-0.5 * ((start + i * h - centre) / first) ** 2) * h / first
            table[base + at.WEIGHT, i] /= math.sqrt(2 * math.pi)
        nodes = pointer(table, (base + at.NODE) * n)
        call(model[at.NODES], params, 0, 0, 0, nodes, nodes + 8 * n, 0, n, n, n, 0, 0)
        verdict, value = _forward(model, theta, values, constants, table, sd, h, band, masses)
        if verdict == FINE:
            if len(out):
                backward(model, theta, values, constants, table, sd, h, band, masses, out)
            return value  # type: ignore[no-any-return]
        if verdict == HOPELESS:
            break
        if verdict == COARSE:
            h *= 0.7
        elif verdict == NARROW:
            band = value
        else:
            low = start - (verdict == LEFT) * growth * n * h
            high, growth = start + (n - 1.01) * h + (verdict == RIGHT) * growth * n * h, min(2 * growth, 1.0)
    return math.nan

"""What needs all the data: the smoother, each row given the others, and draws of whole paths.

`store` and `offsets` hold the filter: lattice t + 1 is the one after step t, and lattice 0 is empty.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_part
from backends.codegen.calls import subkey, uniform
from backends.grid.kernels import LOG, REACH, SCORES, Plan, Work
from backends.grid.lattice import hull, interpolate, measure, recall, remember, resample, spacing
from backends.grid.transport import DEPTH, integrand, staged, zoom
from backends.grid.window import apply, is_still, step

#: Leaving a row out is done once the smoother's window holds all but this share of what remains.
SPILL = 1e-9


@jit
def smooth(
    plan: Plan, work: Work, values: np.ndarray, store: np.ndarray, offsets: np.ndarray, depth: float,
    placed: np.ndarray, doubts: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """A store with the smoothed lattice of step t at `placed[t]`. The plan is a backward one."""
    size, kept, at = work.regimes.shape[1], np.empty(0), 0
    filtered = recall(store, offsets[len(values)], work.regimes)
    lattice = filtered.copy()
    for t in range(len(values) - 1, -1, -1):
        kept, placed[t] = remember(kept, at, lattice, SCORES, size), at
        at += 3 + lattice.shape[1]
        if t == 0:
            break
        if is_still(plan, work, values[t]):
            filtered = recall(store, offsets[t], work.regimes)
            continue
        # The likelihood of this row and all later ones, as a function of the state.
        future = lattice.copy()
        interpolate(filtered, future, SCORES, size)
        for j in range(future.shape[1]):
            future[LOG, j] = lattice[LOG, j] - future[LOG, j] if future[LOG, j] > -math.inf else -math.inf
        apply(plan.observe, work, values[t], future)
        filtered = recall(store, offsets[t], work.regimes)
        lattice, outcome = step(plan, work, values[t], future, filtered, depth)
        doubts[t - 1] = outcome.doubt if abs(outcome.log_mass) < math.inf else math.inf
        if doubts[t - 1] == math.inf:
            break
    return kept


@jit_part
def _against_future(plan: Plan, work: Work, other: np.ndarray, filtered: np.ndarray, smoothed: np.ndarray) -> float:
    """The log mean, under `other`, of smoothed / filtered; NaN if the smoother's window is too small for it."""
    size, columns = work.regimes.shape[1], smoothed.shape[1]
    product, divisor = smoothed.copy(), smoothed.copy()
    interpolate(other, product, SCORES, size)
    interpolate(filtered, divisor, SCORES, size)
    for j in range(columns):
        if divisor[LOG, j] > -math.inf:
            product[LOG, j] += smoothed[LOG, j] - divisor[LOG, j]
        elif product[LOG, j] > -math.inf:
            return math.nan
    top, mass, curvature, _ = measure(plan, work, product)
    for r in range(size if columns > size else 0):
        if curvature > 1.2 or not math.exp(max(product[LOG, r], product[LOG, -1 - r]) - top) < SPILL * mass:
            return math.nan
    return top + math.log(mass * spacing(product, SCORES, size))


@jit
def leave_one_out(
    plan: Plan, work: Work, values: np.ndarray, of_row: np.ndarray, spans: tuple[int, int, int, int],
    log_predictive: np.ndarray, depths: np.ndarray, store: np.ndarray, offsets: np.ndarray,
    kept: np.ndarray, placed: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Filter on from each row with that row missing, until the smoother can stand for the rest of the data.

    `spans` are the columns of the observation and of the previous one.
    """
    none, last = np.empty((0, 0)), len(values) - 1
    for k, t in enumerate(of_row):
        seen = False
        for c in range(spans[0], spans[1]):
            seen = seen or not math.isnan(values[t, c])
        if not seen:
            continue
        lattice, following = recall(store, offsets[t], work.regimes), of_row[min(k + 1, len(of_row) - 1)]
        for s in range(t, last + 1):
            row = values[s].copy()
            for c in range(spans[0] if s == t else spans[2], spans[1] if s == t else spans[3]):
                row[c] = math.nan if s <= following else row[c]
            lattice, outcome = step(plan, work, row, lattice, none, depths[s])
            out[t] += log_predictive[s] - outcome.log_mass
            if not abs(outcome.log_mass) < math.inf:
                out[t] = math.nan
                break
            if following <= s < last:
                filtered, smoothed = recall(store, offsets[s + 1], work.regimes), recall(kept, placed[s], work.regimes)
                rest = _against_future(plan, work, lattice, filtered, smoothed)
                if abs(rest) < math.inf:
                    out[t] -= rest
                    break


@jit
def draw_points(lattice: np.ndarray, regimes: np.ndarray, key: int, out: np.ndarray) -> None:
    """The trapezoid sum is the same however the nodes are shifted, so a node of a randomly shifted lattice,
    picked by its weight, is an exact draw. The rows of `out` share one shift, so there should be few.
    """
    size, top, total = regimes.shape[1], -math.inf, 0.0
    for j in range(lattice.shape[1]):
        top = max(top, lattice[LOG, j])
    count, h = lattice.shape[1] // size, spacing(lattice, SCORES, size)
    first, last = hull(lattice, 0, count, size, top - DEPTH / 2)
    start = lattice[SCORES, first * size] - (uniform(key, 0) * h if count > 1 else 0.0)
    shifted = resample(lattice, SCORES, regimes, start, h, last - first + 1 + (count > 1))
    for j in range(shifted.shape[1]):
        total += math.exp(shifted[LOG, j] - top)
        shifted[LOG, j] = total
    for i in range(len(out)):
        j, level = 0, uniform(key, 1 + i) * total
        while j < shifted.shape[1] - 1 and shifted[LOG, j] < level:
            j += 1
        for k in range(out.shape[1]):
            out[i, k] = shifted[SCORES + k, j]


@jit
def draw_point(lattice: np.ndarray, regimes: np.ndarray, key: int, out: np.ndarray) -> None:
    draw_points(lattice, regimes, key, out[None, :])


@jit
def draw_many(lattice: np.ndarray, regimes: np.ndarray, key: int, out: np.ndarray) -> None:
    """Shifting costs more than picking, so the more draws there are, the more share a shift."""
    each = min(1 + len(out) // 1000, 16)
    for i in range(0, len(out), each):
        draw_points(lattice, regimes, subkey(key, i), out[i : i + each])


@jit
def draw_paths(
    plan: Plan, work: Work, values: np.ndarray, store: np.ndarray, offsets: np.ndarray, key: int, out: np.ndarray
) -> None:
    """Fill `out[step, path, point]` from the end."""
    pad, last = REACH * work.regimes.shape[1], len(values) - 1
    for t in range(last, -1, -1):
        filtered, row = recall(store, offsets[t + 1], work.regimes), values[min(t + 1, last)]
        still = is_still(plan, work, row) and t < last
        ready = staged(plan, work, row, filtered)
        for path in range(out.shape[1]):
            local = filtered
            if still:
                for k in range(out.shape[2]):
                    out[t, path, k] = out[t + 1, path, k]
                continue
            if t < last:
                target = out[t + 1, path]
                found = integrand(plan, work, row, ready, target)
                local = zoom(plan, work, row, filtered, filtered, target, found)[0].copy()
                for j in range(local.shape[1]):
                    local[LOG, j] = work.scratch[LOG, pad + j]
            draw_point(local, work.regimes, subkey(subkey(key, t), path), out[t, path])

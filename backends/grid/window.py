"""One step of the moving grid: find the window that holds the new density, and a spacing that resolves it."""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from backends.cache.jit import jit, jit_leaf, jit_part
from backends.codegen.calls import call, pointer
from backends.grid.kernels import LOG, TAINT, Plan, Work
from backends.grid.lattice import CURVATURE, doubt_of, dyadic, finer, hull, interpolate, measure, nodes, spacing
from backends.grid.linking import address_of, invoke
from backends.grid.transport import transport

#: A window reaches down to this far below the peak of the log density, until a surprise asks for more.
DEPTH = 40.0
#: At this mean eighth difference, interpolation errs by less than 1e-7.
ROUGHNESS = 5e-5
_LEAST_DEPTH, _SCAN, _DRAWS = 10.0, 64, 32


class Outcome(NamedTuple):
    log_mass: float
    #: The probability, given the data so far, that the state has been at the edge of a window.
    taint: float
    doubt: float
    #: Whether the limit on nodes cut the window short.
    cramped: bool


_STEPPED = types.Tuple([types.float64[:, ::1], types.NamedTuple([types.float64] * 3 + [types.boolean], Outcome)])


@jit_leaf
def apply(kernel: int, work: Work, row: np.ndarray, lattice: np.ndarray) -> None:
    columns, here = lattice.shape[1], pointer(lattice, 0)
    call(kernel, pointer(work.theta, 0), pointer(row, 0), 0, 0, here, here, 0, columns, columns, columns, 0, 0)


@jit_leaf
def is_still(plan: Plan, work: Work, row: np.ndarray) -> bool:
    """Also makes the step's constants ready for `transport`."""
    call(plan.prepare, pointer(work.theta, 0), pointer(row, 0), 0, 0, 0, pointer(work.constants, 0), 0, 1, 1, 1, 0, 0)
    return work.constants[0] != 0


@jit_part
def _reach(plan: Plan, work: Work, row: np.ndarray, source: np.ndarray, depth: float) -> tuple[float, float]:
    """Where the state may go, judged by draws with a fixed key: so it needs no moments, and is repeatable."""
    columns = source.shape[1]
    count, top = max(columns, _DRAWS), -math.inf
    given, draws = np.zeros((len(source), count)), np.empty((2, count))
    for i in range(count if columns else 0):
        for c in range(len(source)):
            given[c, i] = source[c, i % columns]
        top = max(top, given[LOG, i])
    top = top if columns else 0.0
    for k in range(2):
        call(
            plan.draw_move if columns else plan.draw_start, pointer(work.theta, 0), pointer(row, 0), 0, 0,
            pointer(given, 0), pointer(draws, k * count), 0, count, count, count, 12345 + 67891 * k, 0,
        )  # fmt: skip
    low, high, noise = math.inf, -math.inf, 0.0
    for i in range(count):
        if given[LOG, i] > top - 8 and abs(draws[0, i] - draws[1, i]) < math.inf:
            noise = max(noise, abs(draws[0, i] - draws[1, i]))
    for i in range(count):
        left = depth - (top - given[LOG, i])
        if left > -depth and abs(draws[0, i]) < math.inf:
            margin = noise * (0.5 + 0.45 * math.sqrt(max(left, 0.0)))
            low, high = min(low, draws[0, i] - margin), max(high, draws[0, i] + margin)
    return low, high


@jit_part
def _fill(
    plan: Plan, work: Work, row: np.ndarray, source: np.ndarray, still: bool, factor: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Move `source` to the nodes of `out`, and weigh it by `factor` or else the observation. Returns the doubts."""
    size, doubts = work.regimes.shape[1], np.zeros(out.shape[1])
    if not source.shape[1]:
        apply(plan.start, work, row, out)
    elif still:
        interpolate(source, out, plan.channels, size)
    else:
        invoke(plan.transport, types.none, (plan, work, row, source, out, doubts))
    if factor.shape[1]:
        weights = out.copy()
        interpolate(factor, weights, plan.channels, size)
        for j in range(out.shape[1]):
            out[LOG, j] += weights[LOG, j]
    else:
        apply(plan.observe, work, row, out)
    return doubts


@jit_part
def _finish(
    plan: Plan, work: Work, lattice: np.ndarray, first: int, last: int, doubts: np.ndarray, doubt: float, cramped: bool
) -> tuple[np.ndarray, Outcome]:
    """Trim and normalise a lattice, and mark its edges."""
    size, channels = work.regimes.shape[1], plan.channels
    out = np.empty((len(lattice), (last - first + 1) * size))
    for c in range(len(lattice)):
        for j in range(out.shape[1]):
            out[c, j] = lattice[c, first * size + j]
    for r in range(size if last > first else 0):
        out[TAINT, r] = out[TAINT, -1 - r] = 0.0
    top, mass, _, _ = measure(plan, work, out)
    log_mass = top + math.log(mass * spacing(out, channels, size))
    for j in range(out.shape[1]):
        if doubts[first * size + j]:
            doubt += doubts[first * size + j] * math.exp(out[LOG, j] - top) / mass
        out[LOG, j] -= log_mass
    return out, Outcome(log_mass, work.totals[TAINT], doubt, cramped)


@jit
def _step(
    plan: Plan, work: Work, row: np.ndarray, source: np.ndarray, factor: np.ndarray, depth: float
) -> tuple[np.ndarray, Outcome]:
    size, channels, most = work.regimes.shape[1], plan.channels, plan.most_nodes - 3
    started, failed = source.shape[1] > 0, Outcome(-math.inf, 0.0, 0.0, False)
    still = started and is_still(plan, work, row)
    within = factor if factor.shape[1] and not still else source
    confined = still or factor.shape[1] > 0
    if (within.shape[1] == size) if confined else not plan.continuous or (plan.known_start and not started):
        out = nodes(channels, work.regimes, math.nan, 1.0, 1)
        return _finish(plan, work, out, 0, 0, _fill(plan, work, row, source, still, factor, out), 0.0, False)
    if confined:
        low, high, h = within[channels, 0], within[channels, -1], spacing(within, channels, size)
        floor, ceiling = low, high
    else:
        low, high = _reach(plan, work, row, source, depth)
        floor, ceiling, budget = plan.floor, plan.ceiling, min(max(2 * source.shape[1] // size, _SCAN), most)
        low, high = max(low, floor), min(high, ceiling)
        if not 0 < high - low < math.inf:
            return source, failed
        h = 2 * dyadic((high - low) / budget)
        if source.shape[1] > size:
            _, _, curvature, roughness = measure(plan, work, source)
            ample = curvature < CURVATURE / 4.5 and roughness < ROUGHNESS / 300
            h = max(h, min(spacing(source, channels, size) * (1 + ample), dyadic((high - low) / 24)))
    cramped, misses = False, 0
    for _ in range(100):
        low, high = np.floor(low / h) * h, np.ceil(high / h) * h
        if not 0 < (high - low) / h < plan.most_nodes:
            break
        count = int((high - low) / h) + 1
        out = nodes(channels, work.regimes, low, h, count)
        doubts = _fill(plan, work, row, source, still, factor, out)
        top, _, curvature, roughness = measure(plan, work, out)
        span = high - low
        if not abs(top) < math.inf:
            # The mass may lie between the nodes, or beyond them.
            misses += 1
            if misses > 4 or top > 0:
                break
            if misses > 1:
                low, high = max(low - 2 * span, floor), min(high + 2 * span, ceiling)
            h = 2 * dyadic((high - low) / most)
            continue
        first, last = hull(out, 0, count, size, top - depth)
        left, right = first == 0 and low > floor, last == count - 1 and high < ceiling
        first, last = max(first - 1, 0), min(last + 1, count - 1)
        if left or right:
            low, high = low + first * h, low + last * h
            low, high = max(low - left * span / 2, floor), min(high + right * span / 2, ceiling)
            h = max(h, 2 * dyadic((high - low) / min(max(count + 16, 2 * _SCAN), most)))
            continue
        if curvature <= CURVATURE and roughness <= ROUGHNESS and last - first >= 8:
            return _finish(plan, work, out, first, last, doubts, 0.0, cramped)
        fine = finer(h, curvature, (last - first) * h)
        # With too few nodes for both, the far tails go before the resolution does.
        reach, inner, outer = depth, first, last
        while (outer - inner) * h / fine > most and reach > _LEAST_DEPTH:
            reach, cramped = max(0.9 * reach, _LEAST_DEPTH), True
            inner, outer = hull(out, 0, count, size, top - reach)
            inner, outer = max(inner - 1, 0), min(outer + 1, count - 1)
        rough = curvature > CURVATURE or roughness > 100 * ROUGHNESS
        if (outer - inner) * h / fine > most or (reach < DEPTH / 2 and not rough) or fine < 1e-15 * abs(low):
            return _finish(plan, work, out, first, last, doubts, doubt_of(curvature, roughness), True)
        low, high, h = low + inner * h, low + outer * h, fine
        floor, ceiling = low, high
    return source, failed


@jit_part
def step(
    plan: Plan, work: Work, row: np.ndarray, source: np.ndarray, factor: np.ndarray, depth: float
) -> tuple[np.ndarray, Outcome]:
    """The next lattice. `source` has no columns at the first row; `factor` has none except in a smoother.

    The log mass is not finite if there is no such lattice. The means of the scores are left in `work.totals`.
    """
    return invoke(plan.step, _STEPPED, (plan, work, row, source, factor, float(depth)))


def linked(plan: Plan, work: Work) -> Plan:
    row, lattice = np.empty(2), np.empty((2, 2))
    return plan._replace(
        transport=address_of(transport, types.none, plan, work, row, lattice, lattice, row),
        step=address_of(_step, _STEPPED, plan, work, row, lattice, lattice, DEPTH),
    )

"""The integral of a lattice against the transition density, to each node of another lattice.

Sums are taken in logarithms, so a state may jump any number of deviations. Where the transition is
narrower than the lattice, the lattice is interpolated onto finer nodes about the integrand's peak.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf, jit_part
from backends.codegen.calls import call, pointer
from backends.grid.kernels import CLEAN, LOG, REACH, SCORES, TAINT, Plan, Work
from backends.grid.lattice import CURVATURE, doubt_of, finer, hull, resample, spacing, weigh

#: An integrand is dropped this far below its peak, and is resolved at this mean eighth difference.
DEPTH, ROUGHNESS = 30.0, 2e-3
#: Up to this many nodes, one finer lattice for all targets is cheaper than one for each.
SHARED_NODES = 320


@jit_part
def staged(plan: Plan, work: Work, row: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    columns = lattice.shape[1]
    out = np.empty((plan.staged, columns))
    call(
        plan.stage, pointer(work.theta, 0), pointer(row, 0), pointer(work.constants, 0), 0,
        pointer(lattice, 0), pointer(out, 0), 0, columns, columns, columns, 0, 0,
    )  # fmt: skip
    return out


@jit_leaf
def integrand(
    plan: Plan, work: Work, row: np.ndarray, ready: np.ndarray, target: np.ndarray
) -> tuple[float, float, float, float]:
    size, columns, scratch = work.regimes.shape[1], ready.shape[1], work.scratch
    call(
        plan.pair, pointer(work.theta, 0), pointer(row, 0), pointer(work.constants, 0), pointer(target, 0),
        pointer(ready, 0), pointer(scratch, REACH * size), pointer(work.totals, 0),
        columns, columns, scratch.shape[1], 0, 0,
    )  # fmt: skip
    return weigh(plan, scratch, work.totals, columns, size)


@jit_part
def zoom(
    plan: Plan, work: Work, row: np.ndarray, source: np.ndarray, lattice: np.ndarray, target: np.ndarray,
    found: tuple[float, float, float, float],
) -> tuple[np.ndarray, float, float]:  # fmt: skip
    """From what `integrand` found on `lattice`: nodes that resolve it, its log integral, and the doubt in that."""
    size, channels = work.regimes.shape[1], plan.channels
    top, mass, curvature, roughness = found
    h, doubt = spacing(lattice, channels, size), 0.0
    while curvature > CURVATURE or roughness > ROUGHNESS:
        count = lattice.shape[1] // size
        first, last = hull(work.scratch, REACH * size, count, size, top - DEPTH)
        first, last = max(first - 1, 0), min(last + 1, count - 1)
        start, span = lattice[channels, first * size], (last - first) * h
        fine = finer(h, curvature, span)
        if not span / fine < plan.most_nodes or fine < 1e-15 * abs(start) or fine < 1e-300:
            doubt = doubt_of(curvature, roughness)
            break
        h = fine
        lattice = resample(source, channels, work.regimes, start, h, int(span / h) + 1)
        top, mass, curvature, roughness = integrand(plan, work, row, staged(plan, work, row, lattice), target)
    return lattice, top + math.log(mass * h), doubt


@jit
def transport(plan: Plan, work: Work, row: np.ndarray, source: np.ndarray, out: np.ndarray, doubts: np.ndarray) -> None:
    size, channels, totals = work.regimes.shape[1], plan.channels, work.totals
    shared, ready, target = source, staged(plan, work, row, source), np.empty(len(out) - channels)
    h, start = spacing(source, channels, size), source[channels, 0]
    span = source[channels, -1] - start
    for j in range(out.shape[1]):
        for k in range(len(target)):
            target[k] = out[channels + k, j]
        found = integrand(plan, work, row, ready, target)
        if found[2] <= CURVATURE and found[3] <= ROUGHNESS:
            out[LOG, j] = found[0] + math.log(found[1] * h)
        else:
            local, out[LOG, j], doubts[j] = zoom(plan, work, row, source, shared, target, found)
            fine = spacing(local, channels, size)
            if fine < h and span / fine < min(SHARED_NODES, plan.most_nodes):
                h, shared = fine, resample(source, channels, work.regimes, start, fine, int(span / fine) + 1)
                ready = staged(plan, work, row, shared)
        possible = out[LOG, j] > -math.inf
        out[TAINT, j] = math.log(totals[TAINT]) if possible and totals[TAINT] > 1.1 * math.exp(CLEAN) else CLEAN
        for c in range(SCORES, channels):
            out[c, j] = totals[c] if possible else 0.0

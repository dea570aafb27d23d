"""Lattices: making them, interpolating on them, and judging whether they resolve a function.

Spacings are powers of two and nodes are multiples of them, so nodes are exact and lattices nest. A lattice
of one node is an atom: a known start, or a chain with no continuous state.
"""

import math

import numpy as np

from backends.cache.jit import jit_leaf, jit_part
from backends.codegen.calls import call, pointer
from backends.grid.kernels import CLEAN, LOG, REACH, TAINT, Plan, Work

#: The trapezoid rule errs by 2 exp(-2 pi^2 / curvature) on a Gaussian, where curvature = (spacing / sd)^2.
CURVATURE = 0.9
_POINTS = 2 * REACH
_LAGRANGE = tuple((-1.0) ** (k + 1) / (math.factorial(k) * math.factorial(_POINTS - 1 - k)) for k in range(_POINTS))


@jit_leaf
def spacing(lattice: np.ndarray, channels: int, regimes: int) -> float:
    return lattice[channels, regimes] - lattice[channels, 0] if lattice.shape[1] > regimes else 1.0


@jit_leaf
def dyadic(size: float) -> float:
    """The largest power of two that is at most `size`."""
    return np.exp2(np.floor(np.log2(size)))


@jit_part
def nodes(channels: int, regimes: np.ndarray, start: float, h: float, count: int) -> np.ndarray:
    """A lattice whose channels are yet to be filled."""
    discrete, size = regimes.shape
    lattice = np.empty((channels + 1 + discrete, count * size))
    for i in range(count):
        for r in range(size):
            lattice[channels, i * size + r] = start + i * h
            for d in range(discrete):
                lattice[channels + 1 + d, i * size + r] = regimes[d, r]
    return lattice


@jit_part
def interpolate(source: np.ndarray, out: np.ndarray, channels: int, size: int) -> None:
    """Fill the channels of `out` by polynomials through the nearest nodes. Beyond `source` there is no mass."""
    n, h = source.shape[1] // size, spacing(source, channels, size)
    weights, last = np.empty(_POINTS), -1.0
    for j in range(out.shape[1] // size):
        place = (out[channels, j * size] - source[channels, 0]) / h
        if n == 1 and math.isnan(out[channels, j * size]):
            place = 0.0
        if not 0 <= place <= n - 1:
            for r in range(j * size, (j + 1) * size):
                for c in range(channels):
                    out[c, r] = -math.inf if c == LOG else 0.0
            continue
        i = int(place)
        t, first = place - i, min(max(i - REACH + 1, 0), n - _POINTS)
        if t and place - first != last:
            last, left, right = place - first, 1.0, 1.0
            for k in range(_POINTS):
                weights[k] = left * _LAGRANGE[k]
                left *= last - k
            for k in range(_POINTS - 1, -1, -1):
                weights[k] *= right
                right *= last - k
        for r in range(size):
            smooth = first >= 0
            for c in range(channels):
                value = source[c, i * size + r]
                if t:
                    other, curved = source[c, (i + 1) * size + r], 0.0
                    if smooth and c != TAINT:
                        for k in range(_POINTS):
                            curved += weights[k] * source[c, (first + k) * size + r]
                        # A polynomial overshoots beside a cliff.
                        smooth = c != LOG or min(value, other) - 1 < curved < max(value, other) + 1
                    value = curved if smooth and c != TAINT else (1 - t) * value + t * other
                out[c, j * size + r] = value


@jit_part
def resample(source: np.ndarray, channels: int, regimes: np.ndarray, start: float, h: float, count: int) -> np.ndarray:
    out = nodes(channels, regimes, start, h, count)
    interpolate(source, out, channels, regimes.shape[1])
    return out


@jit_leaf
def hull(logs: np.ndarray, offset: int, count: int, size: int, level: float) -> tuple[int, int]:
    """The first and last node at which `logs[LOG, offset:]` reaches `level`, or may do so close by."""
    first, last = count * size, -1
    for k in range(count * size):
        value = logs[LOG, offset + k]
        if value < level and size <= k < (count - 1) * size:
            left, right = logs[LOG, offset + k - size], logs[LOG, offset + k + size]
            if -math.inf < left <= value and -math.inf < right <= value:
                value += (2 * value - left - right) / 8
        if value >= level:
            first, last = min(first, k), k
    return first // size, last // size


@jit_leaf
def weigh(
    plan: Plan, scratch: np.ndarray, totals: np.ndarray, columns: int, size: int
) -> tuple[float, float, float, float]:
    """Of the integrand in `scratch`, whose largest logarithm is `totals[0]`: that, its sum over the largest, and
    its mean second and eighth differences. The means of the other channels are left in `totals[TAINT:]`.
    """
    top, pad, stride = totals[0], REACH * size, scratch.shape[1]
    if not abs(top) < math.inf:
        return top, 1.0, 0.0, 0.0
    shift = size if columns > size else 0
    for k in range(REACH * shift):
        scratch[LOG, k] = scratch[LOG, pad + columns + k] = math.nan
    weights, sums = plan.channels * stride + pad, pointer(totals, 1)
    given = pointer(scratch, pad - REACH * shift)
    call(plan.weigh, pointer(totals, 0), 0, 0, 0, given, pointer(scratch, weights), sums, columns, shift, 0, 0, 0)
    mass, curvature, roughness = totals[1], totals[2], totals[3]
    for r in range(size if columns > 2 * size else 0):
        for edge, inward in ((pad + r, size), (pad + columns - size + r, -size)):
            bend = abs(scratch[LOG, edge] - 2 * scratch[LOG, edge + inward] + scratch[LOG, edge + 2 * inward])
            curvature += scratch[plan.channels, edge] * (bend if bend < 1e4 else 1e4 if bend < math.inf else 10.0)
    call(plan.average, 0, 0, 0, 0, pointer(scratch, stride + pad), 0, sums, columns, stride, 0, 0, 0)
    for c in range(TAINT, plan.channels):
        totals[c] /= mass
    return top, mass, curvature / mass, roughness / mass


@jit_leaf
def measure(plan: Plan, work: Work, lattice: np.ndarray) -> tuple[float, float, float, float]:
    """`weigh` for a lattice."""
    size, columns, scratch = work.regimes.shape[1], lattice.shape[1], work.scratch
    out, totals = pointer(scratch, REACH * size), pointer(work.totals, 0)
    call(plan.lift, 0, 0, 0, 0, pointer(lattice, 0), out, totals, columns, columns, scratch.shape[1], 0, 0)
    return weigh(plan, scratch, work.totals, columns, size)


@jit_leaf
def finer(h: float, curvature: float, span: float) -> float:
    """The next spacing to try. Far from resolved, the span is likely to shrink, so few nodes are spent on it."""
    return min(h / 2, dyadic(max(h * math.sqrt(0.9 * CURVATURE / curvature), span / 32)))


@jit_leaf
def doubt_of(curvature: float, roughness: float) -> float:
    """A rough measure of the relative error where there are too few nodes."""
    return max(2 * math.exp(-2 * math.pi * math.pi / curvature), 1e-3 * roughness)


@jit_part
def remember(store: np.ndarray, at: int, lattice: np.ndarray, channels: int, size: int) -> np.ndarray:
    """Write a lattice's first node, spacing, number of nodes and LOG to `store[at:]`, which grows as needed."""
    columns = lattice.shape[1]
    if at + 3 + columns > len(store):
        old, store = store, np.empty(2 * (at + 3 + columns))
        for k in range(at):
            store[k] = old[k]
    store[at] = lattice[channels, 0] if columns else 0.0
    store[at + 1], store[at + 2] = spacing(lattice, channels, size), columns // size
    for k in range(columns):
        store[at + 3 + k] = lattice[LOG, k]
    return store


@jit_part
def recall(store: np.ndarray, at: int, regimes: np.ndarray) -> np.ndarray:
    lattice = nodes(TAINT + 1, regimes, store[at], store[at + 1], int(store[at + 2]))
    for k in range(lattice.shape[1]):
        lattice[LOG, k], lattice[TAINT, k] = store[at + 3 + k], CLEAN
    return lattice

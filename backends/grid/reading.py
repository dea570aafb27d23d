"""What is read off stored lattices: summaries, probability integral transforms and densities."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from backends.cache.jit import jit, jit_leaf, jit_part
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import Kernel, compile_kernel
from backends.engine.base import STATS, Density
from backends.grid.kernels import LOG, SCORES, Plan, Work
from backends.grid.lattice import hull, recall, resample, spacing
from backends.grid.space import Space
from backends.grid.summary import summarise
from backends.grid.window import DEPTH, step
from backends.ir.errors import Unsupported
from backends.ir.expr import exp, select, symbols
from backends.ir.functions import isnan
from backends.ir.graph import dependents, evaluate, topological
from backends.ir.support import TRUTH_OPS
from backends.ir.system import System

DENSITY_NODES = 201
_MOST_FINE_NODES = 2**16


def probabilities(system: System) -> np.ndarray:
    """[series, 2]: given the state, the probability of a value below that observed, and of one at most it."""
    pairs = zip(system.y, system.observation_bracket, strict=True)
    return np.array([[select(isnan(y), math.nan, chance) for chance in pair] for y, pair in pairs])


def has_jumps(space: Space) -> bool:
    """Whether a reported quantity may jump with a continuous state, as an indicator does."""
    moving = dependents(topological(space.system.quantities), space.system.x[space.continuous])
    return any(item.op in TRUTH_OPS | {"floor", "ceil", "rint", "trunc"} for item in moving)


@cache
def reader(space: Space, *, pit: bool) -> Kernel:
    """From a lattice to its weights, and then the quantities or the probabilities."""
    channels, point = symbols("channel", SCORES), space.point("own")
    exprs = probabilities(space.system) if pit else space.system.quantities
    return compile_kernel(
        [exp(channels[LOG]), space.at(exprs, point)], space.system.context[:2], [channels, point], width=8
    )


@jit_leaf
def _core(lattice: np.ndarray, size: int, depth: float) -> tuple[float, float]:
    """The start and length of the part of a lattice within `depth` of its peak."""
    count, top = lattice.shape[1] // size, -math.inf
    for j in range(lattice.shape[1]):
        top = max(top, lattice[LOG, j])
    first, last = hull(lattice, 0, count, size, top - depth)
    first, last = max(first - 1, 0), min(last + 1, count - 1)
    return lattice[SCORES, first * size], (last - first) * spacing(lattice, SCORES, size)


@jit_part
def _read(kernel: int, outputs: int, work: Work, row: np.ndarray, lattice: np.ndarray, h: float) -> np.ndarray:
    start, span = _core(lattice, work.regimes.shape[1], DEPTH)
    while span / h > _MOST_FINE_NODES:
        h *= 2
    fine = resample(lattice, SCORES, work.regimes, start, h, int(span / h) + 1)
    columns = fine.shape[1]
    out = np.empty((1 + outputs, columns))
    call(
        kernel,
        pointer(work.theta, 0),
        pointer(row, 0),
        0,
        0,
        pointer(fine, 0),
        pointer(out, 0),
        0,
        columns,
        columns,
        columns,
        0,
        0,
    )
    out[0, 0] += 0 * fine[SCORES - 1, 0]  # Keeps `fine` alive through the call.
    return out


@jit
def _summaries(
    kernel: int, work: Work, values: np.ndarray, store: np.ndarray, offsets: np.ndarray, split: int, out: np.ndarray
) -> None:
    for t in range(len(values)):
        lattice = recall(store, offsets[t], work.regimes)
        read = _read(kernel, out.shape[1], work, values[t], lattice, store[offsets[t] + 1] / split)
        for q in range(out.shape[1]):
            summarise(read[0], read[1 + q], work.regimes.shape[1], out[t, q])


def summaries(space: Space, work: Work, values: np.ndarray, store: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    out = np.empty((len(values), len(space.system.quantities), len(STATS)))
    split = 128 if has_jumps(space) else 4
    _summaries(reader(space, pit=False).address, work, values, store, offsets, split, out)
    return out


@jit
def _transforms(
    plan: Plan, kernel: int, work: Work, values: np.ndarray, blanks: np.ndarray, store: np.ndarray,
    offsets: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    none = np.empty((0, 0))
    for t in range(len(values)):
        before = recall(store, offsets[t], work.regimes)
        predicted, outcome = step(plan, work, blanks[t], before, none, DEPTH / 2)
        if not abs(outcome.log_mass) < math.inf:
            continue
        # The distribution function is as sharp as the likelihood, which the filtered lattice resolves.
        h = min(spacing(predicted, SCORES, work.regimes.shape[1]), store[offsets[t + 1] + 1]) / 2
        read = _read(kernel, out.shape[1], work, values[t], predicted, h)
        for k in range(out.shape[1]):
            mass, mean = 0.0, 0.0
            for j in range(read.shape[1]):
                if not math.isnan(read[1 + k, j]):
                    mass, mean = mass + read[0, j], mean + read[0, j] * read[1 + k, j]
            out[t, k] = mean / mass


def transforms(
    plan: Plan, space: Space, work: Work, values: np.ndarray, store: np.ndarray, offsets: np.ndarray
) -> np.ndarray | None:
    try:
        kernel = reader(space, pit=True)
    except Unsupported:
        return None
    layout, blanks = space.system.layout, values.copy()
    blanks[:, layout.spans["y"]] = np.nan
    out = np.full((len(values), 2 * layout.series), np.nan)
    _transforms(plan, kernel.address, work, values, blanks, store, offsets, out)
    return out.reshape(len(values), layout.series, 2)


@jit
def _spread(regimes: np.ndarray, store: np.ndarray, offsets: np.ndarray, nodes: np.ndarray, out: np.ndarray) -> None:
    size, count = regimes.shape[1], nodes.shape[1]
    for t in range(len(offsets)):
        lattice = recall(store, offsets[t], regimes)
        start, span = _core(lattice, size, DEPTH / 2)
        even = resample(lattice, SCORES, regimes, start, span / max(count - 1, 1) * (1 - 1e-12), count)
        for i in range(count):
            nodes[t, i] = even[SCORES, i * size]
            for r in range(size):
                out[t, i, r] = math.exp(even[LOG, i * size + r])


def densities(space: Space, work: Work, store: np.ndarray, offsets: np.ndarray) -> dict[int, Density]:
    """Of each state. A discrete one has probabilities, and a continuous one that is known has NaN."""
    count = DENSITY_NODES if space.continuous else 1
    u, joint = np.empty((len(offsets), count)), np.empty((len(offsets), count, work.regimes.shape[1]))
    _spread(work.regimes, store, offsets, u, joint)
    found, point = {}, space.point("own")
    for i, axis in zip(space.continuous, space.axes, strict=True):
        x, slope = evaluate([space.states(point)[i], exp(axis.log_slope(point[0]))], {"own": [u], "param": work.theta})
        found[i] = Density(x, np.where(np.isnan(u), np.nan, joint.sum(axis=2) / slope))
    shares = joint.sum(axis=1) / joint.sum(axis=(1, 2))[:, None]
    for i, states in zip(space.discrete, work.regimes, strict=True):
        found[i] = Density(np.unique(states), shares @ (states[:, None] == np.unique(states)))
    return found

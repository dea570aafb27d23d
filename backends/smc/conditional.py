"""The conditional particle filter with ancestor sampling (Lindsten, Jordan and Schön 2014)."""

from __future__ import annotations

import math

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer, subkey, uniform
from backends.codegen.kernel import compile_kernel
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.expr import select, symbols
from backends.ir.graph import substitute
from backends.ir.system import DT, System
from backends.smc.resampling import gather
from backends.smc.smoothing import density_kernel


@jit
def _accumulate(log_weights: np.ndarray, out: np.ndarray) -> bool:
    """Running sums of the weights, where NaN counts as none. False if there is no weight."""
    largest, level = -math.inf, 0.0
    for value in log_weights:
        largest = value if value > largest else largest
    for i in range(len(out)):
        level += math.exp(log_weights[i] - largest) if log_weights[i] > -math.inf else 0.0
        out[i] = level
    return math.isfinite(largest)


@jit
def _pick(cumulative: np.ndarray, u: float) -> int:
    low, size, level = 0, len(cumulative), u * cumulative[-1]
    while size > 1:
        half = size // 2
        low += half * (cumulative[low + half - 1] < level)
        size -= half
    return low


@jit
def _sweep(
    kernels: tuple[int, int, int, int], theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    key: int, conditional: bool, path: np.ndarray, clouds: np.ndarray, pair: np.ndarray, logs: np.ndarray,
) -> bool:  # fmt: skip
    """Particle 0 is held to `path`, which is then overwritten with the new draw."""
    steps, size, count = clouds.shape
    parents, cumulative = np.zeros((steps, count), np.int64), np.empty(count)
    for t in range(steps):
        params, row, solved = pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0)
        step_key, own = subkey(key, t), pointer(clouds[t], 0)
        picking = subkey(step_key, -2)
        for i in range(int(conditional), count if t else 0):
            parents[t, i] = _pick(cumulative, uniform(picking, i))
        if t and conditional and values[t, DT] > 0:
            for k in range(size):
                for i in range(count):
                    pair[k, i], pair[size + k, i] = clouds[t - 1, k, i], path[t, k]
            call(
                kernels[3], params, row, solved, 0, pointer(pair, 0), pointer(logs[1], 0), 0, count, count, count, 0, 0
            )
            for i in range(count):
                logs[1, i] += logs[0, i]
            if _accumulate(logs[1], cumulative):
                parents[t, 0] = _pick(cumulative, uniform(picking, 0))
        for k in range(size if t else 0):
            gather(clouds[t - 1, k], parents[t], clouds[t, k])
        call(kernels[min(t, 1)], params, row, solved, 0, own, own, 0, count, count, count, step_key, 0)
        for k in range(size if conditional else 0):
            clouds[t, k, 0] = path[t, k]
        call(kernels[2], params, row, solved, 0, own, pointer(logs, 0), 0, count, count, count, 0, 0)
        if not _accumulate(logs[0], cumulative):
            return False
    chosen = _pick(cumulative, uniform(key, -2))
    for t in range(steps - 1, -1, -1):
        for k in range(size):
            path[t, k] = clouds[t, k, chosen]
        chosen = parents[t, chosen]
    return True


@jit
def _log_joint(
    kernels: tuple[int, int], theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    path: np.ndarray, work: np.ndarray,
) -> float:  # fmt: skip
    size, total = path.shape[1], 0.0
    for t in range(len(values)):
        for k in range(size):
            work[k], work[size + k] = path[max(t - 1, 0), k], path[t, k]
        call(
            kernels[min(t, 1)], pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0),
            pointer(work, 0), 0, pointer(work, 2 * size), 0, 1, 1, 1, 0, 0,
        )  # fmt: skip
        total += work[2 * size]
    return total if math.isfinite(total) else -math.inf


class ConditionalFilter:
    """Raises Unsupported unless the transition and the observation have densities."""

    def __init__(self, system: System, steps: Steps, particles: int) -> None:
        self._system, self._steps, self._particles, self._table = system, steps, particles, Table(system, steps)
        outputs = system.initial.draw, system.transition.draw, system.log_observation
        addresses = (compile_kernel(output, system.context, system.x).address for output in outputs)
        self._kernels = (*addresses, density_kernel(system).address)
        new = symbols("following", system.size)
        seen = substitute(system.log_observation, system.x, new).item()
        moved = select(system.dt > 0, system.transition.log_density(new), 0)
        # A component that starts at a fixed value adds nothing.
        drawn = [i for i in range(system.size) if system.initial.part([i]).sources]
        started = system.initial.part(drawn).log_density(new[drawn])
        self._terms = tuple(
            compile_kernel(seen + term, [*system.context, [system.x, new]], width=1).address
            for term in (started, moved)
        )

    def sweep(self, theta: np.ndarray, path: np.ndarray | None, key: int) -> np.ndarray:
        """A new path, [step, state], by a move that leaves its posterior invariant. None starts afresh."""
        size, count, values, table = self._system.size, self._particles, self._steps.values, self._table
        result = np.zeros((len(values), size)) if path is None else np.array(path, dtype=float, order="C")
        buffers = np.zeros((len(values), size, count)), np.empty((2 * size, count)), np.empty((2, count))
        if not _sweep(self._kernels, theta, values, table(theta), table.index, key, path is not None, result, *buffers):
            raise ValueError("an observation is impossible at every particle; use more particles, or other parameters")
        return result

    def log_joint(self, theta: np.ndarray, path: np.ndarray) -> float:
        """log p(path, data | theta), or -inf where it is undefined."""
        table, work = self._table, np.empty(2 * self._system.size + 1)
        given = self._steps.values, table(theta), table.index, np.ascontiguousarray(path)
        return float(_log_joint(self._terms, theta, *given, work))

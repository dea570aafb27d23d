"""Smoothing for particles that hold only part of the state, by the ancestral lines of many small filters.

One filter's lines soon merge, but each line alone is a draw from the smoother, with a bias that falls as one
over the particles. So independent filters give independent paths. No density of the transition is needed.
A line's noise is found again from its counters, its Kalman filter is rerun, and the state is drawn backwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer, subkey
from backends.codegen.kernel import compile_kernel
from backends.codegen.machine import register_width
from backends.codegen.random import noise_symbols
from backends.engine.base import Trouble
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.smc.driver import RESAMPLED, Plan, Work, run
from backends.smc.engine import Particle
from backends.smc.resampling import resample
from backends.smc.run import troubles_in

#: Lines are replayed this many at a time, which bounds the memory.
_BATCH = 4


class Kernels(NamedTuple):
    """Addresses. Those of the noise and the move come in pairs: the first step's, and a later one's."""

    noise: tuple[int, int]
    move: tuple[int, int]
    last: int
    back: int
    read: int


@jit
def _filter(
    plan: Plan, theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray, key: int, work: Work,
    scalars: np.ndarray, record: np.ndarray, parents: np.ndarray,
) -> int:  # fmt: skip
    for t in range(len(values)):
        if not run(plan, theta, values[t : t + 1], table, index[t:], t, key, work, np.int64(0), scalars, record[t:]):
            return t
        for i in range(parents.shape[1]):
            parents[t, i] = work.ancestors[i] if record[t, RESAMPLED] else i
    return len(values)


@jit
def _replay(
    kernels: Kernels, theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    keys: tuple[int, int], parents: np.ndarray, lines: np.ndarray, sizes: tuple[int, int], kept: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """`kept[t]` holds the state after step t, the particle before it and its noise. `lines[-1]` is given."""
    steps, count = lines.shape
    particle_at, noise_at, params = sizes[0] * count, (sizes[0] + sizes[1]) * count, pointer(theta, 0)
    for t in range(steps - 1, 0, -1):
        for k in range(count):
            lines[t - 1, k] = parents[t, lines[t, k]]
    for t in range(steps):
        for k in range(count):
            noise = pointer(kept[t], noise_at + k)
            call(kernels.noise[min(t, 1)], 0, 0, 0, 0, 0, noise, 0, 1, count, count, subkey(keys[0], t), lines[t, k])
        row, solved = pointer(values[t], 0), pointer(table[index[t]], 0)
        old, new = pointer(kept[t], particle_at), pointer(kept[t + 1], particle_at)
        call(kernels.move[min(t, 1)], params, row, solved, 0, old, new, 0, count, count, count, 0, 0)
    for t in range(steps, 0, -1):
        at, state = min(t, steps - 1), pointer(kept[t - 1], 0)
        row, solved = pointer(values[at], 0), pointer(table[index[at]], 0)
        kernel, key = kernels.back if t < steps else kernels.last, subkey(keys[1], t)
        call(kernel, params, row, solved, 0, pointer(kept[t], 0), state, 0, count, count, count, key, 0)
        row, solved = pointer(values[t - 1], 0), pointer(table[index[t - 1]], 0)
        call(kernels.read, params, row, solved, 0, state, pointer(out[t - 1], 0), 0, count, count, count, 0, 0)


class Lineages:
    """`back` draws the state before a move from the particle, the move's noise and the state `following` it."""

    def __init__(self, engine: Particle, following: np.ndarray, back: np.ndarray) -> None:
        assert engine.plan.copies == 1
        self.engine, context, lanes = engine, engine.system.context, engine.moves[1].lanes
        noises = [noise_symbols([move.following, move.log_weight]) for move in engine.moves]
        self._sizes = len(following), len(lanes)
        self._rows = sum(self._sizes) + max(map(len, noises))

        def address(outputs: object, *given: object) -> int:
            return compile_kernel(outputs, context, given, width=register_width()).address

        first, later = (address(m.following, lanes, own) for m, own in zip(engine.moves, noises, strict=True))
        self._kernels = Kernels(
            (compile_kernel(noises[0], width=1).address, compile_kernel(noises[1], width=1).address),
            (first, later),
            address(engine.state_draw, following, lanes),
            address(back, following, lanes, noises[1]),
            0,
        )

    def draw(
        self, theta: np.ndarray, steps: Steps, key: int, values: np.ndarray, filters: int, count: int
    ) -> tuple[np.ndarray, list[Trouble]]:
        """[step, value, path] for these functions of the state, and what troubled most of the filters."""
        engine, system, n = self.engine, self.engine.system, len(steps)
        read = compile_kernel(values, system.context, system.x, width=register_width())
        table, kernels = Table(system, steps), self._kernels._replace(read=read.address)
        given = theta, steps.values, table(theta), table.index
        parents, paths = np.empty((n, engine.particles), dtype=np.int32), np.empty((n, len(values), count))
        rng, found = np.random.default_rng(key % 2**63), dict[Trouble, int]()
        for share in np.array_split(np.arange(count), filters):
            own, state, record = int(rng.integers(2**63)), engine._run(None), np.zeros((n, 4))
            done = _filter(engine.plan, *given, own, state.work, state.scalars, record, parents)
            for trouble in troubles_in(record[: done + 1], engine.particles, ""):
                if trouble.fatal:
                    message = f"a smoother's filter of {engine.particles} particles died here; use more particles"
                    return np.full_like(paths, np.nan), [trouble._replace(message=message)]
                found[trouble] = found.get(trouble, 0) + 1
            for at in range(0, len(share), _BATCH):
                batch = share[at : at + _BATCH]
                lines, out = np.empty((n, len(batch)), dtype=np.int64), np.empty((n, len(values), len(batch)))
                lines[-1] = resample(state.carry["cloud"][-1], len(batch), int(rng.integers(2**63)))
                keys, kept = (own, int(rng.integers(2**63))), np.zeros((n + 1, self._rows, len(batch)))
                _replay(kernels, *given, keys, parents, lines, self._sizes, kept, out)
                paths[..., batch] = out
        message = f"most of the smoother's filters, of {engine.particles} particles each, collapsed; use more particles"
        return paths, [Trouble(trouble.step, message) for trouble, times in found.items() if times > filters / 2]

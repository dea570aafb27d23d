"""Smoothing by backward sampling, in time linear in the particles.

Each path starts from its particle's own parent and takes Metropolis steps among the others, which leaves
the backward kernel invariant (Bunch and Godsill 2013).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer, subkey, uniform
from backends.codegen.kernel import Kernel, compile_kernel
from backends.engine.base import STATS, Trouble
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.errors import Unsupported
from backends.ir.expr import log, symbol, symbols
from backends.ir.system import DT, System
from backends.smc.resampling import gather, lattice_ancestors, resample
from backends.smc.summaries import moments, summarise

_METROPOLIS_STEPS = 2
_FEWEST_DISTINCT = 10


@cache
def density_kernel(system: System) -> Kernel:
    """The transition's log density, from lanes of the old state and then the new."""
    following = symbols("following", system.size)
    return compile_kernel(system.transition.log_density(following), system.context, [system.x, following])


@cache
def _metropolis_kernel(system: System) -> Kernel:
    """As `density_kernel`, and beside it the density plus a standard exponential, which a rival must pass."""
    following = symbols("following", system.size)
    density = system.transition.log_density(following)
    return compile_kernel([density, density - log(symbol("uniform"))], system.context, [system.x, following])


@jit
def _reconsider(
    kernel: int, theta: np.ndarray, row: np.ndarray, solved: np.ndarray, clouds: np.ndarray, later: np.ndarray,
    chosen: np.ndarray, key: int,
) -> None:  # fmt: skip
    """Offer each path other particles of `clouds[0]`, given that it passes through `later` in `clouds[1]`."""
    size, count, weights = clouds.shape[1] - 1, len(chosen), clouds[0, -1]
    lanes, found, current = np.empty((2 * size, count)), np.empty((2, count)), np.empty(count)
    pool, offered, total = np.empty(count, np.int64), chosen.copy(), moments(weights, weights)[2]
    for lane in range(size):
        gather(clouds[1, lane], later, lanes[size + lane])
    for attempt in range(_METROPOLIS_STEPS + 1):
        own = subkey(key, attempt)
        if attempt:
            lattice_ancestors(weights, 0, len(weights), 0.0, total, count / total, False, subkey(own, -1), pool)
            picking = subkey(own, -2)
            for i in range(count):
                offered[i] = pool[int(uniform(picking, i) * count)]
        for lane in range(size):
            gather(clouds[0, lane], offered, lanes[lane])
        given, out = pointer(lanes, 0), pointer(found, 0)
        call(
            kernel,
            pointer(theta, 0),
            pointer(row, 0),
            pointer(solved, 0),
            0,
            given,
            out,
            0,
            count,
            count,
            count,
            own,
            0,
        )
        for i in range(count):
            accepted = (attempt == 0) | (found[1, i] > current[i])
            chosen[i], current[i] = offered[i] if accepted else chosen[i], found[0, i] if accepted else current[i]


class Backward:
    def __init__(
        self, system: System, theta: np.ndarray, steps: Steps, clouds: np.ndarray, parents: np.ndarray
    ) -> None:
        self.system, self.clouds, self.parents, self.steps = system, clouds, parents, steps
        self._theta, self._table = theta, Table(system, steps)
        self._solved = self._table(theta)
        self._density: Kernel | None
        try:
            self._density = _metropolis_kernel(system)
        except Unsupported:
            self._density = None

    def _context(self, t: int) -> tuple[np.ndarray, ...]:
        return self._theta, self.steps.values[t], self._solved[self._table.index[t]]

    def walk(self, count: int, key: int) -> Iterator[tuple[int, np.ndarray]]:
        """From the last step to the first, the particle that each of `count` paths passes through."""
        chosen = np.random.default_rng(key % 2**63).permutation(resample(self.clouds[-1, -1], count, key, "systematic"))
        for t in range(len(self.clouds) - 1, 0, -1):
            yield t, chosen
            later, chosen = chosen, self.parents[t, chosen].astype(np.int64)
            if self._density is not None and self.steps.values[t, DT] != 0:
                clouds, step_key = self.clouds[t - 1 : t + 1], subkey(subkey(key, t), -4)
                _reconsider(self._density.address, *self._context(t), clouds, later, chosen, step_key)
        yield 0, chosen

    def summary(self, readout: Kernel, key: int) -> tuple[np.ndarray, list[Trouble]]:
        count = self.parents.shape[1]
        out, troubles = np.empty((len(self.clouds), len(self.system.quantities), len(STATS))), []
        why = "" if self._density else " (the transition has no density, so paths can only follow their parents)"
        message = f"the smoothed paths pass through very few particles{why}; use more particles"
        for t, chosen in self.walk(count, key):
            visits = np.bincount(chosen, minlength=count).astype(float)
            for values, stats in zip(readout(*self._context(t), lanes=self.clouds[t, :-1]), out[t], strict=True):
                summarise(values, visits, stats)
            if count**2 < min(_FEWEST_DISTINCT, count / 20) * (visits @ visits):
                troubles.append(Trouble(t, message))
        return out, troubles

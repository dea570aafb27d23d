"""Smoothing by backward sampling, in time linear in the particles.

Each path starts from its particle's own parent and takes Metropolis steps among the others, which leaves
the backward kernel invariant (Bunch and Godsill 2013).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from backends.codegen.kernel import Kernel, compile_kernel
from backends.engine.base import STATS, Trouble
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.errors import Unsupported
from backends.ir.expr import symbols
from backends.ir.system import DT, System
from backends.smc.resampling import resample
from backends.smc.summaries import summarise

_METROPOLIS_STEPS = 2
_FEWEST_DISTINCT = 10


@cache
def density_kernel(system: System) -> Kernel:
    """The transition's log density, from lanes of the old state and then the new."""
    following = symbols("following", system.size)
    return compile_kernel(system.transition.log_density(following), system.context, [system.x, following])


class Backward:
    def __init__(
        self, system: System, theta: np.ndarray, steps: Steps, clouds: np.ndarray, parents: np.ndarray
    ) -> None:
        self.system, self.clouds, self.parents, self.steps = system, clouds, parents, steps
        self._theta, self._table = theta, Table(system, steps)
        self._solved = self._table(theta)
        self._density: Kernel | None
        try:
            self._density = density_kernel(system)
        except Unsupported:
            self._density = None

    def _context(self, t: int) -> tuple[np.ndarray, ...]:
        return self._theta, self.steps.values[t], self._solved[self._table.index[t]]

    def walk(self, count: int, key: int) -> Iterator[tuple[int, np.ndarray]]:
        """From the last step to the first, the particle that each of `count` paths passes through."""
        rng = np.random.default_rng(key % 2**63)

        def draw(t: int) -> np.ndarray:
            return rng.permutation(resample(self.clouds[t, -1], count, int(rng.integers(2**63)), "systematic"))

        chosen = draw(-1)
        for t in range(len(self.clouds) - 1, 0, -1):
            yield t, chosen
            new, old, chosen = self.clouds[t, :-1, chosen].T, self.clouds[t - 1, :-1], self.parents[t, chosen]
            if self._density is None or self.steps.values[t, DT] == 0:
                continue
            current = self._density(*self._context(t), lanes=np.concatenate([old[:, chosen], new]))[0]
            for _ in range(_METROPOLIS_STEPS):
                offered = draw(t - 1)
                density = self._density(*self._context(t), lanes=np.concatenate([old[:, offered], new]))[0]
                accepted = density + rng.standard_exponential(count) > current
                chosen, current = np.where(accepted, offered, chosen), np.where(accepted, density, current)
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

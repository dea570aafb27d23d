"""The `grid` engine: the filtering recursion by quadrature, on nodes that it sizes and checks by itself."""

from __future__ import annotations

import numpy as np

from backends.engine.base import Accuracy, Carry, Engine, Likelihood, Pass, Want
from backends.engine.steps import Steps
from backends.grid.likelihood import likelihood
from backends.grid.line import Line
from backends.grid.plane import Plane
from backends.grid.space import space_of
from backends.ir.errors import Unsupported
from backends.ir.system import System

_FEWEST_NODES, _MOST_NODES, _MOST_ON_A_PLANE = 128, 2**20, 2**14
#: Beside a continuous state, a step costs the square of the regimes. With more than these, particles are far quicker.
_FEW_REGIMES = 8


class Grid(Engine):
    """`max_nodes` limits the nodes along a continuous state. The engine takes only as many as it needs."""

    name = "grid"

    def __init__(self, system: System, max_nodes: int = 1024) -> None:
        super().__init__(system)
        space = space_of(system)
        most = _MOST_ON_A_PLANE if len(space.continuous) > 1 else _MOST_NODES // space.regimes.shape[1]
        if not isinstance(max_nodes, int | np.integer) or not _FEWEST_NODES <= max_nodes <= most:
            raise ValueError(
                f"max_nodes must be a whole number from {_FEWEST_NODES} to {most}, not {max_nodes!r}; "
                "a state that needs a larger grid needs method='particle'"
            )
        self._filter = (Plane if len(space.continuous) > 1 else Line)(space, int(max_nodes))

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        try:
            space_of(system).check(2)
        except Unsupported as error:
            return str(error)
        return None

    @classmethod
    def deferred(cls, system: System) -> bool:
        space = space_of(system)
        return len(space.continuous) > 1 or (bool(space.continuous) and space.regimes.shape[1] > _FEW_REGIMES)

    @property
    def accuracy(self) -> Accuracy:
        return "exact"

    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, want: Want) -> tuple[Carry, Pass]:
        return self._filter.advance(theta, carry, steps, want)

    def smooth(self, theta: np.ndarray, steps: Steps, key: int, want: Want) -> Pass:
        return self._filter.smooth(theta, steps, want)

    def draw_paths(self, theta: np.ndarray, steps: Steps, count: int, key: int) -> np.ndarray:
        return self._filter.draw_paths(theta, steps, count, key)

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        return self._filter.draw_states(theta, carry, count, key)

    def likelihood(self, steps: Steps) -> Likelihood:
        if isinstance(self._filter, Plane):
            return super().likelihood(steps)
        return likelihood(self._filter.space, self._filter.most_nodes, steps)

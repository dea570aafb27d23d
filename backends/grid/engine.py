"""The `grid` engine: the filtering recursion by quadrature, on nodes that it sizes and checks by itself."""

from __future__ import annotations

import numpy as np

from backends.engine.base import Accuracy, Carry, Engine, Likelihood, Pass, Want
from backends.engine.steps import Steps
from backends.grid.line import Line
from backends.grid.space import space_of
from backends.ir.errors import Unsupported
from backends.ir.system import System

_FEWEST_NODES, _MOST_NODES = 128, 2**20


class Grid(Engine):
    """`max_nodes` limits the nodes along a continuous state. The engine takes only as many as it needs."""

    name = "grid"

    def __init__(self, system: System, max_nodes: int = 1024) -> None:
        super().__init__(system)
        space = space_of(system)
        most = _MOST_NODES // space.regimes.shape[1]
        if not isinstance(max_nodes, int | np.integer) or not _FEWEST_NODES <= max_nodes <= most:
            raise ValueError(
                f"max_nodes must be a whole number from {_FEWEST_NODES} to {most}, not {max_nodes!r}; "
                "a state that needs a larger grid needs method='particle'"
            )
        self._filter = Line(space, int(max_nodes))

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        try:
            space_of(system).check(1)
        except Unsupported as error:
            return str(error)
        return None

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
        return self._filter.likelihood(steps)

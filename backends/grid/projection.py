"""The projection filter (Brigo and Hanzon 1998): after each step, the density is replaced by exp(polynomial)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from backends.engine.base import Accuracy, Carry, Engine, Pass, Trouble, Want
from backends.engine.steps import Steps
from backends.grid.pde import Pde
from backends.grid.projection_family import FAILED, ORDER, ORDERS, RESIDUAL
from backends.grid.projection_lattice import OnLattices
from backends.grid.projection_sheet import OnSheets
from backends.grid.space import space_of
from backends.ir.errors import Unsupported
from backends.ir.structure import discrete_states, nonlinearity
from backends.ir.system import System, width

_SOLVERS = ("newton", "algebraic")
#: Residuals, in nats: one that is only rounding error, and one at which the family is the wrong shape.
_EXACT, _POOR = 1e-9, 0.05
_MISFIT = (
    f"the projection lost more than {_POOR} nats, so the density is far from the family, as with two modes; "
    "raise order=, or use method='auto'"
)


class Projection(Engine):
    """`order` is the polynomial's degree: 2, 4 or 6.

    `solver="newton"` matches that many moments. `"algebraic"` is the paper's eq. 14, which needs no iteration,
    is less accurate, and depends on the origin of the state.
    """

    name = "projection"

    def __init__(self, system: System, order: int = 4, solver: str = "newton") -> None:
        super().__init__(system)
        if not isinstance(order, int | np.integer) or order not in ORDERS:
            raise ValueError(f"order must be 2, 4 or 6, not {order!r}")
        if solver not in _SOLVERS:
            raise ValueError(f"solver must be 'newton' or 'algebraic', not {solver!r}")
        # A linear model's filter is Gaussian, so its higher coefficients would be noise.
        self.order = int(order) if nonlinearity(system) else 2
        self.integrates = system.layout.increments
        self._filter = (
            OnSheets(system, self.order, solver == "newton")
            if self.integrates
            else OnLattices(space_of(system), self.order, solver == "newton")
        )

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        if (size := width(system.states)) != 1:
            return f"it holds one state, and the model has {size}"
        if discrete_states(system)[0]:
            return "the state is discrete"
        if system.layout.increments:
            return Pde.obstacle(system)
        try:
            space_of(system).check(1)
        except Unsupported as error:
            return str(error)
        return None

    @property
    def accuracy(self) -> Accuracy:
        return "approximate"

    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, want: Want) -> tuple[Carry, Pass]:
        carry, result, members = self._filter.advance(theta, carry, steps, want)
        orders, residuals = members[:, ORDER].astype(np.int64), members[:, RESIDUAL].copy()
        seen = ~np.isnan(steps.values[:, self.system.layout.spans["y"]]).all(axis=1)
        # Before any data the state may still have its Gaussian start, which no lower order harms.
        lowered = np.flatnonzero((members[:, FAILED] > 0) & (seen | (residuals > _EXACT)))
        troubles = [Trouble(int(t), self._fell_back(orders[t])) for t in lowered]
        troubles += [Trouble(int(t), _MISFIT) for t in np.flatnonzero(residuals > _POOR)]
        diagnostics = {"projection_order": orders, "projection_residual": residuals}
        return carry, replace(result, diagnostics=diagnostics, troubles=result.troubles + troubles)

    def _fell_back(self, used: int) -> str:
        taken = f"order {used}" if used < self.order else "the Gaussian with its mean and variance"
        return (
            f"no proper density of order {self.order} fits the moments, so the filter fell back to {taken}; "
            "projection_residual holds what that lost, and method='auto' needs no projection"
        )

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        return self._filter.draw_states(theta, carry, count, key)

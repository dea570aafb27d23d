"""The projection filter of a diffusion that is seen as a path: the PDE's step to each row, then the projection."""

from __future__ import annotations

import numpy as np

from backends.cache.jit import jit
from backends.engine.base import Carry, Pass, Want
from backends.engine.steps import Steps
from backends.grid import pde_lattice as lattice
from backends.grid.pde import Pde, Run
from backends.grid.pde_lattice import DEPTH, FIELDS, LEAST, LOG, PLACE, TAINT
from backends.grid.pde_solver import Kernels, take_masses
from backends.grid.projection_family import CENTRE, POLYNOMIAL, SCALE, WIDTH, extent, log_density, project
from backends.ir.system import System


@jit
def _replace(kernels: Kernels, sheet: np.ndarray, floor: float, order: int, newton: bool, member: np.ndarray) -> None:
    """Put a sheet's projection in its place."""
    project(sheet[PLACE], sheet[LOG], floor, order, newton, member)
    if member[SCALE] > 0:
        old, (low, high, _) = sheet.copy(), extent(member, DEPTH + 6)
        lattice.lay(sheet, max(low, floor), high)
        lattice.resample(old, sheet)
        for i in range(sheet.shape[1]):
            z = (sheet[PLACE, i] - member[CENTRE]) / member[SCALE]
            sheet[LOG, i], sheet[TAINT, i] = max(log_density(member[POLYNOMIAL:], z), LEAST), 0.0
        take_masses(kernels, sheet, old[0])


class OnSheets:
    def __init__(self, system: System, order: int, newton: bool) -> None:
        self.pde, self.order, self.newton = Pde(system), order, newton

    def advance(
        self, theta: np.ndarray, carry: Carry | None, steps: Steps, want: Want
    ) -> tuple[Carry, Pass, np.ndarray]:
        """Also returns the member after each step."""
        run, members = Run(self.pde, theta, carry, steps, want), np.zeros((len(steps), WIDTH))
        sheet, unkept = run.carry["sheet"], np.empty((0, FIELDS, self.pde.nodes))
        for t, member in enumerate(members):
            run.solve(slice(t, t + 1), unkept)
            if run.failed_at(t):
                break
            _replace(run.kernels, sheet, run.floor, self.order, self.newton, member)
            run.describe(slice(t, t + 1), sheet[None])
        return run.carry, run.finish(), members

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        return self.pde.draw_states(theta, carry, count, key)

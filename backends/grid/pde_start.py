"""The initial law on a sheet."""

import numpy as np

from backends.grid import pde_lattice as lattice
from backends.grid.pde_equations import Equations
from backends.grid.pde_lattice import FIELDS, LEAST, LOG, MASS, PLACE

_DRAWS, _ROUNDS = 256, 12
_IN_CELL = (np.arange(32) + 0.5) / 32 - 0.5


def initial_sheet(equations: Equations, theta: np.ndarray, row: np.ndarray, floor: float, nodes: int) -> np.ndarray:
    """Draws find the law, and its density then sets the range. The result is not finite if the law is invalid."""
    sheet = np.zeros((FIELDS, nodes))
    draws = equations.initial_draws(theta, row, count=_DRAWS)[0]
    draws = draws[np.isfinite(draws)]
    if not len(draws):
        return sheet + np.nan
    lattice.lay(sheet, draws.min(), draws.max())
    with np.errstate(all="ignore"):
        for left in reversed(range(_ROUNDS if lattice.spacing_of(sheet) > 0 else 0)):
            sheet[LOG] = equations.initial_density(theta, row, lanes=sheet[:1])[0]
            if left:
                sheet[LOG] = np.maximum(sheet[LOG], sheet[LOG].max() + LEAST)
                low, high = lattice.reach(sheet, floor)
                # While the density is high at an end, its tail is still to be found.
                open_ends = np.clip((sheet[LOG, [0, -1]] - sheet[LOG].max()) / lattice.DEPTH + 1, 0, 1) * (high - low)
                lattice.lay(sheet, max(low - open_ends[0], floor), high + open_ends[1])
            else:
                _average_cut_cells(equations, theta, row, sheet)
        sheet[MASS] = np.exp(np.maximum(sheet[LOG] - sheet[LOG].max(), LEAST))
        lattice.normalise(sheet)
        sheet[LOG] = np.log(sheet[MASS])
    return sheet


def _average_cut_cells(equations: Equations, theta: np.ndarray, row: np.ndarray, sheet: np.ndarray) -> None:
    """The value at a node misstates a cell in which the law's support ends."""
    if np.isfinite(sheet[LOG]).all():
        return
    points = sheet[PLACE, :, None] + lattice.spacing_of(sheet) * _IN_CELL
    logs = equations.initial_density(theta, row, lanes=points.reshape(1, -1)).reshape(points.shape)
    cut = np.isinf(logs).any(axis=1)
    sheet[LOG, cut] = np.logaddexp.reduce(logs[cut], axis=1) - np.log(len(_IN_CELL))

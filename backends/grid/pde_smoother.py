"""The backward equation, by the transposes of the filter's own substeps."""

import numpy as np

from backends.cache.jit import jit, jit_leaf
from backends.grid import pde_lattice as lattice
from backends.grid import pde_motion as motion
from backends.grid.pde_equations import COEFFICIENTS
from backends.grid.pde_lattice import FIELDS, LOG, MEAN, PLACE, VARIANCE
from backends.grid.pde_motion import DOWN, STAY, UP
from backends.grid.pde_solver import (
    AT_TIME,
    FIRST,
    GROWTH,
    LAST,
    ON_STEP,
    ROUGH,
    SHIFT,
    SPAN,
    Kernels,
    at_nodes,
    take_logs,
    take_masses,
)


@jit_leaf
def _place(sheet: np.ndarray, first: float, last: float) -> None:
    half = (last - first) / (sheet.shape[1] - 1) / 2
    lattice.lay(sheet, first - half, last + half)


@jit_leaf
def _move(kernels: Kernels, future: np.ndarray, first: float, last: float, spare: np.ndarray) -> None:
    """Onto other nodes. Where the state is known, the future says nothing more of it."""
    lattice.copy(future, spare)
    _place(future, first, last)
    if lattice.spacing_of(spare) > 0 and lattice.spacing_of(future) > 0:
        lattice.resample(spare, future)
    else:
        for i in range(future.shape[1]):
            future[LOG, i] = future[MEAN, i] = future[VARIANCE, i] = 0.0
    take_masses(kernels, future, spare[0])


@jit
def smooth(
    kernels: Kernels, theta: np.ndarray, values: np.ndarray, seen: np.ndarray, restart: np.ndarray,
    increments: bool, floor: float, tape: np.ndarray, sheets: np.ndarray, faults: np.ndarray,
) -> None:  # fmt: skip
    """Turn filtered sheets into smoothed ones.

    The sheet `future` holds the likelihood of later data. An increment waits, as `pending`, until the pass
    reaches its start; until then `future` also holds the moments of the rest of its integral.
    """
    n, line, pending = sheets.shape[2], len(tape) - 1, -1
    future, spare, padded = np.zeros((FIELDS, n)), np.zeros((FIELDS, n)), np.zeros((FIELDS, n + 2))
    local, chances, out, clock = np.empty((COEFFICIENTS, n)), np.zeros((3, n + 2)), np.empty((1, n)), np.empty(1)
    for t in range(len(values) - 1, -1, -1):
        sheet, row = sheets[t], values[t]
        _move(kernels, future, sheet[PLACE, 0], sheet[PLACE, n - 1], spare)
        if pending >= 0:
            starts = restart[t + 1]
            for k in (MEAN, VARIANCE):
                for i in range(n):
                    sheet[k, i] = future[k, i] + (0.0 if starts else sheet[k, i])
            at_nodes(kernels[1], theta, values[pending], sheet, out)
            for i in range(n):
                (future if starts else sheet)[LOG, i] += out[0, i]
            pending = -1 if starts else pending
        for i in range(n):
            sheet[LOG, i] += future[LOG, i]
        take_masses(kernels, sheet, clock)
        if lattice.spacing_of(sheet) > 0 and not lattice.roughness(sheet) <= 0.15:
            faults[t] |= ROUGH
        if seen[t] and increments:
            pending = t
            for i in range(n):
                future[MEAN, i] = future[VARIANCE, i] = 0.0
        elif seen[t]:
            at_nodes(kernels[1], theta, row, sheet, out)
            for i in range(n):
                future[LOG, i] += out[0, i]
        take_masses(kernels, future, clock)
        while line >= 0 and tape[line, ON_STEP] == t:
            own, line = tape[line], line - 1
            _move(kernels, future, own[FIRST] + own[SHIFT], own[LAST] + own[SHIFT] + own[GROWTH] * (n - 1), spare)
            if lattice.spacing_of(future) == 0:
                continue
            clock[0] = own[AT_TIME] + own[SPAN]
            motion.survey(kernels[0], theta, row, clock, future, local)
            motion.accrue(future, local, own[SPAN])
            _place(future, own[FIRST], own[LAST])
            clock[0] = own[AT_TIME]
            motion.survey(kernels[0], theta, row, clock, future, local)
            motion.find_chances(future, local, floor, own[SPAN], own[SHIFT], own[GROWTH], chances)
            motion.mix(future, chances[DOWN, 1 : n + 1], chances[STAY, 1 : n + 1], chances[UP, 1 : n + 1], padded)
            motion.accrue(future, local, own[SPAN])
            take_logs(kernels, future)

"""One explicit step of the Fokker-Planck equation, as a move of the nodes and a random walk on them.

The nodes take the part of the drift that is linear in the state. Mass then passes to neighbouring nodes with
the probabilities that give the right mean and variance to second order in time, so it is never negative.
"""

import math

import numpy as np

from backends.cache.jit import jit_leaf, jit_sums
from backends.codegen.calls import call, pointer
from backends.grid.pde_equations import (
    DRIFT,
    DRIFT_CHANGE,
    RATE,
    RATE_CHANGE,
    SENSOR,
    SENSOR_RATE,
    STIFFNESS,
)
from backends.grid.pde_lattice import LEAST, MASS, MEAN, PLACE, TAINT, VARIANCE, average, spacing_of

#: Rows of `chances`, which has one column of padding on each side.
DOWN, STAY, UP = range(3)
#: A step is at most this share of the drift's relaxation time.
_RELAXATION = 0.05
_LEAST_MASS = math.exp(LEAST)


@jit_leaf
def survey(
    kernel: int, theta: np.ndarray, row: np.ndarray, clock: np.ndarray, sheet: np.ndarray, local: np.ndarray
) -> None:
    """The coefficients at each node, at time `clock[0]`."""
    n = sheet.shape[1]
    call(
        kernel, pointer(theta, 0), pointer(row, 0), pointer(clock, 0), 0,
        pointer(sheet, 0), pointer(local, 0), 0, n, n, n, 0, 0,
    )  # fmt: skip


@jit_sums
def accrue(sheet: np.ndarray, local: np.ndarray, span: float) -> float:
    """Add an end's half of a step of length `span` to the sensor's integral: the trapezoid, and the bridge about it.

    Mass where the model is undefined is removed, and returned.
    """
    lost = 0.0
    for i in range(sheet.shape[1]):
        defined = local[SENSOR_RATE, i] >= 0
        sheet[MEAN, i] += local[SENSOR, i] * (span / 2)
        sheet[VARIANCE, i] += local[SENSOR_RATE, i] * (span**3 / 24) if defined else 0.0
        lost += 0.0 if defined else sheet[MASS, i]
        sheet[MASS, i] = sheet[MASS, i] if defined else _LEAST_MASS
    return lost


@jit_sums
def _line(sheet: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The least-squares line through the values under the density: its value at node 0, and its rise a node."""
    centre, mean, spread, product = 0.0, average(sheet, values), 1e-9, 0.0
    for i in range(len(values)):
        centre += sheet[MASS, i] * i
    for i in range(len(values)):
        spread += sheet[MASS, i] * (i - centre) ** 2
        product += sheet[MASS, i] * (i - centre) * (values[i] - mean)
    return mean - centre * product / spread, product / spread


@jit_leaf
def plan(sheet: np.ndarray, local: np.ndarray, floor: float, left: float, whole: float) -> tuple[float, float, float]:
    """The longest safe step, at most `left` of a gap of length `whole`; how far node 0 moves; how the spacing grows."""
    spacing = spacing_of(sheet)
    pinned = sheet[PLACE, 0] - spacing < floor
    base, rise = (0.0, 0.0) if pinned else _line(sheet, local[DRIFT])
    pace, inverse = 0.0, 1 / spacing
    for i in range(sheet.shape[1]):
        walk = max(3 * local[RATE, i] * inverse, 2 * abs(local[DRIFT, i] - base - rise * i)) * inverse
        flow = max(local[STIFFNESS, i] * (1 / _RELAXATION), min(abs(local[DRIFT, i]) * inverse / 4, 64 / whole))
        # Nodes with no mass to speak of may be stiffer: their moves are cut short.
        own = max(walk, flow) * min(sheet[MASS, i] * 1e13, 1.0)
        pace = own if own > pace else pace
    span = left if pace * left <= 1 else 1 / pace
    if pinned:
        return span, 0.0, 0.0
    second_base, second_rise = _line(sheet, local[DRIFT_CHANGE])
    shift, growth = span * (base + second_base * span / 2), span * (rise + second_rise * span / 2)
    return span, max(shift, floor + (spacing + growth) / 2 - sheet[PLACE, 0]), growth


@jit_sums
def find_chances(
    sheet: np.ndarray, local: np.ndarray, floor: float, span: float, shift: float, growth: float, chances: np.ndarray
) -> float:
    """Returns the variance added where the drift outran the noise, so that only the mean could be matched."""
    n, spacing, blur = sheet.shape[1], spacing_of(sheet) + growth, 0.0
    inverse = 1 / spacing
    for i in range(n):
        mean = (span * (local[DRIFT, i] + local[DRIFT_CHANGE, i] * span / 2) - shift - growth * i) * inverse
        mean = min(max(mean, -1.0), 1.0)
        variance = max(span * (local[RATE, i] + local[RATE_CHANGE, i] * span / 2), 0.0)
        wanted = variance * inverse * inverse + mean * mean
        moving = min(max(wanted, abs(mean)), 1.0)
        blur += sheet[MASS, i] * abs(moving - wanted)
        chances[DOWN, i + 1], chances[UP, i + 1] = (moving - mean) / 2, (moving + mean) / 2
        chances[STAY, i + 1] = 1 - moving + 1e-30
    # Mass leaves by the ends, since reflecting it would flatten the tails. At a floor it stays, and keeps its mean.
    if sheet[PLACE, 0] - spacing_of(sheet) < floor:
        chances[UP, 1] = max(chances[UP, 1] - chances[DOWN, 1], 0.0)
        chances[DOWN, 1], chances[STAY, 1] = 0.0, 1 - chances[UP, 1] + 1e-30
    return blur * spacing * spacing


@jit_sums
def mix(sheet: np.ndarray, below: np.ndarray, own: np.ndarray, above: np.ndarray, padded: np.ndarray) -> None:
    """Make each node a mixture of itself and its neighbours, with these weights on their masses."""
    n = sheet.shape[1]
    for k in range(MEAN, MASS + 1):
        for i in range(n):
            padded[k, i + 1] = sheet[k, i]
    mass, mean, variance, taint = padded[MASS], padded[MEAN], padded[VARIANCE], padded[TAINT]
    # The backward equation looks one node past each end.
    for ghost, inwards in ((0, 1), (n + 1, -1)):
        end, inner, next_inner = ghost + inwards, ghost + 2 * inwards, ghost + 3 * inwards
        bend = min(mass[end] / mass[inner] * mass[next_inner] / mass[inner], 1.0)
        mass[ghost] = mass[end] * min(mass[end] / mass[inner] * bend, 2.0)
        mean[ghost], variance[ghost] = 2 * mean[end] - mean[inner], variance[end]
    for i in range(n):
        sheet[MASS, i] = below[i] * mass[i] + own[i] * mass[i + 1] + above[i] * mass[i + 2] + _LEAST_MASS
    # Separate loops with one store each are the ones that vectorise.
    a, c = padded[PLACE], padded[MASS + 1]
    for i in range(n):
        a[i] = below[i] * mass[i] / sheet[MASS, i]
    for i in range(n):
        c[i] = above[i] * mass[i + 2] / sheet[MASS, i]
    for i in range(n):
        left, right = mean[i] - mean[i + 1], mean[i + 2] - mean[i + 1]
        spread = a[i] * left * left + c[i] * right * right - (a[i] * left + c[i] * right) ** 2
        middle = variance[i + 1]
        sheet[VARIANCE, i] = middle + a[i] * (variance[i] - middle) + c[i] * (variance[i + 2] - middle) + spread
    for i in range(n):
        sheet[MEAN, i] += a[i] * (mean[i] - mean[i + 1]) + c[i] * (mean[i + 2] - mean[i + 1])
    for i in range(n):
        sheet[TAINT, i] += a[i] * (taint[i] - taint[i + 1]) + c[i] * (taint[i + 2] - taint[i + 1]) + 1e-100

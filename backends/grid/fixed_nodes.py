"""The nodes of the fixed grid: the fewest that should do at these parameters, and more where a check fails."""

import math

import numpy as np

from backends.cache.jit import jit_leaf, jit_part
from backends.codegen.calls import call, pointer
from backends.grid import fixed_kernels as at
from backends.grid.band import STEEP, aligned
from backends.grid.vectors import LANES

#: Each check aims to keep its share of the log-likelihood's error below this, for a thousand rows.
TOLERANCE = 3e-5
#: The mean square difference between the mass on even and on odd nodes, up to which a density is resolved.
IMBALANCE = 1e-8
#: The verdicts on a pass.
FINE, LEFT, RIGHT, COARSE, NARROW, HOPELESS = range(6)
#: Places in a `layout`. The band is in deviations of a step; the model's constants follow the initial law.
SPACING, BAND, LOW, HIGH, GROWTH, STEP_SD, CENTRE, FIRST_SD, CONSTANTS = range(9)
MOST_NODES, TRIES = 1024, 16


@jit_part
def first_layout(model: np.ndarray, theta: np.ndarray, values: np.ndarray, spacing: float) -> np.ndarray:
    """`spacing` is in deviations of the smallest step."""
    layout, params, sd = np.zeros(CONSTANTS + model[at.CONSTANTS] + 1), pointer(theta, 0), math.inf
    call(model[at.SCALES], params, pointer(values, 0), 0, 0, 0, pointer(layout, CENTRE), 0, 1, 1, 1, 0, 0)
    for t in range(1, min(len(values), 2) if model[at.STEADY] else len(values)):
        row = pointer(values, t * values.shape[1])
        call(model[at.SPREADS], params, row, 0, 0, 0, pointer(layout, STEP_SD), 0, 1, 1, 1, 0, 0)
        sd = min(sd, layout[STEP_SD]) if layout[STEP_SD] > 0 else 0.0
    # A slow state has fewer chances to stray from its initial law.
    window = min(4 * layout[FIRST_SD] + 9 * sd, 6.5 * layout[FIRST_SD])
    # A move that reads the data can bring mass in from an edge that no later filter is near.
    window += 0.0 if model[at.STEADY] else layout[FIRST_SD]
    layout[SPACING], layout[BAND], layout[GROWTH], layout[STEP_SD] = spacing * min(sd, layout[FIRST_SD]), 5.9, 0.1, sd
    layout[LOW], layout[HIGH] = layout[CENTRE] - window, layout[CENTRE] + window
    return layout


@jit_part
def make_table(model: np.ndarray, theta: np.ndarray, values: np.ndarray, layout: np.ndarray) -> np.ndarray:
    """The nodes, their initial masses and what the kernels work out ahead. It is empty if the layout cannot serve."""
    h, span, base = layout[SPACING], layout[HIGH] - layout[LOW], model[at.PARAMS]
    usable = 0 < span / h < MOST_NODES and layout[STEP_SD] < math.inf and h > 1e-6 * abs(layout[CENTRE])
    rows, n = base + at.ROWS + model[at.STAGED], (int(span / h) + LANES) // LANES * LANES if usable else 0
    table, start = aligned(rows * n).reshape(rows, n), layout[LOW] + (span - (n - 0.9) * h) / 2
    for i in range(n):
        z = (start + i * h - layout[CENTRE]) / layout[FIRST_SD]
        table[base + at.NODE, i] = start + i * h
        table[base + at.WEIGHT, i] = math.exp(-0.5 * z * z) * h / (layout[FIRST_SD] * math.sqrt(2 * math.pi))
    params, nodes, ready = pointer(theta, 0), pointer(table, (base + at.NODE) * n), pointer(layout, CONSTANTS)
    call(model[at.NODES], params, 0, 0, 0, nodes, nodes + 8 * n, 0, n, n, n, 0, 0)
    call(model[at.MEANS], params, pointer(values, 0), ready, 0, nodes, nodes - 8 * n, 0, n, n, n, 0, 0)
    return table


@jit_leaf
def judge_means(table: np.ndarray, base: int, layout: np.ndarray) -> int:
    """Whether a transition that never changes keeps to the nodes, and is resolved by them."""
    n, means, h = table.shape[1], base + at.MEAN, layout[SPACING]
    start = table[base + at.NODE, 0]
    for i in range(n):
        if not start - 3 * h <= table[means, i] <= start + (n + 2) * h:
            return RIGHT if table[means, i] > start else LEFT
        if i and abs(table[means, i] - table[means, i - 1]) > STEEP * layout[STEP_SD]:
            return COARSE
    return FINE


@jit_leaf
def allowance(rows: int) -> float:
    return TOLERANCE * max(rows / 1000, 0.1)


@jit_leaf
def edge_gains(layout: np.ndarray) -> tuple[float, float]:
    """How much more the mass at each end may matter than the filter shows.

    Data that pull the filter m deviations from the initial law can pull the smoother 2 m, so a window that had
    to grow must hold the filter's tails more deeply.
    """
    left, right = (layout[CENTRE] - layout[LOW]) / layout[FIRST_SD], (layout[HIGH] - layout[CENTRE]) / layout[FIRST_SD]
    return _gain(left), _gain(right)


@jit_leaf
def _gain(deviations: float) -> float:
    return math.exp(min(max((deviations + 5) * (deviations + 5) / 8 - 13.8, 0.0), 80.0))


@jit_leaf
def judge_pass(layout: np.ndarray, rows: int, imbalance: float, surprise: float) -> int:
    """`surprise` sums each row's largest likelihood over its mean one, which bounds the gain of what the band drops."""
    if imbalance > IMBALANCE * rows:
        return COARSE
    if surprise * math.erfc(layout[BAND] / math.sqrt(2)) > allowance(rows):
        layout[BAND] = math.sqrt(2 * math.log(surprise / allowance(rows)))
        return NARROW
    return FINE


@jit_leaf
def enlarge(layout: np.ndarray, verdict: int, table: np.ndarray, base: int) -> None:
    n, h, start = table.shape[1], layout[SPACING], table[base + at.NODE, 0]
    if verdict == COARSE:
        layout[SPACING] *= 0.7
    elif verdict != NARROW:
        layout[LOW] = start - (verdict == LEFT) * layout[GROWTH] * n * h
        layout[HIGH] = start + (n - 1.01) * h + (verdict == RIGHT) * layout[GROWTH] * n * h
        layout[GROWTH] = min(2 * layout[GROWTH], 1.0)

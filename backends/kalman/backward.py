"""The adjoint of the looped filter: from the log-likelihood back to the matrices, and so to theta.

A name that ends in `_bar` is the log-likelihood's gradient with respect to what it names.
"""

import numpy as np

from backends.cache.jit import jit_leaf
from backends.kalman.algebra import (
    ORDINARY,
    SKIPPED,
    add_multiple,
    clear,
    copy,
    inner,
    is_zero,
    multiply,
    sandwich,
    symmetrise,
    transpose,
)
from backends.kalman.maps import (
    FINISH,
    FINISHES,
    MOVE,
    MOVE_AT,
    POOL,
    READ,
    READ_AT,
    RECORD,
    RECORDS_AT,
    ROW,
    ROWS,
    SERIES,
    SNAPSHOTS_AT,
    SPARE_AT,
    START,
    STATES,
    scatter,
)
from backends.kalman.pointers import Pointer


@jit_leaf
def update_adjoint(
    state: Pointer, state_bar: Pointer, n: int, rows: int, z: Pointer, record: Pointer,
    read_bar: Pointer, spare: Pointer,
) -> None:  # fmt: skip
    """From the adjoint after an update to that before it, and to its row of `Equations.read`."""
    kind, variance, products, gain = np.int64(record[0]), record[1], record[2:], record[2 + rows :]
    products_bar, gain_bar, error = spare, spare[rows:], products[0]
    # Any gain gives the covariance P - K M' - M K' + F K K', where M = P z.
    for k in range(rows):
        products_bar[k] = -inner(state_bar[k * n :], gain, n)
    variance_bar = -inner(products_bar[1:], gain, n)
    for j in range(n):
        products_bar[1 + j] *= 2
        gain_bar[j] = -error * state_bar[j]
    if kind == ORDINARY:
        products_bar[0] -= error / variance
        variance_bar += (error * error / variance - 1 - 2 * inner(gain_bar, gain, n)) / (2 * variance)
        add_multiple(products_bar[1:], 1 / variance, gain_bar, n)
    else:
        add_multiple(gain_bar, -variance, products_bar[1:], n)
        for k in range(1, rows):
            add_multiple(gain_bar, -products[k] * (2 if k <= n else 1), state_bar[k * n :], n)
        products_bar[kind] -= inner(gain_bar, gain, n) / products[kind]
        add_multiple(state_bar[kind * n :], 1 / products[kind], gain_bar, n)
    add_multiple(products_bar[1:], variance_bar, z, n)
    add_multiple(read_bar, variance_bar, products[1:], n)
    read_bar[n + 1], read_bar[n + 2] = products_bar[0], variance_bar
    for k in range(rows):
        add_multiple(read_bar, products_bar[k], state[k * n :], n)
        add_multiple(state_bar[k * n :], products_bar[k], z, n)
    symmetrise(state_bar[n:], n)


@jit_leaf
def predict_adjoint(
    state: Pointer, state_bar: Pointer, n: int, rows: int, move: Pointer, move_bar: Pointer,
    spare: Pointer,
) -> None:  # fmt: skip
    """From the adjoint after a prediction to that before it, and to the move's. The slope is left transposed."""
    slope, slope_bar = move[n:], move_bar[n:]
    copy(state_bar, move_bar, n)
    copy(state_bar[n:], move_bar[n + n * n :], n * n)
    transpose(slope, n)
    sandwich(slope, state_bar[n:], spare, n)
    multiply(spare, state[n:], slope_bar, n)
    for k in range(n * n):
        slope_bar[k] *= 2
    for k in range(rows):
        row_bar = state_bar[k * n :]
        if (k == 0 or k > n) and not is_zero(row_bar, n):
            for i in range(n):
                add_multiple(slope_bar[i * n :], row_bar[i], state[k * n :], n)
                spare[i] = inner(slope[i * n :], row_bar, n)
            copy(spare, row_bar, n)


@jit_leaf
def step_adjoint(plan: Pointer, pool: Pointer, first: bool, before: Pointer, bars: Pointer, entries: Pointer) -> None:
    """Reverse the step just made from the state `before`. `entries` has room for any map's."""
    n, size, series, rows = plan[STATES], plan[ROW], plan[SERIES], plan[ROWS]
    snapshots, belief = pool[plan[SNAPSHOTS_AT] :], n + n * n
    if plan[FINISHES]:
        copy(snapshots[series * size :], pool, size)
        copy(bars, entries, belief)
        entries[belief] = 1
        clear(bars, belief)
        scatter(plan, plan[FINISH:], pool, entries, bars)
        symmetrise(bars[n:], n)
    clear(entries, series * (n + 3))
    for i in range(series - 1, -1, -1):
        record = pool[plan[RECORDS_AT] + i * plan[RECORD] :]
        if record[0] != SKIPPED:
            z, read_bar = pool[plan[READ_AT] + i * (n + 3) :], entries[i * (n + 3) :]
            update_adjoint(snapshots[i * size :], bars, n, rows, z, record, read_bar, bars[plan[POOL] :])
    copy(snapshots, pool, size)
    scatter(plan, plan[READ:], pool, entries, bars)
    symmetrise(bars[n:], n)
    if first:
        scatter(plan, plan[START:], pool, bars, bars)
    else:
        predict_adjoint(before, bars, n, rows, pool[plan[MOVE_AT] :], entries, pool[plan[SPARE_AT] :])
        copy(before, pool, size)
        scatter(plan, plan[MOVE:], pool, entries, bars)
        symmetrise(bars[n:], n)

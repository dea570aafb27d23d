"""The filter as loops, for any size of state."""

import math
from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit, jit_inner
from backends.ir.functions import LOG_2PI
from backends.kalman.algebra import CANCELLED, NO_VARIANCE, ORDINARY, SKIPPED, copy, predict, update
from backends.kalman.maps import (
    DIRECTIONS,
    FINISH,
    FINISHES,
    MOVE,
    READ,
    ROW,
    SERIES,
    START,
    STATES,
    TABLE,
    THETA,
    VARIES,
    Plan,
    compute,
    gather,
)

#: The most numbers that a pass may keep: 4 GB.
MOST_KEPT = 500_000_000


class Work(NamedTuple):
    """What a step leaves behind, for a backward pass to use. The state is the start of the pool."""

    pool: np.ndarray
    move: np.ndarray
    read: np.ndarray
    spare: np.ndarray
    #: [series, ...]: the kind of each update, and then its record.
    records: np.ndarray
    #: The state before each series' update and after the last. With one row, only the first of them.
    snapshots: np.ndarray


def check_room(rows: int, each: int) -> None:
    if rows * each > MOST_KEPT:
        raise ValueError(
            f"keeping {each:,} numbers for each of {rows:,} steps takes {rows * each * 8e-9:.0f} GB, over the "
            f"limit of {MOST_KEPT * 8e-9:.0f} GB; use fewer rows, states or draws"
        )


@jit
def make_work(plan: Plan, theta: np.ndarray, snapshots: int) -> Work:
    n, series, size = plan.sizes[STATES], plan.sizes[SERIES], plan.sizes[ROW]
    pool = np.empty(len(plan.pool))
    copy(plan.pool, pool, len(pool))
    copy(theta, pool[plan.sizes[THETA] :], len(theta))
    for which in range(len(plan.maps)):
        if not plan.maps[which, VARIES]:
            compute(plan.maps[which], pool)
    return Work(
        pool,
        np.empty(n + 2 * n * n),
        np.empty(series * (n + 3)),
        np.empty(size + 1),
        np.empty((series, 3 + 3 * n + plan.sizes[DIRECTIONS])),
        np.empty((snapshots, size)),
    )


@jit_inner
def step(plan: Plan, work: Work, first: bool, row: np.ndarray, table: np.ndarray) -> float:
    """Move the state to this row and update it. Gives the log density: -inf or NaN if the filter fails."""
    sizes, pool, spare, snapshots = plan.sizes, work.pool, work.spare, work.snapshots
    n, series, size = sizes[STATES], sizes[SERIES], sizes[ROW]
    state, rows = pool[:size], 1 + n + sizes[DIRECTIONS]
    copy(row, pool[size:], len(row))
    copy(table, pool[sizes[TABLE] :], len(table))
    if first:
        gather(plan.maps[START], plan.places, pool, state)
    else:
        gather(plan.maps[MOVE], plan.places, pool, work.move)
        predict(state, work.move, spare, n)
    copy(state, snapshots[0], size)
    gather(plan.maps[READ], plan.places, pool, work.read)
    total = 0.0
    for i in range(series):
        z, record = work.read[i * (n + 3) :], work.records[i]
        value, offset, noise = z[n], z[n + 1], z[n + 2]
        record[0] = SKIPPED
        if not math.isnan(value):
            floor = 0.0
            for k in range(n if noise == 0 else 0):
                floor += NO_VARIANCE * z[k] * z[k] * snapshots[0, n + k * n + k]
            record[0] = update(state, n, rows, z, value - offset, noise, floor, record[1:])
            variance, error = record[1], record[2]
            if not (noise >= 0 and -floor <= variance < math.inf and abs(error) < math.inf):
                return math.nan
            if record[0] == ORDINARY:
                total -= (LOG_2PI + math.log(variance) + error * error / variance) / 2
            elif record[0] == SKIPPED and abs(error) > CANCELLED * (abs(value) + abs(offset)) + 8 * math.sqrt(floor):
                return -math.inf
        if len(snapshots) > 1:
            copy(state, snapshots[i + 1], size)
    if sizes[FINISHES]:
        gather(plan.maps[FINISH], plan.places, pool, spare)
        copy(spare, state, n + n * n)
        total += spare[n + n * n]
    for k in range(n):
        if not (abs(state[k]) < math.inf and 0 <= state[n + k * n + k] < math.inf):
            return math.nan
    return total


@jit
def run(
    plan: Plan, theta: np.ndarray, state: np.ndarray, fresh: bool, values: np.ndarray, table: np.ndarray,
    index: np.ndarray, terms: np.ndarray, used_up: np.ndarray, predicted: np.ndarray, filtered: np.ndarray,
) -> int:  # fmt: skip
    """Filter from `state`, in place. Gives the step that failed, or -1. The last two may have no rows."""
    work = make_work(plan, theta, np.int64(1))
    copy(state, work.pool, len(state))
    for t in range(len(values)):
        terms[t] = step(plan, work, fresh and t == 0, values[t], table[index[t]])
        if not abs(terms[t]) < math.inf:
            return t
        for i in range(len(work.records)):
            used_up[t] |= work.records[i, 0] >= 0
        if len(predicted):
            copy(work.snapshots[0], predicted[t], len(state))
        if len(filtered):
            copy(work.pool, filtered[t], len(state))
    copy(work.pool, state, len(state))
    return -1

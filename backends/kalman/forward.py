"""The filter as loops, for any size of state."""

import math
from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit, jit_leaf
from backends.ir.functions import LOG_2PI
from backends.kalman.algebra import CANCELLED, NO_VARIANCE, ORDINARY, SKIPPED, copy, predict, update
from backends.kalman.maps import (
    FINISH,
    FINISHES,
    MOVE,
    MOVE_AT,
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
    TABLE,
    THETA,
    compute_fixed,
    gather,
)
from backends.kalman.pointers import Pointer, start_of

#: The most numbers that a pass may keep: 4 GB.
MOST_KEPT = 500_000_000
#: Notes on a step: a diffuse start used up an observation; an update left a mean FAR deviations beyond its bounds.
USED_UP, STRAYED = 1, 2
FAR = 5


class Data(NamedTuple):
    """Step t reads row t of `values`, and row `index[t]` of `table`."""

    values: Pointer
    table: Pointer
    entry: Pointer


def check_room(rows: int, each: int) -> None:
    if rows * each > MOST_KEPT:
        raise ValueError(
            f"keeping {each:,} numbers for each of {rows:,} steps takes {rows * each * 8e-9:.0f} GB, over the "
            f"limit of {MOST_KEPT * 8e-9:.0f} GB; use fewer rows, states or draws"
        )


@jit_leaf
def load(plan: Pointer, pool: Pointer, data: Data, t: int) -> None:
    columns, entries = plan[TABLE] - plan[ROW], plan[THETA] - plan[TABLE]
    copy(data.values[t * columns :], pool[plan[ROW] :], columns)
    copy(data.table[data.entry[t] * entries :], pool[plan[TABLE] :], entries)


@jit_leaf
def step(plan: Pointer, pool: Pointer, data: Data, t: int, first: bool) -> float:
    """Move the state, which starts the pool, to step t and update it.

    Gives the log density: -inf or NaN if the filter fails.
    """
    n, rows, size = plan[STATES], plan[ROWS], plan[ROW]
    move, read = pool[plan[MOVE_AT] :], pool[plan[READ_AT] :]
    spare, snapshots = pool[plan[SPARE_AT] :], pool[plan[SNAPSHOTS_AT] :]
    load(plan, pool, data, t)
    if first:
        gather(plan, plan[START:], pool, pool)
    else:
        gather(plan, plan[MOVE:], pool, move)
        predict(pool, move, spare, n, rows)
    copy(pool, snapshots, size)
    gather(plan, plan[READ:], pool, read)
    total = 0.0
    for i in range(plan[SERIES]):
        z, record = read[i * (n + 3) :], pool[plan[RECORDS_AT] + i * plan[RECORD] :]
        value, offset, noise = z[n], z[n + 1], z[n + 2]
        record[0] = SKIPPED
        if not math.isnan(value):
            floor = 0.0
            for k in range(n if noise == 0 else 0):
                floor += NO_VARIANCE * z[k] * z[k] * snapshots[n + k * n + k]
            record[0] = update(pool, n, rows, z, value - offset, noise, floor, record[1:])
            variance, error = record[1], record[2]
            if not (noise >= 0 and -floor <= variance < math.inf and abs(error) < math.inf):
                return math.nan
            if record[0] == ORDINARY:
                total -= (LOG_2PI + math.log(variance) + error * error / variance) / 2
            elif record[0] == SKIPPED and abs(error) > CANCELLED * (abs(value) + abs(offset)) + 8 * math.sqrt(floor):
                return -math.inf
        copy(pool, snapshots[(i + 1) * size :], size)
    if plan[FINISHES]:
        gather(plan, plan[FINISH:], pool, spare)
        copy(spare, pool, n + n * n)
        total += spare[n + n * n]
    for k in range(n):
        if not (abs(pool[k]) < math.inf and 0 <= pool[n + k * n + k] < math.inf):
            return math.nan
    return total


@jit
def run(
    numbers: np.ndarray, memory: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray, fresh: bool,
    terms: np.ndarray, notes: np.ndarray, predicted: np.ndarray, filtered: np.ndarray,
) -> int:  # fmt: skip
    """Filter from the state in the pool `memory`. Gives the step that failed, or -1. The last two may be empty."""
    plan, pool, data = start_of(numbers), start_of(memory), Data(start_of(values), start_of(table), start_of(index))
    n, size = plan[STATES], plan[ROW]
    compute_fixed(plan, pool)
    for t in range(len(values)):
        terms[t] = term = step(plan, pool, data, t, fresh and t == 0)
        if not abs(term) < math.inf:
            return t
        for i in range(plan[SERIES]):
            if pool[plan[RECORDS_AT] + i * plan[RECORD]] >= 0:
                notes[t] |= USED_UP
        updated = pool[plan[SNAPSHOTS_AT] + plan[SERIES] * size :]
        for k in range(n if plan[FINISHES] and plan[SERIES] else 0):
            if abs(pool[k] - updated[k]) > FAR * math.sqrt(pool[n + k * n + k]):
                notes[t] |= STRAYED
        if len(predicted):
            copy(pool[plan[SNAPSHOTS_AT] :], start_of(predicted)[t * size :], size)
        if len(filtered):
            copy(pool, start_of(filtered)[t * size :], size)
    return -1

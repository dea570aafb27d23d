"""Backward passes over a filter's states: the smoother, draws of whole paths, and leave-one-out terms.

`given` is the leading arguments of `forward.run`, after it has run.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf
from backends.ir.functions import LOG_2PI
from backends.kalman.algebra import (
    ORDINARY,
    SKIPPED,
    add_multiple,
    clear,
    copy,
    inner,
    inner_or_zero,
    predict,
    sandwich,
    transpose,
    update,
)
from backends.kalman.forward import Data, load, step
from backends.kalman.maps import MOVE, MOVE_AT, READ_AT, RECORD, RECORDS_AT, ROW, ROWS, SERIES, SPARE_AT, STATES, gather
from backends.kalman.pointers import Pointer, start_of

#: A state of which the others leave less than this share of the variance is a function of them.
DETERMINED = 1e-13


def reverse_time(given: tuple, states: np.ndarray) -> np.ndarray:
    """Turn each filtered state but the last into its law given the next: mean + gain @ next + noise.

    The gains are returned. Conditioning on one component at a time copes with singular and diffuse laws.
    """
    n, rows = given[0][[STATES, ROWS]]
    gains = np.zeros((len(states), n * n))
    _reverse_time(*given, states, gains, np.zeros((rows + 2 * n + 1) * 2 * n + 1 + rows + 5 * n))
    return gains


def smooth(given: tuple, states: np.ndarray) -> None:
    """From the filtered states to the smoothed ones, in place."""
    _smooth_back(states, reverse_time(given, states), given[0][STATES], np.empty(2 * states.shape[1]))


def leave_one_out(given: tuple, filtered: np.ndarray) -> np.ndarray:
    """The log-likelihood is quadratic in a row, and de Jong's (1989) recursion gives its slope and curvature."""
    n, series = given[0][[STATES, SERIES]]
    terms = np.empty(len(filtered))
    _leave_one_out(*given, filtered, terms, np.zeros(n + 2 * n * n + series * (1 + series + n)))
    return terms


@jit_leaf
def _join(state: Pointer, moved: Pointer, slope: Pointer, n: int, rows: int, joint: Pointer) -> None:
    """The joint state of x and its successor, with mean zero. It has rows + n rows of length 2 n."""
    clear(joint, 2 * n)
    for k in range(1, rows):
        own, to = state[k * n :], joint[(k if k <= n else k + n) * 2 * n :]
        copy(own, to, n)
        for j in range(n):
            if k > n:
                to[n + j] = inner_or_zero(slope[j * n :], own, n)
            else:
                to[n + j] = joint[(1 + n + j) * 2 * n + k - 1] = inner(slope[j * n :], own, n)
                to[2 * n * n + n + j] = moved[k * n + j]


@jit
def _reverse_time(
    numbers: np.ndarray, memory: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    states: np.ndarray, gains: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    plan, pool, data = start_of(numbers), start_of(memory), Data(start_of(values), start_of(table), start_of(index))
    n, size, rows, move = plan[STATES], plan[ROW], plan[ROWS], pool[plan[MOVE_AT] :]
    both = start_of(scratch)
    z = both[2 * n * n :]
    joint = z[2 * n :]
    record = joint[(rows + n) * 2 * n :]
    for t in range(len(values) - 1):
        state = start_of(states)[t * size :]
        copy(state, pool, size)
        load(plan, pool, data, t + 1)
        gather(plan, plan[MOVE:], pool, move)
        predict(pool, move, pool[plan[SPARE_AT] :], n, rows)
        _join(state, pool, move[n:], n, rows, joint)
        clear(both, 2 * n * n)
        for i in range(n):
            z[i + n], floor = 1, DETERMINED * pool[n + i * n + i]
            if update(joint, 2 * n, rows + n, z, 0.0, 0.0, floor, record) != SKIPPED:
                for j in range(n):
                    surprise = (i == j) - both[(n + i) * n + j]
                    for k in range(2 * n):
                        both[k * n + j] += record[1 + rows + n + k] * surprise
            z[i + n] = 0
        copy(both, start_of(gains)[t * n * n :], n * n)
        for k in range(1, rows):
            copy(joint[(k if k <= n else k + n) * 2 * n :], state[k * n :], n)
        for i in range(n):
            state[i] -= inner(both[i * n :], pool, n)


@jit
def _smooth_back(states: np.ndarray, gains: np.ndarray, n: int, scratch: np.ndarray) -> None:
    size, later = states.shape[1], start_of(scratch)
    for t in range(len(states) - 2, -1, -1):
        state, gain = start_of(states)[t * size :], start_of(gains)[t * n * n :]
        copy(state[size:], later, size)
        sandwich(gain, later[n:], later[size:], n)
        add_multiple(state[n:], 1.0, later[n:], n * n)
        for i in range(n):
            state[i] += inner(gain[i * n :], later, n)
            for at in range(n + n * n, size, n):
                state[at + i] += inner_or_zero(gain[i * n :], later[at:], n)


@jit
def draw_back(paths: np.ndarray, gains: np.ndarray) -> None:
    """`paths` is [step, state, path], and starts as draws of each step's mean and noise."""
    steps, n, count = paths.shape
    for t in range(steps - 2, -1, -1):
        own = start_of(paths)[t * n * count :]
        for i in range(n):
            for j in range(n):
                add_multiple(own[i * count :], gains[t, i * n + j], own[(n + j) * count :], count)


@jit_leaf
def _density_at_score(precision: Pointer, score: Pointer, size: int) -> float:
    """The log density of a Gaussian where its gradient is `score`. Directions with no precision are left out."""
    total = 0.0
    for i in range(size):
        row = precision[i * size :]
        if row[i] > 0:
            total += (math.log(row[i]) - LOG_2PI - score[i] * score[i] / row[i]) / 2
            for j in range(i + 1, size):
                score[j] -= row[j] / row[i] * score[i]
                add_multiple(precision[j * size :], -row[j] / row[i], row, size)
    return total


@jit
def _leave_one_out(
    numbers: np.ndarray, memory: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    filtered: np.ndarray, terms: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    plan, pool, data = start_of(numbers), start_of(memory), Data(start_of(values), start_of(table), start_of(index))
    n, series, size = plan[STATES], plan[SERIES], plan[ROW]
    r = start_of(scratch)
    curvature, spare, score = r[n:], r[n + n * n :], r[n + 2 * n * n :]
    precision, cross = score[series:], score[series + series * series :]
    for t in range(len(values) - 1, -1, -1):
        copy(start_of(filtered)[(t - (t > 0)) * size :], pool, size)
        step(plan, pool, data, t, t == 0)
        clear(score, series * (1 + series + n))
        for i in range(series - 1, -1, -1):
            record, z = pool[plan[RECORDS_AT] + i * plan[RECORD] :], pool[plan[READ_AT] + i * (n + 3) :]
            gain, row = record[2 + plan[ROWS] :], precision[i * series :]
            if record[0] == SKIPPED:
                continue
            weight = 1 / record[1] if record[0] == ORDINARY else 0.0
            for k in range(n):
                spare[k] = inner(curvature[k * n :], gain, n)
            score[i] = -weight * record[2] - inner(gain, r, n)
            row[i] = weight + inner(gain, spare, n)
            for j in range(i + 1, series):
                row[j] = -inner(gain, cross[j * n :], n)
                add_multiple(cross[j * n :], row[j], z, n)
            add_multiple(r, score[i], z, n)
            for k in range(n):
                cross[i * n + k] = z[k] * row[i] - spare[k]
                add_multiple(curvature[k * n :], cross[i * n + k], z, n)
                add_multiple(curvature[k * n :], -z[k], spare, n)
        terms[t] = _density_at_score(precision, score, series)
        if t:
            slope = pool[plan[MOVE_AT] + n :]
            transpose(slope, n)
            sandwich(slope, curvature, spare, n)
            for k in range(n):
                spare[k] = inner(slope[k * n :], r, n)
            copy(spare, r, n)

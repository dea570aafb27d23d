"""Backward passes over a filter's states: the smoother, draws of whole paths, and leave-one-out terms."""

import math

import numpy as np

from backends.cache.jit import jit, jit_inner
from backends.ir.functions import LOG_2PI
from backends.kalman.algebra import (
    ORDINARY,
    SKIPPED,
    add_multiple,
    copy,
    inner,
    inner_or_zero,
    predict,
    sandwich,
    transpose,
    update,
)
from backends.kalman.backward import clear
from backends.kalman.forward import make_work, step
from backends.kalman.maps import DIRECTIONS, MOVE, ROW, SERIES, STATES, TABLE, Plan, gather

#: A state of which the others leave less than this share of the variance is a function of them.
DETERMINED = 1e-13


@jit_inner
def _join(state: np.ndarray, moved: np.ndarray, slope: np.ndarray, n: int, rows: int, joint: np.ndarray) -> None:
    """The joint state of x and its successor, with mean zero. `joint` is [rows + n, 2 n]."""
    for j in range(2 * n):
        joint[0, j] = 0
    for k in range(1, rows):
        to = k if k <= n else k + n
        for j in range(n):
            joint[to, j] = state[k * n + j]
            joint[to, n + j] = (
                inner_or_zero(slope[j * n :], state[k * n :], n) if k > n else inner(slope[j * n :], state[k * n :], n)
            )
            if k <= n:
                joint[1 + n + j, k - 1] = joint[k, n + j]
                joint[k + n, n + j] = moved[k * n + j]


@jit
def reverse_time(
    plan: Plan, theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Turn each filtered state but the last into its law given the next: mean + gain @ next + noise.

    The gains are returned. Conditioning on one component at a time copes with singular and diffuse laws.
    """
    sizes, work = plan.sizes, make_work(plan, theta, np.int64(1))
    n, size, rows, pool = sizes[STATES], sizes[ROW], 1 + sizes[STATES] + sizes[DIRECTIONS], work.pool
    gains, both = np.zeros((len(values), n * n)), np.empty(2 * n * n)
    flat, z, record = np.empty((rows + n) * 2 * n), np.zeros(2 * n), np.empty(1 + rows + 5 * n)
    joint = flat.reshape(rows + n, 2 * n)
    for t in range(len(values) - 1):
        state = states[t]
        copy(state, pool, size)
        copy(values[t + 1], pool[size:], values.shape[1])
        copy(table[index[t + 1]], pool[sizes[TABLE] :], table.shape[1])
        gather(plan.maps[MOVE], plan.places, pool, work.move)
        predict(pool[:size], work.move, work.spare, n)
        _join(state, pool, work.move[n:], n, rows, joint)
        clear(both)
        for i in range(n):
            z[i + n], floor = 1, DETERMINED * pool[n + i * n + i]
            if update(flat, 2 * n, rows + n, z, 0.0, 0.0, floor, record) != SKIPPED:
                for j in range(n):
                    surprise = (i == j) - both[(n + i) * n + j]
                    for k in range(2 * n):
                        both[k * n + j] += record[1 + rows + n + k] * surprise
            z[i + n] = 0
        copy(both, gains[t], n * n)
        for k in range(1, rows):
            copy(joint[k if k <= n else k + n], state[k * n :], n)
        for i in range(n):
            state[i] -= inner(both[i * n :], pool, n)
    return gains


@jit
def smooth_back(states: np.ndarray, gains: np.ndarray, n: int) -> None:
    """From what `reverse_time` leaves to the smoothed states, in place."""
    later, spare = np.empty(states.shape[1]), np.empty(n * n)
    for t in range(len(states) - 2, -1, -1):
        copy(states[t + 1], later, len(later))
        sandwich(gains[t], later[n:], spare, n)
        add_multiple(states[t, n:], 1.0, later[n:], n * n)
        for i in range(n):
            states[t, i] += inner(gains[t, i * n :], later, n)
            for at in range(n + n * n, len(later), n):
                states[t, at + i] += inner_or_zero(gains[t, i * n :], later[at:], n)


@jit
def draw_back(paths: np.ndarray, gains: np.ndarray) -> None:
    """`paths` is [step, state, path], and starts as draws of each step's mean and noise."""
    n = paths.shape[1]
    for t in range(len(paths) - 2, -1, -1):
        for i in range(n):
            for j in range(n):
                add_multiple(paths[t, i], gains[t, i * n + j], paths[t + 1, j], paths.shape[2])


@jit_inner
def _density_at_score(precision: np.ndarray, score: np.ndarray) -> float:
    """The log density of a Gaussian where its gradient is `score`. Directions with no precision are left out."""
    total = 0.0
    for i in range(len(score)):
        pivot = precision[i, i]
        if pivot > 0:
            total += (math.log(pivot) - LOG_2PI - score[i] * score[i] / pivot) / 2
            for j in range(i + 1, len(score)):
                score[j] -= precision[i, j] / pivot * score[i]
                add_multiple(precision[j], -precision[i, j] / pivot, precision[i], len(score))
    return total


@jit
def leave_one_out(
    plan: Plan, theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray, filtered: np.ndarray
) -> np.ndarray:
    """The log-likelihood is quadratic in a row, and de Jong's (1989) recursion gives its slope and curvature."""
    sizes, work = plan.sizes, make_work(plan, theta, np.int64(1))
    n, series, rows = sizes[STATES], sizes[SERIES], 1 + sizes[STATES] + sizes[DIRECTIONS]
    terms, score, precision = np.empty(len(values)), np.empty(series), np.empty((series, series))
    r, curvature, spare, cross = np.zeros(n), np.zeros(n * n), np.empty(n * n), np.empty((series, n))
    for t in range(len(values) - 1, -1, -1):
        copy(filtered[max(t - 1, 0)], work.pool, sizes[ROW])
        step(plan, work, t == 0, values[t], table[index[t]])
        for i in range(series - 1, -1, -1):
            record, z, gain = work.records[i], work.read[i * (n + 3) :], work.records[i, 2 + rows :]
            clear(precision[i])
            clear(cross[i])
            score[i] = 0
            if record[0] == SKIPPED:
                continue
            weight = 1 / record[1] if record[0] == ORDINARY else 0.0
            for k in range(n):
                spare[k] = inner(curvature[k * n :], gain, n)
            score[i] = -weight * record[2] - inner(gain, r, n)
            precision[i, i] = weight + inner(gain, spare, n)
            for j in range(i + 1, series):
                precision[i, j] = -inner(gain, cross[j], n)
                add_multiple(cross[j], precision[i, j], z, n)
            add_multiple(r, score[i], z, n)
            for k in range(n):
                cross[i, k] = z[k] * precision[i, i] - spare[k]
                add_multiple(curvature[k * n :], cross[i, k], z, n)
                add_multiple(curvature[k * n :], -z[k], spare, n)
        terms[t] = _density_at_score(precision, score)
        if t:
            slope = work.move[n:]
            transpose(slope, n)
            sandwich(slope, curvature, spare, n)
            for k in range(n):
                spare[k] = inner(slope[k * n :], r, n)
            copy(spare, r, n)
    return terms

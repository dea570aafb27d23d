"""The log-likelihood and its gradient, by one sweep forward and one back.

The rows fall into three stretches: the looped filter takes the start, the unrolled step goes on from there,
and once the covariance has settled to rounding only the mean moves. Any of them may reach the end.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_inner
from backends.codegen.calls import call, pointer
from backends.engine.base import Likelihood
from backends.engine.steps import Steps
from backends.engine.table import Table, describe_blocks, fill_table, table_adjoint
from backends.ir.graph import free_symbols
from backends.kalman.algebra import add_multiple, copy, is_zero, symmetrise
from backends.kalman.backward import clear, step_adjoint
from backends.kalman.equations import Equations
from backends.kalman.forward import Work, check_room, make_work, step
from backends.kalman.maps import GIVEN, ROW, SERIES, STATES, TABLE, THETA, VARIES, Plan, make_plan, pull
from backends.kalman.unrolled import (
    ABSENT,
    CARRY,
    PREPARE,
    PREPARE_ADJOINT,
    PREPARED,
    STEP,
    STEP_ADJOINT,
    settled_recursion,
    whole_recursion,
)

#: A covariance has settled when a step changes no entry by more than this share.
SETTLED = 1e-15
#: A shorter run of like rows is not worth compiling the settled recursion for.
SHORTEST_RUN = 200


def _start_of_last_run(equations: Equations, steps: Steps) -> int:
    """The step from which all are complete, and differ only in their observations."""
    system, values = equations.system, steps.values
    read = free_symbols([equations.move, equations.read]).difference(system.y)
    columns = [k for k, item in enumerate(system.context[1]) if item in read or (system.blocks and item in system.used)]
    columns += [system.dt.value[1]] * bool(system.blocks)
    unlike = (values[:, columns] != values[-1, columns]).any(axis=1)
    unlike |= np.isnan(values[:, system.layout.spans["y"]]).any(axis=1)
    return int(np.flatnonzero(unlike).max(initial=0)) + 1


def make_likelihood(equations: Equations, steps: Steps) -> Likelihood:
    check_room(len(steps), equations.start.size)
    table, run = Table(equations.system, steps), _start_of_last_run(equations, steps)
    settled = settled_recursion(equations) if len(steps) - run >= SHORTEST_RUN else ABSENT
    arguments = (
        *make_plan(equations, adjoint=True),
        np.array([whole_recursion(equations), settled]),
        describe_blocks(equations.system, adjoint=True),
        steps.values,
        table.rows,
        table.index,
        len(steps) if settled is ABSENT else run,
    )
    return Likelihood(
        lambda theta, key: value_and_gradient(theta, np.empty(0), *arguments), (value_and_gradient, arguments)
    )


@jit_inner
def _has_settled(old: np.ndarray, new: np.ndarray, n: int) -> bool:
    for k in range(n, n + n * (n + 1) // 2):  # noqa: SIM110 - numba has no generators
        if not abs(new[k] - old[k]) <= SETTLED * abs(new[k]):
            return False
    return True


@jit_inner
def _sweep(
    recursion: np.ndarray, prepared: np.ndarray, tape: np.ndarray, values: np.ndarray, table: np.ndarray,
    index: np.ndarray, start: int, watch: int, n: int,
) -> tuple[int, float]:  # fmt: skip
    """Run on from the carry in `tape[0]`, and give the step reached and the log-likelihood.

    From step `watch` on, stop when the covariance settles. One that never moved does not count, because
    its derivatives may still be moving.
    """
    kernel, last, total, moved, loaded = recursion[STEP], recursion[CARRY], 0.0, False, -1
    for t in range(start, len(values)):
        if index[t] != loaded:
            loaded = index[t]
            copy(table[loaded], prepared, table.shape[1])
        old, new = tape[t - start], tape[t - start + 1]
        call(
            kernel,
            pointer(prepared, 0),
            pointer(values[t], 0),
            pointer(old, 0),
            0,
            0,
            pointer(new, 0),
            0,
            1,
            1,
            1,
            0,
            0,
        )
        total += new[last]
        if t >= watch and (t % 8 == 0 or not moved):
            if not _has_settled(old, new, n):
                moved = True
            elif moved:
                return t + 1, total
    return len(values), total


@jit_inner
def _sweep_back(
    recursion: np.ndarray, prepared: np.ndarray, tape: np.ndarray, values: np.ndarray, table: np.ndarray,
    index: np.ndarray, start: int, stop: int, back: np.ndarray, table_bar: np.ndarray,
) -> None:  # fmt: skip
    """`back[0]` holds the adjoints of the carry and of what was prepared; `back[1]` is spare."""
    kernel, size, width = recursion[STEP_ADJOINT], recursion[CARRY], table.shape[1]
    old, new = back[0], back[1]
    for t in range(stop - 1, start - 1, -1):
        if t == stop - 1 or index[t] != index[t + 1]:
            copy(table[index[t]], prepared, width)
        given = pointer(prepared, 0), pointer(values[t], 0), pointer(tape[t - start], 0), pointer(old, 0)
        call(kernel, given[0], given[1], given[2], given[3], 0, pointer(new, 0), 0, 1, 1, 1, 0, 0)
        old, new = new, old
        if t == start or index[t] != index[t - 1]:
            add_multiple(table_bar[index[t]], 1.0, old[size:], width)
            clear(old[size : size + width])
    copy(old, back[0], len(old))


@jit_inner
def _exchange(state: np.ndarray, carry: np.ndarray, n: int, count: int, to_carry: bool) -> None:
    """Copy `count` entries between a state, whose upper triangle is passed over, and a carry."""
    k = 0
    for i in range(n + 1):
        for j in range(i if i else n):
            if k < count and to_carry:
                carry[k] = state[i * n + j]
            elif k < count:
                state[i * n + j] = carry[k]
            k += 1


@jit_inner
def _flush_table(plan: Plan, bars: np.ndarray, table_bar: np.ndarray) -> None:
    own = bars[plan.sizes[TABLE] : plan.sizes[THETA]]
    add_multiple(table_bar, 1.0, own, len(own))
    clear(own)


@jit
def _unrolled(
    plan: Plan, work: Work, recursions: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    start: int, watch: int, bars: np.ndarray, table_bar: np.ndarray,
) -> float:  # fmt: skip
    """The log-likelihood of the steps from `start` on. If it is finite, any `bars` receive its adjoints."""
    n, pool, total = plan.sizes[STATES], work.pool, 0.0
    width, room = recursions[0, CARRY] + 1, max(recursions[0, PREPARED], recursions[1, PREPARED])
    tape, prepared = np.empty((len(values) - start + 2, width)), np.empty((2, room))
    pools, back = np.empty((2, len(pool))), np.zeros((2, width + room))
    clear(tape[0])
    _exchange(pool, tape[0], n, width, True)
    edges = np.empty(3, dtype=np.int64)
    edges[0] = edges[1] = edges[2] = start
    for phase in range(2):
        first, own, at = edges[phase], pools[phase], edges[phase] - start + phase
        edges[phase + 1] = first
        if first < len(values):
            copy(pool, own, len(pool))
            copy(values[first], own[plan.sizes[ROW] :], values.shape[1])
            copy(table[index[first]], own[plan.sizes[TABLE] :], table.shape[1])
            copy(tape[at - phase], tape[at], width)
            _exchange(own, tape[at], n, width, False)
            call(recursions[phase, PREPARE], pointer(own, 0), 0, 0, 0, 0, pointer(prepared[phase], 0), 0, 1, 1, 1, 0, 0)
            edges[phase + 1], part = _sweep(
                recursions[phase], prepared[phase], tape[at:], values, table, index, first,
                len(values) if phase else watch, n,
            )  # fmt: skip
            total += part
    for phase in range(1 if len(bars) and abs(total) < math.inf else -1, -1, -1):
        first, stop, size = edges[phase], edges[phase + 1], recursions[phase, CARRY]
        if first < stop:
            clear(back[0])
            _exchange(bars, back[0], n, size, True)
            _sweep_back(
                recursions[phase], prepared[phase], tape[first - start + phase :], values, table, index, first,
                stop, back, table_bar,
            )  # fmt: skip
            _exchange(bars, back[0], n, size, False)
            given, weights, out = pointer(pools[phase], 0), pointer(back, size), pointer(bars, len(pool))
            call(recursions[phase, PREPARE_ADJOINT], given, weights, 0, 0, 0, out, 0, 1, 1, 1, 0, 0)
            add_multiple(bars, 1.0, bars[len(pool) :], plan.sizes[GIVEN])
            _flush_table(plan, bars, table_bar[index[first]])
    # The kernels hold bare pointers, so these arrays must be used once more.
    clear(pools[0, :0])
    clear(back[0, :0])
    return total


@jit
def value_and_gradient(
    theta: np.ndarray, out: np.ndarray, sizes: np.ndarray, maps: np.ndarray, places: np.ndarray,
    pool: np.ndarray, recursions: np.ndarray, blocks: np.ndarray, values: np.ndarray, rows: np.ndarray,
    index: np.ndarray, watch: int,
) -> float:  # fmt: skip
    """With an empty `out`, only the value."""
    plan, n, size = Plan(sizes, maps, places, pool), sizes[STATES], sizes[ROW]
    work, wanted = make_work(plan, theta, sizes[SERIES] + 1), len(out) > 0
    own = work.pool[sizes[THETA] : sizes[GIVEN]]
    table, table_bar = (
        np.empty((len(rows), sizes[THETA] - sizes[TABLE])),
        np.zeros((len(rows), sizes[THETA] - sizes[TABLE])),
    )
    if blocks[0]:
        fill_table(blocks, own, rows, table)
    tape, bars = np.empty((len(values) * wanted + 1, size)), np.zeros(2 * len(pool) * wanted)
    total, looped, may_unroll = 0.0, 0, recursions[0, STEP] != 0
    clear(out)
    while looped < len(values):
        if may_unroll and looped and is_zero(work.pool[n + n * n : size]):
            rest = _unrolled(plan, work, recursions, values, table, index, np.int64(looped), watch, bars, table_bar)
            may_unroll = False
            if abs(rest) < math.inf:
                total += rest
                break
        copy(work.pool, tape[looped * wanted], size)
        total += step(plan, work, looped == 0, values[looped], table[index[looped]])
        looped += 1
        if not abs(total) < math.inf:
            return -math.inf
    if wanted:
        entries = np.empty(len(work.move) + len(work.read) + 1)
        symmetrise(bars[n:], n)
        for t in range(looped - 1, -1, -1):
            copy(tape[t], work.pool, size)
            step(plan, work, t == 0, values[t], table[index[t]])
            step_adjoint(plan, work, t == 0, tape[t], bars, entries)
            _flush_table(plan, bars, table_bar[index[t]])
        for which in range(len(maps)):
            if not maps[which, VARIES]:
                pull(maps[which], places, work.pool, bars)
        copy(bars[sizes[THETA] :], out, len(out))
        if blocks[0]:
            table_adjoint(blocks, own, rows, table_bar, out)
    return total

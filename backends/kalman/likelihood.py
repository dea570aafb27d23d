"""The log-likelihood and its gradient, by one sweep forward and one back.

The rows fall into three stretches: the looped filter takes the start, the unrolled step goes on from there,
and once the covariance has settled to rounding only the mean moves. Any of them may reach the end.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf
from backends.engine.base import Likelihood
from backends.engine.steps import Steps
from backends.engine.table import Table, describe_blocks, fill_table, table_adjoint
from backends.ir.graph import free_symbols
from backends.kalman.algebra import clear, copy, is_zero, symmetrise
from backends.kalman.backward import step_adjoint
from backends.kalman.equations import Equations
from backends.kalman.forward import Data, check_room, step
from backends.kalman.maps import (
    GIVEN,
    MAP,
    PLACES,
    POOL,
    RECORDS_AT,
    ROOM,
    ROW,
    START,
    STATES,
    TABLE,
    THETA,
    VARIES,
    compute_fixed,
    make_plan,
    pull,
)
from backends.kalman.pointers import Pointer, start_of
from backends.kalman.settled import ABSENT, describe_settled, settled_room
from backends.kalman.sweeps import flush_table, run_unrolled, sweeps_room
from backends.kalman.unrolled import STEP, describe_whole

#: A shorter run of like rows is not worth compiling the settled recursion for.
SHORTEST_RUN = 200
#: A schedule holds the number of steps, the first that may settle, the memory needed, and the recursions.
COUNT, WATCH, MEMORY, RECURSIONS = range(4)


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
    count, size = len(steps), equations.start.size
    check_room(count, size)
    table, watch = Table(equations.system, steps), _start_of_last_run(equations, steps)
    plan, whole = make_plan(equations, adjoint=True), describe_whole(equations)
    settled = describe_settled(equations) if count - watch >= SHORTEST_RUN else ABSENT
    # The three stretches share the rows, so the hungriest would be enough. Memory that is not touched is free.
    memory = 3 * plan.numbers[ROOM] + plan.numbers[POOL] + size * (count + 1) + sweeps_room(whole, count)
    if settled is ABSENT:
        watch = count
    else:
        memory += settled_room(settled, equations, count)
    schedule = np.array([count, watch, memory, *whole, *settled], dtype=np.int64)
    constants = np.append(plan.pool, steps.values[watch:, equations.system.layout.spans["y"]].T)
    function = value_and_gradient
    arguments: tuple = plan.numbers, constants, schedule, np.ascontiguousarray(steps.values), table.index
    if equations.system.blocks:
        function, arguments = with_table, (*arguments, describe_blocks(equations.system, adjoint=True), table.rows)
    return Likelihood(lambda theta, key: function(theta, np.empty(0), *arguments), (function, arguments))


@jit_leaf
def _there_and_back(
    theta: np.ndarray, out: np.ndarray, plan: Pointer, constants: Pointer, schedule: Pointer, data: Data,
    table_bar: Pointer, memory: np.ndarray,
) -> float:  # fmt: skip
    """`constants` holds the plan's pool, and then the observations that the settled filter may read."""
    pool, wanted = start_of(memory), len(out) > 0
    copy(constants, pool, plan[POOL])
    for k in range(plan[GIVEN] - plan[THETA]):
        pool[plan[THETA] + k] = theta[k]
    for k in range(len(out)):
        out[k] = 0
    n, size, count, own = plan[STATES], plan[ROW], schedule[COUNT], schedule[RECURSIONS:]
    bars = pool[plan[ROOM] :]
    entries = bars[2 * plan[POOL] :]
    tape = entries[plan[RECORDS_AT] - plan[POOL] :]
    clear(bars, plan[POOL])
    compute_fixed(plan, pool)
    total, looped, may_unroll = 0.0, count, own[STEP] != 0
    for t in range(count):
        before = tape[t * size * wanted :]
        copy(pool, before, size)
        if may_unroll and t > 0 and is_zero(pool[n + n * n :], size - n - n * n):
            rest = run_unrolled(
                own,
                plan,
                pool,
                data,
                constants[plan[POOL] :],
                t,
                schedule[WATCH],
                count,
                before[size:],
                wanted,
                bars,
                table_bar,
            )
            if abs(rest) < math.inf:
                total, looped = total + rest, t
                break
            may_unroll = False
            copy(before, pool, size)
        total += step(plan, pool, data, t, t == 0)
        if not abs(total) < math.inf:
            return -math.inf
    if wanted:
        symmetrise(bars[n:], n)
        for t in range(looped - 1, -1, -1):
            copy(tape[t * size :], pool, size)
            step(plan, pool, data, t, t == 0)
            step_adjoint(plan, pool, t == 0, tape[t * size :], bars, entries)
            flush_table(plan, bars[plan[TABLE] :], table_bar, data.entry[t])
        for at in range(START, PLACES, MAP):
            if not plan[at + VARIES]:
                pull(plan, plan[at:], pool, bars)
        for k in range(len(out)):
            out[k] = bars[plan[THETA] + k]
    return total


@jit
def value_and_gradient(
    theta: np.ndarray, out: np.ndarray, plan: np.ndarray, constants: np.ndarray, schedule: np.ndarray,
    values: np.ndarray, index: np.ndarray,
) -> float:  # fmt: skip
    """With an empty `out`, only the value."""
    unused, memory = start_of(values), np.empty(schedule[MEMORY])
    data = Data(start_of(values), unused, start_of(index))
    return _there_and_back(theta, out, start_of(plan), start_of(constants), start_of(schedule), data, unused, memory)


@jit
def with_table(
    theta: np.ndarray, out: np.ndarray, plan: np.ndarray, constants: np.ndarray, schedule: np.ndarray,
    values: np.ndarray, index: np.ndarray, blocks: np.ndarray, rows: np.ndarray,
) -> float:  # fmt: skip
    """As `value_and_gradient`, for a model with linear blocks. Other models need not compile their solution."""
    own, shape = np.empty(len(theta)), (len(rows), plan[THETA] - plan[TABLE])
    for k in range(len(theta)):
        own[k] = theta[k]
    table, table_bar, memory = np.empty(shape), np.zeros(shape), np.empty(schedule[MEMORY])
    fill_table(blocks, own, rows, table)
    data, bar = Data(start_of(values), start_of(table), start_of(index)), start_of(table_bar)
    total = _there_and_back(theta, out, start_of(plan), start_of(constants), start_of(schedule), data, bar, memory)
    # The length keeps the table alive until here.
    if len(out) and len(table) and total > -math.inf:
        table_adjoint(blocks, own, rows, table_bar, out)
    return total

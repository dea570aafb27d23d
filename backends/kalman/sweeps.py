"""Driving the unrolled step over the rows and back, and handing over to the settled filter."""

import math

from backends.cache.jit import jit_leaf
from backends.codegen.calls import call
from backends.kalman.algebra import add_multiple, clear, copy
from backends.kalman.forward import Data, load
from backends.kalman.maps import GIVEN, POOL, ROW, STATES, TABLE, THETA
from backends.kalman.pointers import Pointer, address
from backends.kalman.settled import run_settled
from backends.kalman.unrolled import CARRY, DESCRIBED, PREPARE, PREPARE_ADJOINT, PREPARED, STEP, STEP_ADJOINT

#: A covariance has settled when a step changes no entry by more than this share of the variances.
SETTLED = 1e-13
#: Each variance must first have moved by this share. One that began at its limit has derivatives that did not.
MOVED = 1e-6


def sweeps_room(description: list[int], count: int) -> int:
    return 3 * description[PREPARED] + (description[CARRY] + 1) * (count + 3)


@jit_leaf
def _has_settled(first: Pointer, old: Pointer, new: Pointer, n: int) -> bool:
    """Of three lower triangles."""
    for i in range(n):
        own = i * (i + 3) // 2
        for j in range(i + 1):
            scale = math.sqrt(abs(new[own])) * math.sqrt(abs(new[j * (j + 3) // 2]))
            if not abs(new[own - i + j] - old[own - i + j]) <= SETTLED * scale:
                return False
        if abs(new[own] - first[own]) < MOVED * abs(new[own]):
            return False
    return True


@jit_leaf
def _pack(state: Pointer, carry: Pointer, n: int) -> None:
    copy(state, carry, n)
    for i in range(n):
        copy(state[n + i * n :], carry[n + i * (i + 1) // 2 :], i + 1)


@jit_leaf
def _unpack(carry: Pointer, state: Pointer, n: int) -> None:
    """The upper triangle is left as it was."""
    copy(carry, state, n)
    for i in range(n):
        copy(carry[n + i * (i + 1) // 2 :], state[n + i * n :], i + 1)


@jit_leaf
def flush_table(plan: Pointer, bars: Pointer, table_bar: Pointer, entry: int) -> None:
    """Move the adjoint of one row of the table out of `bars`."""
    entries = plan[THETA] - plan[TABLE]
    for k in range(entries):
        table_bar[entry * entries + k] += bars[k]
        bars[k] = 0


@jit_leaf
def run_unrolled(
    own: Pointer, plan: Pointer, pool: Pointer, data: Data, observed: Pointer, start: int, watch: int, count: int,
    room: Pointer, wanted: bool, bars: Pointer, table_bar: Pointer,
) -> float:  # fmt: skip
    """The log-likelihood of the steps from `start` on. If it is finite and `wanted`, `bars` receive its adjoints.

    From step `watch` on the covariance may settle, and `observed` holds those steps, one series after another.
    `own` describes the whole step, and then the settled one.
    """
    n, columns, entries = plan[STATES], plan[TABLE] - plan[ROW], plan[THETA] - plan[TABLE]
    size, both = own[CARRY], own[CARRY] + own[PREPARED]
    prepared, old, new = address(room), room[own[PREPARED] :], room[own[PREPARED] + both :]
    tape = carry = new[both:]
    call(own[PREPARE], address(pool), 0, 0, 0, 0, prepared, 0, 1, 1, 1, 0, 0)
    clear(tape, size)
    _pack(pool, tape, n)
    total, stop = 0.0, count
    for t in range(start, count):
        if t == start or data.entry[t] != data.entry[t - 1]:
            copy(data.table[data.entry[t] * entries :], room, entries)
        row, following = address(data.values[t * columns :]), carry[size + 1 :]
        call(own[STEP], prepared, row, address(carry), 0, 0, address(following), 0, 1, 1, 1, 0, 0)
        total += following[size]
        done = t >= watch and (count - t) % 4 == 1 and _has_settled(tape[n:], carry[n:], following[n:], n)
        carry = following
        if done:
            stop = t + 1
            break
    if stop < count and abs(total) < math.inf:
        _unpack(carry, pool, n)
        load(plan, pool, data, stop)
        rest = observed[stop - watch :]
        total += run_settled(own[DESCRIBED:], plan, pool, rest, count - watch, count - stop, carry, wanted, bars)
        flush_table(plan, bars[plan[TABLE] :], table_bar, data.entry[stop])
    if wanted and abs(total) < math.inf:
        clear(old, both)
        _pack(bars, old, n)
        for t in range(stop - 1, start - 1, -1):
            if t < stop - 1 and data.entry[t] != data.entry[t + 1]:
                flush_table(plan, old[size:], table_bar, data.entry[t + 1])
                copy(data.table[data.entry[t] * entries :], room, entries)
            row, before = address(data.values[t * columns :]), address(tape[(t - start) * (size + 1) :])
            call(own[STEP_ADJOINT], prepared, row, before, address(old), 0, address(new), 0, 1, 1, 1, 0, 0)
            old, new = new, old
        flush_table(plan, old[size:], table_bar, data.entry[start])
        _unpack(old, bars, n)
        spare = bars[plan[POOL] :]
        call(own[PREPARE_ADJOINT], address(pool), address(old[size:]), 0, 0, 0, address(spare), 0, 1, 1, 1, 0, 0)
        add_multiple(bars, 1.0, spare, plan[GIVEN])
    return total

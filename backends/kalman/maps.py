"""The equations' matrices as numbers, for drivers that loop over them, and the way back for adjoints.

Everything lies in one pool: the belief, the row, the table, theta, the constants and the computed values.
A matrix is gathered from the pool, so only entries that need arithmetic are compiled, and each only once.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit_leaf
from backends.codegen.calls import call
from backends.codegen.kernel import compile_kernel
from backends.ir.calculus import pullback
from backends.ir.expr import ZERO, Expr, symbols
from backends.ir.graph import flat, free_symbols, kinds
from backends.kalman.equations import Equations
from backends.kalman.pointers import Pointer, address

#: A plan starts with sizes: ROWS is the number of rows in a state, and RECORD the length of an update's record.
STATES, ROWS, SERIES, RECORD, FINISHES = range(5)
#: Then come the bounds of the pool's parts,
ROW, TABLE, THETA, GIVEN, POOL = range(5, 10)
#: and of what a step leaves after the pool for a backward pass: the move, the read, spare room, the kind and
#: record of each series' update, and the state before each update and after the last.
MOVE_AT, READ_AT, SPARE_AT, RECORDS_AT, SNAPSHOTS_AT, ROOM = range(POOL, POOL + 6)
#: A map has two kernels; the computed values' span in the pool; the spans in the plan of the places of its entries
#: and of the inputs that have an adjoint; and whether the computed values change from step to step.
FORWARD, REVERSE, COMPUTED, COMPUTED_END, ENTRIES, INPUTS, INPUTS_END, VARIES, MAP = range(9)
START, MOVE, READ, FINISH, PLACES = range(ROOM + 1, ROOM + 1 + 5 * MAP, MAP)


class Plan(NamedTuple):
    """`numbers` is what compiled code calls the plan. `pool` holds the constants."""

    numbers: np.ndarray
    pool: np.ndarray

    def new_pool(self, theta: np.ndarray) -> np.ndarray:
        pool = np.empty(self.numbers[ROOM])
        pool[: len(self.pool)] = self.pool
        pool[self.numbers[THETA] : self.numbers[GIVEN]] = theta
        return pool


def pool_symbols(equations: Equations) -> list[Expr]:
    """The start of the pool, up to the constants."""
    n, (params, row, table) = equations.system.size, equations.system.context
    directions = symbols("direction", equations.start.size - n - n * n)
    return flat([equations.system.x, symbols("covariance", n * n), directions, row, table, params])


@cache
def make_plan(equations: Equations, *, adjoint: bool) -> Plan:
    system, (belief, term) = equations.system, equations.finish
    n, (_, row, table), given = system.size, system.context, pool_symbols(equations)
    finishes = term is not ZERO or flat(belief) != flat(equations.belief)
    matrices = [flat(part) for part in (equations.start, equations.move, equations.read, [belief, term])]
    constants = list(dict.fromkeys(item for entries in matrices for item in entries if item.is_constant))
    known = {item: place for place, item in enumerate([*given, *constants])}
    maps, places, end = [], list[int](), len(known)
    for entries in matrices:
        computed = list(dict.fromkeys(item for item in entries if item not in known))
        place = known | {item: end + k for k, item in enumerate(computed)}
        read = free_symbols(computed).difference(row) if adjoint else set()
        inputs, bars = [item for item in given if item in read], symbols("bar", len(computed))
        forward = compile_kernel(computed, [given], width=1).address if computed else 0
        reverse = compile_kernel(pullback(computed, bars, inputs), [given, bars], width=1).address if inputs else 0
        spans = np.cumsum([PLACES + len(places), len(entries), len(inputs)])
        maps.append([forward, reverse, end, end := end + len(computed), *spans, not kinds(computed) <= {"param"}])
        places += [place[item] for item in (*entries, *inputs)]
    pool = np.zeros(end)
    pool[len(given) : len(known)] = [item.value for item in constants]
    rows, size, series = len(equations.start), equations.start.size, len(equations.read)
    record = 2 + rows + 2 * n
    parts = np.cumsum([size, len(row), len(table)])
    left = np.cumsum([end, n + 2 * n * n, series * (n + 3), size + 1, series * record, (series + 1) * size])
    header = [n, rows, series, record, finishes, *parts, len(given), *left]
    return Plan(np.concatenate([header, *maps, places]).astype(np.int64), pool)


@jit_leaf
def compute(spec: Pointer, pool: Pointer) -> None:
    if spec[FORWARD]:
        call(spec[FORWARD], address(pool), 0, 0, 0, 0, address(pool[spec[COMPUTED] :]), 0, 1, 1, 1, 0, 0)


@jit_leaf
def compute_fixed(plan: Pointer, pool: Pointer) -> None:
    """The maps that read only theta."""
    for at in range(START, PLACES, MAP):
        if not plan[at + VARIES]:
            compute(plan[at:], pool)


@jit_leaf
def gather(plan: Pointer, spec: Pointer, pool: Pointer, out: Pointer) -> None:
    """One map's entries, into `out`."""
    if spec[VARIES]:
        compute(spec, pool)
    places = plan[spec[ENTRIES] :]
    for k in range(spec[INPUTS] - spec[ENTRIES]):
        out[k] = pool[places[k]]


@jit_leaf
def pull(plan: Pointer, spec: Pointer, pool: Pointer, bars: Pointer) -> None:
    """Pass the computed values' adjoints on to their inputs. `bars` is a pool of adjoints, and as much again."""
    if spec[REVERSE]:
        out, places = bars[plan[POOL] :], plan[spec[INPUTS] :]
        call(spec[REVERSE], address(pool), address(bars[spec[COMPUTED] :]), 0, 0, 0, address(out), 0, 1, 1, 1, 0, 0)
        for k in range(spec[INPUTS_END] - spec[INPUTS]):
            bars[places[k]] += out[k]
        for k in range(spec[COMPUTED], spec[COMPUTED_END]):
            bars[k] = 0


@jit_leaf
def scatter(plan: Pointer, spec: Pointer, pool: Pointer, entries: Pointer, bars: Pointer) -> None:
    """The adjoint of `gather`. A map that does not vary is left to be pulled once, at the end."""
    places = plan[spec[ENTRIES] :]
    for k in range(spec[INPUTS] - spec[ENTRIES]):
        bars[places[k]] += entries[k]
    if spec[VARIES]:
        pull(plan, spec, pool, bars)

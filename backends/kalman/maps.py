"""The equations' matrices as numbers, for drivers that loop over them, and the way back for adjoints.

Everything lies in one pool: the belief, the row, the table, theta, the constants and the computed values.
A matrix is gathered from the pool, so only entries that need arithmetic are compiled, and each only once.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit_inner
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import compile_kernel
from backends.ir.calculus import pullback
from backends.ir.expr import ZERO, Expr, symbols
from backends.ir.graph import flat, free_symbols, kinds
from backends.kalman.equations import Equations

#: The rows of `Plan.maps`.
START, MOVE, READ, FINISH = range(4)
#: Its columns: two kernels; the computed values' span in the pool; the spans in `Plan.places` of the entries
#: and of the inputs that have an adjoint; and whether the computed values change from step to step.
FORWARD, REVERSE, COMPUTED, COMPUTED_END, ENTRIES, INPUTS, INPUTS_END, VARIES = range(8)
#: The entries of `Plan.sizes`. ROW to GIVEN bound the parts of the pool; the last says whether FINISH acts.
STATES, DIRECTIONS, SERIES, ROW, TABLE, THETA, GIVEN, FINISHES = range(8)


class Plan(NamedTuple):
    sizes: np.ndarray
    maps: np.ndarray
    places: np.ndarray
    pool: np.ndarray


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
    maps, places, end = [], [], len(known)
    for entries in matrices:
        computed = list(dict.fromkeys(item for item in entries if item not in known))
        place = known | {item: end + k for k, item in enumerate(computed)}
        read = free_symbols(computed).difference(row) if adjoint else set()
        inputs, bars = [item for item in given if item in read], symbols("bar", len(computed))
        forward = compile_kernel(computed, [given], width=1).address if computed else 0
        reverse = compile_kernel(pullback(computed, bars, inputs), [given, bars], width=1).address if inputs else 0
        spans = np.cumsum([len(places), len(entries), len(inputs)])
        maps.append([forward, reverse, end, end := end + len(computed), *spans, not kinds(computed) <= {"param"}])
        places += [place[item] for item in (*entries, *inputs)]
    pool = np.zeros(end)
    pool[len(given) : len(known)] = [item.value for item in constants]
    starts = np.cumsum([equations.start.size, len(row), len(table)])
    sizes = [n, len(equations.start) - 1 - n, len(equations.read), *starts, len(given), finishes]
    return Plan(*(np.array(part, dtype=np.int64) for part in (sizes, maps, places)), pool)


@jit_inner
def compute(spec: np.ndarray, pool: np.ndarray) -> None:
    if spec[FORWARD]:
        call(spec[FORWARD], pointer(pool, 0), 0, 0, 0, 0, pointer(pool, spec[COMPUTED]), 0, 1, 1, 1, 0, 0)


@jit_inner
def gather(spec: np.ndarray, places: np.ndarray, pool: np.ndarray, out: np.ndarray) -> None:
    """One map's entries, into the start of the flat `out`."""
    if spec[VARIES]:
        compute(spec, pool)
    for k in range(spec[INPUTS] - spec[ENTRIES]):
        out[k] = pool[places[spec[ENTRIES] + k]]


@jit_inner
def pull(spec: np.ndarray, places: np.ndarray, pool: np.ndarray, bars: np.ndarray) -> None:
    """Pass the computed values' adjoints on to their inputs. `bars` is a pool of adjoints, and as much again."""
    if spec[REVERSE]:
        spare = len(pool)
        weights, out = pointer(bars, spec[COMPUTED]), pointer(bars, spare)
        call(spec[REVERSE], pointer(pool, 0), weights, 0, 0, 0, out, 0, 1, 1, 1, 0, 0)
        for k in range(spec[INPUTS_END] - spec[INPUTS]):
            bars[places[spec[INPUTS] + k]] += bars[spare + k]
        for k in range(spec[COMPUTED], spec[COMPUTED_END]):
            bars[k] = 0


@jit_inner
def scatter(spec: np.ndarray, places: np.ndarray, pool: np.ndarray, entries: np.ndarray, bars: np.ndarray) -> None:
    """The adjoint of `gather`. A map that does not vary is left to be pulled once, at the end."""
    for k in range(spec[INPUTS] - spec[ENTRIES]):
        bars[places[spec[ENTRIES] + k]] += entries[k]
    if spec[VARIES]:
        pull(spec, places, pool, bars)

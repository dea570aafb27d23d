"""A small filter's step as straight-line code, with its adjoint: the fast way to a likelihood.

It leaves out the start, diffuse directions and every safeguard. Where one would have been needed it gives
NaN, and the looped filter takes over.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from backends.codegen.kernel import compile_kernel
from backends.ir.calculus import pullback
from backends.ir.expr import ZERO, Expr, as_exprs, log, select, symbols
from backends.ir.functions import LOG_2PI, all_of, isnan, total
from backends.ir.graph import dependents, flat, frontier, kinds, substitute, topological
from backends.ir.linalg import dot, matmul, sandwich
from backends.kalman.equations import Equations
from backends.kalman.maps import pool_symbols

#: Beyond this many operations in a step, compiling would take longer than most fits gain.
MOST_OPERATIONS = 3000
#: An innovation variance below this share of recent state variances has lost too many digits.
TRUSTED = 1e-7
#: The entries of a recursion's description: four kernels, and the sizes of the carry and of what is prepared.
PREPARE, PREPARE_ADJOINT, STEP, STEP_ADJOINT, CARRY, PREPARED = range(6)
ABSENT = [0] * 6


class _Step(NamedTuple):
    """The carry is the mean, the covariance's lower triangle, and the variances predicted a step before."""

    carry: np.ndarray
    following: np.ndarray
    term: Expr


def _step(equations: Equations) -> _Step:
    belief, (offset, slope, noise) = equations.belief, equations.move
    n = belief.shape[1]
    lower, earlier = np.tril_indices(n), symbols("earlier", n)
    mean, covariance = offset + matmul(slope, belief[0]), sandwich(slope, belief[1:]) + noise
    read = substitute(equations.read, belief, [mean, covariance])
    variances = np.diagonal(covariance)
    checks, squares, pivots = [entry >= 0 for entry in np.diagonal(noise)], [], []
    for row in read:
        z, (value, level, own) = row[:n], row[n:]
        # Masks are arithmetic, since a select would put a guard on every adjoint that comes before it.
        missing = isnan(value)
        shared = matmul(covariance, z)
        variance = dot(z, shared) + (own + missing)
        weight = ~missing / variance
        error = (select(missing, 0, value) - level) - dot(z, mean)
        gain = shared * weight
        mean, covariance = mean + gain * error, covariance - np.outer(gain, shared)
        covariance = np.where(np.tri(n, dtype=bool), covariance, covariance.T)
        checks += [own >= 0, missing | (variance > dot(TRUSTED * z * z, variances + earlier))]
        squares.append(error * error * weight + ~missing * LOG_2PI)
        pivots.append(variance * ~missing + missing)
    logs = [log(math.prod(pivots[at : at + 4])) for at in range(0, len(pivots), 4)]
    finished, extra = (substitute(part, belief, [mean, covariance]) for part in equations.finish)
    term = total([-0.5 * total([*squares, *logs]), extra, select(all_of(checks), 0, math.nan)])
    carry = as_exprs(flat([belief[0], belief[1:][lower], earlier]))
    return _Step(carry, as_exprs(flat([finished[0], finished[1:][lower], variances])), term)


def _compile(equations: Equations, step: _Step, moving: Any) -> list[int]:
    """What is free of `moving` is prepared once, from the looped filter's pool, and placed after the table."""
    carry, following, term = step
    table = flat(equations.system.context[2])
    prepared = list(dict.fromkeys([*table, *frontier([following, term], moving)]))
    carry_bar, prepared_bar = symbols("carry_bar", len(carry)), symbols("prepared_bar", len(prepared))
    # The earlier variances serve only a check, and so have no adjoint.
    live = [k for k, item in enumerate(carry) if "earlier" not in kinds(item)]
    back = pullback([following[live], term], [carry_bar[live], 1], [carry, prepared])
    back[len(carry) :] += prepared_bar
    given, row = pool_symbols(equations), equations.system.context[1]
    kernels = [
        compile_kernel(prepared, [given], width=1),
        compile_kernel(pullback(prepared, prepared_bar, given), [given, prepared_bar], width=1),
        compile_kernel([following, term], [prepared, row, carry], width=1),
        compile_kernel(back, [prepared, row, carry, [carry_bar, prepared_bar]], width=1),
    ]
    return [*(kernel.address for kernel in kernels), len(carry), len(prepared)]


@cache
def _whole_step(equations: Equations) -> _Step | None:
    n, filled = equations.system.size, sum(entry is not ZERO for entry in equations.move.slope.flat)
    if n * (2 * filled + n * len(equations.read)) > 2 * MOST_OPERATIONS:
        return None
    step = _step(equations)
    _, row, table = equations.system.context
    size = len(dependents(topological(step[1:]), [step.carry, row, table]))
    return step if size <= MOST_OPERATIONS else None


@cache
def whole_recursion(equations: Equations) -> list[int]:
    step = _whole_step(equations)
    _, row, table = equations.system.context
    return ABSENT if step is None else _compile(equations, step, [step.carry, row, table])


@cache
def settled_recursion(equations: Equations) -> list[int]:
    """The recursion of the mean alone, for complete rows once the covariance has stopped changing."""
    step, n, y = _whole_step(equations), equations.system.size, equations.system.y
    if step is None or not equations.is_linear:
        return ABSENT
    known = [[isnan(value) for value in y], symbols("earlier", n)]
    *mean, term = substitute([*step.following[:n], step.term], known, 0)
    return _compile(equations, _Step(step.carry[:n], as_exprs(mean), term), [step.carry[:n], y])

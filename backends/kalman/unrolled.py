"""A small filter's step as straight-line code, with its adjoint: the fast way to a likelihood.

It leaves out the start, diffuse directions and every safeguard. Where one would have been needed it gives
NaN, and the looped filter takes over.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from backends.codegen.kernel import compile_kernel
from backends.ir.calculus import pullback
from backends.ir.expr import ZERO, Expr, as_exprs, log, select, symbols
from backends.ir.functions import LOG_2PI, all_of, isnan, total
from backends.ir.graph import dependents, flat, frontier, substitute, topological
from backends.ir.linalg import dot, matmul, sandwich
from backends.kalman.equations import Equations
from backends.kalman.maps import pool_symbols

#: Beyond this many operations in a step, compiling would take longer than most fits gain.
MOST_OPERATIONS = 3000
#: An innovation variance below this share of recent state variances has lost too many digits.
TRUSTED = 1e-7
#: A recursion's description starts with two kernels and the number of values that the first prepares.
PREPARE, PREPARE_ADJOINT, PREPARED = range(3)
#: That of the whole step goes on with two more kernels, and the size of the carry.
STEP, STEP_ADJOINT, CARRY, DESCRIBED = range(3, 7)


class Step(NamedTuple):
    """The carry is the mean, the covariance's lower triangle, and the variances predicted a step before."""

    carry: np.ndarray
    following: np.ndarray
    term: Expr


def _step(equations: Equations) -> Step:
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
    term = total([-0.5 * total([*squares, *logs]), extra.item(), select(all_of(checks), 0, math.nan)])
    carry = as_exprs(flat([belief[0], belief[1:][lower], earlier]))
    return Step(carry, as_exprs(flat([finished[0], finished[1:][lower], variances])), term)


@cache
def whole_step(equations: Equations) -> Step | None:
    """None where it would be too long."""
    n, filled = equations.system.size, sum(entry is not ZERO for entry in equations.move.slope.flat)
    if n * (2 * filled + n * len(equations.read)) > 2 * MOST_OPERATIONS:
        return None
    step = _step(equations)
    _, row, table = equations.system.context
    size = len(dependents(topological(step[1:]), [step.carry, row, table]))
    return step if size <= MOST_OPERATIONS else None


def describe_preparation(equations: Equations, prepared: list[Expr], unseen: list[Expr]) -> list[int]:
    """Kernels from the looped filter's pool to `prepared` and then `unseen`, and back from the adjoint of the first."""
    given, bars = pool_symbols(equations), symbols("prepared_bar", len(prepared))
    forward = compile_kernel([prepared, unseen], [given], width=1)
    back = compile_kernel(pullback(prepared, bars, given), [given, bars], width=1)
    return [forward.address, back.address, len(prepared)]


@cache
def describe_whole(equations: Equations) -> list[int]:
    """What is the same at every step is prepared once, and placed after the step's row of the table."""
    if (step := whole_step(equations)) is None:
        return [0] * DESCRIBED
    (carry, following, term), (_, row, table) = step, equations.system.context
    prepared = list(dict.fromkeys([*table, *frontier([following, term], [carry, row, table])]))
    carry_bar, prepared_bar = symbols("carry_bar", len(carry)), symbols("prepared_bar", len(prepared))
    # The earlier variances serve only a check, and so have no adjoint.
    live = len(carry) - equations.system.size
    back = pullback([following[:live], term], [carry_bar[:live], 1], [carry, prepared])
    back[len(carry) :] += prepared_bar
    return [
        *describe_preparation(equations, prepared, []),
        compile_kernel([following, term], [prepared, row, carry], width=1).address,
        compile_kernel(back, [prepared, row, carry, [carry_bar, prepared_bar]], width=1).address,
        len(carry),
    ]

"""The kernels of the fixed grid, which serves one state with Gaussian steps whose size does not depend on it."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from backends.codegen.kernel import compile_kernel
from backends.codegen.maths import positive_log, unit_range_exp
from backends.engine.steps import Steps
from backends.grid.kernels import without_divisions
from backends.grid.space import Space
from backends.ir.calculus import jacobian
from backends.ir.expr import Expr, as_expr, rebuild, select, sqrt, symbols
from backends.ir.graph import dependents, depends, frontier, topological
from backends.ir.support import TRUTH_OPS
from backends.ir.system import DT

#: Places in the array that tells the drivers about a model: kernels' addresses, and then sizes.
SCALES, SPREADS, NODES, MEANS, WEIGH, BELL, WALK, SCORE_START, SCORE_MOVE, SCORE_ROW = range(10)
CONSTANTS, STAGED, PARAMS, STEADY = range(10, 14)
#: Rows of the drivers' table of values at the nodes. Sums of scores come before them, and staged values after.
WEIGHT, SECOND, MEAN, NODE, ROWS = range(5)


def applies(space: Space, steps: Steps) -> bool:
    """Tied times are left to the other grids, since a step of no size has no density."""
    return _is_gaussian(space) and not (space.system.continuous and (steps.values[1:, DT] == 0).any())


@cache
def _is_gaussian(space: Space) -> bool:
    system, move = space.system, space.move
    if system.size != 1 or space.discrete or space.known or space.static:
        return False
    if not (system.initial.is_gaussian and move.is_gaussian) or depends(move.covariance, system.x):
        return False
    # The spacing is checked against the observation's corners, but not against the mean's.
    bent = dependents(topological(move.mean), system.x)
    return not any(item.op in TRUTH_OPS | {"abs", "floor", "ceil", "rint", "trunc"} for item in bent)


def _with_quick_logs(term: Expr, x: Expr, row: Any) -> Expr:
    """A logarithm needed at each node and row skips the care for denormal numbers and for the last digits of log1p."""
    order = topological(term)
    inner = dependents(order, x) & dependents(order, row)
    done: dict[Expr, Expr] = {}
    for item in order:
        args = tuple(done[arg] for arg in item.args)
        done[item] = rebuild(item, args) if item in inner else item
        if item in inner and item.op in ("log", "log1p"):
            whole = args[0] + 1 if item.op == "log1p" else args[0]
            done[item] = select(whole > 1e-300, select(whole < math.inf, positive_log(whole), whole), -math.inf)
    return done[term]


def _bell(z: Expr) -> Expr:
    return unit_range_exp(-0.5 * (z * z)) * (2 * np.pi) ** -0.5


@cache
def describe(space: Space) -> np.ndarray:
    system, move = space.system, space.move
    (params, row, _), (x,) = system.context, system.x
    mean, sd = move.mean[0], select(space.still, 0, sqrt(move.covariance[0, 0]))
    scores = jacobian(system.log_observation, params)
    term, fast_mean, *slopes = without_divisions([system.log_observation, mean, *scores], row)
    mean_slopes = without_divisions(jacobian(mean, params), row)
    ahead = frontier([term, fast_mean, slopes, mean_slopes], row)
    constants = [item for item in ahead if not depends(item, x) and item.op != "symbol"]
    staged = [item for item in ahead if depends(item, x) and item is not x]
    sums, (weight, second, held) = symbols("sum", len(params)), symbols("table row", 3)
    table, context = [sums, weight, second, held, x, staged], [params, row, constants]
    z, d = symbols("local", 2)
    near = select(abs(z) < 36, z, 0)
    walk = [near, select(abs(z) < 36, d * _bell(near), 0), unit_range_exp(-d * (near + d / 2))]
    power = _with_quick_logs(term, x, row) * (1 / math.log(2))
    start = system.initial
    moved = [(weight * a + second * b) / sd for a, b in zip(mean_slopes, jacobian(sd, params), strict=True)]
    seen = [total + select(weight > 1e-100, weight * slope, 0) for total, slope in zip(sums, slopes, strict=True)]

    def address(outputs: Any, shared: Any, lanes: Any = (), width: int = 8, **totals: Any) -> int:
        return int(compile_kernel(outputs, shared, lanes, width=width, **totals).address)

    kernels = [
        address([start.mean, sqrt(start.covariance[0, 0]), constants], [params, row], width=1),
        address([sd], [params, row], width=1),
        address(staged, [params], x),
        address([fast_mean], context, [x, staged]),
        address([power], context, [x, staged], maxima=[power]),
        address([_bell(z)], [], z),
        address(walk, [[d]], z),
        address(sums + weight * jacobian(start.log_density([x]), params), context, table),
        address(sums + np.array(moved, dtype=object), context, table),
        address([seen, power], context, table, maxima=[power]),
    ]
    steady = not depends([mean, as_expr(sd)], row)
    return np.array([*kernels, len(constants), len(staged), len(params), steady], dtype=np.int64)

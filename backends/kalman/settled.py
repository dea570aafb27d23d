"""The likelihood of complete, like rows once the covariance has stopped changing.

Only the mean then moves, as x' = A x + b(y). That recursion and its adjoint are all that must be done in order.
The rest is done by kernels that take many rows at once, with each row in a lane.
"""

import math
from functools import cache

from backends.cache.jit import jit_leaf
from backends.codegen.calls import call
from backends.codegen.kernel import compile_kernel
from backends.ir.calculus import jacobian, pullback
from backends.ir.expr import as_exprs, symbols
from backends.ir.functions import isnan
from backends.ir.graph import flat, frontier, substitute
from backends.kalman.algebra import copy
from backends.kalman.equations import Equations
from backends.kalman.maps import SERIES, STATES
from backends.kalman.pointers import Pointer, address
from backends.kalman.scan import linear_scan
from backends.kalman.unrolled import PREPARE, PREPARE_ADJOINT, PREPARED, describe_preparation, whole_step

#: Enough rows at once to hide the wait for one series' update before the next.
LANES = 16
#: The description goes on with four kernels.
PUSH, SCAN, TERM, BACK, DESCRIBED = range(3, 8)
ABSENT = [0] * DESCRIBED


@cache
def describe_settled(equations: Equations) -> list[int]:
    step, system = whole_step(equations), equations.system
    if step is None or not equations.is_linear:
        return ABSENT
    n, x, y = system.size, system.x, system.y
    known = [[isnan(value) for value in y], symbols("earlier", n)]
    *mean, term = substitute([*step.following[:n], step.term], known, 0)
    prepared, later = frontier([mean, term], [x, y]), symbols("mean_bar", n)
    # The first kernel gives b(y), when the mean that it shares among the lanes is zero.
    kernels = [
        compile_kernel(mean, [prepared, x], y, width=LANES).address,
        linear_scan(n)[1],
        compile_kernel(pullback(term, 1, x), [prepared], [y, x], sums=term, width=LANES).address,
        compile_kernel(
            [], [prepared], [y, x, later], sums=pullback([mean, term], [later, 1], prepared), width=LANES
        ).address,
    ]
    slope = flat(jacobian(as_exprs(mean), x))
    return [*describe_preparation(equations, prepared, slope), *kernels]


def settled_room(description: list[int], equations: Equations, count: int) -> int:
    n = equations.system.size
    return 2 * description[PREPARED] + 1 + n * n + (len(equations.read) + 2 * n) * (count + 2)


@jit_leaf
def run_settled(
    own: Pointer, plan: Pointer, pool: Pointer, observed: Pointer, apart: int, count: int, room: Pointer,
    wanted: bool, bars: Pointer,
) -> float:  # fmt: skip
    """The log-likelihood of an even `count` of rows, whose series lie `apart` in `observed`.

    If it is finite and `wanted`, the zeros in `bars` become its adjoints.
    """
    n, series, stride = plan[STATES], plan[SERIES], count + 1
    prepared, slope, totals = address(room), address(room[own[PREPARED] :]), room[own[PREPARED] + n * n :]
    # Column t holds row t's observations, the mean before them, and the adjoint of the mean after them.
    y = totals[own[PREPARED] + 1 :]
    x, x_bar = y[series * stride :], y[(series + n) * stride :]
    call(own[PREPARE], address(pool), 0, 0, 0, 0, prepared, 0, 1, 1, 1, 0, 0)
    for i in range(series):
        copy(observed[i * apart :], y[i * stride :], count)
    for i in range(n):
        x[i * stride], x_bar[i] = pool[i], 0
    call(own[PUSH], prepared, address(x_bar), 0, 0, address(y), address(x[1:]), 0, count, stride, stride, 0, 0)
    call(own[SCAN], slope, n, 1, 0, 0, address(x), 0, count, 0, stride, 1, 0)
    call(own[TERM], prepared, 0, 0, 0, address(y), address(x_bar[-1:]), address(totals), count, stride, stride, 0, 0)
    total = totals[0]
    if wanted and abs(total) < math.inf:
        for i in range(n):
            x_bar[i * stride + count - 1] = 0
        call(own[SCAN], slope, 1, n, 0, 0, address(x_bar[count - 1 :]), 0, count, 0, stride, -1, 0)
        call(own[BACK], prepared, 0, 0, 0, address(y), 0, address(totals), count, stride, 0, 0, 0)
        call(own[PREPARE_ADJOINT], address(pool), address(totals), 0, 0, 0, address(bars), 0, 1, 1, 1, 0, 0)
        for i in range(n):
            bars[i] = x_bar[i * stride - 1]
    return total

"""The kernels of the moving grid, and the layout of the arrays that they share with its drivers.

A lattice is one array, with a column for each node and regime, the regime changing fastest. Its rows are
channels and then the point. The channels are:

- LOG: the log density;
- TAINT: the log of the share of that density which came by way of an edge of an earlier window;
- for a gradient, the derivative of LOG in each parameter.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from backends.cache.jit import jit_part
from backends.codegen.kernel import compile_kernel
from backends.grid.space import Axis, Space
from backends.ir.calculus import jacobian
from backends.ir.expr import ZERO, Expr, as_expr, exp, rebuild, select, symbol, symbols
from backends.ir.functions import isnan, total
from backends.ir.graph import dependents, depends, frontier, topological

LOG, TAINT, SCORES = 0, 1, 2
#: TAINT where there is none. It is finite, so that it can be interpolated.
CLEAN = -70.0
#: Nodes on each side that a difference of the highest order reads.
REACH = 4


class Plan(NamedTuple):
    """Kernels' addresses, and the sizes that go with them."""

    start: int
    observe: int
    draw_start: int
    draw_move: int
    #: The transition in three stages: once a step, once a node integrated over, and once a pair of nodes.
    prepare: int
    stage: int
    pair: int
    lift: int
    weigh: int
    average: int
    channels: int
    constants: int
    staged: int
    most_nodes: int
    known_start: bool
    continuous: bool
    floor: float
    ceiling: float
    #: The addresses of two large drivers, which are the same for every model.
    transport: int = 0
    step: int = 0


class Work(NamedTuple):
    """The parameters and regimes, and memory to work in. No two threads may share one."""

    theta: np.ndarray
    regimes: np.ndarray
    constants: np.ndarray
    #: An integrand, padded on both sides: its logarithm, its taint, its scores and its value.
    scratch: np.ndarray
    totals: np.ndarray


def make_work(plan: Plan, space: Space, theta: np.ndarray) -> Work:
    return work_for.py_func(plan, space.regimes, np.array(theta, dtype=float))


@jit_part
def work_for(plan: Plan, regimes: np.ndarray, theta: np.ndarray) -> Work:
    columns = ((plan.most_nodes if plan.continuous else 1) + 2 * REACH + 8) * regimes.shape[1]
    scratch, totals = np.empty((plan.channels + 1, columns)), np.empty(plan.channels + 4)
    return Work(theta, regimes, np.empty(plan.constants), scratch, totals)


def defined(log_density: Expr) -> Expr:
    """Where a law is undefined, the state cannot be."""
    return select(isnan(log_density), -math.inf, log_density)


def without_divisions(exprs: Any, varying: Any) -> list[Expr]:
    """Division by what does not vary becomes multiplication by its reciprocal, which is worked out ahead."""
    order = topological(exprs)
    moving = dependents(order, varying)
    done: dict[Expr, Expr] = {}
    for item in order:
        args = tuple(done[arg] for arg in item.args)
        hoisted = item.op == "div" and item in moving and item.args[1] not in moving
        done[item] = args[0] * (1 / args[1]) if hoisted else rebuild(item, args)
    return [done[item] for item in exprs]


def _address(outputs: Any, shared: Any, lanes: Any = (), **options: Any) -> int:
    return compile_kernel(outputs, shared, lanes, **options).address


def _weigh() -> int:
    """From shifted copies of a logarithm to its weights; and their sum, curvature and roughness."""
    near, top = symbols("near", 2 * REACH + 1), symbol("top")
    weight = select(near[REACH] - top > -600, exp(near[REACH] - top), 0)

    def size(order: int, most: float) -> Expr:
        first = REACH - order // 2
        terms = ((-1) ** k * math.comb(order, k) * (near[first + k] - near[REACH]) for k in range(order + 1))
        change = abs(total(terms))
        return select(change < most, change, select(change < math.inf, most, select(isnan(change), 0, 10)))

    sums = [weight, weight * size(2, 1e4), weight * size(2 * REACH, 100)]
    return _address([weight], [[top]], near, sums=sums, width=8)


@cache
def make_plan(space: Space, most_nodes: int, *, scored: bool = False, backward: bool = False) -> Plan:
    """`backward` integrates the transition over the new state, as a smoother does."""
    from backends.grid.window import linked  # here, since the drivers import this module

    params, row, _ = space.system.context
    wrt = params if scored else params[:0]
    own, target, given = space.point("own"), space.point("target"), symbols("channel", SCORES + len(wrt))
    lanes, context = [given, own], [params, row]

    def times(term: Expr, channels: Any) -> list[Expr]:
        value = defined(channels[LOG] + term)
        scores = channels[SCORES:] + jacobian(term, wrt)
        return [value, channels[TAINT], *(select(value > -math.inf, score, 0) for score in scores)]

    lifted = np.array([given[LOG], exp(given[TAINT]), *given[SCORES:]])
    pair = times(space.log_move(target, own) if backward else space.log_move(own, target), lifted)
    pair = without_divisions(pair, [lanes, target])
    constants = [space.still, *(item for item in frontier(pair, [lanes, target]) if item is not space.still)]
    staged = [item for item in frontier(pair, target) if depends(item, lanes)]
    # The constant in front stands for the flag, which the later stages do not read.
    ready = [symbol("flag"), *constants[1:]]
    observed = times(space.log_observation(own), given)
    fresh = np.array([ZERO, as_expr(CLEAN), *[ZERO] * len(wrt)])
    values = symbols("value", len(given))
    floor, ceiling = (space.axes or [Axis()])[0].reach
    plan = Plan(
        start=_address(times(space.log_initial(own), fresh), context, lanes, width=8),
        observe=_address(observed, context, lanes, width=16),
        draw_start=_address(space.drawn(space.system.initial, own), context, lanes, width=8),
        draw_move=_address(space.drawn(space.move, own), context, lanes, width=8),
        prepare=_address(constants, context, width=1),
        stage=_address(staged, [params, row, ready], lanes, width=8),
        pair=_address(pair, [params, row, ready, target], staged, maxima=pair[LOG], width=16),
        lift=_address(lifted, [], given, maxima=given[LOG], width=8),
        weigh=_weigh(),
        average=_address([], [], values, sums=values[:-1] * values[-1], width=8),
        channels=len(given),
        constants=len(constants),
        staged=len(staged),
        most_nodes=most_nodes,
        known_start=bool(space.known) or not space.continuous,
        continuous=bool(space.continuous),
        floor=floor,
        ceiling=ceiling,
    )
    return linked(plan, make_work(plan, space, np.empty(0)))

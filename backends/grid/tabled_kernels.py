"""The kernels of the tabled grid, which serves any transition that takes only a few forms over the data."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from backends.codegen.kernel import compile_kernel
from backends.codegen.maths import unit_range_exp
from backends.engine.steps import Steps
from backends.engine.table import distinct_steps
from backends.grid.kernels import defined, without_divisions
from backends.grid.space import Space
from backends.ir.calculus import jacobian
from backends.ir.expr import Expr, select, symbol

#: Places in the array that tells the drivers about a model: kernels' addresses, and then a flag.
DRAW_START, DRAW_MOVE, START, STILL, MOVE, OBSERVE, WEIGH, SCORE_START, SCORE_MOVE, SCORE_ROW, CONTINUOUS = range(11)
#: A table pays if each form of the transition serves this many steps.
_STEPS_A_FORM = 8


def forms(space: Space, steps: Steps) -> np.ndarray | None:
    """Which form of the transition each step takes, or None if the tabled grid does not serve."""
    if space.known or space.static:
        return None
    # Even times differ by amounts that are equal but for rounding.
    digits, exponent = np.frexp(steps.values)
    rounded = replace(steps, values=np.ldexp(np.round(digits, 10), exponent))
    rows, index = distinct_steps(rounded, [space.still, space.log_move(space.point("old"), space.point("own"))])
    return index if len(rows) <= max(len(steps) / _STEPS_A_FORM, 2) else None


@cache
def describe(space: Space, *, scored: bool) -> np.ndarray:
    """Lanes are a weight and then a point."""
    system, old, own, weight = space.system, space.point("old"), space.point("own"), symbol("weight")
    (params, row, _), top = system.context, symbol("top")
    laws = [space.log_initial(own), space.log_move(old, own), space.log_observation(own)]
    start, move, seen = map(defined, without_divisions(laws, own))

    def address(outputs: Any, **totals: Any) -> int:
        return int(compile_kernel(outputs, [params, row, old], [weight, own], width=8, **totals).address)

    def scores(law: Expr) -> int:
        terms = [select(weight > 1e-100, weight * slope, 0) for slope in jacobian(law, params)]
        return address([], sums=terms) if scored else 0

    kernels = [
        address(space.drawn(system.initial, own)),
        address(space.drawn(space.move, own)),
        address([unit_range_exp(start)]),
        address([space.still]),
        address([unit_range_exp(move)]),
        address([seen], maxima=[seen]),
        compile_kernel([unit_range_exp(weight - top)], [[top]], [weight], width=8).address,
    ]
    return np.array([*kernels, *map(scores, laws), bool(space.continuous)], dtype=np.int64)

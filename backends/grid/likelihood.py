"""The likelihood of one continuous state or a chain: on the fixed grid where that serves, else on the moving one."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from backends.cache.jit import jit
from backends.engine.base import Likelihood
from backends.engine.steps import Steps
from backends.grid import fixed_kernels
from backends.grid.fixed import GRADIENT_SPACING, SPACING, fixed_pass
from backends.grid.fixed_gradient import backward
from backends.grid.fixed_single import single_likelihood
from backends.grid.forward import whole_likelihood
from backends.grid.kernels import Plan, Work, make_plan, make_work
from backends.grid.space import Space
from backends.ir.errors import Unsupported

_NO_GRADIENT = np.empty(0)


@jit
def _moving(
    theta: np.ndarray, out: np.ndarray, plan: Plan, regimes: np.ndarray, columns: int, values: np.ndarray
) -> float:
    scratch, totals = np.empty((plan.channels + 1, columns)), np.empty(plan.channels + 4)
    work = Work(theta.copy(), regimes, np.empty(plan.constants), scratch, totals)
    return whole_likelihood(plan, work, values, out)  # type: ignore[no-any-return]


@jit
def _fixed_first(
    theta: np.ndarray, out: np.ndarray, model: np.ndarray, plan: Plan, regimes: np.ndarray, columns: int,
    values: np.ndarray,
) -> float:  # fmt: skip
    own = theta.copy()
    value, layout, table, masses = fixed_pass(own, model, values, GRADIENT_SPACING, len(values) + 2, np.empty(0))
    if math.isnan(value):
        return _moving(theta, out, plan, regimes, columns, values)  # type: ignore[no-any-return]
    backward(model, own, values, layout, table, masses, out)
    return value  # type: ignore[no-any-return]


@cache
def _description(space: Space) -> np.ndarray | None:
    return fixed_kernels.describe(space) if fixed_kernels.applies(space) else None


def likelihood(space: Space, most_nodes: int, steps: Steps) -> Likelihood:
    values, model = steps.values, _description(space)
    steady = model is not None and model[fixed_kernels.STEADY]

    @cache
    def arguments(scored: bool) -> tuple[Any, ...]:
        plan = make_plan(space, most_nodes, scored=scored)
        return plan, space.regimes, make_work(plan, space, _NO_GRADIENT).scratch.shape[1], values

    def value(theta: np.ndarray, key: int) -> float:
        theta = np.ascontiguousarray(theta, dtype=float)
        found = single_likelihood(theta, model, values) if steady else math.nan
        if math.isnan(found) and model is not None:
            found = fixed_pass(theta, model, values, SPACING, 2, _NO_GRADIENT)[0]
        return _moving(theta, _NO_GRADIENT, *arguments(False)) if math.isnan(found) else found  # type: ignore[no-any-return]

    def terms(theta: np.ndarray) -> np.ndarray | None:
        own = np.empty(len(values))
        if model is None or math.isnan(fixed_pass(np.array(theta, dtype=float), model, values, SPACING, 2, own)[0]):
            return None
        return np.where(np.isnan(values[:, space.system.layout.spans["y"]]).all(axis=1), 0, own)

    try:
        scored = arguments(True)
    except Unsupported:
        return Likelihood(value, terms=terms)
    return Likelihood(value, (_moving, scored) if model is None else (_fixed_first, (model, *scored)), terms)

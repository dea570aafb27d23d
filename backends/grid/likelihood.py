"""The likelihood of one continuous state or a chain: on fixed nodes where they serve, else on the moving grid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import float64

from backends.cache.jit import jit
from backends.engine.base import Likelihood
from backends.engine.steps import Steps
from backends.grid import fixed_kernels, tabled_kernels
from backends.grid.fixed import GRADIENT_SPACING, SPACING, fixed_pass
from backends.grid.fixed_gradient import backward
from backends.grid.fixed_single import single_likelihood
from backends.grid.forward import whole_likelihood
from backends.grid.kernels import Plan, make_plan
from backends.grid.linking import address_of, invoke
from backends.grid.space import Space
from backends.grid.tabled import tabled_likelihood
from backends.ir.errors import Unsupported

_NOTHING = np.empty(0)


@jit
def _fixed_gradient(theta: np.ndarray, out: np.ndarray, model: np.ndarray, values: np.ndarray) -> float:
    value, layout, table, masses = fixed_pass(theta, model, values, GRADIENT_SPACING, len(values) + 2, out[:0])
    if not math.isnan(value):
        backward(model, theta, values, layout, table, masses, out)
    return value


@jit
def _quick_first(
    theta: np.ndarray, out: np.ndarray, quick: int, given: tuple[Any, ...], plan: Plan, regimes: np.ndarray,
    values: np.ndarray,
) -> float:  # fmt: skip
    """`quick` is the address of a function of theta, out and `given`, which may return NaN."""
    own = theta.copy()
    value = invoke(quick, float64, (own, out) + given)  # noqa: RUF005
    return whole_likelihood(own, out, plan, regimes, values) if math.isnan(value) else value


def likelihood(space: Space, most_nodes: int, steps: Steps) -> Likelihood:
    values, regimes = steps.values, space.regimes
    model = fixed_kernels.describe(space) if fixed_kernels.applies(space, steps) else None
    forms = tabled_kernels.forms(space, steps) if model is None else None

    def quick(theta: np.ndarray, terms: np.ndarray) -> float:
        if model is not None:
            return fixed_pass(theta, model, values, SPACING, 2, terms)[0]
        if forms is None:
            return math.nan
        plain = tabled_kernels.describe(space, scored=False)
        return tabled_likelihood(theta, _NOTHING, plain, regimes, values, forms, terms)

    def value(theta: np.ndarray, key: int) -> float:
        theta, steady = np.array(theta, dtype=float), model is not None and model[fixed_kernels.STEADY]
        found = single_likelihood(theta, model, values) if steady else math.nan
        if math.isnan(found):
            found = quick(theta, _NOTHING)
        if math.isnan(found):
            found = whole_likelihood(theta, _NOTHING, make_plan(space, most_nodes), regimes, values)
        return found

    def terms(theta: np.ndarray) -> np.ndarray | None:
        own = np.empty(len(values))
        if math.isnan(quick(np.array(theta, dtype=float), own)):
            return None
        return np.where(np.isnan(values[:, space.system.layout.spans["y"]]).all(axis=1), 0, own)

    function, given = _fixed_gradient, (model, values)
    try:
        plan = make_plan(space, most_nodes, scored=True)
        if forms is not None:
            scored = tabled_kernels.describe(space, scored=True)
            function, given = tabled_likelihood, (scored, regimes, values, forms, _NOTHING)  # type: ignore[assignment]
    except Unsupported:
        return Likelihood(value, terms=terms)
    if model is None and forms is None:
        return Likelihood(value, (whole_likelihood, (plan, regimes, values)), terms)
    address = address_of(function, float64, _NOTHING, _NOTHING, *given)
    return Likelihood(value, (_quick_first, (address, given, plan, regimes, values)), terms)

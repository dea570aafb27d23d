"""Differentiation of expression graphs, forward and reverse."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from backends.ir.errors import Unsupported
from backends.ir.expr import (
    ONE,
    ZERO,
    Expr,
    Scalar,
    apply,
    as_expr,
    as_exprs,
    exp,
    log,
    rebuild,
    select,
    sqrt,
)
from backends.ir.functions import equal, total
from backends.ir.graph import dependents, flat, topological

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)
_FLAT = {"floor", "ceil", "rint", "trunc", "isnan", "lt", "le", "eq", "and", "or", "not"}

#: The partial derivatives of each primitive, from its result and its operands.
_PARTIALS: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -(y * (1 / b))),
    "neg": lambda y, a: (-1,),
    "abs": lambda y, a: ((a > 0) - (a < 0),),
    "sqrt": lambda y, a: (0.5 / y,),
    "pow": lambda y, a, b: (b * a ** (b - 1), select(equal(a, 0), 0, y * log(a))),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (exp(a),),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: (1 / sqrt(1 - a * a),),
    "acos": lambda y, a: (-1 / sqrt(1 - a * a),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (1 - y * y,),
    "asinh": lambda y, a: (1 / sqrt(a * a + 1),),
    "acosh": lambda y, a: (1 / sqrt(a * a - 1),),
    "atanh": lambda y, a: (1 / (1 - a * a),),
    "erf": lambda y, a: (_TWO_OVER_ROOT_PI * exp(-(a * a)),),
    "erfc": lambda y, a: (-_TWO_OVER_ROOT_PI * exp(-(a * a)),),
    "erfcx": lambda y, a: (2 * a * y - _TWO_OVER_ROOT_PI,),
    "erfinv": lambda y, a: (exp(y * y) / _TWO_OVER_ROOT_PI,),
    "erfcinv": lambda y, a: (-exp(y * y) / _TWO_OVER_ROOT_PI,),
    "gamma": lambda y, a: (y * apply("psi", a),),
    "gammaln": lambda y, a: (apply("psi", a),),
}


def _stencil(item: Expr, position: int) -> Expr:
    """A five-point difference, good to about ten digits, for special functions with no closed derivative."""
    x = item.args[position]
    h = 5e-4 * select(equal(x, 0), 1, abs(x))

    def at(offset: int) -> Expr:
        return rebuild(item, (*item.args[:position], x + offset * h, *item.args[position + 1 :]))

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * h)


def _partial(item: Expr, position: int) -> Expr:
    if item.op in _FLAT:
        return ZERO
    if item.op in _PARTIALS:
        return as_expr(_PARTIALS[item.op](item, *item.args)[position])
    if item.op == "foreign" and item.value[0].random:
        raise Unsupported("a random draw has no derivative")
    return _stencil(item, position)


def jacobian(exprs: Any, variables: Any) -> np.ndarray:
    """d exprs / d variables by forward mode, with the variables along a new last axis."""
    array, wrt = as_exprs(exprs), flat(variables)
    tangents: dict[Expr, dict[int, Expr]] = {variable: {j: ONE} for j, variable in enumerate(wrt)}
    for item in topological(array, leaves=wrt):
        if item in tangents:
            continue
        incoming = [tangents[arg] for arg in item.args]
        columns = sorted({j for tangent in incoming for j in tangent})
        if item.op == "select":
            branches = [(j, incoming[1].get(j, ZERO), incoming[2].get(j, ZERO)) for j in columns]
            tangents[item] = {j: select(item.args[0], a, b) for j, a, b in branches}
        else:
            terms = [(_partial(item, k), tangent) for k, tangent in enumerate(incoming) if tangent]
            tangents[item] = {j: total(slope * part.get(j, ZERO) for slope, part in terms) for j in columns}
    rows = [[tangents[item].get(j, ZERO) for j in range(len(wrt))] for item in array.flat]
    return as_exprs(rows).reshape(*array.shape, len(wrt))


def derivative(expr: Expr, variable: Expr) -> Expr:
    return as_expr(jacobian(expr, variable))


def pullback(exprs: Any, weights: Any, variables: Any) -> np.ndarray:
    """The gradient of sum(weights * exprs) by reverse mode, with the weights held fixed."""
    wrt = flat(variables)
    leaves = set(wrt)
    order = topological(exprs, leaves=leaves)
    active = dependents(order, wrt)
    received: dict[Expr, list[Expr]] = {}
    for output, weight in zip(flat(exprs), flat(weights), strict=True):
        received.setdefault(output, []).append(weight)
    # Under a select, a zero adjoint marks the branch not taken, whose slope may be infinite or NaN.
    gated: set[Expr] = set()
    for item in reversed(order):
        if item not in received or item in leaves:
            continue
        adjoint = total(received.pop(item))
        for position, arg in enumerate(item.args):
            if arg not in active or (item.op == "select" and position == 0):
                continue
            if item.op == "select":
                term = select(item.args[0], *((adjoint, 0) if position == 1 else (0, adjoint)))
            else:
                slope = _partial(item, position)
                term = adjoint * slope
                if item in gated and not slope.is_constant:
                    term = select(equal(adjoint, 0), 0, term)
            if item.op == "select" or item in gated:
                gated.add(arg)
            received.setdefault(arg, []).append(term)
    return as_exprs([total(received.get(variable, ())) for variable in wrt])

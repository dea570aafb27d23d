"""Functions composed of the primitive operations."""

import math
from collections.abc import Iterable
from functools import reduce

from backends.ir.expr import ONE, ZERO, Expr, Scalar, apply, as_expr, exp, log, select

LOG_2PI = math.log(2 * math.pi)


def isnan(x: Scalar) -> Expr:
    return apply("isnan", x)


def equal(a: Scalar, b: Scalar) -> Expr:
    return apply("eq", a, b)


def maximum(a: Scalar, b: Scalar) -> Expr:
    """NaN on either side gives NaN, as in NumPy."""
    return select((as_expr(a) < b) | isnan(b), b, a)


def minimum(a: Scalar, b: Scalar) -> Expr:
    return select((as_expr(a) > b) | isnan(b), b, a)


def clip(x: Scalar, lower: Scalar, upper: Scalar) -> Expr:
    return minimum(maximum(x, lower), upper)


def total(terms: Iterable[Scalar]) -> Expr:
    """A pairwise sum: its short dependency chain lets the processor overlap the additions."""
    left = [term for term in map(as_expr, terms) if term is not ZERO]
    while len(left) > 1:
        left = [a + b for a, b in zip(left[::2], [*left[1::2], ZERO], strict=False)]
    return left[0] if left else ZERO


def all_of(conditions: Iterable[Expr]) -> Expr:
    return reduce(Expr.__and__, conditions, ONE)


def square(x: Expr) -> Expr:
    """x², with roots cancelled, so that a standard deviation of σ√x is seen as a variance linear in x."""
    if x.op == "sqrt":
        return x.args[0]
    if x.op in ("neg", "abs"):
        return square(x.args[0])
    if x.op in ("mul", "div"):
        a, b = map(square, x.args)
        return a * b if x.op == "mul" else a / b
    if x.op == "select":
        return select(x.args[0], square(x.args[1]), square(x.args[2]))
    return x * x


def sigmoid(x: Expr) -> Expr:
    small = exp(select(x < 0, x, -x))
    return select(x < 0, small, 1) / (1 + small)


def softplus(x: Expr) -> Expr:
    return select(x < 0, 0, x) + apply("log1p", exp(select(x < 0, x, -x)))


def log1mexp(x: Expr) -> Expr:
    return select(x < -math.log(2), apply("log1p", -exp(x)), log(-apply("expm1", x)))


def exprel(x: Expr) -> Expr:
    """(exp(x) − 1) / x, smooth through zero."""
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return select(abs(x) < 3e-3, series, apply("expm1", x) / x)


def normal_cdf(z: Expr) -> Expr:
    return 0.5 * apply("erfc", z * -math.sqrt(0.5))

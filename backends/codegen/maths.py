"""Elementary functions as branch-free arithmetic, so that they run on whole vector registers.

They rest on three bit-level primitives that the printer knows: "pow2" (2^k for a whole k), and
"exponent" and "mantissa", which split a normal positive number as 2^e m with m in [√½, √2).
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from backends.ir.expr import Expr, Scalar, apply, as_expr, node, select
from backends.ir.functions import clip, equal, minimum

# The high part has trailing zeros, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ERFCX_CENTRE, _ERFCX_TERMS = 4.0, 24


def fma(a: Scalar, b: Scalar, c: Scalar) -> Expr:
    return apply("fma", a, b, c)


def polynomial(x: Expr, coefficients: Sequence[float]) -> Expr:
    """With the constant term first. Even and odd terms make two chains, which the processor overlaps."""
    if len(coefficients) > 4:
        return _horner(x * x, coefficients[1::2]) * x + _horner(x * x, coefficients[::2])
    return _horner(x, coefficients)


def _horner(x: Expr, coefficients: Sequence[float]) -> Expr:
    result = as_expr(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Fewer terms with nearly the same worst error on [low, high], by dropping Chebyshev components."""
    left = np.array(series)
    while len(left) > terms:
        top = np.polynomial.Chebyshev.basis(len(left) - 1, [low, high]).convert(kind=np.polynomial.Polynomial).coef
        left = (left - top * (left[-1] / top[-1]))[:-1]
    return left.tolist()


@cache
def _exp_series(skipped: int, terms: int) -> list[float]:
    half = math.log(2) / 2
    return economised([1 / math.factorial(n) for n in range(skipped, 15)], -half, half, terms)


def _nearest_power(x: Expr) -> Expr:
    return apply("rint", x * (1 / math.log(2)))


def _reduced(x: Expr) -> tuple[Expr, Expr]:
    """k and r, where x = k ln 2 + r."""
    k = _nearest_power(x)
    return k, (x - k * _LN2_HIGH) - k * _LN2_LOW


def exp(x: Expr) -> Expr:
    """In one chain, which spills fewer registers than two in the wide loops where exp is the main cost."""
    k, r = _reduced(clip(x, -746, 710))
    return node("ldexp", (1 + r * _horner(r, _exp_series(1, 11)), k))


def unit_range_exp(x: Expr) -> Expr:
    """A cheaper exp for weights: zero below -700, good to 2e-12 up to 700, and meaningless beyond."""
    k = _nearest_power(x)
    return select(x > -700, node("scaled", (_horner(x - k * math.log(2), _exp_series(0, 9)), k)), 0)


def expm1(x: Expr) -> Expr:
    k, r = _reduced(clip(x, -40, 710))
    small, half_power = r + (r * r) * polynomial(r, _exp_series(2, 11)), node("pow2", (k - 1,))
    return select(equal(k, 0), small, 2 * (half_power * small + (half_power - 0.5)))


@cache
def _log_series(terms: int) -> list[float]:
    return economised([2 / n for n in range(3, 27, 2)], 0, (3 - 2 * math.sqrt(2)) ** 2, terms)


def positive_log(x: Expr, shift: Scalar = 0) -> Expr:
    """log(x) + shift ln 2, for an x that is finite, positive and not denormal."""
    e, f = node("exponent", (x,)) + shift, node("mantissa", (x,)) - 1
    s = f / (2 + f)
    z = s * s
    tail = z * polynomial(z, _log_series(7))
    return e * _LN2_HIGH + (f - (s * (f - tail) - e * _LN2_LOW))


def log(x: Expr) -> Expr:
    tiny = x < 2.0**-1022
    value = positive_log(select(tiny, x * 2.0**54, x), select(tiny, -54, 0))
    return select(x > 0, select(x < math.inf, value, x), select(equal(x, 0), -math.inf, math.nan))


def log1p(x: Expr) -> Expr:
    u = 1 + x
    return log(u) + select((u > 0) & (u < math.inf), (x - (u - 1)) / u, 0)


def power(x: Expr, y: Expr) -> Expr:
    """Its relative error grows with |y log x|, to about 1e-13 at the ends of the range."""
    size = select(equal(y, 0) | equal(abs(x), 1), 1, exp(y * log(abs(x))))
    odd = ~equal(apply("floor", 0.5 * y), 0.5 * y)
    return select(x < 0, select(equal(apply("floor", y), y), select(odd, -size, size), math.nan), size)


def tanh(x: Expr) -> Expr:
    """By the addition formula from tanh(k ln 2 / 2), which is rational, and a Padé approximant for the rest."""
    x = clip(x, -20, 20)
    k = apply("rint", x * (2 / math.log(2)))
    r = (x - k * (_LN2_HIGH / 2)) - k * (_LN2_LOW / 2)
    odd, even = r * _horner(r * r, [1, 4 / 33, 1 / 495]), _horner(r * r, [1, 5 / 11, 2 / 99, 1 / 10395])
    below, above = node("pow2", (k,)) - 1, node("pow2", (k,)) + 1
    return (below * even + above * odd) / (above * even + below * odd)


@cache
def _erfcx_series() -> list[float]:
    """(1 + 2x) erfcx(x) is smooth in t = (x − c) / (x + c) on all of [−1, 1]."""
    from scipy.special import erfcx

    def smooth(t: np.ndarray) -> np.ndarray:
        x = _ERFCX_CENTRE * (1 + t) / (1 - t)
        return np.asarray((1 + 2 * x) * erfcx(x))

    # Many more nodes than terms average away the rounding in SciPy's values.
    angles = np.pi * (np.arange(2048, dtype=np.longdouble) + 0.5) / 2048
    values = smooth(np.cos(angles).astype(float)) - 1.25
    series = np.array([np.mean(values * np.cos(n * angles)) * (2 if n else 1) for n in range(_ERFCX_TERMS)])
    series[0] += 1.25
    return [float(c) for c in np.polynomial.chebyshev.cheb2poly(series)]


def _right_erfcx(x: Expr) -> Expr:
    t = 1 - 2 * _ERFCX_CENTRE / (x + _ERFCX_CENTRE)
    return 0.5 * polynomial(t, _erfcx_series()) / (0.5 + x)


def _exp_square(x: Expr, sign: float) -> Expr:
    """exp(±x²), with the rounding error of the square put back."""
    x = minimum(abs(x), 28)
    rounded = fma(x, x, 0)
    return exp(sign * rounded) * (1 + sign * fma(x, x, -rounded))


def erfcx(x: Expr) -> Expr:
    right = _right_erfcx(abs(x))
    return right if x.op == "abs" else select(x < 0, 2 * _exp_square(x, 1) - right, right)


def erfc(x: Expr) -> Expr:
    right = _right_erfcx(abs(x)) * _exp_square(x, -1)
    return select(x < 0, 2 - right, right)


#: What the printer writes in place of a library call inside a vector loop.
INLINED: dict[str, Callable[..., Expr]] = {
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "pow": power,
    "tanh": tanh,
    "erfc": erfc,
    "erfcx": erfcx,
}

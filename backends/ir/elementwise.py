"""PyTensor's scalar operations as expressions, keyed by class name."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

from backends.ir import functions as fn
from backends.ir.expr import Expr, apply, exp, log, select, sqrt


def _sign(x: Expr) -> Expr:
    return select(x > 0, 1, select(x < 0, -1, x))


def _fold(function: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    return lambda *args: reduce(function, args)


ELEMENTWISE: dict[str, Callable[..., Expr]] = {
    "Add": _fold(operator.add),
    "Mul": _fold(operator.mul),
    "Maximum": _fold(fn.maximum),
    "Minimum": _fold(fn.minimum),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Pow": operator.pow,
    "Neg": operator.neg,
    "Abs": abs,
    "LT": operator.lt,
    "GT": operator.gt,
    "LE": operator.le,
    "GE": operator.ge,
    "EQ": fn.equal,
    "NEQ": lambda a, b: ~fn.equal(a, b),
    "IsNan": fn.isnan,
    "IsInf": lambda x: fn.equal(abs(x), math.inf),
    "Switch": select,
    "Clip": fn.clip,
    "Second": lambda _, x: x,
    "Identity": lambda x: x,
    "IntDiv": lambda a, b: apply("floor", a / b),
    "Mod": lambda a, b: a - b * apply("floor", a / b),
    "Sign": _sign,
    "RoundHalfAwayFromZero": lambda x: _sign(x) * apply("floor", abs(x) + 0.5),
    "Reciprocal": lambda x: 1 / x,
    "Sqr": lambda x: x * x,
    "Sqrt": sqrt,
    "Exp2": lambda x: exp(x * math.log(2)),
    "Log": log,
    "Log2": lambda x: log(x) / math.log(2),
    "Log10": lambda x: log(x) / math.log(10),
    "Sigmoid": fn.sigmoid,
    "Softplus": fn.softplus,
    "Log1mexp": fn.log1mexp,
    "RoundHalfToEven": partial(apply, "rint"),
}
_SAME_NAME = (
    "Exp Expm1 Log1p Floor Ceil Trunc Sin Cos Tan Sinh Cosh Tanh ArcSin ArcCos ArcTan ArcTan2 ArcSinh ArcCosh "
    "ArcTanh Erf Erfc Erfcx Erfinv Erfcinv Gamma GammaLn Psi GammaInc GammaIncC GammaIncInv GammaIncCInv "
    "BetaInc BetaIncInv Owens_t I0 I1 J0 J1 Jv Ive Kve Hyp2F1"
)
ELEMENTWISE |= {name: partial(apply, name.lower().replace("arc", "a")) for name in _SAME_NAME.split()}

#: On integers these are bitwise, which expressions cannot say, so they apply to booleans alone.
LOGICAL: dict[str, Callable[..., Expr]] = {
    "AND": _fold(operator.and_),
    "OR": _fold(operator.or_),
    "XOR": lambda a, b: ~fn.equal(a, b),
    "Invert": operator.invert,
}


def cast(x: Expr, source: str, target: str) -> Expr:
    if target == "bool" and source != "bool":
        return ~fn.equal(x, 0)
    return apply("trunc", x) if "int" in target and "float" in source else x

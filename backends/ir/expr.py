"""Scalar expressions over float64: immutable, interned, and simplified as they are built.

Equal expressions are the same object, so `is` compares them and common subexpressions are shared.
Vectors and matrices are NumPy object arrays of them. Truth values are 0 and 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from backends.ir.numeric import numeric_function


def _operator(build: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Any], Expr]:
    def method(self: Expr, other: Any) -> Expr:
        return NotImplemented if isinstance(other, np.ndarray) and other.ndim else build(self, as_expr(other))

    return method


class Expr:
    """One node. `value` holds a constant's number, a symbol's (kind, index), or an op's attribute."""

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    __add__ = _operator(lambda a, b: _add(a, b))
    __radd__ = _operator(lambda a, b: _add(b, a))
    __sub__ = _operator(lambda a, b: _sub(a, b))
    __rsub__ = _operator(lambda a, b: _sub(b, a))
    __mul__ = _operator(lambda a, b: _mul(a, b))
    __rmul__ = _operator(lambda a, b: _mul(b, a))
    __truediv__ = _operator(lambda a, b: _div(a, b))
    __rtruediv__ = _operator(lambda a, b: _div(b, a))
    __pow__ = _operator(lambda a, b: _pow(a, b))
    __rpow__ = _operator(lambda a, b: _pow(b, a))
    __lt__ = _operator(lambda a, b: _less(a, b))
    __gt__ = _operator(lambda a, b: _less(b, a))
    __le__ = _operator(lambda a, b: apply("le", a, b))
    __ge__ = _operator(lambda a, b: apply("le", b, a))
    __and__ = _operator(lambda a, b: _and(a, b))
    __or__ = _operator(lambda a, b: _or(a, b))

    def __neg__(self) -> Expr:
        return self.args[0] if self.op == "neg" else apply("neg", self)

    def __invert__(self) -> Expr:
        return apply("not", self)

    def __abs__(self) -> Expr:
        return self if self.op in ("abs", "exp", "sqrt") else apply("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value: use select()")

    def __repr__(self) -> str:
        if self.op == "symbol":
            return "{}[{}]".format(*self.value)
        return repr(self.value) if self.is_constant else f"<{self.op}>"

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"


type Scalar = Expr | float
_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """The one node with these parts, unsimplified."""
    key = (op, args, value.hex() if op == "constant" else value)
    found = _interned.get(key)
    if found is None:
        fresh = Expr()
        fresh.op, fresh.args, fresh.value = op, args, value
        found = _interned.setdefault(key, fresh)
    return found


def as_expr(value: Any) -> Expr:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value if isinstance(value, Expr) else node("constant", value=float(value) + 0.0)


def as_exprs(values: Any) -> np.ndarray:
    """An object array of expressions, from numbers or expressions of any shape."""
    return np.vectorize(as_expr, otypes=[object])(np.asarray(values, dtype=object))


def symbol(kind: str, index: int = 0) -> Expr:
    return node("symbol", value=(kind, index))


def symbols(kind: str, count: int, start: int = 0) -> np.ndarray:
    return as_exprs([symbol(kind, start + i) for i in range(count)])


ZERO, ONE = as_expr(0), as_expr(1)


def apply(op: str, *operands: Scalar) -> Expr:
    """The named function of `backends.ir.numeric`, folded where its operands are constants."""
    args = tuple(map(as_expr, operands))
    if all(arg.is_constant for arg in args):
        with np.errstate(all="ignore"):
            return as_expr(numeric_function(op)(*(np.float64(arg.value) for arg in args)))
    return node(op, args)


def _add(a: Expr, b: Expr) -> Expr:
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    if b.op == "neg":
        return _sub(a, b.args[0])
    return _sub(b, a.args[0]) if a.op == "neg" else apply("add", a, b)


def _sub(a: Expr, b: Expr) -> Expr:
    if a is ZERO or b is ZERO:
        return -b if a is ZERO else a
    return ZERO if a is b and not a.is_constant else apply("sub", a, b)


def _mul(a: Expr, b: Expr) -> Expr:
    # A literal zero is structural: it removes the term, even one that would be infinite.
    if a is ZERO or b is ZERO:
        return ZERO
    if b.is_constant:
        a, b = b, a
    if a.is_constant and abs(a.value) == 1:
        return b if a is ONE else -b
    return apply("mul", a, b)


def _div(a: Expr, b: Expr) -> Expr:
    if a is ZERO and b is not ZERO:
        return ZERO
    if b.is_constant and abs(math.frexp(b.value)[0]) == 0.5:
        return a * (1 / b.value)
    return a * exp(-b.args[0]) if b.op == "exp" else apply("div", a, b)


def _pow(a: Expr, b: Expr) -> Expr:
    if b.is_constant and abs(b.value) <= 16 and (2 * b.value).is_integer():
        if b.value < 0:
            return 1 / a ** (-b.value)
        if b.value < 1:
            return sqrt(a) if b.value else ONE
        if b.value % 2:
            return a ** (b.value - 0.5) * sqrt(a) if b.value % 1 else a * a ** (b.value - 1)
        half = a ** (b.value / 2)
        return half * half
    return apply("pow", a, b)


def _less(a: Expr, b: Expr) -> Expr:
    return ONE if a is ZERO and b.op == "exp" else apply("lt", a, b)


def _and(a: Expr, b: Expr) -> Expr:
    if a is ZERO or b is ZERO:
        return ZERO
    return b if a is ONE else a if b is ONE else apply("and", a, b)


def _or(a: Expr, b: Expr) -> Expr:
    if a is ONE or b is ONE:
        return ONE
    return b if a is ZERO else a if b is ZERO else apply("or", a, b)


def select(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Expr:
    test, a, b = as_expr(condition), as_expr(if_true), as_expr(if_false)
    if test.is_constant:
        return a if test.value else b
    return a if a is b else node("select", (test, a, b))


def exp(x: Scalar) -> Expr:
    return apply("exp", x)


def log(x: Scalar) -> Expr:
    x = as_expr(x)
    return x.args[0] if x.op == "exp" else apply("log", x)


def sqrt(x: Scalar) -> Expr:
    return apply("sqrt", x)


_SIMPLIFYING: dict[str, Callable[..., Expr]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "lt": _less,
    "and": _and,
    "or": _or,
    "neg": Expr.__neg__,
    "select": select,
    "log": log,
}


def rebuild(original: Expr, args: tuple[Expr, ...]) -> Expr:
    """The same operation on other operands."""
    if args == original.args:
        return original
    if original.value is not None:
        return node(original.op, args, original.value)
    simplify = _SIMPLIFYING.get(original.op)
    return simplify(*args) if simplify else apply(original.op, *args)

"""What values an expression can take: its range, and whether it is a whole number."""

import math
from collections.abc import Mapping
from typing import Any

from backends.ir.expr import Expr
from backends.ir.graph import flat, topological

type Range = tuple[float, float]
EVERYTHING: Range = (-math.inf, math.inf)
TRUTH_OPS = frozenset({"lt", "le", "eq", "and", "or", "not", "isnan"})


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _range(item: Expr, parts: list[Range]) -> Range:
    match item.op, parts:
        case "constant", _:
            # NaN marks an invalid branch, which adds nothing to the range.
            return (math.inf, -math.inf) if math.isnan(item.value) else (item.value, item.value)
        case "add", [a, b]:
            return a[0] + b[0], a[1] + b[1]
        case "sub", [a, b]:
            return a[0] - b[1], a[1] - b[0]
        case "neg", [a]:
            return -a[1], -a[0]
        case "mul", [a, b] if item.args[0] is not item.args[1]:
            return _product(a, b)
        case "div", [a, b] if b[0] >= 0:
            return _product(a, (1 / b[1] if b[1] else 0.0, 1 / b[0] if b[0] else math.inf))
        case "select", [_, a, b]:
            return min(a[0], b[0]), max(a[1], b[1])
        case (("mul" | "exp" | "sqrt" | "abs"), _):
            return 0.0, math.inf
        case "pow", [a, _] if a[0] >= 0:
            return 0.0, math.inf
        case "expm1", [a]:
            return 0.0 if a[0] >= 0 else -1.0, 0.0 if a[1] <= 0 else math.inf
        case "trunc", [a]:
            return math.modf(a[0])[1], math.modf(a[1])[1]
        case "tanh", _:
            return -1.0, 1.0
    return (0.0, 1.0) if item.op in TRUTH_OPS else EVERYTHING


def value_range(exprs: Any, given: Mapping[Expr, Range]) -> list[Range]:
    """Bounds by interval arithmetic, where symbols not in `given` may be anything."""
    known = dict(given)
    for item in topological(exprs):
        if item not in known:
            low, high = _range(item, [known[arg] for arg in item.args])
            known[item] = EVERYTHING if math.isnan(low) or math.isnan(high) else (low, high)
    return [known[item] for item in flat(exprs)]


def is_whole(exprs: Any, whole: set[Expr]) -> list[bool]:
    whole = set(whole)
    for item in topological(exprs):
        operands = item.args[1:] if item.op == "select" else item.args
        if (
            item.op in TRUTH_OPS | {"floor", "ceil", "rint", "trunc"}
            or (item.is_constant and (item.value.is_integer() or math.isnan(item.value)))
            or (item.op in ("add", "sub", "mul", "neg", "abs", "select") and whole.issuperset(operands))
        ):
            whole.add(item)
    return [item in whole for item in flat(exprs)]

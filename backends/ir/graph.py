"""Walks over expression graphs: order, substitution, dependence and evaluation."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from backends.ir.expr import Expr, as_expr, as_exprs, rebuild
from backends.ir.numeric import numeric_function


def flat(exprs: Any) -> list[Expr]:
    """The expressions in one expression, or in any nest of sequences and arrays."""
    if isinstance(exprs, np.ndarray):
        return [as_expr(item) for item in exprs.flat]
    if isinstance(exprs, Iterable):
        return [item for part in exprs for item in flat(part)]
    return [as_expr(exprs)]


def topological(roots: Any, leaves: Iterable[Expr] = ()) -> list[Expr]:
    """Every node under `roots`, operands first. Nothing below a member of `leaves` is visited."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    opaque = set(leaves)
    stack = [(root, False) for root in reversed(flat(roots))]
    while stack:
        current, expanded = stack.pop()
        if expanded:
            order.append(current)
        elif current not in seen:
            seen.add(current)
            stack.append((current, True))
            if current not in opaque:
                stack.extend((arg, False) for arg in reversed(current.args) if arg not in seen)
    return order


def free_symbols(exprs: Any) -> set[Expr]:
    return {item for item in topological(exprs) if item.op == "symbol"}


def kinds(exprs: Any) -> set[str]:
    """The kinds of symbol that appear, such as {"param", "state"}."""
    return {item.value[0] for item in free_symbols(exprs)}


def depends(exprs: Any, on: Any) -> bool:
    return not set(flat(on)).isdisjoint(topological(exprs))


def dependents(order: list[Expr], on: Any) -> set[Expr]:
    """`on`, and the members of a topological order that it reaches."""
    found = set(flat(on))
    for item in order:
        if not found.isdisjoint(item.args):
            found.add(item)
    return found


def frontier(exprs: Any, varying: Any) -> list[Expr]:
    """The largest computed subexpressions free of `varying`: what can be worked out ahead of a loop."""
    order = topological(exprs)
    moving = dependents(order, varying)
    used = [*flat(exprs), *(arg for item in order if item in moving for arg in item.args)]
    return list(dict.fromkeys(item for item in used if item not in moving and not item.is_constant))


def substitute(exprs: Any, old: Any, new: Any) -> np.ndarray:
    """`exprs` with all of `old` replaced by `new` at once. One `new` serves for every `old`."""
    targets, values = flat(old), flat(new)
    done = dict(zip(targets, values * len(targets) if len(values) == 1 else values, strict=True))
    array = as_exprs(exprs)
    for item in topological(array, leaves=done):
        if item not in done:
            done[item] = rebuild(item, tuple(done[arg] for arg in item.args))
    return as_exprs([done[item] for item in array.flat]).reshape(array.shape)


def degree(exprs: Any, variables: Any) -> float:
    """The polynomial degree in `variables`: 0 if free of them, 1 if affine, infinite if no polynomial."""
    found: dict[Expr, float] = dict.fromkeys(flat(variables), 1)
    for item in topological(exprs, leaves=found):
        if item in found:
            continue
        parts = [found[arg] for arg in item.args]
        if item.op == "mul":
            found[item] = sum(parts)
        elif (
            not any(parts)
            or item.op in ("add", "sub", "neg")
            or (item.op == "div" and not parts[1])
            or (item.op == "select" and not parts[0])
        ):
            found[item] = max(parts, default=0)
        else:
            found[item] = math.inf
    return max((found[item] for item in flat(exprs)), default=0)


def evaluate(exprs: Any, values: Mapping[str, Any]) -> np.ndarray:
    """Interpret with NumPy. `values[kind][index]` is a symbol's number or array; arrays broadcast.

    The result has the shape of `exprs` followed by the broadcast shape.
    """
    array = as_exprs(exprs)
    known: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for item in topological(array):
            if item.op == "symbol":
                result = values[item.value[0]][item.value[1]]
            elif item.is_constant:
                result = item.value
            elif item.op == "foreign":
                foreign, position = item.value
                result = foreign.evaluate(*(known[arg] for arg in item.args))[..., position]
            else:
                result = numeric_function(item.op)(*(known[arg] for arg in item.args))
            known[item] = np.asarray(result, dtype=float)
    results = np.array(np.broadcast_arrays(*(known[item] for item in array.flat)))
    return results.reshape(array.shape + results.shape[1:])


def serialise(exprs: Any) -> str:
    """The graph as text that is the same in every process."""
    order = topological(exprs)
    place = {item: k for k, item in enumerate(order)}
    lines = []
    for item in order:
        value = (item.value[0].fallback, item.value[1]) if item.op == "foreign" else item.value
        lines.append(f"{item.op} {value} {[place[arg] for arg in item.args]}")
    return "\n".join([*lines, str([place[item] for item in flat(exprs)])])

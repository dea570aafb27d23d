"""PyTensor's tensor operations on object arrays of expressions, keyed by class name.

A rule takes the Apply node and its lowered inputs. It raises NotImplementedError to decline.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pytensor.tensor.subtensor import unflatten_index_variables

from backends.ir import linalg
from backends.ir.elementwise import ELEMENTWISE, LOGICAL, cast
from backends.ir.expr import ONE, ZERO, Expr, as_expr, as_exprs, select
from backends.ir.functions import all_of, equal

type Rule = Callable[..., Any]
_SQUARINGS = 32


def is_constant(array: np.ndarray) -> bool:
    return all(item.is_constant for item in array.flat)


def numbers(array: np.ndarray, dtype: Any = int) -> np.ndarray:
    if not is_constant(array):
        raise NotImplementedError
    return np.array([item.value for item in array.flat]).reshape(array.shape).astype(dtype)


def _scalar_function(node: Any) -> Callable[..., Expr]:
    name = type(node.op.scalar_op).__name__
    source, target = node.inputs[0].dtype, node.outputs[0].dtype
    if name == "Cast":
        return lambda x: cast(x, source, target)
    if name in LOGICAL and target == "bool":
        return LOGICAL[name]
    if name not in ELEMENTWISE:
        raise NotImplementedError
    return ELEMENTWISE[name]


def _elementwise(node: Any, *inputs: np.ndarray) -> np.ndarray:
    function, arrays = _scalar_function(node), np.broadcast_arrays(*inputs)
    entries = [function(*args) for args in zip(*(array.flat for array in arrays), strict=True)]
    return as_exprs(entries).reshape(arrays[0].shape)


def _reduction(node: Any, x: np.ndarray) -> np.ndarray:
    function = _scalar_function(node)
    axes = tuple(range(x.ndim)) if node.op.axis is None else node.op.axis
    kept = tuple(size for axis, size in enumerate(x.shape) if axis not in axes)
    rows = np.moveaxis(x, axes, range(len(kept), x.ndim)).reshape(math.prod(kept), -1)
    empty = ONE if type(node.op).__name__ in ("All", "Prod") else ZERO
    return as_exprs([reduce(function, row) if len(row) else empty for row in rows]).reshape(kept)


def _indexed(node: Any, offset: int, indices: list[Any], use: Callable[[Any], Any], x: np.ndarray) -> Any:
    """`use` at the node's index. An index that is a discrete state becomes a choice among its values."""
    for k, index in enumerate(indices):
        if index.size == 1 and not is_constant(index) and k in node.op.idx_list:
            size = x.shape[node.op.idx_list.index(k)]
            chosen: Any = as_exprs(math.nan)
            for value in range(size):
                fixed = [*indices[:k], as_exprs(np.full(index.shape, value)), *indices[k + 1 :]]
                option = as_exprs(_indexed(node, offset, fixed, use, x))
                chosen = np.frompyfunc(select, 3, 1)(as_exprs(equal(index.flat[0], value)), option, chosen)
            return chosen
    known = [numbers(index, given.dtype) for index, given in zip(indices, node.inputs[offset:], strict=True)]
    return use(unflatten_index_variables([index[()] for index in known], node.op.idx_list))


def _update(node: Any, x: np.ndarray, y: np.ndarray, *indices: np.ndarray) -> Any:
    def at(index: Any) -> np.ndarray:
        result, places = x.copy(), np.asarray(np.arange(x.size).reshape(x.shape)[index])
        for place, value in zip(places.flat, np.broadcast_to(y, places.shape).flat, strict=True):
            result.flat[place] = value if node.op.set_instead_of_inc else result.flat[place] + value
        return result

    return _indexed(node, 2, list(indices), at, x)


def _shuffle(node: Any, x: np.ndarray) -> np.ndarray:
    kept = [axis for axis in node.op.new_order if axis != "x"]
    shape = [1 if axis == "x" else x.shape[axis] for axis in node.op.new_order]
    return x.transpose(*kept, *node.op.drop).reshape(shape) if x.ndim else x.reshape(shape)


def _check(failed: float) -> Rule:
    def rule(_: Any, x: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
        valid = all_of(as_expr(condition) for condition in conditions)
        return as_exprs([select(valid, item, failed) for item in x.flat]).reshape(x.shape)

    return rule


def _cholesky(node: Any, x: np.ndarray) -> np.ndarray:
    return linalg.cholesky(x) if node.op.lower else linalg.cholesky(x.T).T


def _solve_triangular(node: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if node.op.unit_diagonal:
        raise NotImplementedError
    return (linalg.solve_lower if node.op.lower else linalg.solve_upper)(a, b)


def _block_diagonal(_: Any, *blocks: np.ndarray) -> np.ndarray:
    rows = [
        [a if i == j else linalg.zeros(len(a), b.shape[1]) for j, b in enumerate(blocks)] for i, a in enumerate(blocks)
    ]
    return np.block(rows)


def _matrix_exponential(_: Any, x: np.ndarray) -> np.ndarray:
    """A fixed number of squarings, of exp − 1 so that no digits are lost. Good for norms up to about 1e7."""
    small = growth = x * 2.0**-_SQUARINGS
    for order in (4, 3, 2):
        growth = small + linalg.matmul(small, growth) / order
    for _squaring in range(_SQUARINGS):
        growth = 2 * growth + linalg.matmul(growth, growth)
    return growth + as_exprs(np.eye(len(x)))


def _same(_: Any, x: np.ndarray, *ignored: Any) -> np.ndarray:
    return x


RULES: dict[str, Rule] = {
    "Elemwise": _elementwise,
    "CAReduce": _reduction,
    "DimShuffle": _shuffle,
    "Subtensor": lambda node, x, *indices: _indexed(node, 1, list(indices), x.__getitem__, x),
    "IncSubtensor": _update,
    "Shape": lambda _, x: x.shape,
    "Shape_i": lambda node, x: x.shape[node.op.i],
    "Reshape": lambda _, x, shape: x.reshape(numbers(shape)),
    "Alloc": lambda _, x, *shape: np.broadcast_to(x, [int(numbers(size)) for size in shape]),
    "MakeVector": lambda _, *items: [as_expr(item) for item in items],
    "Join": lambda node, *parts: np.concatenate(parts, axis=node.op.axis),
    "ExtractDiag": lambda node, x: np.diagonal(x, node.op.offset, node.op.axis1, node.op.axis2),
    "CumOp": lambda node, x: (np.cumsum if node.op.mode == "add" else np.cumprod)(x, axis=node.op.axis),
    "Dot": lambda _, a, b: linalg.matmul(a, b),
    "Cholesky": _cholesky,
    "Expm": _matrix_exponential,
    "SolveTriangular": _solve_triangular,
    "BlockDiagonal": _block_diagonal,
    "CheckParameterValue": _check(-math.inf),
    "CheckAndRaise": _check(math.nan),
}
RULES |= {"AdvancedSubtensor": RULES["Subtensor"], "AdvancedIncSubtensor": _update}
RULES |= dict.fromkeys(("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "TypeCastingOp", "ViewOp"), _same)

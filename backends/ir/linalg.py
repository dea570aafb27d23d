"""Linear algebra on small matrices of expressions, unrolled so that structural zeros cost nothing."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from backends.ir.expr import ZERO, Expr, as_exprs, select, sqrt
from backends.ir.functions import square, total

#: A pivot below this share of its diagonal entry is rounding error on a singular matrix.
SINGULAR = 1e-14


def zeros(*shape: int) -> np.ndarray:
    return np.full(shape, ZERO, dtype=object)


def dot(a: Iterable[Expr], b: Iterable[Expr]) -> Expr:
    return total(x * y for x, y in zip(a, b, strict=True) if x is not ZERO and y is not ZERO)


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The product of vectors or matrices, as `a @ b`."""
    columns = b.T if b.ndim == 2 else b[None]
    entries = [dot(row, column) for row in np.atleast_2d(a) for column in columns]
    return as_exprs(entries).reshape(a.shape[:-1] + b.shape[1:])


def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """outer @ inner @ outer.T for a symmetric `inner`; mirrored entries are the same expression."""
    left = matmul(outer, inner)
    result = zeros(len(outer), len(outer))
    for i, j in zip(*np.tril_indices(len(outer)), strict=True):
        result[i, j] = result[j, i] = dot(left[i], outer[j])
    if is_diagonal(inner):
        for k, row in enumerate(outer):
            result[k, k] = dot(map(square, row), np.diagonal(inner))
    return result


def is_diagonal(matrix: np.ndarray) -> bool:
    return all(entry is ZERO for entry in matrix[~np.eye(len(matrix), dtype=bool)])


def ldl(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit lower L and pivots d with matrix = L diag(d) L'. A singular direction gets a pivot of zero."""
    n = len(matrix)
    lower, pivots = as_exprs(np.eye(n)), zeros(n)
    for j in range(n):
        scaled = lower[j, :j] * pivots[:j]
        pivot = matrix[j, j] - dot(scaled, lower[j, :j])
        if pivot is not matrix[j, j]:
            pivot = select(abs(pivot) <= SINGULAR * matrix[j, j], 0, pivot)
        pivots[j] = pivot
        for i in range(j + 1, n):
            lower[i, j] = select(pivot > 0, (matrix[i, j] - dot(scaled, lower[i, :j])) / pivot, 0)
    return lower, pivots


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """A lower factor of a positive semi-definite matrix; NaN where it is indefinite."""
    lower, pivots = ldl(matrix)
    return lower * as_exprs([sqrt(pivot) for pivot in pivots])


def solve_lower(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    if right.ndim == 2:
        return np.stack([solve_lower(lower, column) for column in right.T], axis=1)
    solution = zeros(len(right))
    for i, row in enumerate(lower):
        solution[i] = (right[i] - dot(row[:i], solution[:i])) / row[i]
    return solution


def solve_upper(upper: np.ndarray, right: np.ndarray) -> np.ndarray:
    return solve_lower(upper[::-1, ::-1], right[::-1])[::-1]


def connected(members: Iterable[Iterable[Any]]) -> list[list[int]]:
    """Positions grouped so that two which share a member, directly or through others, are together."""
    groups: list[tuple[list[int], set[Any]]] = []
    for position, own in enumerate(map(set, members)):
        touching = [group for group in groups if not own.isdisjoint(group[1])]
        groups = [group for group in groups if own.isdisjoint(group[1])]
        positions = sorted([position, *(i for group in touching for i in group[0])])
        groups.append((positions, own.union(*(group[1] for group in touching))))
    return sorted(positions for positions, _ in groups)

"""Prediction and the update by one number, as loops over flat arrays in row order.

A state has rows of length n: the mean, the covariance, and the directions in which the law is still flat.
An observation that sees such a direction is used up in removing it, as in Gaussian elimination; that is
the exact diffuse filter of Koopman (1997), in a form that does not depend on the states' units.
"""

import math

from backends.cache.jit import jit_leaf
from backends.kalman.pointers import Pointer

#: What an update did, unless it used up a direction, whose row it then gives.
ORDINARY, SKIPPED = -1, -2
#: A variance below this share of the terms that made it is rounding error.
NO_VARIANCE = 1e-14
#: Likewise for a direction, or for the error of an observation that has no variance.
CANCELLED = 1e-10


@jit_leaf
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@jit_leaf
def clear(values: Pointer, count: int) -> None:
    for k in range(count):
        values[k] = 0


@jit_leaf
def add_multiple(target: Pointer, factor: float, source: Pointer, count: int) -> None:
    if factor != 0:
        for k in range(count):
            target[k] += factor * source[k]


@jit_leaf
def inner(a: Pointer, b: Pointer, count: int) -> float:
    result = 0.0
    for k in range(count):
        result += a[k] * b[k]
    return result


@jit_leaf
def inner_or_zero(a: Pointer, b: Pointer, count: int) -> float:
    """As `inner`, but exactly zero where the terms cancel."""
    result = size = 0.0
    for k in range(count):
        result += a[k] * b[k]
        size += abs(a[k] * b[k])
    return 0.0 if abs(result) <= CANCELLED * size else result


@jit_leaf
def is_zero(values: Pointer, count: int) -> bool:
    for k in range(count):  # noqa: SIM110 - numba has no generators
        if values[k] != 0:
            return False
    return True


@jit_leaf
def symmetrise(matrix: Pointer, n: int) -> None:
    for i in range(n):
        for j in range(i):
            matrix[i * n + j] = matrix[j * n + i] = (matrix[i * n + j] + matrix[j * n + i]) / 2


@jit_leaf
def transpose(matrix: Pointer, n: int) -> None:
    for i in range(n):
        for j in range(i):
            matrix[i * n + j], matrix[j * n + i] = matrix[j * n + i], matrix[i * n + j]


@jit_leaf
def multiply(a: Pointer, b: Pointer, out: Pointer, n: int) -> None:
    """Square matrices. Zeros in `a` cost nothing."""
    for k in range(n * n):
        out[k] = 0
    for i in range(n):
        for k in range(n):
            add_multiple(out[i * n :], a[i * n + k], b[k * n :], n)


@jit_leaf
def sandwich(outer: Pointer, matrix: Pointer, spare: Pointer, n: int) -> None:
    """matrix <- outer @ matrix @ outer.T, for a symmetric matrix. `spare` is left as matrix @ outer.T."""
    multiply(outer, matrix, spare, n)
    transpose(spare, n)
    multiply(outer, spare, matrix, n)
    symmetrise(matrix, n)


@jit_leaf
def predict(state: Pointer, move: Pointer, spare: Pointer, n: int, rows: int) -> None:
    """`move` holds the offset, the slope and the noise. A negative variance makes the mean NaN."""
    slope, noise = move[n:], move[n + n * n :]
    for i in range(n):
        spare[i] = move[i] + inner(slope[i * n :], state, n) if noise[i * n + i] >= 0 else math.nan
    copy(spare, state, n)
    for k in range(n + 1, rows):
        direction = state[k * n :]
        if not is_zero(direction, n):
            for i in range(n):
                spare[i] = inner_or_zero(slope[i * n :], direction, n)
            copy(spare, direction, n)
    sandwich(slope, state[n:], spare, n)
    add_multiple(state[n:], 1.0, noise, n * n)


@jit_leaf
def update(
    state: Pointer, n: int, rows: int, z: Pointer, target: float, noise: float, floor: float,
    record: Pointer,
) -> int:  # fmt: skip
    """Condition on z @ x + noise = target, unless its variance is at most `floor`.

    `record` receives the variance, state @ z less the target from its first entry, and the gain.
    It needs room for n more numbers.
    """
    products, gain, correction = record[1:], record[1 + rows :], record[1 + rows + n :]
    kind, covariance = ORDINARY, state[n:]
    for k in range(rows):
        products[k] = inner(state[k * n :], z, n) if k <= n else inner_or_zero(state[k * n :], z, n)
        if k > n and abs(products[k]) > (0.0 if kind == ORDINARY else abs(products[kind])):
            kind = k
    products[0] -= target
    record[0] = inner(products[1:], z, n) + noise
    if kind == ORDINARY and record[0] <= floor:
        return SKIPPED
    for j in range(n):
        gain[j] = products[1 + j] / record[0] if kind == ORDINARY else state[kind * n + j] / products[kind]
        correction[j] = -noise * gain[j]
    for k in range(rows):
        if k <= n:
            add_multiple(state[k * n :], -products[k], gain, n)
        elif products[k] != 0:
            for j in range(n):
                left = state[k * n + j] - products[k] * gain[j]
                state[k * n + j] = left if abs(left) > CANCELLED * abs(state[k * n + j]) else 0.0
    # Joseph's form: multiplying by I - gain z' on the other side too removes the first side's rounding error.
    for k in range(n):
        add_multiple(correction, z[k], covariance[k * n :], n)
    for k in range(n):
        add_multiple(covariance[k * n :], -gain[k], correction, n)
    symmetrise(covariance, n)
    for k in range(n):
        if covariance[k * n + k] <= (NO_VARIANCE * abs(products[1 + k] * gain[k]) if noise == 0 else 0.0):
            for j in range(n):
                covariance[k * n + j] = covariance[j * n + k] = 0
    return kind

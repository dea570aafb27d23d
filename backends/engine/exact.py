"""The exact solution of dz = (A z + b) dt + noise over one step, by a Taylor series and doubling."""

import math

import numpy as np

from backends.cache.jit import jit

#: With the step halved until |A| h is at most LARGEST_NORM, this many terms reach rounding error.
TERMS, LARGEST_NORM = 13, 0.25


@jit
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            if a[i, k] != 0:
                for j in range(b.shape[1]):
                    out[i, j] += a[i, k] * b[k, j]
    return out


@jit
def halvings(matrix: np.ndarray, dt: float) -> int:
    norm = 0.0
    for i in range(len(matrix)):
        row = 0.0
        for j in range(len(matrix)):
            row += abs(matrix[i, j]) * dt
        norm = max(norm, row)
    return math.ceil(math.log2(norm / LARGEST_NORM)) if LARGEST_NORM < norm < math.inf else 0


@jit
def solve_step(coefficients: np.ndarray, n: int, dt: float, out: np.ndarray) -> None:
    """From a block's matrix, offset and rate, side by side, to its part of the table."""
    # The offset rides along as one more column, for a state that is always 1.
    m = n + 1
    drift, spread, growth, covariance = np.zeros((m, m)), np.zeros((m, m)), np.zeros((m, m)), np.zeros((m, m))
    for i in range(n):
        for j in range(n):
            drift[i, j] = coefficients[i * n + j]
    doublings = halvings(drift, dt)
    h = dt / 2.0**doublings
    for i in range(n):
        drift[i, n] = coefficients[n * n + i]
        for j in range(n):
            spread[i, j] = coefficients[n * m + i * n + j] * h
    # `growth` is the transition matrix less the identity, which keeps the digits of slow decays.
    power = drift * h
    for k in range(2, TERMS + 2):
        half, following = product(drift, spread), product(drift, power)
        for i in range(m):
            for j in range(m):
                growth[i, j] += power[i, j]
                covariance[i, j] += spread[i, j]
                power[i, j] = following[i, j] * h / k
                spread[i, j] = (half[i, j] + half[j, i]) * h / k
    for _ in range(doublings):
        half, squared = product(growth, covariance), product(growth, growth)
        both = product(growth, half.T.copy())
        for i in range(m):
            for j in range(m):
                covariance[i, j] = (
                    2 * covariance[i, j] + (half[i, j] + half[j, i]) + (both[i, j] + both[j, i]) / 2
                )
                growth[i, j] = 2 * growth[i, j] + squared[i, j]
    factor = semidefinite_cholesky(covariance)
    for i in range(n):
        out[n * n + i] = growth[i, n]
        for j in range(n):
            out[i * n + j] = growth[i, j] + (i == j)
            out[n * m + i * n + j] = covariance[i, j]
            out[n * m + n * n + i * n + j] = factor[i, j]


@jit
def semidefinite_cholesky(matrix: np.ndarray) -> np.ndarray:
    """A lower factor. A pivot lost in rounding leaves its column zero."""
    n = len(matrix)
    lower = np.zeros((n, n))
    for j in range(n):
        for i in range(j, n):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j and rest <= 1e-14 * matrix[j, j]:
                break
            lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
    return lower

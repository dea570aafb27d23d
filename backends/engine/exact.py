"""The exact solution of dz = (A z + b) dt + noise over one step, by a Taylor series and doubling."""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf

#: With the step halved until |A| h is at most LARGEST_NORM, this many terms reach rounding error.
TERMS, LARGEST_NORM = 13, 0.25


@jit_leaf
def add_product(out: np.ndarray, factor: float, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(a)):
        for k in range(len(a)):
            if a[i, k] != 0:
                for j in range(len(a)):
                    out[i, j] += factor * a[i, k] * b[k, j]


@jit_leaf
def add_pair(out: np.ndarray, straight: float, transposed: float, a: np.ndarray) -> None:
    """out += straight * a + transposed * a.T"""
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] += straight * a[i, j] + transposed * a[j, i]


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
def _stages(coefficients: np.ndarray, n: int, dt: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The drift; each term of the series and then each doubling, as [stage, 4, n + 1, n + 1]; the short step.

    A stage holds the growth, the covariance, and two spare matrices. The growth is the transition matrix less
    the identity, which keeps the digits of slow decays. The offset rides along as one more column.
    """
    m = n + 1
    drift = np.zeros((m, m))
    for i in range(n):
        for j in range(n):
            drift[i, j] = coefficients[i * n + j]
    doublings = halvings(drift, dt)
    h, stages = math.ldexp(dt, -doublings), np.zeros((TERMS + 1 + doublings, 4, m, m))
    for i in range(n):
        drift[i, n] = coefficients[n * n + i]
        for j in range(n):
            stages[0, 1, i, j] = coefficients[n * m + i * n + j] * h
    add_pair(stages[0, 0], h, 0.0, drift)
    for k in range(1, TERMS):
        add_product(stages[k, 0], h / (k + 1), drift, stages[k - 1, 0])
        add_product(stages[k, 2], h / (k + 1), drift, stages[k - 1, 1])
        add_pair(stages[k, 1], 1.0, 1.0, stages[k, 2])
    for k in range(TERMS - 1, -1, -1):
        for part in range(2):
            add_pair(stages[TERMS, part], 1.0, 0.0, stages[k, part])
    for k in range(TERMS, TERMS + doublings):
        growth, covariance, new = stages[k, 0], stages[k, 1], stages[k + 1]
        add_pair(new[0], 2.0, 0.0, growth)
        add_product(new[0], 1.0, growth, growth)
        # With G the growth, C doubles to 2 C + G C + C G' + G C G'.
        add_product(new[2], 1.0, growth, covariance)
        add_pair(new[3], 0.0, 1.0, new[2])
        add_product(new[2], 0.5, growth, new[3])
        add_pair(new[1], 2.0, 0.0, covariance)
        add_pair(new[1], 1.0, 1.0, new[2])
    return drift, stages, h


@jit
def solve_step(coefficients: np.ndarray, n: int, dt: float, out: np.ndarray) -> None:
    """From a block's matrix, offset and rate, side by side, to its part of the table."""
    last, m = _stages(coefficients, n, dt)[1][-1], n + 1
    factor = semidefinite_cholesky(last[1])
    for i in range(n):
        out[n * n + i] = last[0, i, n]
        for j in range(n):
            out[i * n + j] = last[0, i, j] + (i == j)
            out[n * m + i * n + j] = last[1, i, j]
            out[n * m + n * n + i * n + j] = factor[i, j]


@jit
def solve_step_adjoint(coefficients: np.ndarray, n: int, dt: float, given: np.ndarray, out: np.ndarray) -> None:
    """From the adjoint of a block's part of the table, bar the factor, to that of its coefficients."""
    drift, stages, h = _stages(coefficients, n, dt)
    m, bars = n + 1, np.zeros((len(stages), 7, n + 1, n + 1))
    for i in range(n):
        bars[-1, 0, i, n] = given[n * n + i]
        for j in range(n):
            bars[-1, 0, i, j] = given[i * n + j]
            bars[-1, 1, i, j] = (given[n * m + i * n + j] + given[n * m + j * n + i]) / 2
    for k in range(len(stages) - 2, TERMS - 1, -1):
        new, old = bars[k + 1], bars[k]
        step, turned, half = old[2], old[3], old[4]
        add_pair(step, 1.0, 0.0, stages[k, 0])
        for i in range(m):
            step[i, i] += 1
        add_pair(turned, 0.0, 1.0, step)
        add_product(half, 1.0, new[1], step)
        add_product(old[0], 1.0, new[0], turned)
        add_product(old[0], 1.0, turned, new[0])
        add_product(old[0], 2.0, half, stages[k, 1])
        add_pair(old[1], 1.0, 0.0, new[1])
        add_product(old[1], 1.0, turned, half)
    turned, drift_bar = bars[0, 5], bars[0, 6]
    add_pair(turned, 0.0, 1.0, drift)
    for k in range(TERMS - 1, -1, -1):
        new, old, factor = bars[k + 1], bars[k], h / (k + 2)
        for part in range(2):
            add_pair(old[part], 1.0, 0.0, bars[TERMS, part])
        if k < TERMS - 1:
            add_product(old[0], factor, turned, new[0])
            add_product(old[2], factor, turned, new[1])
            add_pair(old[1], 1.0, 1.0, old[2])
            add_pair(old[3], 0.0, 1.0, stages[k, 0])
            add_product(drift_bar, factor, new[0], old[3])
            add_product(drift_bar, 2 * factor, new[1], stages[k, 1])
    add_pair(drift_bar, h, 0.0, bars[0, 0])
    for i in range(n):
        out[n * n + i] = drift_bar[i, n]
        for j in range(n):
            out[i * n + j] = drift_bar[i, j]
            out[n * m + i * n + j] = bars[0, 1, i, j] * h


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

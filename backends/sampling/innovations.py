"""A path of Gaussian steps as its standard normal innovations, and back."""

from __future__ import annotations

import math

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import Kernel, compile_kernel
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.expr import as_exprs, select, sqrt, symbols
from backends.ir.graph import substitute
from backends.ir.law import Law
from backends.ir.linalg import ldl, matmul, solve_lower
from backends.ir.system import System


@jit
def _walk(
    kernels: tuple[int, int], theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    noise: np.ndarray, given: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    size = noise.shape[1]
    for t in range(len(values)):
        for k in range(size):
            given[k], given[size + k] = out[t - 1, k] if t else 0.0, noise[t, k]
        call(
            kernels[min(t, 1)], pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0),
            pointer(given, 0), 0, pointer(out[t], 0), 0, 1, 1, 1, 0, 0,
        )  # fmt: skip


class Innovations:
    def __init__(self, system: System, steps: Steps) -> None:
        self._steps, self._table = steps, Table(system, steps)
        self._forward, self._backward = zip(
            *(self._kernels(system, law) for law in (system.initial, system.transition)), strict=True
        )

    @staticmethod
    def _kernels(system: System, law: Law) -> tuple[Kernel, Kernel]:
        other, (params, row, table) = symbols("following", system.size), system.context
        lower, pivots = ldl(law.covariance)
        moved = law.mean + matmul(lower, other * as_exprs([sqrt(pivot) for pivot in pivots]))
        seen = substitute(system.log_observation, system.x, moved)
        errors = solve_lower(lower, other - law.mean)
        noise = [select(pivot > 0, error / sqrt(pivot), 0) for error, pivot in zip(errors, pivots, strict=True)]
        return (
            compile_kernel([moved, seen], [params, row, table, [system.x, other]], width=1),
            compile_kernel(noise, [params], [row, table, system.x, other]),
        )

    def of(self, theta: np.ndarray, path: np.ndarray) -> np.ndarray:
        solved = self._table(theta)[self._table.index]
        lanes = np.concatenate([self._steps.values.T, solved.T, np.roll(path, 1, axis=0).T, path.T])
        first, later = self._backward
        return np.ascontiguousarray(np.hstack([first(theta, lanes=lanes[:, :1]), later(theta, lanes=lanes[:, 1:])]).T)

    def path(self, theta: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, float]:
        """The path that the innovations make, and the log density of the data given it."""
        kernels, (count, size) = (self._forward[0].address, self._forward[1].address), noise.shape
        out = np.empty((count, size + 1))
        _walk(kernels, theta, self._steps.values, self._table(theta), self._table.index, noise, np.empty(2 * size), out)
        total = float(out[:, -1].sum())
        return out[:, :-1], total if math.isfinite(total) else -math.inf

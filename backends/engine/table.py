"""The "table" symbols of a System: its linear blocks, solved once for each distinct step."""

from functools import cache
from typing import Any

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import compile_kernel
from backends.engine.exact import solve_step, solve_step_adjoint
from backends.engine.steps import Steps
from backends.ir.calculus import pullback
from backends.ir.expr import Expr, symbols
from backends.ir.graph import flat, free_symbols
from backends.ir.system import DT, System


def distinct_steps(steps: Steps, exprs: Any) -> tuple[np.ndarray, np.ndarray]:
    """One step for each combination of the row values that `exprs` read, and each step's place among them."""
    read = free_symbols(exprs) if len(steps) > 1 else set()
    columns = sorted(item.value[1] for item in read if item.value[0] == "row")
    if not columns:
        return steps.values[:1].copy(), np.zeros(len(steps), dtype=np.int64)
    values = np.ascontiguousarray(steps.values[:, columns])
    as_bytes = values.view(np.int64 if len(columns) == 1 else f"V{8 * len(columns)}").ravel()
    _, first, index = np.unique(as_bytes, return_index=True, return_inverse=True)
    return steps.values[first], index


def _coefficients(system: System) -> list[Expr]:
    return flat((block.matrix, block.offset, block.rate) for block in system.blocks)


@cache
def describe_blocks(system: System, *, adjoint: bool = False) -> np.ndarray:
    """The coefficients' kernel, its adjoint and their count, and then each block's size."""
    coefficients, (params, row, _) = _coefficients(system), system.context
    bars, kernels = symbols("bar", len(coefficients)), [0, 0]
    if coefficients:
        kernels[0] = compile_kernel(coefficients, [params, row], width=1).address
    if coefficients and adjoint:
        kernels[1] = compile_kernel(pullback(coefficients, bars, params), [params, row, bars], width=1).address
    return np.array([*kernels, len(coefficients), *(len(block.offset) for block in system.blocks)])


@jit
def fill_table(blocks: np.ndarray, theta: np.ndarray, rows: np.ndarray, table: np.ndarray) -> None:
    coefficients = np.empty(blocks[2])
    for k in range(len(rows) if blocks[0] else 0):
        call(blocks[0], pointer(theta, 0), pointer(rows[k], 0), 0, 0, 0, pointer(coefficients, 0), 0, 1, 1, 1, 0, 0)
        given = at = np.int64(0)
        for n in blocks[3:]:
            solve_step(coefficients[given:], n, rows[k, DT], table[k, at:])
            given, at = given + n * (2 * n + 1), at + n * (3 * n + 1)


@jit
def table_adjoint(
    blocks: np.ndarray, theta: np.ndarray, rows: np.ndarray, table_bar: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` the gradient of sum(table_bar * table) with respect to theta."""
    coefficients, bars, part = np.empty(blocks[2]), np.empty(blocks[2]), np.empty(len(theta))
    for k in range(len(rows) if blocks[0] else 0):
        params, row = pointer(theta, 0), pointer(rows[k], 0)
        call(blocks[0], params, row, 0, 0, 0, pointer(coefficients, 0), 0, 1, 1, 1, 0, 0)
        given = at = np.int64(0)
        for n in blocks[3:]:
            solve_step_adjoint(coefficients[given:], n, rows[k, DT], table_bar[k, at:], bars[given:])
            given, at = given + n * (2 * n + 1), at + n * (3 * n + 1)
        call(blocks[1], params, row, pointer(bars, 0), 0, 0, pointer(part, 0), 0, 1, 1, 1, 0, 0)
        for i in range(len(bars) and len(theta)):
            out[i] += part[i]


class Table:
    """Step t reads row `index[t]` of `table(theta)`."""

    def __init__(self, system: System, steps: Steps) -> None:
        self.system = system
        read = [_coefficients(system), system.dt] if system.blocks else []
        self.rows, self.index = distinct_steps(steps, read)

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        table = np.empty((len(self.rows), len(self.system.context[2])))
        if self.system.blocks:
            fill_table(describe_blocks(self.system), np.array(theta, dtype=float), self.rows, table)
        return table

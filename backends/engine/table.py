"""The "table" symbols of a System: its linear blocks, solved once for each distinct step."""

from typing import Any

import numpy as np

from backends.codegen.kernel import compile_kernel
from backends.engine.exact import solve_step
from backends.engine.steps import Steps
from backends.ir.graph import flat, free_symbols
from backends.ir.system import DT, System


def distinct_steps(steps: Steps, exprs: Any) -> tuple[np.ndarray, np.ndarray]:
    """One step for each combination of the row values that `exprs` read, and each step's place among them."""
    columns = sorted(item.value[1] for item in free_symbols(exprs) if item.value[0] == "row")
    if not columns:
        return steps.values[:1].copy(), np.zeros(len(steps), dtype=np.int64)
    read = np.ascontiguousarray(steps.values[:, columns])
    as_bytes = read.view(np.int64 if len(columns) == 1 else f"V{8 * len(columns)}").ravel()
    _, first, index = np.unique(as_bytes, return_index=True, return_inverse=True)
    return steps.values[first], index


class Table:
    """Step t reads row `index[t]` of `table(theta)`."""

    def __init__(self, system: System, steps: Steps) -> None:
        self.system = system
        self.coefficients = flat((block.matrix, block.offset, block.rate) for block in system.blocks)
        self.rows, self.index = distinct_steps(steps, [self.coefficients, [system.dt] * bool(system.blocks)])

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        params, row, table = self.system.context
        out = np.empty((len(self.rows), len(table)))
        if self.system.blocks:
            kernel = compile_kernel(self.coefficients, [params], row, width=1)
            for given, dt, result in zip(
                kernel(theta, lanes=self.rows.T).T.copy(), self.rows[:, DT], out, strict=True
            ):
                for block in self.system.blocks:
                    n = len(block.offset)
                    solve_step(given, n, dt, result[block.start :])
                    given = given[n * (2 * n + 1) :]
        return out

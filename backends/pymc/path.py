"""The recursion from a model's unknowns to its states and their density, as an Op with a reverse sweep."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import compile_kernel
from backends.engine.table import Table, describe_blocks, fill_table, table_adjoint
from backends.ir.calculus import pullback
from backends.ir.expr import select, symbols
from backends.ir.functions import equal
from backends.ir.graph import flat, substitute
from backends.pymc.frozen import frozen
from backends.pymc.marginal import FilterOp
from backends.pymc.unknowns import Unknowns, unknowns_of

_STATES, _OUTPUTS, _TABLE = range(3)


@jit
def _sweep(
    theta: np.ndarray, unknowns: np.ndarray, bars: np.ndarray, kernels: np.ndarray, sizes: np.ndarray,
    blocks: np.ndarray, values: np.ndarray, rows: np.ndarray, index: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The outputs and, if `bars` has rows, the gradients of sum(bars * outputs) by theta and by the unknowns."""
    n, width, count, entries = sizes[_STATES], sizes[_OUTPUTS], unknowns.shape[1], sizes[_TABLE]
    table, table_bar = np.empty((len(rows), entries)), np.zeros((len(rows), entries))
    fill_table(blocks, theta, rows, table)
    out, theta_bar, unknowns_bar = np.empty((len(values), width)), np.zeros(len(theta)), np.zeros(unknowns.shape)
    # Kernel inputs and outputs lie in one array that is read to the end, since a pointer keeps nothing alive.
    work = np.zeros(2 * (n + count) + width + len(theta) + entries)
    back = n + count + width
    for turn in range(len(values) + len(bars)):
        reverse = turn >= len(values)
        t = 2 * len(values) - 1 - turn if reverse else turn
        for k in range(n):
            work[k] = out[t - 1, k] if t else 0.0
        for k in range(count):
            work[n + k] = unknowns[t, k]
        for k in range(width if reverse else 0):
            work[n + count + k] = bars[t, k] + (work[back + k] if k < n else 0.0)
        call(
            kernels[int(reverse), min(t, 1)], pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0),
            pointer(work, 0), 0, pointer(work, back) if reverse else pointer(out[t], 0), 0, 1, 1, 1, 0, 0,
        )  # fmt: skip
        if reverse:
            for k in range(count):
                unknowns_bar[t, k] = work[back + n + k]
            for k in range(len(theta)):
                theta_bar[k] += work[back + n + count + k]
            for k in range(entries):
                table_bar[index[t], k] += work[back + n + count + len(theta) + k]
        elif not abs(out[t, width - 1]) < np.inf:
            out[t, width - 1] = -np.inf
    if len(bars):
        table_adjoint(blocks, theta, rows, table_bar, theta_bar)
    return out, theta_bar, unknowns_bar


class Path(FilterOp):
    """From theta and `unknowns[step, kind]` to each step's state, System.quantities, and log density."""

    itypes = (pt.dvector, pt.dmatrix)
    otypes = (pt.dmatrix,)

    @cached_property
    def laws(self) -> tuple[Unknowns, Unknowns]:
        """Of the first step, and of the later ones."""
        system = self.build()[0].system
        return unknowns_of(system, system.initial), unknowns_of(system, system.transition)

    @cached_property
    def arguments(self) -> tuple[np.ndarray, ...]:
        engine, steps = self.build()
        system, (params, _, table) = engine.system, engine.system.context
        given = flat([system.x, symbols("unknown", max(len(law.kinds) for law in self.laws))])
        bars, kernels = symbols("bar", system.size + len(system.quantities) + 1), []
        for law in self.laws:
            outputs = [law.following, substitute(system.quantities, system.x, law.following), law.log_density]
            # An output that nothing uses may have an infinite slope, so a weight of zero must cut it off.
            gated = [select(equal(bar, 0), 0, output) for bar, output in zip(bars, flat(outputs), strict=True)]
            forward = compile_kernel(outputs, [*system.context, given], width=1)
            reverse = compile_kernel(
                pullback(gated, bars, [given, params, table]), [*system.context, [given, bars]], width=1
            )
            kernels.append([forward.address, reverse.address])
        solved, sizes = Table(system, steps), np.array([system.size, len(bars), len(table)])
        blocks = describe_blocks(system, adjoint=True)
        return np.array(kernels).T.copy(), sizes, blocks, steps.values, solved.rows, solved.index

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _sweep(*(np.array(x, order="C") for x in inputs), np.empty((0, 0)), *self.arguments)[0]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return list(PathAdjoint(self)(*inputs, cotangents[0]))


class PathAdjoint(Op):
    itypes = (pt.dvector, pt.dmatrix, pt.dmatrix)
    otypes = (pt.dvector, pt.dmatrix)

    def __init__(self, path: Path) -> None:
        self.path = path

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        _, outputs[0][0], outputs[1][0] = _sweep(*(np.array(x, order="C") for x in inputs), *self.path.arguments)


@numba_funcify.register(Path)
def _forward(op: Path, **_: Any) -> Any:
    sweep = frozen(_sweep, (1, 2, 2), op.arguments)

    @numba.njit
    def path(theta: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return sweep((theta.copy(), unknowns.copy(), np.empty((0, 0))))[0]

    return path


@numba_funcify.register(PathAdjoint)
def _reverse(op: PathAdjoint, **_: Any) -> Any:
    sweep = frozen(_sweep, (1, 2, 2), op.path.arguments)

    @numba.njit
    def adjoint(theta: np.ndarray, unknowns: np.ndarray, bars: np.ndarray) -> Any:
        return sweep((theta.copy(), unknowns.copy(), bars.copy()))[1:]

    return adjoint

"""The integral of a function on a rectangle against the transition density, to each node of another."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import Kernel, compile_kernel
from backends.codegen.maths import unit_range_exp
from backends.grid.kernels import defined, without_divisions
from backends.grid.plane_sheet import Frame
from backends.grid.space import Space
from backends.ir.expr import symbol, symbols
from backends.ir.graph import depends, frontier

#: The parameters, the step and its table.
type Context = tuple[np.ndarray, np.ndarray, np.ndarray]


class Integrand(NamedTuple):
    frame: Frame
    #: Minus infinity at nodes that are left out.
    log: np.ndarray
    taint: np.ndarray


def is_separable(space: Space) -> bool:
    """Whether each state moves by itself, so that the integral is a product of matrices."""
    move, x = space.move, space.system.x
    return len(move.groups) == 2 and all(x[1 - k] not in move.part([k]).inputs for k in range(2))


@cache
def _axis_kernel(space: Space, k: int) -> Kernel:
    old, new = space.point("old"), space.point("new")
    density = defined(space.log_move_of(k, old, new))
    return compile_kernel([density], space.system.context, [old[k], new[k]])


@cache
def _pair_kernels(space: Space, *, backward: bool) -> tuple[Kernel, Kernel]:
    """One for the work on a node integrated over, and one for the sums over those nodes."""
    own, target, log, taint = space.point("own"), space.point("target"), symbol("log"), symbol("taint")
    signs, context = symbols("sign", 2), space.system.context
    density = space.log_move(target, own) if backward else space.log_move(own, target)
    (term,) = without_divisions([log + density], own)
    staged = [item for item in frontier(term, target) if depends(item, [log, own])]
    weight = unit_range_exp(term)
    sums = [weight, weight * signs[0], weight * signs[1], weight * signs[0] * signs[1], weight * taint]
    stage = compile_kernel([staged, signs, taint], context, [log, own, signs, taint])
    return stage, compile_kernel([], [*context, target], [staged, signs, taint], sums=sums, width=8)


@jit
def _each_target(
    kernel: int, theta: np.ndarray, row: np.ndarray, table: np.ndarray, targets: np.ndarray, lanes: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    count = lanes.shape[1]
    for j in range(len(targets)):
        call(
            kernel, pointer(theta, 0), pointer(row, 0), pointer(table, 0), pointer(targets, 2 * j),
            pointer(lanes, 0), 0, pointer(out, j * out.shape[1]), count, count, count, 0, 0,
        )  # fmt: skip


def integrate(space: Space, context: Context, given: Integrand, target: Frame, *, backward: bool) -> np.ndarray:
    """[5, node, node]: the sum; the sums with signs that alternate along each axis and both; the sum of the taint.

    An alternating sum is near zero only if the nodes resolve the integrand.
    """
    first, second = np.meshgrid(*(1.0 - 2 * (np.arange(n) % 2) for n in given.log.shape), indexing="ij")
    if is_separable(space):
        matrices = []
        for k, (own, other) in enumerate(zip(given.frame.axes, target.axes, strict=True)):
            pairs = [np.tile(own, len(other)), np.repeat(other, len(own))]
            log = _axis_kernel(space, k)(*context, lanes=pairs[::-1] if backward else pairs).reshape(len(other), -1)
            matrices.append(np.exp(np.where(log > -300, log, -np.inf)))
        factors = np.array([first * first, first, second, first * second, given.taint])
        return matrices[0] @ (factors * np.exp(given.log)) @ matrices[1].T
    stage, pair = _pair_kernels(space, backward=backward)
    lanes = np.array([given.log.ravel(), *given.frame.points, first.ravel(), second.ravel(), given.taint.ravel()])
    targets = np.ascontiguousarray(target.points.T)
    out = np.empty((len(targets), 5))
    _each_target(pair.address, *context, targets, stage(*context, lanes=lanes[:, lanes[0] > -np.inf]), out)
    return out.T.reshape(5, *target.counts.astype(int))

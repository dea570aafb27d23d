"""What a particle does in one step, as expressions, and the kernels made from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from backends.codegen.kernel import Kernel, compile_kernel
from backends.codegen.machine import register_width
from backends.codegen.maths import unit_range_exp
from backends.codegen.random import noise_symbols
from backends.ir.expr import ZERO, Expr, as_expr, as_exprs, select, symbol, symbols
from backends.ir.functions import isnan, total
from backends.ir.graph import flat, substitute, topological
from backends.ir.system import System

WEIGHT = symbol("weight")
#: Shared inputs of a weighting kernel: what to take off the log weight, and one over the old total weight.
SCALING = symbols("scaling", 2)


@dataclass(frozen=True, eq=False)
class Move:
    """`following` is the next value of each of `lanes`, and `log_weight` the change in the log weight.

    Both are in terms of `lanes`, standard noise and the System's context. At the first step lanes are zero.
    """

    lanes: np.ndarray
    following: np.ndarray
    log_weight: Expr


@dataclass(frozen=True, eq=False)
class Readout:
    """System.quantities given one particle: a draw of each and, where it is not a point, its two moments."""

    draw: np.ndarray
    mean: np.ndarray | None = None
    variance: np.ndarray | None = None


def weighting_kernel(system: System, move: Move, copies: int, particles: int) -> Kernel:
    """Lanes and weight in, lanes and weight out. The totals are of w, of w², of the weight lost to NaN, and
    then the largest log weight.

    With two `copies`, each lane holds one particle from each half of the array. They share the work of
    Box and Muller's pair, of which a model with an odd number of normals would waste half.
    """
    reference, scale = SCALING
    broken = isnan(move.log_weight + total(flat(move.following)))
    log_weight = select(broken | ~(WEIGHT > 0), -math.inf, move.log_weight)
    weight = WEIGHT * scale * unit_range_exp(log_weight - reference)
    inputs = as_exprs([*move.lanes, WEIGHT])
    results = as_exprs([*move.following, weight, select(broken, WEIGHT * scale, 0), log_weight])
    if copies == 2:
        noise = noise_symbols(results)
        # Interleaved, so that a normal and its twin are one pair.
        twins = [[symbol(item.value[0], 2 * item.value[1] + k) for item in noise] for k in (0, 1)]
        others = symbols("twin", len(inputs))
        results = np.stack(
            [substitute(results, noise, twins[0]), substitute(results, [noise, inputs], [twins[1], others])], 1
        )
        inputs = np.stack([inputs, others], 1)
    weights, lost, log_weights = (flat(row) for row in results[-3:])
    largest = select(log_weights[0] > log_weights[-1], log_weights[0], log_weights[-1])
    sums = [total(weights), total(w * w for w in weights), total(lost)]
    # The body is one long chain of dependent operations, so as many run side by side as the registers hold.
    size, register = len(topological(results)), register_width()
    chains = 8 if register == 8 and size < 60 * copies + 40 else 4
    width = chains * register if particles >= 1000 and size < 500 else None
    return compile_kernel(results[:-2], [*system.context, SCALING], inputs, sums=sums, maxima=largest, width=width)


def has_odd_normals(move: Move) -> bool:
    return sum(item.value[0] == "normal" for item in noise_symbols([move.following, move.log_weight])) % 2 == 1


def readout_kernel(system: System, lanes: np.ndarray, readout: Readout) -> Kernel:
    moments = [] if readout.mean is None else [readout.mean, readout.variance]
    return compile_kernel([readout.draw, moments], system.context, lanes)


def averaging_kernel(system: System, lanes: np.ndarray, values: Any) -> Kernel:
    """The weighted sums of `values`, and then the total weight."""
    terms = [select(WEIGHT > 0, WEIGHT * as_expr(value), ZERO) for value in flat(values)]
    return compile_kernel([], system.context, [lanes, WEIGHT], sums=[terms, WEIGHT])

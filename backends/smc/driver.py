"""The particle filter's loop. Every thread runs all of it, on its own blocks of particles.

Blocks, and the order in which their totals are added, do not depend on the number of threads, and
neither does the answer.
"""

import math
from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit, jit_sums
from backends.codegen.calls import call, pointer, subkey
from backends.smc.barrier import meet
from backends.smc.resampling import RESIDUAL, STRATIFIED, gather, lattice_ancestors, random_ancestors

BLOCK = 8192
#: Places in the carried vector of scalars, and the columns of the record of each step.
TOTAL, SQUARES, REFERENCE, LOOK_REFERENCE, SIDE = range(5)
LOG_PREDICTIVE, ESS, LOST, RESAMPLED = range(4)
#: A step is redone if its largest log weight is this far from the one expected.
_SAFE_RANGE = 100.0


class Plan(NamedTuple):
    """Kernel addresses (`look` is 0 unless the filter is auxiliary), and how to resample."""

    first: int
    move: int
    look: int
    copies: int
    scheme: int
    threshold: float


class Work(NamedTuple):
    #: [side, lanes and then the weight, particle]. Each stage reads one side and writes the other.
    cloud: np.ndarray
    #: The last resampling's ancestors.
    ancestors: np.ndarray
    #: [block, 4], for the threads to pool their totals.
    pooled: np.ndarray
    counters: np.ndarray


@jit_sums
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@jit
def _weigh(
    kernel: int, copies: int, context: tuple[int, int, int], key: int, work: Work, thread: int, scalars: np.ndarray,
    reference: int,
) -> tuple[float, float]:  # fmt: skip
    """Move and weight every particle. Returns the log of the growth in total weight, and the share lost to NaN."""
    side, stride = int(scalars[SIDE]), work.cloud.shape[2] // copies
    blocks, threads = (stride + BLOCK - 1) // BLOCK, len(work.counters)
    scaling = scalars[SIDE + 1 :]
    scaling[1] = 1 / scalars[TOTAL]
    while True:
        scaling[0] = scalars[reference]
        for block in range(blocks * thread // threads, blocks * (thread + 1) // threads):
            at = block * BLOCK
            call(
                kernel, context[0], context[1], context[2], pointer(scaling, 0), pointer(work.cloud[side], at),
                pointer(work.cloud[1 - side], at), pointer(work.pooled[block], 0), min(BLOCK, stride - at), stride,
                stride, key, at,
            )  # fmt: skip
        meet(work.counters, thread)
        total, squares, lost, largest = 0.0, 0.0, 0.0, -math.inf
        for block in range(blocks):
            total += work.pooled[block, 0]
            squares += work.pooled[block, 1]
            lost += work.pooled[block, 2]
            largest = max(largest, work.pooled[block, 3])
        meet(work.counters, thread)
        if not math.isfinite(largest):
            return largest, lost
        if abs(largest - scaling[0]) <= _SAFE_RANGE:
            break
        scalars[reference] = largest
    scalars[TOTAL], scalars[SQUARES], scalars[SIDE] = total, squares, 1 - side
    return scaling[0] + math.log(total), lost


@jit
def _resample(scheme: int, key: int, work: Work, thread: int, scalars: np.ndarray) -> None:
    side, count = int(scalars[SIDE]), work.cloud.shape[2]
    old, new, ancestors = work.cloud[side], work.cloud[1 - side], work.ancestors
    blocks, threads = (count + BLOCK - 1) // BLOCK, len(work.counters)
    own = range(blocks * thread // threads, blocks * (thread + 1) // threads)
    for block in own:
        work.pooled[block, 0] = _sum(old[-1, block * BLOCK : (block + 1) * BLOCK])
    if scheme > STRATIFIED and thread == 0:
        random_ancestors(old[-1], scalars[TOTAL], scheme == RESIDUAL, key, ancestors)
    meet(work.counters, thread)
    total = low = 0.0
    for block in range(blocks):
        low += work.pooled[block, 0] * (block < own.start)
        total += work.pooled[block, 0]
    for block in own:
        first, last, high = block * BLOCK, min(count, (block + 1) * BLOCK), low + work.pooled[block, 0]
        if scheme <= STRATIFIED:
            first, last = lattice_ancestors(
                old[-1], first, last, low, high, count / total, scheme == STRATIFIED, key, ancestors
            )
        for lane in range(len(old) - 1):
            gather(old[lane], ancestors[first:last], new[lane, first:last])
        weights = new[-1, first:last]
        for i in range(len(weights)):
            weights[i] = 1.0
        low = high
    meet(work.counters, thread)
    scalars[TOTAL], scalars[SQUARES], scalars[SIDE] = count, count, 1 - side


@jit
def run(
    plan: Plan, theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray, start: int, key: int,
    work: Work, thread: int, scalars: np.ndarray, record: np.ndarray,
) -> int:  # fmt: skip
    """Filter the steps in `values`, and return how many were done before the weights, if ever, all vanished.

    Resampling waits until the next step needs it, so the cloud that is left is weighted.
    """
    count = work.cloud.shape[2]
    for t in range(len(values)):
        context = pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0)
        step_key, foreseen, later = subkey(key, start + t), 0.0, start + t > 0
        if plan.look and later:
            foreseen = _weigh(
                plan.look, plan.copies, context, step_key, work, thread, scalars, np.int64(LOOK_REFERENCE)
            )[0]
        resampled = later and scalars[TOTAL] ** 2 < plan.threshold * count * scalars[SQUARES]
        if resampled:
            _resample(plan.scheme, subkey(step_key, -2), work, thread, scalars)
        kernel = plan.move if later else plan.first
        growth, lost = _weigh(kernel, plan.copies, context, step_key, work, thread, scalars, np.int64(REFERENCE))
        if thread == 0:
            record[t, LOG_PREDICTIVE], record[t, LOST], record[t, RESAMPLED] = foreseen + growth, lost, resampled
            record[t, ESS] = scalars[TOTAL] ** 2 / scalars[SQUARES]
        if not math.isfinite(foreseen + growth):
            return t
    return len(values)

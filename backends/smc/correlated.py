"""A particle likelihood that moves smoothly with its noise (Deligiannidis, Doucet and Pitt 2018)."""

from __future__ import annotations

import math

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import compile_kernel
from backends.codegen.random import noise_symbols
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.expr import exp, select, symbols
from backends.ir.functions import clip, isnan, normal_cdf, total
from backends.ir.graph import flat, substitute
from backends.smc.engine import Particle
from backends.smc.move import WEIGHT, Move
from backends.smc.resampling import gather
from backends.smc.summaries import moments


@jit
def _sort(cloud: np.ndarray, weights: np.ndarray, score: np.ndarray, counts: np.ndarray, order: np.ndarray) -> None:
    """Order particles by the sum of their standardised lanes: into buckets, and then by insertion."""
    count = len(order)
    for i in range(count):
        score[i], counts[i] = 0.0, 0
    for lane in cloud:
        mean, variance, _ = moments(lane, weights)
        scale = 1 / math.sqrt(variance * len(cloud)) if variance > 0 else 0.0
        for i in range(count):
            score[i] += (lane[i] - mean) * scale
    for i in range(count):
        place = 0.5 + 0.5 * score[i] / (1 + abs(score[i]))
        score[i] = min(place * count, count - 0.5) if place > 0 else 0.0
        counts[int(score[i])] += 1
    for i in range(1, count):
        counts[i] += counts[i - 1]
    for i in range(count - 1, -1, -1):
        counts[int(score[i])] -= 1
        order[counts[int(score[i])]] = i
    for i in range(1, count):
        moving, j = order[i], i
        while j and score[order[j - 1]] > score[moving]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = moving


@jit
def _run(
    kernels: tuple[int, int, int], theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray,
    noise: np.ndarray, given: np.ndarray, moved: np.ndarray, totals: np.ndarray,
) -> float:  # fmt: skip
    lanes, count = moved.shape[0] - 1, moved.shape[1]
    order, counts, ancestors = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    score, weights, result = np.empty(count), moved[lanes], 0.0
    for t in range(len(values)):
        for k in range(len(given) - lanes):
            for i in range(count):
                given[lanes + k, i] = noise[t, k * count + i]
        call(
            kernels[min(t, 1)], pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0), 0,
            pointer(given, 0), pointer(moved, 0), pointer(totals, 0), count, count, count, 0, 0,
        )  # fmt: skip
        if not math.isfinite(totals[0]):
            return -math.inf
        at = pointer(weights, 0)
        call(kernels[2], pointer(totals, 0), 0, 0, 0, at, at, pointer(totals, 1), count, count, count, 0, 0)
        result += totals[0] + math.log(totals[1] / count)
        _sort(moved[:lanes], weights, score, counts, order)
        offset, level, j = 0.5 * math.erfc(-noise[t, -1] / math.sqrt(2)), weights[order[0]], 0
        for i in range(count):
            while level < (i + offset) * totals[1] / count and j < count - 1:
                j += 1
                level += weights[order[j]]
            ancestors[i] = order[j]
        for lane in range(lanes):
            gather(moved[lane], ancestors, given[lane])
    return result


class CorrelatedLikelihood:
    """An unbiased estimate, in logs, as a function of theta and of standard normal noise of `noise_shape`.

    Particles are sorted before each resampling, so that nearby noise picks nearby ancestors.
    """

    def __init__(self, engine: Particle, steps: Steps) -> None:
        self._engine, self._steps, self._table = engine, steps, Table(engine.system, steps)
        self._width = max(len(noise_symbols([move.following, move.log_weight])) for move in engine.moves)
        self.noise_shape = (len(steps), self._width * engine.particles + 1)
        largest = symbols("largest", 1)
        weight = exp(WEIGHT - largest[0])
        weigh = compile_kernel(weight, [largest], WEIGHT, sums=weight)
        self._kernels = (*map(self._moving_kernel, engine.moves), weigh.address)

    def _moving_kernel(self, move: Move) -> int:
        broken = isnan(move.log_weight + total(flat(move.following)))
        results = [*move.following, select(broken, -math.inf, move.log_weight)]
        noise, given = noise_symbols(results), symbols("given", self._width)
        own = [
            z if n.value[0] == "normal" else clip(normal_cdf(z), 2.0**-53, 1 - 2.0**-53)
            for n, z in zip(noise, given, strict=False)
        ]
        outputs = substitute(results, noise, own)
        return compile_kernel(outputs, self._engine.system.context, [move.lanes, given], maxima=outputs[-1]).address

    def __call__(self, theta: np.ndarray, noise: np.ndarray) -> float:
        if noise.shape != self.noise_shape:
            raise ValueError(f"the noise must have the shape {self.noise_shape}, not {noise.shape}")
        lanes, count, table = len(self._engine.moves[1].lanes), self._engine.particles, self._table
        buffers = np.zeros((lanes + self._width, count)), np.empty((lanes + 1, count)), np.empty(2)
        return float(_run(self._kernels, theta, self._steps.values, table(theta), table.index, noise, *buffers))

"""A standard normal variable, weighted by a step function: its mass, moments and draws, far into the tails."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise

from backends.ir.expr import ZERO, Expr, apply, exp, log, select, sqrt
from backends.ir.functions import LOG_2PI, total

_ROOT_HALF = math.sqrt(0.5)


def _larger(a: Expr, b: Expr) -> Expr:
    return select(a < b, b, a)


def _scaled_tail(z: Expr) -> Expr:
    """P(Z > |z|) exp(z² / 2)."""
    return 0.5 * apply("erfcx", abs(z * _ROOT_HALF))


def tail_quantile(log_tail: Expr) -> Expr:
    """The z ≥ 0 with log P(Z > z) = `log_tail`: Hastings's rational guess, then one step of Halley's method."""
    t = sqrt(-2 * log_tail)
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    z = _larger(z, ZERO)
    scaled = _scaled_tail(z)
    mills = scaled * math.sqrt(2 * math.pi)
    excess = log(scaled) - 0.5 * (z * z) - log_tail
    return z + excess * mills / (1 + 0.5 * excess * (1 - z * mills))


@dataclass(frozen=True, eq=False)
class Intervals:
    """The weight is `weights[k]` between `edges[k]` and `edges[k + 1]`, which rise, and zero outside.

    Every mass is kept relative to the density at the nearest point that has weight, so none underflows.
    """

    edges: list[Expr]
    weights: list[Expr]

    @cached_property
    def _nearest(self) -> Expr:
        """Half the squared distance from zero to that point."""
        distances = [
            select(weight > 0, _larger(a, -b), math.inf) if len(self.weights) > 1 else _larger(a, -b)
            for weight, (a, b) in zip(self.weights, pairwise(self.edges), strict=True)
        ]
        distance = _larger(reduce(lambda a, b: select(a < b, a, b), distances), ZERO)
        return 0.5 * (distance * distance)

    @cached_property
    def _heights(self) -> list[Expr]:
        # Only an edge between intervals of no weight can lie nearer than that point.
        return [exp(-_larger(0.5 * (z * z) - self._nearest, ZERO)) for z in self.edges]

    @cached_property
    def _tails(self) -> list[Expr]:
        """The mass beyond each edge on the side away from zero, with the sign of that side."""
        sizes = [_scaled_tail(z) * h for z, h in zip(self.edges, self._heights, strict=True)]
        return [select(z < 0, -size, size) for z, size in zip(self.edges, sizes, strict=True)]

    @cached_property
    def _masses(self) -> list[Expr]:
        ends = zip(pairwise(self.edges), pairwise(self._tails), strict=True)
        return [(low - high) + ((a < 0) & ~(b < 0)) for (a, b), (low, high) in ends]

    @cached_property
    def _weighted(self) -> list[Expr]:
        return [weight * mass for weight, mass in zip(self.weights, self._masses, strict=True)]

    @cached_property
    def log_mass(self) -> Expr:
        return log(total(self._weighted)) - self._nearest

    @cached_property
    def moments(self) -> tuple[Expr, Expr]:
        """The mean and the variance."""
        jumps = [after - before for before, after in pairwise([ZERO, *self.weights, ZERO])]
        terms = [jump * height for jump, height in zip(jumps, self._heights, strict=True)]
        scale = math.exp(-LOG_2PI / 2) / total(self._weighted)
        mean = total(terms) * scale
        spread = total(term * (z - mean) for term, z in zip(terms, self.edges, strict=True))
        return mean, _larger(1 + spread * scale, ZERO)

    def tail_at(self, level: Expr) -> tuple[Expr, Expr]:
        """The point below which a share `level` of the mass lies, as a signed tail and its scale for `point`."""
        below = list(accumulate(self._weighted, initial=ZERO))
        target = level * below[-1]
        tail, start, weight = self._tails[0], ZERO, self.weights[0]
        for k in range(1, len(self.weights)):
            passed = target > below[k]
            tail, start = select(passed, self._tails[k], tail), select(passed, below[k], start)
            weight = select(passed, self.weights[k], weight)
        return tail - (target - start) / weight, self._nearest

    @staticmethod
    def point(tail: Expr, nearest: Expr) -> Expr:
        tail = select(tail < -0.5, tail + 1, tail)
        z = tail_quantile(log(_larger(abs(tail), ZERO + 1e-300)) - nearest)
        return select(tail < 0, -z, z)

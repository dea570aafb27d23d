"""The `gauge` engine: the robust filter of Huang (2008), re-based on a partition of time.

Let G(x) be the log-likelihood that the rows seen so far in the current cell would have at the state x. The
particles stand for the filter times exp(−G), which does not jump at a row. Under that change of measure the
state's drift loses c² G', where c is its diffusion. At the end of a cell exp(G) is multiplied back in, and G
starts again from zero.

Here G takes each reading as Gaussian, and each move carries its exact likelihood ratio, whose limit for short
steps is the thesis's weight. So the likelihood is unbiased. But the drift points away from the data, and
once G is sharper than the filter, the particles stand for a measure of infinite mass.
"""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real

import numpy as np

from backends.codegen.random import noise_symbols
from backends.engine.base import Carry, Engine, Likelihood, Pass, Trouble
from backends.engine.steps import Steps
from backends.ir.binned import sole_binned
from backends.ir.calculus import pullback
from backends.ir.expr import ONE, ZERO, Expr, apply, as_expr, as_exprs, log, select, symbol, symbols
from backends.ir.functions import clip, isnan, square
from backends.ir.graph import substitute
from backends.ir.linalg import dot
from backends.ir.system import TIME, System
from backends.smc import proposals
from backends.smc.engine import Particle
from backends.smc.move import Move
from backends.smc.watching import Watch

#: A particle's further lanes. G is −PRECISION (signal − READING)² / 2. VARIANCE is the filter's own of the
#: signal, taken as a random walk. FAILED is the time at which the mass first became infinite, else infinity.
_OWN = PRECISION, READING, VARIANCE, FAILED = symbols("gauge", 4)
#: A time within this share of a cell of its end is at the end.
_SLACK = 1e-9


def _as_gaussian(system: System) -> tuple[Expr, Expr, Expr]:
    """The observation as a signal, a reading of it, and the reading's variance."""
    law, y = system.observation, system.y[0]
    source = sole_binned(law)
    if source is None:
        return law.mean[0], y, law.covariance[0, 0]
    reading, width = (log(y), source.tick / y) if source.rule.bins.log else (y, as_expr(source.tick))
    return source.centre, reading, square(source.scale) + square(width) / 12


class Gauge(Particle):
    """`partition` is the length of a cell, in the model's time unit. Without one the filter is re-based at
    every row, which makes it the bootstrap filter.
    """

    name = "gauge"
    remedy = "use a finer partition, more particles, or method='rao_blackwell'"

    def __init__(
        self,
        system: System,
        particles: int = 10_000,
        partition: float | None = None,
        resampling: str = "residual",
        threshold: float = 0.5,
        threads: int | None = None,
    ) -> None:
        if partition is not None and not (isinstance(partition, Real) and 0 < partition < math.inf):
            raise ValueError(f"partition must be a positive length of time, not {partition!r}")
        super().__init__(system, particles, "bootstrap", partition is not None, resampling, threshold, threads)
        self.partition = partition

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        law = system.observation
        if not system.continuous or system.layout.increments or not system.size:
            return "it needs a state in continuous time, read at separate times"
        if len(law) > 1 or not (sole_binned(law) or law.is_gaussian):
            return "it needs one series that is Gaussian or binned"
        return super().obstacle(system) or (None if law.sources else "the observation has no noise")

    @classmethod
    def deferred(cls, system: System) -> bool:
        return True

    def _time_left(self) -> Expr:
        """From the start of the step to the end of its cell."""
        assert self.partition is not None
        cells = (symbol("row", TIME) - self.system.dt) / self.partition
        left = apply("ceil", cells - _SLACK) - cells
        return select(left > _SLACK, left * self.partition, 0)

    def _move(self, *, first: bool) -> Move:
        system, dt = self.system, self.system.dt
        prior = proposals.bootstrap(system, system.initial if first else system.transition)
        if self.partition is None:
            return prior
        noise = as_exprs([item for item in noise_symbols(prior.following) if item.value[0] == "normal"])
        signal, reading, error = substitute(_as_gaussian(system), system.x, prior.following)
        typical, *slopes = substitute([signal, *pullback(signal, ONE, noise)], noise, 0)
        left = ZERO if first else self._time_left()
        share, added = select(dt > 0, clip(left / dt, 0, 1), 0), dot(slopes, slopes)
        push = as_exprs(slopes) * (share * PRECISION * (typical - READING))

        seen, variance = ~isnan(system.y[0]), VARIANCE + added
        earlier = select((left > 0) & (dt <= left + _SLACK * self.partition), PRECISION, 0)
        failed = as_expr(math.inf) if first else FAILED
        infinite = (share > 0) & (PRECISION * (VARIANCE + share * added) >= 1) & ~(failed < math.inf)
        own = [
            earlier + select(seen, 1 / error, 0),
            select(seen, READING + (reading - READING) / (1 + earlier * error), READING),
            select(seen, variance * error / (variance + error), variance),
            select(infinite, symbol("row", TIME), failed),
        ]
        *following, log_weight = substitute([*prior.following, *own, prior.log_weight], noise, noise + push)
        ratio = dot(push, noise) + dot(push, push) / 2
        return Move(np.concatenate([system.x, _OWN]), as_exprs(following), log_weight - ratio)

    def look_ahead(self) -> Expr:
        """−G, so that resampling acts on the gauged measure."""
        distance = _as_gaussian(self.system)[0] - READING
        return select(self._time_left() > 0, PRECISION * square(distance) / 2, 0)

    def _filter(
        self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, watch: Watch | None
    ) -> tuple[Carry, Pass]:
        carry, result = super()._filter(theta, carry, steps, key, watch)
        failed = np.median(carry["cloud"][-2]) if self.partition else math.inf
        if failed < math.inf:
            message = (
                f"with partition={self.partition:g} the gauge filter diverges: the rows in this cell say more than "
                "the filter knows, so the gauged measure has infinite mass; use a finer partition, or none"
            )
            step = min(int(np.searchsorted(steps.values[:, TIME], failed)), len(steps) - 1)
            result = replace(result, troubles=[Trouble(step, message, fatal=True)])
        return carry, result

    def likelihood(self, steps: Steps) -> Likelihood:
        return Engine.likelihood(self, steps)

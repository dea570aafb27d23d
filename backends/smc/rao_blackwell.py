"""The `rao_blackwell` engine: particles for the states that need them, and a Kalman filter in each for the rest."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from backends.codegen.random import noise_symbols
from backends.engine.base import LEVELS, Accuracy, Pass, Trouble, Want
from backends.engine.steps import Steps
from backends.ir.binned import is_binned_gaussian, sole_binned
from backends.ir.errors import Unsupported
from backends.ir.expr import ZERO, Expr, as_expr, as_exprs, select, sqrt, symbol, symbols
from backends.ir.functions import maximum, minimum, square
from backends.ir.graph import degree, free_symbols, substitute
from backends.ir.system import System
from backends.smc.engine import MAX_BYTES, Particle, _one_of
from backends.smc.move import Move, Readout
from backends.smc.proposals import is_conjugate
from backends.smc.rao_blackwell_smoothing import Lineages
from backends.smc.rao_blackwell_split import split
from backends.smc.rao_blackwell_steps import (
    OWN_NOISE,
    Belief,
    centred_draw,
    chances,
    loadings,
    predict,
    step_back,
    update,
)

#: The kernel is unrolled, and its size grows as the cube of this.
MOST_LINEAR_STATES = 24
#: A guide doubles the Kalman algebra, which is most of the work beyond this many linear states.
_MOST_GUIDED = 4
#: The share of the cloud's own precision that guiding takes away, and the most it adds to a log weight.
_WIDENING, _MOST_FAVOUR = 0.75, 5.0
#: The fewest filters that a smoother runs, the fewest particles in each, and the paths taken from each.
_FEWEST_FILTERS, _FEWEST_PARTICLES, _PATHS_EACH = 16, 64, 4


class RaoBlackwell(Particle):
    """`binned` says what to do with the quantity behind a binned reading.

    "sampled" draws it. "guided" draws it too, and runs a moment-matching filter beside each particle, to learn
    how far the draws have led it from the crowd. Those far out are resampled more often, at less weight, since
    they are the ones that a later surprise will need. Both are unbiased. "matched" is that moment-matching
    filter alone, an approximation with far less noise. "auto" is "guided" unless there are many linear states.
    """

    name = "rao_blackwell"
    remedy = "use more particles, or another method that zoo.explain offers"

    def __init__(
        self,
        system: System,
        particles: int = 10_000,
        binned: str = "auto",
        auxiliary: bool = False,
        resampling: str = "systematic",
        threshold: float = 0.5,
        threads: int | None = None,
    ) -> None:
        super().__init__(system, particles, "auto", auxiliary, resampling, threshold, threads)
        self.split, self._source = split(system), sole_binned(system.observation)
        if _one_of("binned", binned, ("auto", "sampled", "guided", "matched")) != "auto" and self._source is None:
            raise ValueError(f"binned={binned!r} needs a model whose observation is one binned series")
        few = self._source is not None and len(self.split.linear) <= _MOST_GUIDED
        self.matched, self.guided = binned == "matched", binned == "guided" or (binned == "auto" and few)
        self._options = binned, auxiliary, resampling, threshold
        self.auxiliary = auxiliary or self.guided
        self._belief = Belief.in_lanes(system, self.split)
        self._lanes = self._belief.lanes(self.split)
        # The guide has its own mean and covariance, and shares the particle's sampled states.
        self._own = [*self.split.linear, *range(system.size, len(self._lanes))] * self.guided
        self._guide = symbols("guide", len(self._own))
        self._check_memory(3 * (len(self._lanes) + len(self._guide) + 2), "particles")

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        found = split(system)
        if not found.linear:
            return "no state is linear and Gaussian given the others"
        if len(found.linear) > MOST_LINEAR_STATES:
            return f"it has {len(found.linear)} linear states, and the limit is {MOST_LINEAR_STATES}"
        try:
            for first in (True, False):
                update(system, found, predict(system, found, first=first), matched=False)
        except Unsupported as error:
            return str(error)
        return None

    @classmethod
    def deferred(cls, system: System) -> bool:
        """Nothing is gained on a plain filter unless the observation reads a linear state. Where it reads the
        others too, which move blindly here, the plain filter's optimal proposal does better.
        """
        read, kept = system.observation.inputs, split(system).kept
        blind = is_conjugate(system, system.transition) and not read.isdisjoint(set(system.x) - kept)
        return read.isdisjoint(kept) or blind or system.proposal is not None or is_binned_gaussian(system)

    @property
    def accuracy(self) -> Accuracy:
        return "approximate" if self.matched else "monte carlo"

    def _move(self, *, first: bool) -> Move:
        predicted = predict(self.system, self.split, first=first)
        belief, log_weight = update(self.system, self.split, predicted, matched=self.matched)
        following = belief.lanes(self.split)
        if self.guided:
            fitted = update(self.system, self.split, predicted, matched=True)[0].lanes(self.split)
            following = np.concatenate([following, self._of_guide(fitted[self._own])])
        return Move(np.concatenate([self._lanes, self._guide]), following, log_weight)

    def _of_guide(self, values: Any) -> np.ndarray:
        return substitute(values, self._lanes[self._own], self._guide)

    def _deviation(self, states: list[int]) -> np.ndarray:
        """A draw of these states about their means; zero for the others."""
        result = np.full(self.system.size, ZERO)
        result[states] = centred_draw(self._belief.covariance[np.ix_(states, states)], OWN_NOISE) if states else []
        return result

    @cached_property
    def state_draw(self) -> np.ndarray:
        return np.asarray(self.system.x + self._deviation(list(self.split.linear)))

    @cached_property
    def readout(self) -> Readout:
        system, linear = self.system, list(self.split.linear)
        curved = [value for value in system.quantities if degree(value, system.x[linear]) > 1]
        deviation = self._deviation([i for i in linear if system.x[i] in free_symbols(curved)])
        rows = []
        for value in system.quantities:
            if degree(value, system.x[linear]) > 1:
                up, down = (as_expr(substitute(value, system.x, system.x + sign * deviation)) for sign in (1, -1))
                rows.append([up, (up + down) / 2, square((up - down) / 2)])
            else:
                variance = maximum(self._belief.variance_along(loadings(system, self.split, value)), 0)
                rows.append([value + sqrt(variance) * symbol("normal", OWN_NOISE), value, variance])
        return Readout(*as_exprs(rows).T)

    def chances(self, *, first: bool) -> np.ndarray:
        return chances(self.system, self.split, predict(self.system, self.split, first=first))

    def look_ahead(self) -> Expr:
        """Without a guide: the next weight if it is known, and else half of it at typical noise."""
        if self.guided and self._source is not None:
            mean = self._source.centre
            variance = self._belief.variance_along(loadings(self.system, self.split, mean))
            centre, whole = self._of_guide([mean, variance])
            distance = square(mean - centre) / maximum(whole - variance, 0.01 * variance)
            return select(distance > 0, minimum(_WIDENING * distance / 2, _MOST_FAVOUR), 0)
        weight = self.moves[1].log_weight
        noise = noise_symbols(weight)
        guess = as_expr(substitute(weight, noise, [0.5 * (n.value[0] != "normal") for n in noise])) / (1 + bool(noise))
        return select(abs(guess) < np.inf, guess, 0)

    @cached_property
    def _lineages(self) -> Lineages:
        # An odd number keeps one particle in each lane, which is how its noise is found again.
        size = max(2 * math.isqrt(self.particles), _FEWEST_PARTICLES) | 1
        following = symbols("following", self.system.size)
        back = step_back(self.system, self.split, following)
        return Lineages(type(self)(self.system, size, *self._options, threads=1), following, back)

    def _paths(
        self, theta: np.ndarray, steps: Steps, key: int, values: np.ndarray, count: int | None
    ) -> tuple[np.ndarray, list[Trouble]]:
        filters = max(math.isqrt(self.particles), _FEWEST_FILTERS)
        count = count or filters * _PATHS_EACH
        if (size := 8 * len(steps) * len(values) * count) > MAX_BYTES:
            need = f"{count:,} paths of {len(steps):,} steps need {size / 2**30:,.0f} GiB"
            raise ValueError(f"{need}, over the limit of {MAX_BYTES >> 30} GiB; use fewer particles or paths")
        return self._lineages.draw(theta, steps, key, values, min(filters, count), count)

    def smooth(self, theta: np.ndarray, steps: Steps, key: int, want: Want) -> Pass:
        paths, troubles = self._paths(theta, steps, key, self.system.quantities, None)
        result = self._filter(theta, None, steps, key, self._watch(None, steps, Want.NOTHING, history=False))[1]
        if not any(trouble.fatal for trouble in result.troubles):
            parts = [
                [own.mean(axis=1), own.std(axis=1), *np.quantile(own, LEVELS, axis=1)] for own in paths.swapaxes(0, 1)
            ]
            result.summary, result.troubles = np.transpose(parts, (2, 0, 1)), result.troubles + troubles
        return result

    def draw_paths(self, theta: np.ndarray, steps: Steps, count: int, key: int) -> np.ndarray:
        paths, troubles = self._paths(theta, steps, key, self.system.x, count)
        for trouble in troubles:
            if trouble.fatal:
                raise ValueError(f"at row {steps.row_of(trouble.step)}: {trouble.message}")
        return paths

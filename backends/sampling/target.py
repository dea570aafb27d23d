"""The log posterior density over a Space."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace

import numpy as np

from backends.engine.base import Engine, Likelihood
from backends.engine.steps import Steps
from backends.sampling.run import Run
from backends.sampling.space import Space


@dataclass(frozen=True, eq=False)
class Target:
    """Where the prior or the likelihood is zero or undefined, the log density is -inf."""

    space: Space
    #: Theta, with NaN in its open places.
    fixed: np.ndarray
    engine: Engine
    steps: Steps
    run: Run
    #: 0 leaves only the prior's support, and so gives the likelihood.
    prior_weight: float = 1.0
    #: By thread. A `threading.local` would be emptied after each call from one of nutpie's threads.
    _likelihoods: dict[int, Likelihood] = field(default_factory=dict, init=False)

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def rows(self) -> int:
        return len(self.steps.of_row)

    @property
    def noisy(self) -> bool:
        return self.engine.stochastic

    @property
    def likelihood(self) -> Likelihood:
        """Each thread has its own, which may therefore keep working arrays."""
        thread = threading.get_ident()
        if thread not in self._likelihoods:
            self._likelihoods[thread] = self.engine.likelihood(self.steps)
        return self._likelihoods[thread]

    @property
    def has_gradient(self) -> bool:
        return not self.noisy and self.likelihood.gradient is not None

    def first_rows(self, count: int) -> Target:
        return replace(self, steps=self.steps.rows(0, count))

    def thetas(self, points: np.ndarray) -> np.ndarray:
        return self.space(self.fixed, points)[0]

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        return self.space(self.fixed, points)[1]

    def __call__(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The log density of each point, from the run's journal if it is there. For the main thread."""
        keys = rng.integers(2**63, size=len(points)) if self.noisy else np.zeros(len(points), dtype=np.int64)
        values = self.run.journal("density")(points, len(points), lambda: self.evaluate(points, keys))
        self.run.tick()
        return values

    def evaluate(self, points: np.ndarray, keys: np.ndarray) -> np.ndarray:
        thetas, prior = self.space(self.fixed, points)
        possible = np.flatnonzero(prior > -np.inf)
        values = np.full(len(points), -np.inf)
        values[possible] = self.run.map(lambda i: self.likelihood.value(thetas[i], int(keys[i])), list(possible))
        values[possible] += self.prior_weight * prior[possible]
        return np.where(np.isfinite(values), values, -np.inf)

    def with_gradient(self, point: np.ndarray) -> np.ndarray:
        """The log density and then its gradient, which is zero where the density is."""
        assert self.likelihood.gradient is not None
        function, arguments = self.likelihood.gradient
        mapped, result = self.space.at(self.fixed, point), np.zeros(1 + self.size)
        if mapped[0] > -np.inf:
            weights = np.zeros(len(mapped))
            weights[0] = self.prior_weight
            result[0] = function(mapped[1:], weights[1:], *arguments) + self.prior_weight * mapped[0]
            result[1:] = self.space.gradient(self.fixed, point, weights)
            if np.isfinite(result).all():
                return result
        return np.append(-np.inf, np.zeros(self.size))

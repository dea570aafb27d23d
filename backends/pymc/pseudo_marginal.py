"""A particle likelihood inside a PyMC model, and the step method that samples it exactly."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from backends.pymc.marginal import Build, LogLikelihood
from backends.sampling.correlated import renewed
from backends.smc.correlated import CorrelatedLikelihood
from backends.smc.engine import Particle

_WANTED_ACCEPTANCE = 0.2
_STEPS_A_DRAW = 5


class EstimatedLogLikelihood(LogLikelihood):
    """A function of theta and of noise. The noise is too large for a trace, so the Op holds it for the step method."""

    def __init__(self, build: Build, correlation: float) -> None:
        super().__init__(build)
        self.correlation = correlation
        self.noise: np.ndarray | None = None

    @cached_property
    def correlated(self) -> CorrelatedLikelihood | None:
        engine, steps = self.build()
        return CorrelatedLikelihood(engine, steps) if isinstance(engine, Particle) and self.correlation else None

    def restart(self, rng: np.random.Generator) -> np.ndarray:
        self.noise = rng.standard_normal(self.correlated.noise_shape if self.correlated else 1)
        return self.noise

    def value(self, theta: np.ndarray) -> float:
        noise = self.restart(np.random.default_rng(0)) if self.noise is None else self.noise
        if self.correlated is None:  # Any change of the one number gives an unrelated key.
            return float(self.likelihood.value(np.array(theta), int(noise.view(np.int64)[0])))
        return self.correlated(np.array(theta), noise)


class PseudoMarginal(BlockedStep):
    """Correlated pseudo-marginal Metropolis-Hastings, for the variables of a model with a particle likelihood.

    `pm.sample` chooses it for the parameters that `to_pymc` made. It is a random walk whose covariance is
    learnt while tuning. Other variables may have other step methods, which see the likelihood at fixed noise.
    """

    name = "pseudo_marginal"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance_rate": (np.float64, [])}

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        self.vars = model.continuous_value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        found = (variable.owner.op for variable in ancestors(model.potentials) if variable.owner)
        self._estimates = list(dict.fromkeys(op for op in found if isinstance(op, EstimatedLogLikelihood)))
        self._log_density = model.compile_logp()
        self.setup_chain(get_random_generator(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._visited: list[np.ndarray] = []
        self._scale = 1.0
        self._factor: np.ndarray | None = None
        for estimate in self._estimates:
            estimate.restart(self.rng)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if getattr(var.tag, "pseudo_marginal", False) else Competence.INCOMPATIBLE

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        position, layout = DictToArrayBijection.map({var.name: point[var.name] for var in self.vars})
        factor = 0.1 * np.eye(len(position)) if self._factor is None else self._factor
        value, taken = self._log_density(point), 0
        for _ in range(_STEPS_A_DRAW):
            moved = position + self._scale * factor @ self.rng.standard_normal(len(position))
            proposed = DictToArrayBijection.rmap(RaveledVars(moved, layout), point)
            held = [estimate.noise for estimate in self._estimates]
            for estimate in self._estimates:
                estimate.noise = renewed(estimate.noise, estimate.correlation, self.rng)  # type: ignore[arg-type]
            with np.errstate(all="ignore"):
                new = self._log_density(proposed)
                take = bool(new - value > -self.rng.standard_exponential())
            if take:
                point, position, value, taken = proposed, moved, new, taken + 1
            else:
                for estimate, noise in zip(self._estimates, held, strict=True):
                    estimate.noise = noise
        if self.tune:
            self._learn(position, taken / _STEPS_A_DRAW, factor)
        return point, [{"acceptance_rate": taken / _STEPS_A_DRAW}]

    def _learn(self, position: np.ndarray, rate: float, factor: np.ndarray) -> None:
        self._visited.append(position)
        count = len(self._visited)
        # The floor matters: rejections that are due to the noise would shrink the stride for ever.
        least = 0.0 if count < 50 else 0.3
        self._scale = max(least, self._scale * math.exp(3 * (rate - _WANTED_ACCEPTANCE) / count**0.6))
        if count % 25 == 0:
            recent = np.array(self._visited[count // 2 :])
            spread = (recent - recent.mean(axis=0)) * 2.38 / math.sqrt(recent.size)
            self._factor = np.linalg.qr(np.vstack([spread, 0.2 * self._scale * factor.T]), mode="r").T
            self._scale = 1.0


STEP_METHODS.insert(0, PseudoMarginal)  # First, since PyMC gives a tie to the earlier method.

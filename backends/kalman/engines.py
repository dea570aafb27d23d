"""The engines that carry a mean and a covariance. They differ in how they make the model linear."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np

from backends.engine.base import Accuracy, Carry, Engine, Likelihood, Pass, Trouble, Want
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.binned import binned_pit, latent_law
from backends.ir.errors import Unsupported
from backends.ir.expr import as_exprs, symbols
from backends.ir.graph import depends
from backends.ir.structure import nonlinearity
from backends.ir.system import System
from backends.kalman import smoothing
from backends.kalman.equations import Equations
from backends.kalman.forward import FAR, STRAYED, USED_UP, check_room, run
from backends.kalman.likelihood import make_likelihood
from backends.kalman.linearise import Rule, hermite_points, sigma_points
from backends.kalman.maps import make_plan
from backends.kalman.summaries import Beliefs, clipped, gaussian_stats, predictive, square_root, summarise

_IMPOSSIBLE = "the model gives this observation no variance, and predicts another value; give it some noise"
_BROKEN = "a mean or variance is not finite, or a variance is negative; check the parameters and the laws' arguments"
_STRAYED = (
    f"the data put a state over {FAR} standard deviations outside its range, and it was moved to the edge, so the "
    "states do not fit the data as well as the likelihood suggests; check the model, or use the grid or particles"
)
_STILL_DIFFUSE = "the data leave a diffuse state unknown; add rows, or give the state a proper initial law"


class _Run(NamedTuple):
    result: Pass
    state: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    #: The leading arguments of the backward passes.
    arguments: tuple


@cache
def _equations(system: System, rule: Rule | None) -> Equations:
    return Equations(system, rule)


class _Gaussian(Engine):
    rule: ClassVar[Rule | None] = None
    takes_bins: ClassVar[bool] = False

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.equations = _equations(system, type(self).rule)

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        seen = (cls.takes_bins and latent_law(system)) or system.observation
        for name, law in (("initial", system.initial), ("transition", system.transition), ("observation", seen)):
            if not law.has_moments:
                return f"the {name} law has no mean and variance in closed form"
        if depends(seen.covariance, system.x) and not depends(seen.mean, system.x):
            return "only the observation's variance depends on the state, so a linear update would learn nothing"
        if system.initial.diffuse.size and not _equations(system, cls.rule).is_linear:
            return "a nonlinear model needs a proper initial law, and this one is diffuse"
        return None

    @property
    def accuracy(self) -> Accuracy:
        return "approximate" if nonlinearity(self.system) else "exact"

    def _run(self, theta: np.ndarray, carry: Carry | None, steps: Steps, *, predicted: bool, filtered: bool) -> _Run:
        plan, shape, count = make_plan(self.equations, adjoint=False), self.equations.start.shape, len(steps)
        check_room(count * (predicted + filtered), math.prod(shape))
        pool, table = plan.new_pool(theta), Table(self.system, steps)
        state = pool[: math.prod(shape)].reshape(shape)
        state[:] = 0 if carry is None else carry["state"]
        given = plan.numbers, pool, np.ascontiguousarray(steps.values), table(theta), table.index
        terms, notes = np.zeros(count), np.zeros(count, dtype=np.int64)
        kept = [np.full((count * wanted, state.size), np.nan) for wanted in (predicted, filtered)]
        failed = run(*given, carry is None, terms, notes, *kept)
        result = Pass(terms, used_up=np.flatnonzero(notes & USED_UP).tolist())
        if filtered:
            result.troubles += [Trouble(int(t), _STRAYED) for t in np.flatnonzero(notes & STRAYED)]
        if failed >= 0:
            result.troubles.append(Trouble(failed, _IMPOSSIBLE if terms[failed] < 0 else _BROKEN, fatal=True))
            terms[failed] = -math.inf
        return _Run(result, state.copy(), kept[0], kept[1], given)

    def _beliefs(self, states: np.ndarray, theta: np.ndarray, steps: Steps) -> Beliefs:
        return Beliefs(states.reshape(len(states), *self.equations.start.shape), theta, steps.values)

    def _pit(self, beliefs: Beliefs) -> np.ndarray:
        """Under the Gaussian predictive law; a count is given the interval that rounds to it."""
        from scipy.special import ndtr

        mean, variance = predictive(self.equations.observation, beliefs)
        if self.equations.binned:
            bracket = as_exprs(binned_pit(self.system, *symbols("latent", 2)))
            return beliefs.evaluate(bracket[None], latent=[mean[:, 0], variance[:, 0]])
        reach = np.multiply.outer(self.system.observation.discrete(), [-0.5, 0.5])
        error = beliefs.rows[:, self.system.layout.spans["y"]] - mean
        with np.errstate(all="ignore"):
            return ndtr((error[..., None] + reach) / np.sqrt(variance)[..., None])

    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, want: Want) -> tuple[Carry, Pass]:
        done = self._run(theta, carry, steps, predicted=Want.PIT in want, filtered=Want.SUMMARY in want)
        if Want.SUMMARY in want:
            done.result.summary = summarise(self.system, self._beliefs(done.filtered, theta, steps))
        if Want.PIT in want:
            done.result.pit = self._pit(self._beliefs(done.predicted, theta, steps))
        return {"state": done.state}, done.result

    def smooth(self, theta: np.ndarray, steps: Steps, key: int, want: Want) -> Pass:
        done = self._run(theta, None, steps, predicted=Want.PIT in want, filtered=True)
        result, states = done.result, done.filtered
        if any(trouble.fatal for trouble in result.troubles):
            return result
        if Want.PIT in want:
            result.pit = self._pit(self._beliefs(done.predicted, theta, steps))
        if Want.LEAVE_ONE_OUT in want and self.accuracy == "exact":
            result.leave_one_out = smoothing.leave_one_out(done.arguments, states)
        if Want.SUMMARY in want:
            smoothing.smooth(done.arguments, states)
            result.summary = summarise(self.system, self._beliefs(states, theta, steps))
        return result

    def _draw(self, states: np.ndarray, count: int, key: int) -> np.ndarray:
        n = self.system.size
        states = states.reshape(len(states), *self.equations.start.shape)
        if states[:, 1 + n :].any():
            raise Unsupported(_STILL_DIFFUSE)
        noise = np.random.default_rng(key % 2**64).standard_normal((len(states), n, count))
        return states[:, 0, :, None] + square_root(states[:, 1 : 1 + n]) @ noise

    def draw_paths(self, theta: np.ndarray, steps: Steps, count: int, key: int) -> np.ndarray:
        check_room(len(steps), self.system.size * count)
        done = self._run(theta, None, steps, predicted=False, filtered=True)
        for trouble in done.result.troubles:
            if trouble.fatal:
                raise Unsupported(f"at row {steps.row_of(trouble.step)} {trouble.message}")
        gains = smoothing.reverse_time(done.arguments, done.filtered)
        paths = self._draw(done.filtered, count, key)
        smoothing.draw_back(paths, gains)
        return clipped(self.system, theta, paths.swapaxes(0, 1)).swapaxes(0, 1)

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        return clipped(self.system, theta, self._draw(carry["state"][None], count, key)[0])

    def forecast(self, theta: np.ndarray, carry: Carry, steps: Steps) -> np.ndarray | None:
        """Exact for a linear-Gaussian model. Another is simulated, unless it gives only its moments."""
        system, spans = self.system, self.system.layout.spans
        drawn = all(s.draw is not None for law in (system.transition, system.observation) for s in law.sources)
        if system.layout.previous or (drawn and self.accuracy != "exact"):
            return None
        values = steps.values.copy()
        values[:, spans["y"]] = np.nan
        if system.layout.increments:
            values[1:, spans["restart"]] = 0
            gaps = np.cumsum(values[steps.of_row, spans["gap"]], axis=0)
            values[steps.of_row, spans["gap"]] = gaps
        steps = replace(steps, values=values)
        done = self._run(theta, carry, steps, predicted=False, filtered=True)
        beliefs = self._beliefs(done.filtered, theta, steps)
        observed = gaussian_stats(*predictive(self.equations.observation, beliefs))
        return np.concatenate([summarise(system, beliefs), observed], axis=1)

    def likelihood(self, steps: Steps) -> Likelihood:
        return make_likelihood(self.equations, steps)


class Kalman(_Gaussian):
    """The exact filter of a linear-Gaussian model."""

    name = "kalman"

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        return nonlinearity(system)

    @property
    def accuracy(self) -> Accuracy:
        return "exact"


class Moment(_Gaussian):
    """The optimal linear estimating-function filter of Thavaneswaran and Thompson (1988).

    It carries the state's mean and variance, exactly where the laws' means are affine and their variances
    at most quadratic, and otherwise by quadrature. Its likelihood is a Gaussian quasi-likelihood.
    Of a binned observation it takes the bin's probability, and the exact moments given the bin.
    """

    name = "moment"
    rule = hermite_points
    takes_bins = True


class Unscented(_Gaussian):
    """Nonlinear terms are averaged over sigma points."""

    name = "unscented"
    rule = sigma_points


class Extended(_Gaussian):
    """Nonlinear terms are replaced by their tangents at the mean."""

    name = "extended"

"""Systems driven by noise with memory (Inoue, Nakano and Anh 2006).

The noise V of their eq. 1.1 has stationary increments, and is Markov together with one more state:

    dV = dW - memory dt,    d memory = -(p + q) memory dt + p dW,    q > 0,  p > -q

With p > 0 moves partly reverse, with p < 0 they persist, and with p = 0 V is a Brownian motion. A default
prior keeps p above zero; for persistence, fix q and give p a prior that stays above -q.
"""

from __future__ import annotations

import math
from typing import Any, Self

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.spec.fields import Param, is_prior
from zoo.spec.laws import Increment
from zoo.spec.model import Model
from zoo.spec.step import State, Step
from zoo.warning import warn

__all__ = ["MemoryMarket", "MemoryNoise", "MemoryOU", "MemorySystem"]

_ANY = (-math.inf, math.inf)


def _strength() -> Param:
    return Param(pm.LogNormal.dist(0, 1.5), support=_ANY)


def _rate() -> Param:
    return Param(pm.LogNormal.dist(0, 1.5))


def _scale() -> Param:
    return Param(pm.LogNormal.dist(0, 1.5), support=(0, math.inf))


def _stationary(p: Any, q: Any) -> Any:
    return pm.Normal.dist(0, pt.abs(p) / pt.sqrt(2 * (p + q)))


def _fading(p: Any, q: Any, memory: Any, step: Step, driver: str) -> Increment:
    return Increment(-(p + q) * memory * step.dt + p * step.brownian(driver))


def _noise(memory: Any, step: Step, driver: str) -> Any:
    return step.brownian(driver) - memory * step.dt


class _Memory(Model):
    def validate(self) -> None:
        values = self.parameters
        for suffix in ("", "1", "2"):
            p, q = values.get(f"p{suffix}"), values.get(f"q{suffix}")
            if isinstance(p, float) and isinstance(q, float) and p <= -q:
                raise ValueError(f"p{suffix} must be above -q{suffix} for the memory to fade, but {p} <= {-q}")


class MemoryNoise(_Memory):
    """The noise with memory itself, read as a path (Inoue, Nakano and Anh 2006, eq. 1.1).

        dY = drift dt + sigma (dW - memory dt)
        d memory = -(p + q) memory dt + p dW

    The data is the path Y. Over long spans its variance is (q / (p + q))^2 times that over short ones.
    The priors suit a time unit in which p and q are between 0.05 and 20, and allow only p > 0.
    """

    p = _strength()
    q = _rate()
    sigma = _scale()
    drift = Param(0.0)

    def initial(self) -> dict[str, Any]:
        return {"memory": _stationary(self.p, self.q)}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {"memory": _fading(self.p, self.q, state.memory, step, "W")}

    def observation(self, state: State, step: Step) -> Any:
        return Increment(self.drift * step.dt + self.sigma * _noise(state.memory, step, "W"))


class MemorySystem(_Memory):
    """A linear system whose two noises have memory (Inoue, Nakano and Anh 2006, eq. 1.5).

        dx = theta x dt + sigma dV1,    x ~ Normal(0, initial_sd^2) at the first row
        dY = mu x dt + dV2
        dVj = dWj - memoryj dt,    d memoryj = -(pj + qj) memoryj dt + pj dWj

    The data is the path Y, and each memory is stationary at the first row. A negative `theta` reverts.
    Y shows only the products of `mu` with `sigma` and `initial_sd`, so fix `mu` or `sigma` to infer the other.
    The priors suit a time unit in which the rates are between 0.05 and 20, and allow only pj > 0.
    """

    theta = Param(-pm.LogNormal.dist(0, 1.5), support=_ANY)
    sigma = Param(pm.LogNormal.dist(0, 1.5), support=_ANY)
    mu = Param(pm.LogNormal.dist(0, 1.5), support=_ANY)
    p1 = _strength()
    q1 = _rate()
    p2 = _strength()
    q2 = _rate()
    initial_sd = _scale()

    def initial(self) -> dict[str, Any]:
        return {
            "x": pm.Normal.dist(0, self.initial_sd),
            "memory1": _stationary(self.p1, self.q1),
            "memory2": _stationary(self.p2, self.q2),
        }

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {
            "x": Increment(self.theta * state.x * step.dt + self.sigma * _noise(state.memory1, step, "W1")),
            "memory1": _fading(self.p1, self.q1, state.memory1, step, "W1"),
            "memory2": _fading(self.p2, self.q2, state.memory2, step, "W2"),
        }

    def observation(self, state: State, step: Step) -> Any:
        return Increment(self.mu * state.x * step.dt + _noise(state.memory2, step, "W2"))


class MemoryMarket(_Memory):
    """A stock whose drift is hidden, with memory in both noises (Inoue, Nakano and Anh 2006, eqs. 4.1 and 4.2).

        dS = S (drift dt + eta dV2)
        d drift = (delta + theta drift) dt + sigma dV1,    drift ~ Normal(initial_mean, initial_sd^2) at first
        dVj = dWj - memoryj dt,    d memoryj = -(pj + qj) memoryj dt + pj dWj

    The data is log S, in units of the money market. `expected_return` is drift - eta memory2, which
    `zoo.finance.log_optimal_portfolio` trades on. The defaults eta = 1 and delta = 0 are the paper's; for a
    real stock give `eta` its volatility or a prior. The priors suit years, and allow only pj > 0.
    """

    theta = Param(-pm.LogNormal.dist(0, 1.5), support=_ANY)
    sigma = _scale()
    p1 = _strength()
    q1 = _rate()
    p2 = _strength()
    q2 = _rate()
    initial_sd = Param(0.0, support=(0, math.inf))
    eta = Param(1.0, support=(0, math.inf))
    delta = Param(0.0)
    initial_mean = Param(0.0)

    def initial(self) -> dict[str, Any]:
        return {
            "drift": pm.Normal.dist(self.initial_mean, self.initial_sd),
            "memory1": _stationary(self.p1, self.q1),
            "memory2": _stationary(self.p2, self.q2),
        }

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        pull = self.delta + self.theta * state.drift
        return {
            "drift": Increment(pull * step.dt + self.sigma * _noise(state.memory1, step, "W1")),
            "memory1": _fading(self.p1, self.q1, state.memory1, step, "W1"),
            "memory2": _fading(self.p2, self.q2, state.memory2, step, "W2"),
        }

    def observation(self, state: State, step: Step) -> Any:
        return Increment((state.drift - self.eta**2 / 2) * step.dt + self.eta * _noise(state.memory2, step, "W2"))

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"expected_return": state.drift - self.eta * state.memory2}


class MemoryOU(_Memory):
    """An Ornstein-Uhlenbeck process driven by noise with memory (Inoue, Nakano and Anh 2006, section 5).

        dx = -theta x dt + sigma (dW - memory dt)
        d memory = -(p + q) memory dt + p dW

    The data is x itself, which starts from its stationary law. The two rates `theta` and p + q can be swapped
    without changing that law, so every model has a `twin()` with the same likelihood. `ordered()` picks the one
    with theta <= p + q. The priors suit a time unit in which the rates are between 0.05 and 20.
    """

    p = _strength()
    q = _rate()
    theta = _rate()
    sigma = _scale()

    def twin(self) -> Self:
        """The other model with the same law of x: (theta - q, q, p + q, sigma)."""
        if any(map(is_prior, (self.p, self.q, self.theta))):
            raise ValueError("a twin needs numbers for p, q and theta; see zoo.fitted")
        return self.replace(p=self.theta - self.q, theta=self.p + self.q)

    def ordered(self) -> Self:
        twin = self.twin()
        return self if self.theta <= twin.theta else twin

    def for_data(self, data: pd.DataFrame) -> Self:
        if is_prior(self.p) and is_prior(self.theta):
            warn(
                "no data can tell MemoryOU(p, q, theta) from MemoryOU(theta - q, q, p + q), so the likelihood has "
                "two equal peaks; report a fitted model's ordered() or its twin() too, or fix p or theta"
            )
        return self

    def initial(self) -> dict[str, Any]:
        p, q, theta = self.p, self.q, self.theta
        shock = pm.Normal.dist(0, 1 / pt.sqrt(2 * (p + q)))
        rest = (q - theta) * pm.Normal.dist(0, 1 / pt.sqrt(2 * theta))
        return {"x": self.sigma * ((p + 2 * q) * shock + rest) / (theta + p + q), "memory": p * shock}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {
            "x": Increment(-self.theta * state.x * step.dt + self.sigma * _noise(state.memory, step, "W")),
            "memory": _fading(self.p, self.q, state.memory, step, "W"),
        }

    def observation(self, state: State, step: Step) -> Any:
        return state.x

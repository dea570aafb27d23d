"""Trading noise with long or short memory."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.data.axes import SECONDS_IN
from zoo.spec.fields import Param, Setting
from zoo.spec.laws import Increment
from zoo.spec.model import Model
from zoo.spec.step import State, Step

__all__ = ["FractionalOU"]

#: For each number of levels, the slowest and the fastest of their geometric rates, per second.
_RATES = {6: (5e-5, 5.0), 7: (3e-5, 10.0), 9: (1e-5, 20.0), 12: (3e-6, 100.0)}


class _Levels(NamedTuple):
    """dW^H is Σ U dt + sqrt(white) dW, for stationary OU processes U of these rates and variances.

    If `rough`, each U is minus its rate times a level Y, and dW^H has Σ dY in place of Σ U dt.
    """

    rates: Any
    variances: Any
    white: Any
    rough: Any


def _exprel(x: Any) -> Any:
    return pt.switch(abs(x) < 1e-8, 1 + x / 2, pt.expm1(x) / x)


class FractionalOU(Model):
    """An Ornstein-Uhlenbeck process driven by fractional Brownian motion (Huang 2008, eq. 3.26).

        d noise = -alpha noise dt + sigma dW^H,    H = hurst,    Var(W^H[t]) = t^(2 H)

    It serves as the `noise` of `Trades`, and starts from its stationary law. It is made Markov by `levels`
    ordinary OU processes, the state `memory`. Above H = 1/2 they add up to the velocity of W^H, and below it
    to W^H itself. At H = 1/2 the form is exact. Elsewhere it holds for lags from a second to a day, where the
    variogram is within about 1% with 9 levels, and 5% with 6. The default priors suit log prices.
    """

    time_unit = "second"
    hurst = Param(pm.Beta.dist(4, 4))
    alpha = Param(lambda model: pm.LogNormal.dist(math.log(SECONDS_IN[model.time_unit] / 60), 2))
    sigma = Param(
        lambda model: pm.LogNormal.dist(math.log(5e-5 * math.sqrt(SECONDS_IN[model.time_unit])), 1.5),
        support=(0, math.inf),
    )
    levels = Setting(9)

    def validate(self) -> None:
        if self.levels not in _RATES:
            raise ValueError(f"levels must be one of {', '.join(map(str, _RATES))}, not {self.levels!r}")

    def _levels(self) -> _Levels:
        """A quadrature, geometric in the rate, of the power law of fractional Brownian motion."""
        h, rough = self.hurst, self.hurst < 0.5
        rates = np.geomspace(*_RATES[self.levels], self.levels - 1) * SECONDS_IN[self.time_unit]
        spacing, size = math.log(rates[1] / rates[0]), h / pt.gamma(2 - 2 * h)
        variances = size * abs(2 * h - 1) * spacing * rates ** (2 - 2 * h)
        # One level stands for all the slower ones.
        slow_variance = variances[0] / pt.expm1((2 - 2 * h) * spacing)
        slow_rate = rates[0] * pt.expm1((2 - 2 * h) * spacing) / pt.expm1((3 - 2 * h) * spacing)
        # Faster velocities are white noise. Faster levels join the fastest, and slower ones are Brownian.
        white = 2 * size * pt.switch(rough, rates[0], rates[-1]) ** (1 - 2 * h) / _exprel(abs(2 * h - 1) * spacing)
        fastest = variances[-1] * pt.switch(rough, -1 / pt.expm1(-2 * h * spacing), 1)
        return _Levels(
            pt.concatenate([[slow_rate], rates]),
            pt.concatenate([[slow_variance], variances[:-1], [fastest]]),
            white - pt.switch(rough, 2 * slow_variance / slow_rate, 0),
            rough,
        )

    def initial(self) -> dict[str, Any]:
        rates, variances, white, rough = self._levels()
        memory, response = pt.sqrt(variances) * pm.Normal.dist(shape=self.levels), 1 / (self.alpha + rates)
        each = variances * response * (pt.switch(rough, 1 / rates, 1 / self.alpha) - response)
        unexplained = white / (2 * self.alpha) + each.sum()
        mean = pt.switch(rough, -1, 1) * (response * memory).sum()
        return {"noise": self.sigma * pm.Normal.dist(mean, pt.sqrt(unexplained)), "memory": memory}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        rates, variances, white, rough = self._levels()
        shocks = pt.sqrt(2 * rates * variances) * step.brownian("memory", self.levels)
        own = pt.sqrt(white) * step.brownian("noise") - (pt.switch(rough, 1 / rates, 0) * shocks).sum()
        drift = self.sigma * state.memory.sum() - self.alpha * state.noise
        return {
            "noise": Increment(drift * step.dt + self.sigma * own),
            "memory": Increment(shocks - rates * state.memory * step.dt),
        }

    def observation(self, state: State, step: Step) -> Any:
        return state.noise

    def approximations(self) -> list[str]:
        return [f"fractional noise is a sum over {self.levels} time scales"]

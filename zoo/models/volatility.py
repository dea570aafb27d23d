"""Volatility of returns. The default priors suit daily returns in percent, with their mean removed."""

from __future__ import annotations

import math
from typing import Any, Self

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.data.returns import looks_like_prices
from zoo.spec.fields import Param
from zoo.spec.model import Model
from zoo.spec.step import State, Step
from zoo.warning import warn

__all__ = ["ConstantVolatility", "LeverageVolatility", "StochasticVolatility", "StudentTVolatility"]


class _Returns(Model):
    def for_data(self, data: pd.DataFrame) -> Self:
        if looks_like_prices(data.to_numpy()):
            warn(f"{type(self).__name__} models returns, but the data look like prices; see zoo.log_returns")
        return self


class ConstantVolatility(_Returns):
    """Independent normal returns.

        y[t] = exp(gamma / 2) V[t],    V[t] ~ Normal(0, 1)

    `gamma` is the log variance, as in `StochasticVolatility`. Its prior suits returns in any usual unit.
    """

    gamma = Param(pm.Normal.dist(0, 10))

    def observation(self, state: State, step: Step) -> Any:
        return pm.Normal.dist(0, pt.exp(self.gamma / 2))

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"volatility": pt.exp(self.gamma / 2)}


class StochasticVolatility(_Returns):
    """Returns whose log variance is a stationary autoregression (Brigo and Hanzon 1998, eq. 4).

        x[t] = rho x[t-1] + sigma W[t],    W[t] ~ Normal(0, 1)
        y[t] = exp((x[t] + gamma) / 2) V[t],    V[t] ~ Normal(0, 1)

    `volatility` is exp((x + gamma) / 2), in the unit of the returns. The priors of `rho` and `sigma` suit
    daily data; that of `gamma` suits percentages best, and is wide enough for fractions. `sigma` is kept
    below 5, since the density of a return of exactly zero grows with it faster than its prior falls.
    """

    rho = Param(2 * pm.Beta.dist(20, 1.5) - 1)
    sigma = Param(pt.sqrt(pm.InverseGamma.dist(2.5, 0.025)), support=(0, 5))
    gamma = Param(pm.Normal.dist(0, 10))

    def _volatility(self, state: State) -> Any:
        return pt.exp((state.x + self.gamma) / 2)

    def initial(self) -> dict[str, Any]:
        return {"x": pm.Normal.dist(0, self.sigma / pt.sqrt(1 - self.rho**2))}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {"x": pm.Normal.dist(self.rho * state.x, self.sigma)}

    def observation(self, state: State, step: Step) -> Any:
        return pm.Normal.dist(0, self._volatility(state))

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"volatility": self._volatility(state)}


class StudentTVolatility(StochasticVolatility):
    """Stochastic volatility with heavy-tailed shocks.

        x[t] = rho x[t-1] + sigma W[t],    W[t] ~ Normal(0, 1)
        y[t] = exp((x[t] + gamma) / 2) V[t],    V[t] ~ StudentT(nu)

    `volatility` is the scale of the t law; the standard deviation is larger, by sqrt(nu / (nu - 2)).
    """

    nu = Param(2 + pm.Gamma.dist(2, 0.1), support=(1e-3, math.inf))

    def observation(self, state: State, step: Step) -> Any:
        return pm.StudentT.dist(self.nu, mu=0, sigma=self._volatility(state))


class LeverageVolatility(StochasticVolatility):
    """Stochastic volatility in which today's return shock moves tomorrow's volatility.

        x[t] = rho x[t-1] + sigma W[t],    corr(W[t], V[t-1]) = leverage
        y[t] = exp((x[t] + gamma) / 2) V[t],    V[t], W[t] ~ Normal(0, 1)

    Equities have a negative `leverage`. After a missing return, its shock is integrated out.
    """

    leverage = Param(2 * pm.Beta.dist(4, 4) - 1)

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        link = pt.switch(step.has_previous, self.leverage, 0)
        shock = step.previous / self._volatility(state)
        return {"x": pm.Normal.dist(self.rho * state.x + self.sigma * link * shock, self.sigma * pt.sqrt(1 - link**2))}

"""Counts and durations whose mean drifts (Thavaneswaran and Thompson 1988).

`method="moment"` is the paper's estimating-function filter. The laws are complete, so the exact engines apply too.
"""

from __future__ import annotations

from typing import Any, Self

import pandas as pd
import pymc as pm

from zoo.data.axes import row_name
from zoo.spec.fields import Param, Setting
from zoo.spec.laws import NonCentralChiSquared
from zoo.spec.model import Model
from zoo.spec.step import State, Step

__all__ = ["DynamicDuration", "DynamicPoisson"]


class _DriftingMean(Model):
    mu = Param(pm.LogNormal.dist(0, 3))
    phi = Param(pm.Beta.dist(8, 2))
    sd = Param(pm.LogNormal.dist(-1, 2))

    def for_data(self, data: pd.DataFrame) -> Self:
        negative = (data.to_numpy() < 0).any(axis=1)
        if negative.any():
            where = row_name(data.index, int(negative.argmax()))
            raise ValueError(f"{type(self).__name__} observes values that are not negative, unlike that at {where}")
        return self

    def initial(self) -> dict[str, Any]:
        return {"theta": pm.Gamma.dist((self.mu / self.sd) ** 2, self.mu / self.sd**2)}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        if self.constant_noise:
            mean, variance = self.mu + self.phi * (state.theta - self.mu), self.sd**2 * (1 - self.phi**2)
            return {"theta": pm.Gamma.dist(mean**2 / variance, mean / variance)}
        scale = self.sd**2 * abs(1 - self.phi) / (2 * self.mu)
        return {"theta": scale * NonCentralChiSquared(2 * (self.mu / self.sd) ** 2, self.phi * state.theta / scale)}


class DynamicPoisson(_DriftingMean):
    """Counts whose rate reverts to a mean (Thavaneswaran and Thompson 1988, section 2).

        E[theta[t] | theta[t-1]] = mu + phi (theta[t-1] - mu)
        y[t] ~ Poisson(theta[t])

    The rate is a sampled square-root diffusion, whose stationary law is Gamma with mean `mu` and standard
    deviation `sd`. With `constant_noise` each step is Gamma instead, of variance sd^2 (1 - phi^2).
    The priors suit mean counts from 0.01 to a few hundred.
    """

    constant_noise = Setting(False)

    def observation(self, state: State, step: Step) -> Any:
        return pm.Poisson.dist(state.theta)


class DynamicDuration(_DriftingMean):
    """Waiting times whose expected length reverts to a mean (Thavaneswaran and Thompson 1988, section 2).

        E[theta[t] | theta[t-1]] = mu + phi (theta[t-1] - mu)
        y[t] = theta[t] e[t],    e[t] ~ Gamma with mean 1 and variance dispersion

    `theta` moves as in `DynamicPoisson`. The default `dispersion` of 1 makes the waits exponential; give it a
    prior to infer it. The priors suit mean durations from 0.01 to a few hundred.
    """

    dispersion = Param(1.0, support=(1e-12, float("inf")))
    constant_noise = Setting(False)

    def observation(self, state: State, step: Step) -> Any:
        return pm.Gamma.dist(1 / self.dispersion, 1 / (self.dispersion * state.theta))

"""The general linear-Gaussian model, and its simplest case in continuous time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.spec.fields import Param, Setting, is_prior
from zoo.spec.laws import Increment
from zoo.spec.model import Model
from zoo.spec.shapes import parameter_shape
from zoo.spec.step import State, Step

__all__ = ["LinearGaussian", "OrnsteinUhlenbeck"]


class OrnsteinUhlenbeck(Model):
    """A mean-reverting diffusion (Uhlenbeck and Ornstein 1930), read with noise at any times.

        dx = theta (mu - x) dt + sigma dW
        y = x + noise_sd V,    V ~ Normal(0, 1)

    It starts from its stationary law. `noise_sd=0` reads it exactly, as in Vasicek's model of a short rate.
    The priors suit time in years, and values such as rates in percent.
    """

    theta = Param(pm.LogNormal.dist(0, 2))
    mu = Param(pm.Normal.dist(0, 10))
    sigma = Param(pm.LogNormal.dist(0, 2), support=(0, math.inf))
    noise_sd = Param(pm.LogNormal.dist(-2, 2), support=(0, math.inf))

    def initial(self) -> dict[str, Any]:
        return {"x": pm.Normal.dist(self.mu, self.sigma / pt.sqrt(2 * self.theta))}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {"x": Increment(self.theta * (self.mu - state.x) * step.dt + self.sigma * step.brownian("W"))}

    def observation(self, state: State, step: Step) -> Any:
        return pm.Normal.dist(state.x, self.noise_sd)


def _default_initial_cov(model: LinearGaussian) -> np.ndarray:
    if not np.all(model.diffuse) and model._given.get("initial_cov") is None:
        raise ValueError("LinearGaussian needs initial_cov, or diffuse=True for a state that starts unknown")
    return np.zeros((model._sizes()[1],) * 2)


class LinearGaussian(Model):
    """Any linear-Gaussian model with constant matrices (Durbin and Koopman 2012, chapter 3).

        x[t] = state_offset + matrix @ x[t-1] + W[t],    W[t] ~ Normal(0, state_cov)
        y[t] = offset + design @ x[t] + V[t],    V[t] ~ Normal(0, noise_cov)

    At the first row x ~ Normal(initial_mean, initial_cov), except in the components that `diffuse` marks;
    True marks them all. Covariances may be singular. The matrices have no default priors. Where they have a
    pattern, or vary with time, a `zoo.Model` of your own says so and runs faster.
    """

    matrix = Param()
    design = Param()
    state_cov = Param()
    noise_cov = Param()
    initial_mean = Param(lambda model: np.zeros(model._sizes()[1]))
    initial_cov = Param(_default_initial_cov)
    state_offset = Param(lambda model: np.zeros(model._sizes()[1]))
    offset = Param(lambda model: np.zeros(model._sizes()[0]))
    diffuse = Setting(False)

    def _sizes(self) -> tuple[int, ...]:
        shape = parameter_shape(self, "design")
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"design must be a matrix with one row a series, not of the shape {shape}")
        return shape

    def validate(self) -> None:
        p, n = self._sizes()
        square = dict.fromkeys(("matrix", "state_cov", "initial_cov"), (n, n))
        wanted = square | {"noise_cov": (p, p), "initial_mean": (n,), "state_offset": (n,), "offset": (p,)}
        for name, shape in wanted.items():
            if (given := parameter_shape(self, name)) != shape:
                raise ValueError(f"with {p} series and {n} states, {name} needs the shape {shape}, not {given}")
            if name.endswith("_cov") and not is_prior(getattr(self, name)):
                _check_covariance(name, getattr(self, name))
        if np.shape(self.diffuse) not in ((), (n,)) or np.asarray(self.diffuse).dtype != bool:
            raise ValueError(f"diffuse must be True, False, or one of them for each of the {n} states")

    def initial(self) -> dict[str, Any]:
        n = self._sizes()[1]
        x = pm.MvNormal.dist(self.initial_mean, self.initial_cov)
        unknown = np.flatnonzero(np.broadcast_to(self.diffuse, n))
        return {"x": x[unknown].set(pm.Flat.dist(shape=len(unknown))) if len(unknown) else x}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {"x": pm.MvNormal.dist(self.state_offset + pt.dot(self.matrix, state.x), self.state_cov)}

    def observation(self, state: State, step: Step) -> Any:
        return pm.MvNormal.dist(self.offset + pt.dot(self.design, state.x), self.noise_cov)


def _check_covariance(name: str, matrix: np.ndarray) -> None:
    sds = np.sqrt(np.abs(np.diagonal(matrix)))
    scaled = matrix / np.outer(*[np.where(sds > 0, sds, 1)] * 2)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-10) or np.linalg.eigvalsh(scaled)[0] < -1e-10:
        raise ValueError(f"{name} must be symmetric and positive semi-definite")

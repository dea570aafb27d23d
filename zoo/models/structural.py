"""Levels, trends and drifting regressions. Each starts diffuse, so the first rows only place the state."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from zoo.spec.fields import Param, Setting
from zoo.spec.model import Model
from zoo.spec.shapes import require_length
from zoo.spec.step import State, Step

__all__ = ["DynamicRegression", "LocalLevel", "LocalLinearTrend"]


def _scale(median: float) -> Param:
    return Param(pm.LogNormal.dist(math.log(median), 3), support=(0, math.inf))


class LocalLevel(Model):
    """A random walk seen through noise (Durbin and Koopman 2012, chapter 2).

        level[t] = level[t-1] + level_sd W[t]
        y[t] = level[t] + noise_sd V[t],    V[t], W[t] ~ Normal(0, 1)

    The first observation places the level, and adds nothing to the likelihood. Both parameters are standard
    deviations in the unit of the data. Their priors are wide in the logarithm, and suit 0.001 to 1,000.
    """

    noise_sd = _scale(1)
    level_sd = _scale(1)

    def initial(self) -> dict[str, Any]:
        return {"level": pm.Flat.dist()}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {"level": pm.Normal.dist(state.level, self.level_sd)}

    def observation(self, state: State, step: Step) -> Any:
        return pm.Normal.dist(state.level, self.noise_sd)


class LocalLinearTrend(LocalLevel):
    """A level whose slope is a random walk too (Durbin and Koopman 2012, section 3.2).

        level[t] = level[t-1] + slope[t-1] + level_sd W[t]
        slope[t] = slope[t-1] + slope_sd U[t]
        y[t] = level[t] + noise_sd V[t],    U[t], V[t], W[t] ~ Normal(0, 1)

    The first two observations place the level and the slope. The priors are those of `LocalLevel`, and a
    tenth of that for the slope.
    """

    slope_sd = _scale(0.1)

    def initial(self) -> dict[str, Any]:
        return {"level": pm.Flat.dist(), "slope": pm.Flat.dist()}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {
            "level": pm.Normal.dist(state.level + state.slope, self.level_sd),
            "slope": pm.Normal.dist(state.slope, self.slope_sd),
        }


class DynamicRegression(Model):
    """A regression whose coefficients are random walks, such as a market beta that drifts.

        beta[t] = beta[t-1] + beta_sd W[t],    W[t] ~ Normal(0, I)
        y[t] = x[t] . beta[t] + noise_sd V[t],    V[t] ~ Normal(0, 1)

    `regressors` names the columns of `inputs=` that make up x. With `intercept`, a constant comes first.
    `beta_sd` is one number, or one a coefficient; zero gives recursive least squares. The priors are wide in
    the logarithm, and suit data and regressors of like size.
    """

    regressors = Setting(("x",))
    noise_sd = _scale(1)
    beta_sd = Param(lambda model: pm.LogNormal.dist(-4, 2, shape=len(model._terms())), support=(0, math.inf))
    intercept = Setting(True)

    def _names(self) -> list[str]:
        if not isinstance(self.regressors, Iterable):
            raise ValueError(f"regressors must be the names of the inputs, not {self.regressors!r}")
        return [self.regressors] if isinstance(self.regressors, str) else list(self.regressors)

    def _terms(self) -> list[str]:
        return ["intercept"] * bool(self.intercept) + self._names()

    def validate(self) -> None:
        terms = self._terms()
        if not terms or len(set(terms)) < len(terms):
            raise ValueError(f"the coefficients need distinct names, and at least one; they are {terms}")
        require_length(self, "beta_sd", len(terms), "coefficient")

    def coords(self) -> dict[str, tuple[str, Sequence[Any]]]:
        return dict.fromkeys(("beta", "beta_sd"), ("coefficient", self._terms()))

    def initial(self) -> dict[str, Any]:
        return {"beta": pm.Flat.dist(shape=len(self._terms()))}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {"beta": pm.Normal.dist(state.beta, self.beta_sd)}

    def observation(self, state: State, step: Step) -> Any:
        x = pt.stack([1.0] * bool(self.intercept) + [step.input(name) for name in self._names()])
        return pm.Normal.dist(pt.dot(x, state.beta), self.noise_sd)

"""Diffusions seen through noise, in continuous time (Huang 2007). The data are the cumulative path Y."""

from __future__ import annotations

import inspect
import math
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from zoo.spec.fields import Field, Param, Setting, is_prior
from zoo.spec.laws import Increment
from zoo.spec.model import Model
from zoo.spec.step import State, Step

__all__ = ["ColouredNoise", "FirmValue", "HiddenReturnRate", "NoisyDiffusion", "NoisyGeometricBrownian"]

_POSITIVE = (0, math.inf)
_FUNCTIONS = ("drift", "diffusion", "sensor", "initial")


def _is_function(value: Any) -> bool:
    return callable(value) and not is_prior(value)


def _parameters_of(role: str, function: Any) -> list[str]:
    """The arguments without a default, other than the state."""
    try:
        arguments = list(inspect.signature(function).parameters.values()) if _is_function(function) else []
    except ValueError:
        return []
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [a.name for a in arguments[role != "initial" :] if a.kind in named and a.default is a.empty]


class _FromFunctions(Model):
    """The methods of `NoisyDiffusion`, kept apart because it also has a field named `initial`."""

    def _apply(self, role: str, *state: Any) -> Any:
        given = self._values[role]
        if not _is_function(given):
            return given
        return given(*state, **{name: self._values[name] for name in _parameters_of(role, given)})

    def initial(self) -> dict[str, Any]:
        law = self._apply("initial")
        return {"x": law if is_prior(law) else pt.as_tensor(law, dtype="float64")}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        drift, diffusion = self._apply("drift", state.x), self._apply("diffusion", state.x)
        return {"x": Increment(drift * step.dt + diffusion * step.brownian("W"))}

    def observation(self, state: State, step: Step) -> Any:
        return Increment(self._apply("sensor", state.x) * step.dt + self.noise * step.brownian("B"))


class NoisyDiffusion(_FromFunctions):
    """Any diffusion of one state, seen through any sensor in white noise (Huang 2007, eqs. 2.4 and 2.8).

        dx = drift(x) dt + diffusion(x) dW,    x(0) ~ initial
        dY = sensor(x) dt + noise dB

    `drift`, `diffusion` and `sensor` are numbers or PyTensor functions of x, and `initial` is a PyMC law or a
    number. A function's further arguments are parameters of the model, which are fixed or given priors by name:
    `drift=lambda x, rate: -rate * x, rate=pm.HalfNormal.dist(2)`. So are those of a function that returns the
    initial law. Without arguments, the model is Brownian motion from a standard normal, seen directly.
    """

    drift = Setting(0.0)
    diffusion = Setting(1.0)
    sensor = Setting(pt.identity)
    noise = Param(1.0, support=_POSITIVE)
    _fields: ClassVar[dict[str, Field]] = {
        "drift": drift,
        "diffusion": diffusion,
        "sensor": sensor,
        "initial": Setting(pm.Normal.dist(0, 1)),
    }
    _fields["initial"].name = "initial"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        fields = dict(self._fields)
        given = dict(zip(fields, args, strict=False)) | kwargs
        for role in _FUNCTIONS:
            for name in _parameters_of(role, given.get(role, fields[role].default)):
                if name in _FUNCTIONS or hasattr(Model, name):
                    raise ValueError(f"{role} cannot have a parameter named {name!r}; rename that argument")
                if name not in fields:
                    fields[name] = Param()
                    fields[name].name = name
        vars(self)["_fields"] = fields
        super().__init__(*args, **kwargs)

    def validate(self) -> None:
        for role in _FUNCTIONS[:3]:
            if is_prior(self._values[role]):
                raise ValueError(
                    f"{role} is a number or a function of x; to infer a constant, name it as a parameter: "
                    f"{role}=lambda x, size: size, size=<the prior>"
                )

    def __getattr__(self, name: str) -> Any:
        values = vars(self).get("_values", {})
        return values[name] if name in values else super().__getattr__(name)


class NoisyGeometricBrownian(Model):
    """A geometric Brownian motion seen in white noise (Huang 2007, eqs. 3.16 and 3.17).

        d value = mu value dt + sigma value dW,    ln value(0) ~ Normal(ln start, start_sd)
        dY = value dt + noise dB

    The priors of `mu` and `sigma` suit time in years. Averaged over a time T, the path reads the value with a
    standard deviation of noise / sqrt(T).
    """

    mu = Param(pm.Normal.dist(0, 0.2))
    sigma = Param(pm.HalfNormal.dist(0.5))
    noise = Param(1.0, support=_POSITIVE)
    start = Param(1.0, support=_POSITIVE)
    start_sd = Param(0.2, support=_POSITIVE)

    def _sensor(self, value: Any) -> Any:
        return value

    def initial(self) -> dict[str, Any]:
        return {"value": pm.LogNormal.dist(pt.log(self.start), self.start_sd)}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {"value": Increment(state.value * (self.mu * step.dt + self.sigma * step.brownian("W")))}

    def observation(self, state: State, step: Step) -> Any:
        return Increment(self._sensor(state.value) * step.dt + self.noise * step.brownian("B"))


class FirmValue(NoisyGeometricBrownian):
    """A firm's assets, of which investors see only a noisy logarithm (Huang 2007, eq. 2.13).

        d value = mu value dt + sigma value dW,    ln value(0) ~ Normal(ln start, start_sd)
        dY = ln(value) dt + noise dB

    `default_probability` is the chance that the value touches `barrier` within `horizon`, and is 1 below the
    barrier. Its filtered mean is the investors' probability of default; `zoo.finance.credit_spread` turns that
    into spreads. As in the paper, the filter reads Y alone, and not the fact that the firm has survived.
    The priors of `mu` and `sigma` suit time in years.
    """

    barrier = Param(0.5, support=_POSITIVE)
    horizon = Param(1.0, support=_POSITIVE)

    def _sensor(self, value: Any) -> Any:
        return pt.log(value)

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        distance = pt.log(state.value / self.barrier)
        trend, spread = (self.mu - self.sigma**2 / 2) * self.horizon, self.sigma * pt.sqrt(2 * self.horizon)
        ends_below, mirror = (distance + trend) / spread, (distance - trend) / spread
        # The paths that touch and recover. The scaled form avoids an overflow times an underflow.
        scaled = pt.exp(-(ends_below**2)) * pt.erfcx(mirror)
        recovers = pt.switch(mirror > 0, scaled, pt.exp(mirror**2 - ends_below**2) * pt.erfc(mirror))
        return {"default_probability": pt.switch(distance > 0, (pt.erfc(ends_below) + recovers) / 2, 1)}


class HiddenReturnRate(Model):
    """A price whose expected return is a hidden mean-reverting process (Huang 2007, eqs. 2.16 to 2.18).

        d rate = reversion (level - rate) dt + rate_sigma dB,    stationary at the start
        d ln S = (rate - sigma² / 2) dt + sigma dW

    The data are log prices. The model is linear, so its filter is exact. The priors suit time in years.
    """

    reversion = Param(pm.LogNormal.dist(0, 1))
    level = Param(pm.Normal.dist(0.05, 0.1))
    rate_sigma = Param(pm.HalfNormal.dist(0.3))
    sigma = Param(pm.HalfNormal.dist(0.5))

    def initial(self) -> dict[str, Any]:
        return {"rate": pm.Normal.dist(self.level, self.rate_sigma / pt.sqrt(2 * self.reversion))}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        pull = self.reversion * (self.level - state.rate)
        return {"rate": Increment(pull * step.dt + self.rate_sigma * step.brownian("B"))}

    def observation(self, state: State, step: Step) -> Any:
        return Increment((state.rate - self.sigma**2 / 2) * step.dt + self.sigma * step.brownian("W"))


class ColouredNoise(Model):
    """A mean-reverting signal in noise that is partly or wholly persistent (Huang 2007, section 4.3).

        dx = -reversion x dt + sigma dW
        d colour = -colour_reversion colour dt + sqrt(2 colour_reversion colour_variance) dV
        dY = (x + colour) dt + noise dB

    Both states start stationary, and `noise` may be zero. The model is linear, so its filter is exact. Y alone
    cannot tell which of the two processes is the signal: fix one of them, or give priors that keep them apart.
    The priors suit rates and variances near 1.
    """

    reversion = Param(pm.LogNormal.dist(0, 1))
    sigma = Param(pm.HalfNormal.dist(2))
    colour_reversion = Param(pm.LogNormal.dist(0, 1))
    colour_variance = Param(pm.HalfNormal.dist(4))
    noise = Param(1.0, support=_POSITIVE)

    def initial(self) -> dict[str, Any]:
        return {
            "x": pm.Normal.dist(0, self.sigma / pt.sqrt(2 * self.reversion)),
            "colour": pm.Normal.dist(0, pt.sqrt(self.colour_variance)),
        }

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        shake = pt.sqrt(2 * self.colour_reversion * self.colour_variance)
        return {
            "x": Increment(-self.reversion * state.x * step.dt + self.sigma * step.brownian("W")),
            "colour": Increment(-self.colour_reversion * state.colour * step.dt + shake * step.brownian("V")),
        }

    def observation(self, state: State, step: Step) -> Any:
        return Increment((state.x + state.colour) * step.dt + self.noise * step.brownian("B"))

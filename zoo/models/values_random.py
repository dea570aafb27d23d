"""Values whose variance is random (Huang 2008, section 3.2.2).

Each variance is positive by construction, and crosses a gap of any length in one step. Given the variance's
integral over the step the log value is normal, so `rao_blackwell` need not sample it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from zoo.models.values import NON_NEGATIVE, Value, around, usual_rate, usual_volatility
from zoo.spec.fields import Param
from zoo.spec.laws import NonCentralChiSquared

__all__ = ["GarchDiffusion", "Heston", "HullWhite", "JumpVolatility", "LogOU"]

#: Gauss's three points in a step, as shares of it, with their weights.
_NODES = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


def _bridge(rate: Any, dt: Any) -> tuple[Any, Any]:
    """For a unit OU process between two known ends: each end's weight in its integral, and that integral's variance."""
    x = rate * dt
    weight = pt.switch(x < 1e-3, dt / 2, pt.tanh(x / 2) / rate)
    return weight, pt.switch(x < 1e-2, dt**3 / 12, (dt - 2 * weight) / rate**2)


def _scatter(relative_variance: Any) -> Any:
    """A positive factor of mean 1."""
    spread = pt.log1p(relative_variance)
    return pt.exp(pt.sqrt(spread) * pm.Normal.dist() - spread / 2)


class HullWhite(Value):
    """A variance that is a geometric Brownian motion (Hull and White 1987; Huang 2008, eqs. 3.3 and 3.4).

        dS / S = mu dt + sqrt(V) dW
        dV / V = nu dt + kappa dB,    V[0] = sigma²

    The default priors follow `time_unit`, as in `GBM`.
    """

    nu = Param(lambda model: pm.Normal.dist(0, usual_rate(model)))
    kappa = Param(lambda model: around(math.sqrt(usual_rate(model))), support=NON_NEGATIVE)

    def _first_variance(self) -> Any:
        return self.sigma**2

    def _next_variance(self, variance: Any, dt: Any) -> tuple[Any, Any]:
        spread = self.kappa**2 * dt
        change = pm.Normal.dist(self.nu * dt - spread / 2, pt.sqrt(spread))
        mean = sum(weight * pt.exp(share * change + spread * share * (1 - share) / 2) for share, weight in _NODES)
        return variance * pt.exp(change), variance * dt * mean * _scatter(pt.expm1(spread / 12))


class LogOU(Value):
    """A log volatility that reverts to its mean (Scott 1987; Huang 2008, eqs. 3.6 and 3.7).

        dS / S = mu dt + sqrt(V) dW
        d ln sqrt(V) = -rho (ln sqrt(V) - ln sigma) dt + kappa dB

    The thesis has one more parameter, which cannot be told apart from `sigma`. V starts from its stationary
    law. The default priors follow `time_unit`, as in `GBM`.
    """

    rho = Param(lambda model: around(usual_rate(model), 2))
    kappa = Param(lambda model: around(math.sqrt(usual_rate(model)) / 2), support=NON_NEGATIVE)

    def _first_variance(self) -> Any:
        return self.sigma**2 * pt.exp(pm.Normal.dist(0, self.kappa * pt.sqrt(2 / self.rho)))

    def _next_variance(self, variance: Any, dt: Any) -> tuple[Any, Any]:
        def decay(share: float) -> Any:
            return pt.exp(-self.rho * dt * share)

        def growth(share: float) -> Any:
            return -pt.expm1(-2 * self.rho * dt * share) / (2 * self.rho)

        start, scale = pt.log(variance / self.sigma**2), 2 * self.kappa
        shock, mean = pm.Normal.dist(0, scale * pt.sqrt(growth(1))), 0
        for share, weight in _NODES:
            gain = decay(1 - share) * growth(share) / growth(1)
            left = scale**2 * (growth(share) - gain**2 * growth(1))
            mean += weight * pt.exp(decay(share) * start + gain * shock + left / 2)
        scatter = _scatter(pt.expm1(scale**2 * _bridge(self.rho, dt)[1] / dt**2))
        return self.sigma**2 * pt.exp(decay(1) * start + shock), self.sigma**2 * dt * mean * scatter


class _Reverting(Value):
    """dV = rho (sigma² − V) dt + noise."""

    sigma = Param(lambda model: around(usual_volatility(model)))
    rho = Param(lambda model: around(usual_rate(model), 2))

    def _integral(self, start: Any, end: Any, dt: Any, relative_rate: Callable[[Any], Any]) -> Any:
        """Its mean given the start is exact. `relative_rate(V)` is the variance rate of dV / V."""
        weight, spread = _bridge(self.rho, dt)
        mean = self.sigma**2 * (dt - 2 * weight) + (start + end) * weight
        return mean * _scatter(relative_rate(mean / dt) * spread / dt**2)


class GarchDiffusion(_Reverting):
    """The continuous-time limit of GARCH(1, 1) (Nelson 1990; Huang 2008, eqs. 3.9 and 3.10).

        dS / S = mu dt + sqrt(V) dW
        dV = rho (sigma² - V) dt + kappa V dB

    The thesis's nu is rho sigma². V starts from its stationary law. The default priors follow `time_unit`,
    as in `GBM`.
    """

    kappa = Param(lambda model: around(math.sqrt(usual_rate(model))))

    def _first_variance(self) -> Any:
        shape = 2 * self.rho / self.kappa**2
        return pm.InverseGamma.dist(shape + 1, self.sigma**2 * shape)

    def _next_variance(self, variance: Any, dt: Any) -> tuple[Any, Any]:
        x, spread = self.rho * dt, self.kappa**2 * dt
        shock = pm.Normal.dist(0, pt.sqrt(spread))
        # What the drift adds on the way feels a `share` of the shock, and has a `rest` of the spread to itself.
        # It is exact in mean, and in law for short and long steps.
        rest = pt.switch(x < 1e-2, 1 / 12, (x / (2 * pt.tanh(x / 2)) - 1) / x**2)
        share, shape = 0.5 - x * rest, 1 / (spread * rest)
        inflow = -pt.expm1(-x) * self.sigma**2 * shape / pm.Gamma.dist(shape + 1, 1)
        following = variance * pt.exp(shock - x - spread / 2) + inflow * pt.exp(share * (shock - share * spread / 2))
        return following, self._integral(variance, following, dt, lambda _: self.kappa**2)

    def approximations(self) -> list[str]:
        return ["the variance and its integral between two rows are drawn from fitted laws, which max_step= refines"]


class Heston(_Reverting):
    """A square-root variance, independent of the price's shocks (Heston 1993; Huang 2008, eqs. 3.12 and 3.13).

        dS / S = mu dt + sqrt(V) dW
        dV = rho (sigma² - V) dt + kappa sqrt(V) dB

    The thesis's nu is rho sigma². V starts from its stationary law. The default priors follow `time_unit`,
    as in `GBM`.
    """

    kappa = Param(lambda model: around(usual_volatility(model) * math.sqrt(usual_rate(model))))

    def _first_variance(self) -> Any:
        rate = 2 * self.rho / self.kappa**2
        return pm.Gamma.dist(rate * self.sigma**2, rate)

    def _next_variance(self, variance: Any, dt: Any) -> tuple[Any, Any]:
        scale = self.kappa**2 * -pt.expm1(-self.rho * dt) / (4 * self.rho)
        freedom = 4 * self.rho * self.sigma**2 / self.kappa**2
        following = scale * NonCentralChiSquared(freedom, variance * pt.exp(-self.rho * dt) / scale)
        return following, self._integral(variance, following, dt, lambda typical: self.kappa**2 / typical)


class JumpVolatility(Value):
    """A volatility that is drawn afresh at random times (Kouritzin and Zeng 2005; Huang 2008, eqs. 3.18 and 3.19).

        dS / S = mu dt + sqrt(V) dW
        sqrt(V) ~ Uniform(sigma (1 - width), sigma (1 + width)) at the start, and at each event of a
        Poisson process of intensity `rate`

    The default priors follow `time_unit`, as in `GBM`.
    """

    rate = Param(lambda model: around(usual_rate(model), 2))
    width = Param(pm.Uniform.dist(0, 1))

    def _first_variance(self) -> Any:
        return (self.sigma * (1 + self.width * pm.Uniform.dist(-1, 1))) ** 2

    def _next_variance(self, variance: Any, dt: Any) -> tuple[Any, Any]:
        first = pt.minimum(pm.Exponential.dist(1) / self.rate, dt)
        last = pt.minimum(pm.Exponential.dist(1) / self.rate, dt - first)
        following = pt.switch(first < dt, self._first_variance(), variance)
        # Between the first jump and the last, many levels average out.
        between, mean = dt - first - last, self.sigma**2 * (1 + self.width**2 / 3)
        jumps = self.rate * between
        average = mean + (self._first_variance() - mean) / pt.sqrt(1 + jumps * (jumps + 2) / (2 * jumps + 6))
        return following, variance * first + average * between + following * last

"""The term structure of interest rates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.data.reading.maturities import years_of
from zoo.spec.fields import Param, Setting, is_prior
from zoo.spec.laws import NonCentralChiSquared
from zoo.spec.model import Model
from zoo.spec.shapes import require_length
from zoo.spec.step import State, Step
from zoo.warning import warn

__all__ = ["CIRTermStructure"]

_USUAL_MATURITIES = (0.25, 1.0, 2.0, 5.0, 10.0)
_MOST_FACTORS = 10
_POSITIVE = (1e-300, math.inf)


def as_years(labels: Any) -> tuple[float, ...]:
    """Maturities, from numbers of years or from labels such as "m3" and "10 Yr"."""

    def one(label: Any) -> float:
        try:
            return float(label)
        except (TypeError, ValueError):
            try:
                return years_of(str(label))
            except ValueError:
                raise ValueError(f"{label!r} is not a maturity: use years, or a label such as '3 Mo'") from None

    years = tuple(map(one, [labels] if np.ndim(labels) == 0 else labels))
    if not years or not all(0 < value < math.inf for value in years):
        raise ValueError(f"maturities must be positive numbers of years, not {list(years)}")
    return years


def _count(model: CIRTermStructure) -> int:
    if not isinstance(model.factors, int | np.integer) or not 1 <= model.factors <= _MOST_FACTORS:
        raise ValueError(f"factors must be a whole number from 1 to {_MOST_FACTORS}, not {model.factors!r}")
    return int(model.factors)


def _speeds(model: CIRTermStructure) -> Any:
    """The slowest speed, and each further one as a multiple of the one below it, so that they cannot cross."""
    speeds = [pm.LogNormal.dist(math.log(0.1), 1)]
    for _ in range(1, _count(model)):
        speeds.append(speeds[-1] * (1 + pm.LogNormal.dist(1, 1)))
    return pt.stack(speeds[::-1])


class CIRTermStructure(Model):
    """Zero-coupon yields in the multi-factor Cox-Ingersoll-Ross model (Brigo and Hanzon 1998, section 3).

        dx[j] = k[j] (theta[j] - x[j]) dt + sigma[j] sqrt(x[j]) dW[j],    short_rate = sum(x)
        curve(T) = sum(psi[j](T) x[j] - log phi[j](T)) / T
        y(T) = curve(T) + delta V,    V ~ Normal(0, 1)

    phi and psi price a bond when factor j reverts at the risk-neutral speed k[j] + lam[j]. The factors start
    from their stationary Gamma laws, and move by their exact non-central chi-square transitions.
    `method="moment"` is the paper's quasi-likelihood.

    Values are decimal yields, and may be missing. The data's columns are the maturities, in years or as labels
    such as "3 Mo"; `maturities` serves for simulation and for plain arrays. `delta` is one number, or one a
    maturity. The priors suit time in years, and put the fastest factor first.
    """

    factors = Setting(1)
    k = Param(_speeds, support=_POSITIVE)
    theta = Param(lambda m: pm.LogNormal.dist(math.log(0.05 / _count(m)), 1, shape=_count(m)), support=_POSITIVE)
    sigma = Param(lambda m: pm.LogNormal.dist(math.log(0.08), 0.7, shape=_count(m)), support=_POSITIVE)
    lam = Param(lambda m: pm.Normal.dist(0, 0.3, shape=_count(m)))
    delta = Param(pm.LogNormal.dist(math.log(0.002), 1.5), support=(0, math.inf))
    maturities = Setting(None)
    # Prices depend on k only through k + lam and k theta.
    _ridges = (("lam", "k"), ("theta", "k"))

    def _years(self) -> tuple[float, ...]:
        return _USUAL_MATURITIES if self.maturities is None else as_years(self.maturities)

    def validate(self) -> None:
        for name in ("k", "theta", "sigma", "lam"):
            require_length(self, name, _count(self), "factor")
        if self.maturities is not None:
            require_length(self, "delta", len(self._years()), "maturity")

    def for_data(self, data: pd.DataFrame) -> Self:
        sizes = np.abs(data.to_numpy())
        sizes = sizes[~np.isnan(sizes)]
        if sizes.size and (sizes.max() > 1 or np.median(sizes) > 0.4):
            warn(f"the yields reach {sizes.max():g}, so they look like percentages; divide them by 100")
        unnamed = data.columns.equals(pd.RangeIndex(data.shape[1]))
        if unnamed and self.maturities is None:
            raise ValueError("the yields have no maturities: name the columns in years, or give maturities=")
        years = self._years() if unnamed else as_years(data.columns)
        return self if self.maturities is not None and years == self._years() else self.replace(maturities=years)

    def coords(self) -> dict[str, tuple[str, Sequence[Any]]]:
        factors, maturities = ("factor", range(1, self.factors + 1)), ("maturity", self._years())
        by_factor = dict.fromkeys(("x", "k", "theta", "sigma", "lam"), factors)
        return by_factor | dict.fromkeys(("observed", "curve", "delta"), maturities)

    def _loadings(self, years: Sequence[float], xp: Any) -> tuple[Any, Any]:
        """-log phi / T summed over the factors, and psi / T as [maturity, factor]. `xp` is NumPy or PyTensor."""
        span = np.outer(years, np.ones(self.factors))
        speed, variance = self.k + self.lam, self.sigma**2
        root = xp.sqrt(speed**2 + 2 * variance)
        # root - speed, without the cancellation that a small sigma would bring.
        excess = xp.where(speed > 0, 2 * variance / (root + abs(speed)), root - speed)
        grown = -xp.expm1(-root * span) / root
        log_phi = -2 * self.k * self.theta / variance * (xp.log1p(-excess * grown / 2) + excess * span / 2)
        return -(log_phi / span).sum(axis=1), grown / (1 - excess * grown / 2) / span

    def loadings(self, maturities: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The curve is `intercept + slopes @ x`: one intercept, and one row of slopes, a maturity."""
        if any(map(is_prior, (self.k, self.theta, self.sigma, self.lam))):
            raise ValueError("bonds are priced at numbers for k, theta, sigma and lam; see zoo.fitted")
        return self._loadings(self._years() if maturities is None else as_years(maturities), np)

    def _curve(self, state: State) -> Any:
        intercept, slopes = self._loadings(self._years(), pt)
        return intercept + pt.dot(slopes, state.x)

    def initial(self) -> dict[str, Any]:
        rate = 2 * self.k / self.sigma**2
        return {"x": pm.Gamma.dist(rate * self.theta, rate, shape=self.factors)}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        scale = self.sigma**2 * -pt.expm1(-self.k * step.dt) / (4 * self.k)
        shift = state.x * (pt.exp(-self.k * step.dt) / scale)
        return {"x": scale * NonCentralChiSquared(4 * self.k * self.theta / self.sigma**2, shift)}

    def observation(self, state: State, step: Step) -> Any:
        require_length(self, "delta", len(self._years()), "maturity")
        return pm.Normal.dist(self._curve(state), self.delta, shape=len(self._years()))

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"short_rate": state.x.sum(), "curve": self._curve(state)}

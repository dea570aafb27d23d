"""A traded price whose volatility follows the state of the economy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.spec.fields import Param, is_prior
from zoo.spec.laws import MarkovChain
from zoo.spec.model import Model
from zoo.spec.step import State, Step

__all__ = ["RegimeSwitchingPrice"]

_POSITIVE = (0, math.inf)


class RegimeSwitchingPrice(Model):
    """Noisy prices, and news that the regime has changed (Brigo and Hanzon 1998, section 4).

        dS = sigma[regime] S dW,    ln S(0) ~ Normal(ln start, start_sd)
        regime: a Markov chain with `generator`, from `start_regime`
        quote = S + noise V,    V ~ Normal(0, 1)
        changed = 1 if the regime differs from that at the row before, else 0

    The data have two columns, `quote` and `changed`. Leave `changed` missing where there is no such news.
    The paper's dy = A S dt + D dV is the quote dy / (A dt), with noise = D / (A sqrt(dt)).

    `generator[i, j]` is the rate of moves from i to j; its diagonal is not read. `start_regime` holds
    probabilities. A change reaches the volatility at the next row, so rows must be close beside the regimes'
    lifetimes. The price is a martingale, as under the pricing measure with no interest. The priors suit time
    in years and a price near 100.
    """

    sigma = Param(pm.LogNormal.dist(np.log([0.15, 0.4]), 0.5, shape=2), support=_POSITIVE)
    generator = Param(
        lambda model: pm.Exponential.dist(0.25, shape=(model.regimes,) * 2), support=(-math.inf, math.inf)
    )
    noise = Param(pm.HalfNormal.dist(3))
    start = Param(100.0, support=_POSITIVE)
    start_sd = Param(0.1, support=_POSITIVE)
    start_regime = Param(lambda model: np.full(model.regimes, 1 / model.regimes), support=(0, 1))

    @property
    def regimes(self) -> int:
        """How many there are."""
        shape = self.sigma.type.shape if is_prior(self.sigma) else np.shape(self.sigma)
        if len(shape) != 1 or not shape[0]:
            raise ValueError("sigma must be a vector, with one volatility for each regime")
        return int(shape[0])

    def validate(self) -> None:
        count, rates, chances = self.regimes, self.generator, self.start_regime
        if not is_prior(rates):
            if np.shape(rates) != (count, count):
                raise ValueError(f"generator must be {count} by {count}, since sigma has {count} regimes")
            leaving, diagonal = rates[~np.eye(count, dtype=bool)], np.diagonal(rates)
            if (leaving < 0).any():
                raise ValueError("generator has a negative rate off its diagonal")
            if ((diagonal < 0) & (np.abs(rates.sum(axis=1)) > -1e-6 * diagonal)).any():
                raise ValueError("a row of generator does not sum to zero: row i holds the rates out of regime i")
        if not is_prior(chances) and (np.shape(chances) != (count,) or abs(chances.sum() - 1) > 1e-9):
            raise ValueError(f"start_regime must be {count} probabilities that sum to 1")

    def for_data(self, data: pd.DataFrame) -> Self:
        if data.shape[1] != 2 or not data.iloc[:, 1].dropna().isin([0, 1]).all():
            raise ValueError(
                "RegimeSwitchingPrice reads two columns: the quote, and whether the regime changed (0, 1 or missing)"
            )
        return self

    def initial(self) -> dict[str, Any]:
        return {
            "log_price": pm.Normal.dist(pt.log(self.start), self.start_sd),
            "regime": pm.Categorical.dist(p=self.start_regime),
            "last_regime": 0,
        }

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        rates = self.generator * (1 - np.eye(self.regimes))
        spread = self.sigma[state.regime] * pt.sqrt(step.dt)
        return {
            "log_price": pm.Normal.dist(state.log_price - spread**2 / 2, spread),
            "regime": MarkovChain(state.regime, rates - np.eye(self.regimes) * rates.sum(axis=1), step.dt),
            "last_regime": state.regime,
        }

    def observation(self, state: State, step: Step) -> Any:
        changed = pt.neq(state.regime, state.last_regime) & (step.dt > 0)
        return pt.stack([pm.Normal.dist(pt.exp(state.log_price), self.noise), pm.Bernoulli.dist(p=1.0 * changed)])

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"price": pt.exp(state.log_price), "volatility": self.sigma[state.regime]}

    def coords(self) -> dict[str, tuple[str, Sequence[Any]]]:
        return {"observed": ("series", ["quote", "changed"])}

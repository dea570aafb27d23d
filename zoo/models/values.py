"""The value of an asset in continuous time (Huang 2008, section 3.2.2)."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.data.axes import SECONDS_IN, row_name
from zoo.spec.fields import Param
from zoo.spec.laws import Increment
from zoo.spec.model import Model
from zoo.spec.step import State, Step

__all__ = ["GBM"]

NON_NEGATIVE = (0, math.inf)
#: The price at which a simulation starts. A likelihood starts from the first price in the data.
_FIRST_PRICE = 100.0


def usual_volatility(model: Model) -> float:
    return 1e-4 * math.sqrt(SECONDS_IN[model.time_unit])


def usual_rate(model: Model) -> float:
    """Volatility changes within half an hour on the scale of trades, and within months on that of days."""
    unit = SECONDS_IN[model.time_unit]
    return unit / (1800 if unit < SECONDS_IN["day"] else 0.2 * SECONDS_IN["year"])


def around(typical: float, spread: float = 1.5) -> Any:
    return pm.LogNormal.dist(math.log(typical), spread)


class Value(Model):
    """dS / S = mu dt + volatility dW. A subclass says how the variance moves.

    Alone, it observes the price itself. Inside `Trades`, the log value is one more hidden state.
    """

    time_unit = "second"
    mu = Param(lambda model: pm.Normal.dist(0, 0.3 * SECONDS_IN[model.time_unit] / SECONDS_IN["year"]))
    sigma = Param(lambda model: around(usual_volatility(model)), support=NON_NEGATIVE)

    def _first_variance(self) -> Any:
        raise NotImplementedError

    def _next_variance(self, variance: Any, dt: Any) -> tuple[Any, Any]:
        """The variance after `dt`, and its integral on the way."""
        raise NotImplementedError

    def _hidden_initial(self) -> dict[str, Any]:
        return {"variance": self._first_variance()}

    def _hidden_transition(self, state: State, step: Step) -> dict[str, Any]:
        variance, integral = self._next_variance(state.variance, step.dt)
        return {"variance": variance, "log_value": self._moved(state.log_value, step.dt, integral)}

    def _moved(self, log_value: Any, span: Any, integral: Any) -> Any:
        return pm.Normal.dist(log_value + self.mu * span - integral / 2, pt.sqrt(integral))

    def _price(self, step: Step, integral: Any) -> Any:
        last = pt.switch(step.has_previous, step.previous, _FIRST_PRICE)
        return pm.LogNormal.dist(pt.log(last) + self.mu * step.gap - integral / 2, pt.sqrt(integral))

    def initial(self) -> dict[str, Any]:
        return self._hidden_initial() | {"integrated_variance": np.float64(0)}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        variance, integral = self._next_variance(state.variance, step.dt)
        earlier = pt.switch(step.gap > step.dt, state.integrated_variance, 0)
        return {"variance": variance, "integrated_variance": earlier + integral}

    def observation(self, state: State, step: Step) -> Any:
        return self._price(step, pt.switch(step.gap > 0, state.integrated_variance, 0))

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"volatility": pt.sqrt(state.variance)}

    def approximations(self) -> list[str]:
        return ["the variance's integral between two rows is drawn from a fitted law, which max_step= refines"]

    def for_data(self, data: pd.DataFrame) -> Self:
        wrong = (data.to_numpy() <= 0).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"{type(self).__name__} models prices, but the value at {row_name(data.index, int(wrong.argmax()))} "
                "is not positive; give it prices and not returns, or see zoo.finance.clean_trades"
            )
        return self


class GBM(Value):
    """Geometric Brownian motion (Black and Scholes 1973; Huang 2008, eq. 3.1).

        dS / S = mu dt + sigma dW

    Like every value model it serves as the `value` of `Trades`, or alone as a model of prices given the first.
    Time is in seconds unless `time_unit` says otherwise, and the default priors follow the unit.
    """

    def _hidden_initial(self) -> dict[str, Any]:
        return {}

    def _hidden_transition(self, state: State, step: Step) -> dict[str, Any]:
        drift = self.mu - self.sigma**2 / 2
        return {"log_value": Increment(drift * step.dt + self.sigma * step.brownian("value"))}

    def initial(self) -> dict[str, Any]:
        return {}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        return {}

    def observation(self, state: State, step: Step) -> Any:
        return self._price(step, self.sigma**2 * step.gap)

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"volatility": self.sigma}

    def approximations(self) -> list[str]:
        return []

"""Tick-by-tick trades: a hidden value, seen through noise, rounding and clustering."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.data.axes import SECONDS_IN, row_name
from zoo.data.ticks import CENT, DAY, check_tick, clustering_moves, clustering_names, daily_profile, off_grid
from zoo.models.values import GBM, Value
from zoo.spec.binned import Binned
from zoo.spec.fields import Param, Setting
from zoo.spec.laws import Event
from zoo.spec.model import Model
from zoo.spec.step import State, Step

__all__ = ["Trades"]


class Trades(Model):
    """Trade prices around a hidden value (Huang 2008, eqs. 3.25 to 3.40).

        ln P[i] = log_value(t[i]) + noise(t[i]) + epsilon Z[i],    Z[i] ~ Normal(0, 1)
        y[i] = P[i], rounded to `tick` and then perhaps moved to a rounder price
        log_value(t[0]) ~ Normal(ln start, start_sd)

    `value` is `GBM`, another value model, or any model with a state `log_value`. `noise` is None,
    a `FractionalOU`, or any model with a state `noise`. Their parameters are named `value_sigma` and so on.
    Left open, `start` is the first price in the data.

    `clustering` is None or, for cents, (alpha, beta, gamma1, gamma2): a price moves to the nearest nickel with
    chance alpha, from there to the nearest quarter with beta, and from an odd quarter to the half with gamma1
    or the nearest whole with gamma2. For eighths it is (alpha, beta, gamma): an odd eighth moves to the
    nearest odd quarter, half or whole. `zoo.finance.clustering` estimates them.

    The likelihood is that of the prices given the times. With `intensity` it is that of both. It is a number
    of trades a unit of time, a Series of them by time of day as from `zoo.finance.trade_intensity`, or a
    function `intensity(state, step)`. The default priors suit shares, with time in seconds.
    """

    time_unit = "second"
    value = Setting(GBM())
    noise = Setting(None)
    epsilon = Param(pm.LogNormal.dist(math.log(2e-4), 1.5))
    clustering = Setting(None)
    tick = Setting(CENT)
    start = Param(lambda _: pm.LogNormal.dist(math.log(50), 2))
    start_sd = Param(0.01, support=(0, math.inf))
    intensity = Setting(None)

    def validate(self) -> None:
        check_tick(self.tick)
        for name, part in {"value": self.value, "noise": self.noise}.items():
            if part is None and name == "noise":
                continue
            if not isinstance(part, Model):
                example = "GBM()" if name == "value" else "FractionalOU(), or None"
                raise ValueError(f"{name} must be a model, such as zoo.models.{example}; it is {part!r}")
            if part.time_unit != self.time_unit:
                raise ValueError(f"{name} counts time in {part.time_unit}s but Trades in {self.time_unit}s; match them")
        if self.clustering is not None:
            self._chances()
        if isinstance(self.intensity, pd.Series):
            daily_profile(self.intensity)
        elif not (self.intensity is None or callable(self.intensity) or _is_rate(self.intensity)):
            raise ValueError(
                "intensity must be a positive number, a Series by time of day or a function of (state, step), "
                f"not {self.intensity!r}"
            )

    def _chances(self) -> list[float]:
        names = clustering_names(self.tick)
        try:
            chances = np.array(self.clustering, dtype=float).reshape(len(names))
        except (TypeError, ValueError):
            raise ValueError(f"clustering must be None or the numbers ({', '.join(names)})") from None
        rivals = slice(2 if self.tick == CENT else 0, None)
        if not ((chances >= 0) & (chances <= 1)).all() or chances[rivals].sum() > 1:
            raise ValueError(f"clustering's chances must lie from 0 to 1, and so must {' + '.join(names[rivals])}")
        return [float(chance) for chance in chances]

    def for_data(self, data: pd.DataFrame) -> Self:
        if data.shape[1] > 1:
            raise ValueError(f"Trades takes one column of prices, but the data has {', '.join(map(str, data))}")
        prices = data.to_numpy()[:, 0]
        wrong = (prices < self.tick / 2) | off_grid(prices, self.tick)
        if wrong.any():
            row = int(wrong.argmax())
            fault = f"is not a multiple of the tick {self.tick:g}" if prices[row] > 0 else "is not positive"
            raise ValueError(
                f"the price {prices[row]} at {row_name(data.index, row)} {fault}; "
                "zoo.finance.clean_trades removes such trades"
            )
        if isinstance(self.intensity, pd.Series) and getattr(data.index, "tz", None) is not None:
            clock = pd.DatetimeIndex(data.index)
            if (clock.tz_localize(None) - clock.tz_convert(None)).nunique() > 1:
                raise ValueError(
                    "the clocks change within the data, which shifts the time of day; use tz_localize(None)"
                )
        seen = prices[~np.isnan(prices)]
        return self.replace(start=seen[0]) if self._given.get("start") is None and len(seen) else self

    def initial(self) -> dict[str, Any]:
        value = self.value._hidden_initial() if isinstance(self.value, Value) else self.value.initial()
        noise = {} if self.noise is None else self.noise.initial()
        for name in value.keys() & noise.keys():
            raise ValueError(f"the value and the noise both have a state named {name!r}")
        start = pm.Normal.dist(pt.log(self.start), self.start_sd)
        return {"log_value": start, **{name: law for name, law in value.items() if name != "log_value"}, **noise}

    def transition(self, state: State, step: Step) -> dict[str, Any]:
        move = self.value._hidden_transition if isinstance(self.value, Value) else self.value.transition
        return {**move(state, step), **({} if self.noise is None else self.noise.transition(state, step))}

    def observation(self, state: State, step: Step) -> Any:
        mean = state.log_value if self.noise is None else state.log_value + state.noise
        moves = None if self.clustering is None else clustering_moves(self.tick, self._chances())
        period = round(1 / self.tick) if moves else 1
        price = Binned(mean, self.epsilon, self.tick, log=True, period=period, moves=moves)
        if self.intensity is None:
            return price
        if isinstance(self.intensity, pd.Series):
            rate, total = self._by_time_of_day(step.time)
            return Event(rate, price, total - self._by_time_of_day(step.time - step.gap)[1])
        return Event(self.intensity(state, step) if callable(self.intensity) else self.intensity, price)

    def _by_time_of_day(self, time: Any) -> tuple[Any, Any]:
        """The intensity at a time, and its integral from the first midnight."""
        unit, (starts, rates) = SECONDS_IN[self.time_unit], daily_profile(self.intensity)
        days = pt.floor(time * unit / DAY)
        clock, lengths = time * unit - days * DAY, np.diff(starts, append=DAY)
        total = (days * (rates @ lengths) + (rates * pt.clip(clock - starts, 0, lengths)).sum()) / unit
        inside = (clock >= starts) & (clock < starts + lengths)
        # A trade at the closing bell belongs to the period that it ends.
        closing = pt.eq(clock, starts + lengths) & (np.append(rates[1:], 1) == 0)
        return (rates * (inside | closing)).sum(), total

    def derived(self, state: State, step: Step) -> dict[str, Any]:
        return {"value": pt.exp(state.log_value), **self.value.derived(state, step)}


def _is_rate(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf

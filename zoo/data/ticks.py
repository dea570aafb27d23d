"""Prices on a grid of ticks: the rules by which they cluster, and trading activity by time of day."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from backends.ir.binned_rule import Bins

DAY = 86_400.0
CENT, EIGHTH = 0.01, 0.125
_NAMES = {CENT: ("alpha", "beta", "gamma1", "gamma2"), EIGHTH: ("alpha", "beta", "gamma")}


def check_tick(tick: Any) -> None:
    if not isinstance(tick, int | float | np.number) or not 0 < float(tick) < math.inf:
        raise ValueError(f"tick must be a positive number, not {tick!r}")


def off_grid(prices: np.ndarray, tick: float) -> np.ndarray:
    return Bins(tick).off_grid(prices)


def clustering_names(tick: float) -> tuple[str, ...]:
    if tick not in _NAMES:
        raise ValueError(
            f"clustering has a rule for ticks of 0.01 and 0.125, not {tick:g}; write another with zoo.Binned"
        )
    return _NAMES[tick]


def clustering_moves(tick: float, chances: Sequence[Any]) -> dict[tuple[int, int], Any]:
    """The moves of `zoo.Binned`, over a period of one whole price unit."""

    def nearest(start: int, multiple: int) -> tuple[int, int]:
        return start, multiple * round(start / multiple)

    if tick == EIGHTH:
        alpha, beta, gamma = chances
        odd = range(1, 8, 2)
        quarters = {(start, 2 if start < 4 else 6): alpha for start in odd}
        return quarters | {(start, 4): beta for start in odd} | {nearest(start, 8): gamma for start in odd}
    alpha, beta, gamma1, gamma2 = chances
    nickels = {nearest(start, 5): alpha for start in range(100) if start % 5}
    quarters = {nearest(start, 25): beta for start in range(0, 100, 5) if start % 25}
    return nickels | quarters | {(25, 50): gamma1, (75, 50): gamma1, (25, 0): gamma2, (75, 100): gamma2}


def daily_profile(intensity: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The seconds after midnight at which each rate starts, and the rates. Before the first, the rate is zero."""
    if not isinstance(intensity.index, pd.TimedeltaIndex):
        raise ValueError("an intensity by time of day needs a TimedeltaIndex, as zoo.finance.trade_intensity gives")
    starts, rates = intensity.index.total_seconds().to_numpy(), intensity.to_numpy(dtype=float)
    if not len(starts) or not (starts[0] >= 0 and starts[-1] < DAY and (np.diff(starts) > 0).all()):
        raise ValueError("the times of an intensity must rise, and lie within one day")
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise ValueError("the rates of an intensity must be finite, and not negative")
    return starts, rates

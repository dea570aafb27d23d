"""Preparing a tape of trades: cleaning, and the estimates that Huang (2008) makes before filtering."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoo.data.axes import as_table, row_name, unknown
from zoo.data.ticks import CENT, DAY, check_tick, clustering_names, off_grid
from zoo.warning import warn

__all__ = ["clean_trades", "clustering", "trade_intensity"]

_NEIGHBOURS = 50


class Cleaned(NamedTuple):
    """The prices kept, and the trades removed with the `price` and `reason` of each."""

    prices: pd.Series
    removed: pd.DataFrame

    def __repr__(self) -> str:
        counts = [f"{count:,} {reason}" for reason, count in self.removed["reason"].value_counts().items()]
        return f"{len(self.prices):,} trades kept; removed: {', '.join(counts) or 'none'}"


def _prices(trades: Any) -> pd.Series:
    if isinstance(trades, pd.DataFrame) and trades.shape[1] > 1:
        if "price" not in trades:
            raise ValueError(f"give one column of prices: {unknown('column', 'price', trades.columns)}")
        trades = trades["price"]
    table = as_table(trades, "the prices")
    if table.shape[1] > 1:
        raise ValueError(f"give one column of prices, not {table.shape[1]}")
    return table.iloc[:, 0]


def _wall_clock(index: pd.Index, remedy: str) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Each trade's day, and its seconds after midnight."""
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
        raise ValueError(f"the time of day needs an index of dates and times, with none missing{remedy}")
    local = index.tz_localize(None)
    return local.normalize(), (local - local.normalize()).total_seconds().to_numpy()


def _seconds(hours: Any) -> list[float]:
    try:
        opens, closes = (pd.Timestamp(f"2000-01-01 {hour}") - pd.Timestamp("2000-01-01") for hour in hours)
    except (TypeError, ValueError):
        opens = closes = pd.Timedelta(0)
    if not opens < closes:
        raise ValueError(f"hours must be an opening and a later closing time, as ('09:30', '16:00'), not {hours!r}")
    return [opens.total_seconds(), closes.total_seconds()]


def _from_median(prices: pd.Series) -> np.ndarray:
    """Each price's distance from the median of those around it. Days are taken apart, since nights have jumps."""
    dated = isinstance(prices.index, pd.DatetimeIndex)
    days = pd.DatetimeIndex(prices.index).normalize().asi8 if dated else np.zeros(len(prices))
    each_day = prices.reset_index(drop=True).groupby(days)
    median = each_day.transform(lambda day: day.rolling(_NEIGHBOURS + 1, center=True, min_periods=1).median())
    return np.asarray(np.abs(prices.to_numpy() - median.to_numpy()))


def clean_trades(
    trades: Any,
    tick: float = CENT,
    hours: tuple[str, str] | None = ("09:30", "16:00"),
    spikes: float | None = None,
) -> Cleaned:
    """Remove the trades that `Trades` cannot take, and say which: `prices, removed = clean_trades(tape)`.

    They are those whose price is missing, not positive or between ticks, and those outside `hours`, ends
    included, on the index's own clock. `trades` is a Series, or a DataFrame with a column `price`.
    With `spikes`, so is a price more than that many ticks from the median of the 50 trades around it.
    """
    check_tick(tick)
    if spikes is not None and not (isinstance(spikes, Real) and float(spikes) >= 1):
        raise ValueError(f"spikes must be None or a number of ticks, at least 1; it is {spikes!r}")
    prices = _prices(trades)
    values = prices.to_numpy()
    faults = {"missing": np.isnan(values), "not positive": values <= 0}
    if hours is not None:
        (opens, closes), clock = _seconds(hours), _wall_clock(prices.index, "; or give hours=None")[1]
        faults["outside hours"] = (clock < opens) | (clock > closes)
    faults["between ticks"] = off_grid(values, tick) | (values < tick / 2)
    if spikes is not None:
        sound = ~np.any(list(faults.values()), axis=0)
        faults["spike"] = np.zeros(len(values), dtype=bool)
        faults["spike"][sound] = np.round(_from_median(prices[sound]) / tick, 1) > spikes
    reason = np.select(list(faults.values()), list(faults), "")
    removed = pd.DataFrame({"price": values, "reason": reason}, prices.index)
    return Cleaned(prices[reason == ""], removed[reason != ""])


def clustering(prices: Any, tick: float = CENT) -> tuple[float, ...]:
    """The `clustering` of `Trades`, from the relative frequencies of the prices' fractions.

    It takes every fraction to be as likely as any other before clustering, which needs prices that range
    over several whole units. Where they do not, or an estimate is cut back to lie from 0 to 1, it warns.
    """
    names, series = clustering_names(tick), _prices(prices).dropna()
    values, period = series.to_numpy(), round(1 / tick)
    if not len(values):
        raise ValueError("every price is missing")
    if (wrong := off_grid(values, tick)).any():
        where = row_name(series.index, int(wrong.argmax()))
        raise ValueError(f"the price at {where} is not a multiple of the tick {tick:g}; see zoo.finance.clean_trades")
    # Each fraction's frequency, as a multiple of that without clustering.
    seen = np.bincount(np.rint(values / tick).astype(np.int64) % period, minlength=period) * period / len(values)
    if tick == CENT:
        nickels, quarters = seen[::5].mean(), seen[::25].mean()
        with np.errstate(all="ignore"):
            raw = np.array([(nickels - 1) / 4, (quarters / nickels - 1) / 4, *(seen[[50, 0]] / quarters - 1) / 2])
    else:
        raw = np.array([seen[[2, 6]].sum() - 2, seen[4] - 1, seen[0] - 1]) / 4
    chances = np.clip(np.nan_to_num(raw), 0, 1)
    rivals = chances[2 if tick == CENT else 0 :]
    rivals /= max(1, rivals.sum() * (1 + 1e-12))
    if cut := [name for name, a, b in zip(names, raw, chances, strict=True) if not abs(a - b) < 1e-9]:
        warn(f"the frequencies put {' and '.join(cut)} outside the range of a chance, so the nearest one is given")
    if np.ptp(values) < 2:
        warn(f"the prices range over only {np.ptp(values):.3g}, so clustering at round prices is poorly estimated")
    return tuple(float(chance) for chance in chances)


def trade_intensity(trades: Any, every: str | pd.Timedelta = "30min") -> pd.Series:
    """Trades a second by time of day, as the `intensity` of `Trades`: one over each period's mean duration.

    Days are pooled. The session runs from the earliest time of day seen to the latest, and the rate is zero
    outside it, so nights add no durations. Each label is the time at which its rate starts.
    """
    index = trades if isinstance(trades, pd.Index) else _prices(trades).dropna().index
    days, clock = _wall_clock(index, "")
    length = pd.Timedelta(every).total_seconds()
    if not (length >= 1 and len(clock)):
        raise ValueError(f"it needs some trades, and `every` of at least a second, such as '30min'; it is {every!r}")
    opens, closes = math.floor(clock.min()), math.floor(clock.max()) + 1
    # A last period of a moment would hold only the trades at the closing bell.
    inner = np.arange(length, closes - 1, length)
    edges = np.array([opens, *inner[inner > opens], closes])
    rates = np.append(np.histogram(clock, edges)[0] / (np.diff(edges) * days.nunique()), 0)
    kept = edges < DAY
    return pd.Series(rates[kept], pd.to_timedelta(edges[kept], unit="s").rename("time of day"), name="intensity")

"""Yield curves and price clustering."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from zoo.data.axes import as_table, row_name
from zoo.models.term_structure import as_years
from zoo.reporting.plot import canvas
from zoo.reporting.words import moment

_CURVES = 4


def _by_maturity(yields: Any, what: str) -> pd.DataFrame:
    if isinstance(yields, xr.DataArray) and "stat" in yields.dims:
        yields = yields.sel(stat="mean", drop=True)
    table = as_table(yields, what)
    return table.set_axis(list(as_years(table.columns)), axis=1).sort_index(axis=1)


def yield_curves(
    yields: Any, fitted: Any = None, *, times: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Yields by maturity as points, and `fitted` curves as lines, at some `times`; by default at four.

    Both have one row a time and one column a maturity. The fitted curves may have other maturities.
    """
    table, ax = _by_maturity(yields, "the yields"), canvas.axes(ax, (6, 3.6))
    curves = None if fitted is None else _by_maturity(fitted, "the fitted curves")
    rows = np.unique(np.linspace(0, len(table) - 1, _CURVES).round().astype(int))
    shown = table.iloc[rows] if times is None else table.loc[list(times)]
    for (time, seen), colour in zip(shown.iterrows(), canvas.colours(len(shown)), strict=True):
        points = ax.plot(seen.dropna(), "o-" if curves is None else "o", color=colour, markersize=3.5)
        canvas.named(points[0], moment(time))
        if curves is not None:
            ax.plot(curves.loc[[time]].iloc[-1], color=colour, linewidth=1.1)
    canvas.label(ax, x="maturity, years", y="yield")
    canvas.legend(ax)
    return ax


def _shares(prices: Any, tick: float, period: int) -> np.ndarray:
    table = as_table(prices, "the prices").dropna()
    if table.shape[1] != 1 or table.empty:
        raise ValueError("the prices must be one series, with at least one price")
    ticks = table.to_numpy()[:, 0] / tick
    off = np.abs(ticks - np.rint(ticks)) > 1e-4
    if off.any():
        raise ValueError(f"the price at {row_name(table.index, int(off.argmax()))} is no multiple of {tick:g}")
    return np.bincount(np.rint(ticks).astype(np.int64) % period, minlength=period) / len(ticks)


def clustering(
    prices: Any, simulated: Any = None, *, tick: float = 0.01, period: int | None = None, ax: Axes | None = None
) -> Axes:
    """How often prices end on each tick, beside prices `simulated` from a model and the share without clustering.

    Ticks are counted modulo `period`: by default over one unit of currency, or 100 ticks if that is fewer.
    """
    if not tick > 0:
        raise ValueError(f"tick must be positive, not {tick!r}")
    period = period or int(np.clip(round(1 / tick), 2, 100))
    shares, ax, places = _shares(prices, tick, period), canvas.axes(ax), np.arange(period)
    canvas.named(ax.bar(places, shares, color=canvas.BLUE, alpha=0.8)[0], "observed")
    if simulated is not None:
        model = _shares(simulated, tick, period)
        canvas.named(ax.plot(places, model, "o", color=canvas.ORANGE, markersize=3)[0], "simulated")
    canvas.named(ax.axhline(1 / period, color=canvas.INK, linewidth=0.8), "no clustering")
    ax.margins(x=0.01)
    ax.xaxis.set_major_locator(MaxNLocator(11, integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.label(ax, x=f"price in ticks of {tick:g}, modulo {period}", y="share of trades")
    canvas.legend(ax)
    return ax

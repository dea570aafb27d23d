"""Plots of diagnostics and comparisons."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from zoo.data.axes import unknown
from zoo.reporting.plot import canvas
from zoo.reporting.scale import DECISIVE


def _one_series(result: Any) -> None:
    if "series" in getattr(result, "dims", ()):
        raise ValueError(f"choose one series, as in .sel(series={result['series'].values[:1].item()!r})")


def pit(transforms: Any, *, bins: int | None = None, ax: Axes | None = None) -> Axes:
    """A histogram of probability integral transforms, over the band in which 95% of a true model's bars end."""
    _one_series(transforms)
    values = np.asarray(transforms, dtype=float)
    values = values[~np.isnan(values)]
    if not len(values):
        raise ValueError("there are no transforms to plot: every row is missing")
    bins, ax = bins or int(np.clip(len(values) // 25, 5, 20)), canvas.axes(ax, (4, 3))
    heights, edges = np.histogram(values, bins, range=(0, 1), density=True)
    ax.bar(edges[:-1], heights, 1 / bins, align="edge", color=canvas.BLUE, alpha=0.55, edgecolor="white")
    low, high = np.array(stats.binom.interval(0.95, len(values), 1 / bins)) * bins / len(values)
    ax.axhspan(low, high, color=canvas.GREY, alpha=0.22, linewidth=0, zorder=0.9)
    ax.axhline(1, color=canvas.INK, linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(0, 1.12 * max(high, heights.max())))
    canvas.label(ax, x="probability integral transform", y="density")
    return ax


def autocorrelation(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The result of `zoo.diagnostics.autocorrelation`, over the 95% band of independent residuals."""
    _one_series(result)
    ax, lags = canvas.axes(ax, (4, 3)), result["lag"].values
    bound = 1.96 / math.sqrt(max(int(result["rows"]), 1))
    ax.axhspan(-bound, bound, color=canvas.GREY, alpha=0.25, linewidth=0)
    ax.axhline(0, color=canvas.INK, linewidth=0.8)
    for shift, of, colour in zip((-0.2, 0.2), result["of"].values, canvas.COLOURS, strict=False):
        canvas.named(ax.bar(lags + shift, result["autocorrelation"].sel(of=of), 0.4, color=colour)[0], of)
    ax.use_sticky_edges = False
    ax.margins(0.03, 0.1)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    canvas.label(ax, x="lag", y="autocorrelation")
    canvas.legend(ax)
    return ax


def value_at_risk(risk: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Losses against the result of `zoo.diagnostics.value_at_risk`, with the breaches marked."""
    ax, loss, breach = canvas.axes(ax), risk["loss"].values, risk["breach"].values
    x = canvas.time_axis(ax, risk.get_index("time"))
    canvas.line(ax, x, loss, color=canvas.GREY, linewidth=0.5, alpha=0.7)
    level = f"{100 * risk.attrs['level']:g}% value at risk"
    canvas.line(ax, x, risk["value_at_risk"].values, level, color=canvas.BLUE)
    marks = ax.scatter(x[breach], loss[breach], s=12, color=canvas.ORANGE, zorder=3)
    canvas.named(marks, f"breaches: {breach.sum():,}")
    canvas.label(ax, y="loss")
    canvas.legend(ax)
    return ax


def bayes_factors(comparison: xr.Dataset, *, against: str | None = None, ax: Axes | None = None) -> Axes:
    """Each model's log Bayes factor against the best, or another, as the rows arrive.

    Outside the grey band the evidence is decisive.
    """
    names = [str(name) for name in comparison["model"].values]
    against = names[0] if against is None else against
    if against not in names:
        raise ValueError(unknown("model", against, names))
    ax, running = canvas.axes(ax), comparison["running_log_bayes_factor"]
    x = canvas.time_axis(ax, comparison.get_index("time"))
    ax.axhspan(-math.log(DECISIVE), math.log(DECISIVE), color=canvas.GREY, alpha=0.15, linewidth=0)
    ax.use_sticky_edges = False
    for name, colour in zip(names, canvas.colours(len(names)), strict=True):
        canvas.line(ax, x, (running.sel(model=name) - running.sel(model=against)).values, name, color=colour)
    canvas.label(ax, y="log Bayes factor")
    canvas.legend(ax)
    return ax

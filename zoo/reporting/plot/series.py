"""Data, states, forecasts and densities over time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from zoo.data.axes import as_table, unknown
from zoo.reporting.plot import canvas
from zoo.reporting.words import moment

_DENSITY_COLUMNS, _DENSITY_ROWS = 600, 200


def series_name(table: pd.DataFrame) -> str | None:
    """The name of a single series, if it was given one."""
    name = table.columns[0]
    return str(name) if table.shape[1] == 1 and name not in (0, "observed") else None


def quantities(result: xr.Dataset) -> list[str]:
    return [str(name) for name, values in result.items() if {"time", "stat"} <= set(values.dims)]


def components(values: xr.DataArray, keep: tuple[str, ...]) -> Iterator[tuple[str, xr.DataArray]]:
    """Each element of a vector quantity, with its labels."""
    extra = [dim for dim in values.dims if dim not in keep]
    for at in np.ndindex(*(values.sizes[dim] for dim in extra)):
        part = values.isel(dict(zip(extra, at, strict=True)))
        labels = [part[dim].item() if dim in part.coords else i for dim, i in zip(extra, at, strict=True)]
        if len(extra) == 1 and not isinstance(labels[0], str) and "_dim_" not in str(extra[0]):
            yield f"{extra[0]} {moment(labels[0])}", part
        elif all(isinstance(item, str) for item in labels):
            yield ", ".join(labels), part
        else:
            yield f"{values.name}[{', '.join(map(moment, labels))}]", part


def _chosen(result: xr.Dataset | xr.DataArray, name: str | None) -> xr.DataArray:
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=(name := str(result.name)))
    names = quantities(result) if isinstance(result, xr.Dataset) else []
    if not names:
        raise ValueError("expected a result over time and stat, as zoo.filter, smooth and forecast give it")
    if name is not None and name not in names:
        raise ValueError(unknown("state or derived quantity", name, names))
    return result[names[0] if name is None else name]


def _bands(ax: Axes, x: np.ndarray, values: xr.DataArray, label: str | None, color: Any) -> None:
    parts = list(components(values, ("time", "stat")))
    for (text, part), own in zip(parts, canvas.colours(len(parts)), strict=True):
        mean, low, high = (part.sel(stat=stat).values for stat in ("mean", "q05", "q95"))
        canvas.band(ax, x, (low, high), color=color or own)
        canvas.line(ax, x, mean, ": ".join(filter(None, (label, text))) or None, color=color or own)
    canvas.label(ax, y=values.name)
    canvas.legend(ax)


def data(data: Any, *, ax: Axes | None = None) -> Axes:
    """Each series over time. A long one is drawn by its extremes, so no spike is lost."""
    table, ax = as_table(data), canvas.axes(ax)
    x, many = canvas.time_axis(ax, table.index), table.shape[1] > 1
    shades = canvas.colours(table.shape[1]) if many else [canvas.GREY]
    for (name, column), colour in zip(table.items(), shades, strict=True):
        canvas.line(ax, x, column.to_numpy(), moment(name) if many else None, color=colour, linewidth=0.7)
    canvas.label(ax, y=series_name(table))
    canvas.legend(ax)
    return ax


def states(
    result: xr.Dataset | xr.DataArray,
    name: str | None = None,
    *,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean and the 90% band of a state or derived quantity; by default, of the first state.

    To overlay several results, give each a `label`.
    """
    values, ax = _chosen(result, name), canvas.axes(ax)
    if color is None and values.ndim == 2:
        drawn = sum(line.get_color() in canvas.COLOURS for line in ax.lines)
        color = canvas.COLOURS[drawn % len(canvas.COLOURS)]
    _bands(ax, canvas.time_axis(ax, values.get_index("time")), values, label, color)
    return ax


def forecast(result: xr.Dataset, history: Any = None, name: str = "observed", *, ax: Axes | None = None) -> Axes:
    """A forecast's mean and 90% band, after the `history`: the latest data, or a filter's result."""
    values, ax = _chosen(result, name), canvas.axes(ax)
    future = values.get_index("time")
    if history is None:
        _bands(ax, canvas.time_axis(ax, future), values, None, None)
        return ax
    filtered = isinstance(history, xr.Dataset) and name in quantities(history)
    past = history.get_index("time") if filtered else as_table(history).index
    x = canvas.time_axis(ax, past.append(future))
    if filtered:
        _bands(ax, x[: len(past)], history[name], None, canvas.GREY)
    else:
        columns = as_table(history).to_numpy().T
        shades = canvas.colours(len(columns)) if len(columns) > 1 else [canvas.GREY]
        for column, colour in zip(columns, shades, strict=True):
            canvas.line(ax, x[: len(past)], column, color=colour, linewidth=0.8)
    ax.axvline(x[len(past) - 1], color=canvas.GREY, linewidth=0.6, linestyle=":")
    _bands(ax, x[len(past) :], values, "forecast" if values.ndim == 2 else None, None)
    return ax


def density(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A state's whole density over time, from a result made with `density=True`.

    Each row is shaded relative to its own peak, so wide and narrow densities both show.
    """
    names = [str(key).removesuffix("_density") for key in result.data_vars if str(key).endswith("_density")]
    if not names:
        raise ValueError("the result holds no density: filter or smooth with density=True")
    if name is not None and name not in names:
        raise ValueError(unknown("density of", name, names))
    name, ax = name or names[0], canvas.axes(ax)
    rows = np.unique(np.linspace(0, result.sizes["time"] - 1, _DENSITY_COLUMNS).round().astype(int))
    shown = result[f"{name}_density"].isel(time=rows)
    nodes = np.broadcast_to(shown[f"{name}_value"].values, shown.shape)
    with np.errstate(invalid="ignore"):
        heights = (shown / shown.max(f"{name}_node")).values
    visible = nodes[heights > 1e-3]
    levels = np.linspace(visible.min(), visible.max(), _DENSITY_ROWS)
    image = [
        np.interp(levels, at[known], height[known], 0, 0) if known.any() else levels * np.nan
        for at, height, known in zip(nodes, heights, np.isfinite(nodes + heights), strict=True)
    ]
    x = canvas.time_axis(ax, result.get_index("time"))[rows]
    ax.grid(False)
    ax.pcolormesh(x, levels, np.transpose(image), cmap="Blues", vmin=0, vmax=1, rasterized=True)
    canvas.label(ax, y=name)
    return ax

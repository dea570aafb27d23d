"""What the plots share: colours, a time axis, long series thinned for drawing, and text shown as typed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.font_manager import FontProperties

INK, GREY, PALE = "#1c2733", "#66727f", "#dde3e9"
#: They stay apart for colour-blind readers.
COLOURS = ("#1f5f99", "#c8551b", "#16866b", "#9c4f9e", "#b58a00", "#4fa3d1", "#7a5c45", "#d1618f")
BLUE, ORANGE = COLOURS[:2]
#: Without this, matplotlib reads text between dollar signs as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
#: About one point a pixel. Longer series are drawn by their extremes in this many stretches.
STRETCHES = 1000
#: From years down to seconds. Matplotlib's own show bare seconds, which do not read as times.
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_OFFSETS = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
_ROUND_TICKS = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]


def axes(ax: Axes | None, size: tuple[float, float] = (8, 3)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # Only here, so that reports neither need nor start a window system.

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.grid(axis="y", color=PALE, linewidth=0.6)
    return ax


def colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def label(ax: Axes, *, x: Any = None, y: Any = None) -> None:
    for text, place in ((x, ax.set_xlabel), (y, ax.set_ylabel)):
        if text is not None:
            place(str(text), **AS_TYPED)


def legend(ax: Axes) -> None:
    """Above the axes, where it hides no data. Of many entries it keeps a few, evenly spaced."""
    named = [item for item in (*ax.lines, *ax.collections, *ax.patches) if getattr(item, "zoo_label", None)]
    if not named:
        return
    if len(named) > len(COLOURS):
        named = [named[i] for i in np.linspace(0, len(named) - 1, 5).round().astype(int)]
    texts = [item.zoo_label for item in named]  # type: ignore[attr-defined]
    inches = ax.figure.bbox.width / ax.figure.dpi * ax.get_position().width
    size = FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size_in_points() / 72
    columns = max(1, int(inches / (size * (3.2 + 0.58 * max(map(len, texts))))))
    box = ax.legend(
        named, texts, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False,
        borderaxespad=0.2, borderpad=0, handlelength=1.4, columnspacing=1.2,
    )  # fmt: skip
    for text in box.get_texts():
        text.set(**AS_TYPED)


def named(artist: Any, text: Any) -> None:
    """Give an artist its entry in `legend`. Matplotlib's own labels drop names that begin with "_"."""
    if text is not None:
        artist.set_label(str(text))
        artist.zoo_label = str(text)


def time_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Where to draw each row: at its date or number, or else at its position."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    if index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        label(ax, x="row")
        return np.arange(len(index))
    if isinstance(index, pd.DatetimeIndex):
        span = (index[-1] - index[0]).total_seconds()
        locator = AutoDateLocator(minticks=3, maxticks=max(7, int(ax.bbox.width / ax.figure.dpi * 1.7)))
        ax.xaxis.set_major_locator(locator)
        formats = {"formats": _TICKS, "zero_formats": _ROUND_TICKS} if span > 10 else {}
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, offset_formats=_OFFSETS, **formats))
        index = index.tz_localize(None)
    ax.margins(x=0.01)
    return index.to_numpy()


def _edges(count: int) -> np.ndarray:
    return np.linspace(0, count, STRETCHES + 1).astype(int)


def line(ax: Axes, x: np.ndarray, y: np.ndarray, text: Any = None, **style: Any) -> None:
    """A line that keeps every spike, however long the series."""
    if len(x) > 2 * STRETCHES:
        edges, missing = _edges(len(x)), np.isnan(y)
        low, high = np.where(missing, np.inf, y), np.where(missing, -np.inf, y)
        spans = pairwise(edges)
        kept = np.unique([[a + low[a:b].argmin(), a + high[a:b].argmax(), 0, len(x) - 1] for a, b in spans])
        x, y = x[kept], y[kept]
    seen = np.pad(~np.isnan(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    dots = {"marker": ".", "markersize": 3, "markevery": alone} if alone.any() else {}
    style = {"linewidth": 1.1, **dots, **style}
    named(ax.plot(x, y, **style)[0], text)


def band(ax: Axes, x: np.ndarray, bounds: Sequence[np.ndarray], text: Any = None, **style: Any) -> None:
    low, high = (np.where(np.isfinite(bound), bound, np.nan) for bound in bounds)
    if len(x) > 2 * STRETCHES:
        starts = _edges(len(x))[:-1]
        low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
        x, low, high = np.append(x[starts], x[-1]), np.append(low, low[-1]), np.append(high, high[-1])
    named(ax.fill_between(x, low, high, alpha=0.22, linewidth=0, **style), text)

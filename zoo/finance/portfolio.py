"""The log-optimal portfolio of an investor who sees only the price (Inoue, Nakano and Anh 2006, Theorem 4.1)."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
import xarray as xr

from backends.ir.system import DT
from zoo.data.axes import as_table, row_name, unknown
from zoo.inference.filtering import filter
from zoo.inference.task import prepare
from zoo.models.memory import MemoryMarket
from zoo.warning import warn

__all__ = ["log_optimal_portfolio"]


def log_optimal_portfolio(
    model: MemoryMarket, prices: Any, capital: float = 1.0, *, rebalance: Literal["continuous", "rows"] = "continuous"
) -> xr.Dataset:
    """`fraction` of wealth in the stock, `position` in money, and `wealth`, over `time`.

    `prices` are in units of the money market. The fraction chosen at a row is the filtered expected return over
    eta^2; it uses no later price, and is held until the next one. With `rebalance="continuous"` that fraction
    is kept by trading between rows at the model's volatility, as in the theorem. With "rows" the number of
    shares is kept, which needs no model but can end in ruin. There are no costs, and no limit on borrowing.
    """
    if not isinstance(model, MemoryMarket):
        raise TypeError(f"the model must be a MemoryMarket, not a {type(model).__name__}")
    if rebalance not in ("continuous", "rows"):
        raise ValueError(unknown("rebalance", rebalance, ("continuous", "rows")))
    if not 0 < capital < math.inf:
        raise ValueError(f"capital must be positive, not {capital!r}")
    table = as_table(prices, "the prices")
    if (bad := (table.to_numpy() <= 0).any(axis=1)).any():
        raise ValueError(
            f"the price at {row_name(table.index, int(bad.argmax()))} is not positive; give prices, not logs"
        )
    path = np.log(table)
    filtered = filter(model, path)
    if model.eta == 0:
        raise ValueError("with eta = 0 the stock has no risk, and the best position is infinite")
    seen = np.flatnonzero(path.notna().to_numpy()[:, 0])
    fraction = filtered["expected_return"].sel(stat="mean").to_numpy()[seen] / model.eta**2
    held, change = fraction[:-1], np.diff(path.to_numpy()[seen, 0])
    if rebalance == "continuous":
        elapsed = np.diff(np.cumsum(prepare(model, path).steps.values[:, DT])[seen])
        growth = np.exp(held * change + held * (1 - held) * model.eta**2 * elapsed / 2)
    else:
        growth = np.maximum(1 + held * np.expm1(change), 0)
        if not growth.all():
            warn(f"the investor is ruined at {row_name(table.index, int(seen[1 + growth.argmin()]))}")
    wealth = capital * np.cumprod(np.append(1, growth))[: len(seen)]
    columns = np.full((3, len(table)), np.nan)
    columns[:, seen] = fraction, fraction * wealth, wealth
    variables = {
        name: ("time", column) for name, column in zip(("fraction", "position", "wealth"), columns, strict=True)
    }
    return xr.Dataset(variables, {"time": filtered["time"]}, {"model": repr(model), "rebalance": rebalance})

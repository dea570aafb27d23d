"""The risk-minimising hedge of a claim on a regime-switching price (Brigo and Hanzon 1998, section 4).

    stock = E[delta sigma² S²] / E[sigma² S²]
    bond = E[value] - stock E[S]

The expectations are over price and regime, given what the hedger has seen.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backends.engine.base import Want
from zoo.data.axes import as_clock, as_table, elapsed, row_name
from zoo.finance.claims import Payoff, dynamics, solve
from zoo.inference.results import announce, located, provenance, time_coords
from zoo.inference.task import fixed_parameters, key_for, prepare, resolve_seed
from zoo.models.regime_price import RegimeSwitchingPrice

__all__ = ["hedge", "hedge_ratio", "informed_hedge"]

_NAMES = ("stock", "bond", "value")


def _position(
    model: RegimeSwitchingPrice,
    payoff: Payoff,
    prices: np.ndarray,
    regimes: np.ndarray,
    weights: np.ndarray,
    left: float,
) -> tuple[float, float, float]:
    sigma = dynamics(model)[0]
    if not np.isin(regimes, np.arange(len(sigma))).all():
        raise ValueError(f"a regime must be a whole number from 0 to {len(sigma) - 1}")
    regimes = regimes.astype(int)
    values, deltas = solve(model, payoff, prices, left)[:, regimes, np.arange(len(prices))]
    stock = np.average(deltas, weights=weights * (sigma[regimes] * prices) ** 2)
    value = np.average(values, weights=weights)
    return stock, value - stock * np.average(prices, weights=weights), value


def hedge_ratio(
    model: RegimeSwitchingPrice, payoff: Payoff, price: Any, regime: Any, maturity: float, weights: Any = 1.0
) -> xr.Dataset:
    """The holdings of `stock` and `bond`, and the claim's `value`, under a law of price and regime.

    The law has mass in proportion to `weights` at each pair of `price` and `regime`; the three broadcast.
    """
    prices, regimes, masses = (a.astype(float).ravel() for a in np.broadcast_arrays(price, regime, weights))
    if not ((masses >= 0).all() and 0 < masses.sum() < np.inf):
        raise ValueError("weights must be finite, not negative, and not all zero")
    return xr.Dataset(dict(zip(_NAMES, _position(model, payoff, prices, regimes, masses, maturity), strict=True)))


def _time_left(model: RegimeSwitchingPrice, index: pd.Index, maturity: float) -> np.ndarray:
    clock = as_clock(index)
    times = elapsed(clock, model.time_unit, clock[0], clock[0])[0]
    left = maturity - (times - times[0])
    late = left < -1e-9 * abs(maturity)
    if late.any():
        raise ValueError(
            f"{row_name(index, int(late.argmax()))} is past the maturity, which counts from the first row "
            f"in units of a {model.time_unit}"
        )
    return np.where(left > 1e-9 * maturity, left, 0)


def _over_time(positions: list[tuple[float, float, float]], index: pd.Index, attrs: dict[str, Any]) -> xr.Dataset:
    columns = {name: ("time", column) for name, column in zip(_NAMES, np.array(positions).T, strict=True)}
    return xr.Dataset(columns, time_coords(index), attrs)


def informed_hedge(model: RegimeSwitchingPrice, price: Any, regime: Any, payoff: Payoff, maturity: float) -> xr.Dataset:
    """`stock`, `bond` and `value` over `time`, for one who sees the true price and regime at each row.

    `maturity` counts from the first row. A row's holdings are kept until the next row.
    """
    prices, regimes = as_table(price, "price"), as_table(regime, "regime")
    if prices.shape != regimes.shape or prices.shape[1] != 1:
        raise ValueError("price and regime must be single series of the same length")
    rows = zip(prices.to_numpy(), regimes.to_numpy(), _time_left(model, prices.index, maturity), strict=True)
    positions = [_position(model, payoff, s, z, np.ones(1), left) for s, z, left in rows]
    return _over_time(positions, prices.index, {"model": repr(model)})


def hedge(
    model: RegimeSwitchingPrice,
    data: Any,
    payoff: Payoff,
    maturity: float,
    method: str = "auto",
    *,
    draws: int = 1024,
    seed: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """`stock`, `bond` and `value` over `time`, for one who sees only the model's data up to each row.

    `maturity` counts from the first row. The expectations are averages over `draws` from the filter, whose
    `method` and `options` are those of `zoo.filter`.
    """
    dynamics(model)
    if not (isinstance(draws, int | np.integer) and 16 <= draws <= 10**7):
        raise ValueError(f"draws must be a whole number from 16 to 10,000,000, not {draws!r}")
    task, seed = prepare(model, data, method, **options), resolve_seed(seed)
    theta, index = fixed_parameters(task.model, task.system), task.table.index
    at = {slot.name: slot.start for slot in task.system.states}
    carry, positions, troubles = None, [], []
    # One key for all rows keeps the noise of the draws from being traded on.
    key, draw_key = key_for(seed), key_for(seed, 1)
    for row, left in enumerate(_time_left(model, index, maturity)):
        steps = task.steps.rows(row, row + 1)
        carry, result = task.engine.advance(theta, carry, steps, key, Want.SUMMARY)
        troubles += located(result.troubles, steps, row)
        if any(trouble.fatal for trouble in result.troubles):
            break
        assert result.summary is not None
        states = task.engine.draw_states(theta, carry, draws, draw_key)
        # Giving the draws the filter's own mean and deviation removes most of their noise.
        logs, (mean, sd) = states[at["log_price"]], result.summary[-1, at["log_price"], :2]
        prices = np.exp(mean + (logs - logs.mean()) * sd / (logs.std() or 1))
        positions.append(_position(model, payoff, prices, states[at["regime"]], np.ones(draws), left))
    texts = announce(troubles, index)
    attrs = provenance(task, seed) | {"accuracy": "monte carlo"}
    return _over_time(positions, index, attrs | ({"warnings": "\n".join(texts)} if texts else {}))

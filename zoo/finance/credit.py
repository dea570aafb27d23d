"""Credit spreads when investors see a firm's assets through noise (Huang 2007, section 2.2)."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from zoo.inference import filtering
from zoo.inference.task import resolve_seed
from zoo.models.diffusions import FirmValue

__all__ = ["credit_spread"]


def credit_spread(
    model: FirmValue,
    data: Any,
    horizons: Any = None,
    *,
    recovery: float = 0.0,
    seed: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """The filtered `default_probability` and the `spread`, over `time` and `horizon`.

        spread = -ln(1 - (1 - recovery) default_probability) / horizon

    That is the excess yield of a zero-coupon bond that pays `recovery` at its maturity if the firm defaults.
    There is no risk premium: for market spreads, give the model the risk-neutral `mu`. `horizons` defaults
    to the model's own, and `options` are those of `zoo.filter`.
    """
    if not isinstance(model, FirmValue):
        raise TypeError(f"the model must be a FirmValue, not {type(model).__name__}")
    spans = np.atleast_1d(np.asarray(model.horizon if horizons is None else horizons, dtype=float))
    if spans.ndim != 1 or not spans.size or not ((spans > 0) & np.isfinite(spans)).all():
        raise ValueError(f"horizons must be positive numbers, not {horizons!r}")
    if not 0 <= recovery <= 1:
        raise ValueError(f"recovery is a share of the face value, from 0 to 1, not {recovery!r}")
    seed = resolve_seed(seed)
    filters = [filtering.filter(model.replace(horizon=span), data, seed=seed, **options) for span in spans]
    means = [result["default_probability"].sel(stat="mean", drop=True) for result in filters]
    chance = xr.concat(means, "horizon").assign_coords(horizon=spans).transpose("time", "horizon").clip(0, 1)
    with np.errstate(divide="ignore"):
        spread = -np.log1p(-(1 - recovery) * chance) / chance["horizon"]
    attrs = filters[0].attrs | {"model": repr(model), "recovery": recovery}
    return xr.Dataset({"default_probability": chance, "spread": spread}, attrs=attrs)

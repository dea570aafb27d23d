"""Bond prices and yield curves from the factors of a term structure model."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from zoo.models.term_structure import CIRTermStructure, as_years

__all__ = ["bond_prices", "yield_curve"]


def yield_curve(model: CIRTermStructure, factors: Any, maturities: Any) -> xr.DataArray:
    """Continuously compounded zero-coupon yields over `maturity`, which is in years.

    `factors` is one value a factor, or a result of `zoo.filter`, `smooth`, `forecast`, `simulate` or
    `draw_paths`, whose other dimensions are kept. Of a summary the mean is used, which gives the mean yield.
    """
    if not isinstance(model, CIRTermStructure):
        raise TypeError(f"the model must be a CIRTermStructure, not a {type(model).__name__}")
    x = factors["x"] if isinstance(factors, xr.Dataset) else factors
    if not isinstance(x, xr.DataArray):
        values = np.atleast_1d(np.asarray(x, dtype=float))
        x = xr.DataArray(values, dims=("time", "factor")[-values.ndim :])
    x = x.sel(stat="mean", drop=True) if "stat" in x.dims else x
    if x.sizes.get("factor") != model.factors or (x < 0).any():
        raise ValueError(f"factors must hold {model.factors} values along its last axis, none of them negative")
    years = {"maturity": list(as_years(maturities))}
    intercept, slopes = model.loadings(maturities)
    curve = xr.dot(x, xr.DataArray(slopes, years, ("maturity", "factor")), dim="factor")
    return (curve + xr.DataArray(intercept, years)).rename("yield")


def bond_prices(model: CIRTermStructure, factors: Any, maturities: Any) -> xr.DataArray:
    """Prices of bonds that pay 1 at each maturity, at the yields of `yield_curve`."""
    curve = yield_curve(model, factors, maturities)
    return xr.DataArray(np.exp(-curve * curve["maturity"]), name="price")

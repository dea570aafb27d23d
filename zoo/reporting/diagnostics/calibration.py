"""Probability integral transforms of the one-step forecasts, and tests on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.legendre import legvander
from scipy import special

from backends.engine.base import Want
from zoo.inference.results import provenance
from zoo.inference.task import Task, key_for, prepare, resolve_seed
from zoo.reporting.parameters import check_count, posterior_thetas
from zoo.reporting.rows import like_data, passes, scored
from zoo.spec.model import Model

#: The Legendre terms of the smooth test, and what a large one says is wrong with the forecasts.
DEPARTURES = ("location", "spread", "skew", "tails")
#: A transform of exactly 0 or 1 would have an infinite normal score.
_EDGE = 1e-15
_RANDOMISING = 11


def pit(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    posterior: xr.DataTree | None = None,
    draws: int = 20,
    seed: int | None = None,
    **options: Any,
) -> xr.DataArray:
    """The probability that each one-step forecast gave to a value below the one observed.

    Under the true model each series' values are independent and uniform. For discrete data they are drawn
    uniformly across the observed value's own probability. Rows that add no likelihood are NaN.
    With `posterior`, the forecasts are averaged over `draws` of it.
    """
    task = prepare(model, data, method, **options)
    return transforms(task, posterior_thetas(task, posterior, draws), resolve_seed(seed))


def transforms(task: Task, thetas: np.ndarray, seed: int) -> xr.DataArray:
    bounds = np.zeros((*task.table.shape, 2))
    for result in passes(task, thetas, key_for(seed), Want.PIT):
        if result.pit is None:
            raise ValueError(f"method {task.engine.name!r} gives no forecast probabilities for this model")
        bounds += result.pit[task.steps.of_row] / len(thetas)
        bounds[~scored(task, result.used_up)] = np.nan
    share = np.random.default_rng(key_for(seed, _RANDOMISING)).random(task.table.shape)
    values = np.clip(bounds[..., 0] + share * (bounds[..., 1] - bounds[..., 0]), 0, 1)
    return like_data(task.table, values).rename("pit").assign_attrs(provenance(task, seed))


def _each_series(pit: Any, test: Callable[[np.ndarray], Mapping[str, Any]], **coords: Any) -> xr.Dataset:
    """Series are tested apart, since those of one row are not independent."""
    if isinstance(pit, xr.DataArray) and "series" in pit.dims:
        parts = [_each_series(pit.isel(series=i), test, **coords) for i in range(pit.sizes["series"])]
        return xr.concat(parts, "series")
    values = np.asarray(pit, dtype=float)
    if values.ndim != 1 or (values < 0).any() or (values > 1).any():
        raise ValueError("expected probabilities over time, as zoo.diagnostics.pit gives them")
    label = {"series": pit["series"]} if "series" in getattr(pit, "coords", ()) else {}
    with np.errstate(invalid="ignore", divide="ignore"):
        return xr.Dataset(test(values[~np.isnan(values)]), coords | label)


def uniformity(pit: Any) -> xr.Dataset:
    """Neyman's smooth test that the transforms are uniform.

    `statistic` is the sum of the squares of four standard normal `component`s. Positive ones mean data that
    lie higher, spread wider, skew more to the right, or have heavier tails than the forecasts.
    """

    def test(values: np.ndarray) -> dict[str, Any]:
        orders = np.arange(1, len(DEPARTURES) + 1)
        sums = legvander(2 * values - 1, len(DEPARTURES))[:, 1:].sum(axis=0)
        components = sums * np.sqrt((2 * orders + 1) / len(values))
        statistic = (components**2).sum()
        return {
            "statistic": statistic,
            "p_value": special.chdtrc(len(DEPARTURES), statistic),
            "component": ("departure", components),
            "rows": len(values),
        }

    return _each_series(pit, test, departure=list(DEPARTURES))


def lagged_correlations(values: np.ndarray, lags: int) -> np.ndarray:
    """The sample autocorrelation at lags 1 to `lags`."""
    centred = values - values.sum() / len(values)
    products = [centred[lag:] @ centred[:-lag] if lag < len(values) else np.nan for lag in range(1, lags + 1)]
    return np.array(products) / (centred @ centred)


def autocorrelation(pit: Any, lags: int = 20) -> xr.Dataset:
    """The autocorrelation `of` the residuals and of their squares, with Ljung-Box tests.

    A residual is the normal quantile of a transform. Lags count the rows that are present.
    """
    check_count("lags", lags)
    steps = np.arange(1, lags + 1)

    def test(values: np.ndarray) -> dict[str, Any]:
        residuals, count = special.ndtri(np.clip(values, _EDGE, 1 - _EDGE)), len(values)
        found = np.array([lagged_correlations(series, lags) for series in (residuals, residuals**2)])
        statistic = count * (count + 2) * (found**2 / (count - steps)).sum(axis=1)
        return {
            "autocorrelation": (("of", "lag"), found),
            "statistic": ("of", statistic),
            "p_value": ("of", special.chdtrc(lags, statistic)),
            "rows": count,
        }

    return _each_series(pit, test, of=["residuals", "squares"], lag=steps)


def coverage(pit: Any, levels: Sequence[float] = (0.5, 0.9, 0.99)) -> xr.Dataset:
    """The share of rows inside each central forecast interval, and its standard error under the model."""
    nominal = np.atleast_1d(np.asarray(levels, dtype=float))
    if not ((nominal > 0) & (nominal < 1)).all():
        raise ValueError(f"levels must lie between 0 and 1, such as 0.9, not {levels!r}")

    def test(values: np.ndarray) -> dict[str, Any]:
        inside = (np.abs(values[:, None] - 0.5) <= nominal / 2).sum(axis=0)
        return {
            "coverage": ("level", inside / len(values)),
            "se": ("level", np.sqrt(nominal * (1 - nominal) / len(values))),
            "rows": len(values),
        }

    return _each_series(pit, test, level=nominal)

"""Leave-one-out terms for ArviZ, and leave-future-out scores."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from backends.engine.base import Want
from zoo.data.axes import check_row_count
from zoo.inference.results import time_coords
from zoo.inference.task import key_for, prepare, resolve_seed
from zoo.reporting.likeness import scored_rows
from zoo.reporting.parameters import check_count, filter_options, posterior_thetas
from zoo.reporting.rows import passes, scored
from zoo.reporting.running import running_evidence, score_mcse
from zoo.spec.model import Model

#: Unless told otherwise, this share of the rows only trains the model, so that its priors have little say.
_TRAINING = 0.2


def with_log_likelihood(
    model: Model, data: Any, posterior: xr.DataTree, method: str = "auto", *, thin: int = 1, **options: Any
) -> xr.DataTree:
    """A copy of a fit with a `log_likelihood` group on which `az.loo` and `az.compare` are valid.

    Each term is the log density of a row given all the other rows, with the states integrated out. Rows that
    hold no observation are left out. It costs one smoother pass a draw; `thin` keeps every so many draws.
    """
    check_count("thin", thin)
    if "posterior" not in getattr(posterior, "children", ()):
        raise ValueError("posterior must be the result of zoo.fit")
    task = prepare(model, data, method, **options)
    if task.system.layout.previous:
        raise ValueError(
            "the model reads step.previous, so one row cannot be left out of the next; "
            "use zoo.diagnostics.leave_future_out"
        )
    fit = posterior.isel(draw=slice(None, None, thin), missing_dims="ignore")
    chains, draws = fit["posterior"].sizes["chain"], fit["posterior"].sizes["draw"]
    rows = np.flatnonzero(scored(task).any(axis=1))
    check_row_count(chains * draws * len(rows))
    terms = np.empty((chains * draws, len(rows)))
    thetas = posterior_thetas(task, fit, len(terms))
    for draw, result in enumerate(passes(task, thetas, key_for(0), Want.LEAVE_ONE_OUT, smoothing=True)):
        if result.leave_one_out is None:
            raise ValueError(
                f"method {task.engine.name!r} gives no leave-one-out terms: use kalman or grid, "
                "or zoo.diagnostics.leave_future_out"
            )
        terms[draw] = result.leave_one_out[task.steps.of_row[rows]]
    coords = {name: fit["posterior"][name] for name in ("chain", "draw")} | time_coords(task.table.index[rows])
    fit["log_likelihood"] = xr.Dataset({"observed": (list(coords), terms.reshape(chains, draws, -1))}, coords)
    return fit


def first_scored(start: int | None, rows: int) -> int:
    if start is None:
        return int(_TRAINING * rows)
    check_count("start", start, 0)
    if start >= rows:
        raise ValueError(f"start is {start}, but the data has only {rows} rows")
    return int(start)


def error_of_sum(terms: np.ndarray, overlap: int = 0) -> float:
    """Newey and West's standard error, since the scores of neighbouring rows are correlated."""
    count = len(terms)
    if count < 2:
        return math.nan
    lags = min(count - 1, int(4 * (count / 100) ** (2 / 9)) + 2 * overlap)
    centred = terms - terms.mean()
    products = [2 * (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return math.sqrt(max(centred @ centred + sum(products), 0))


def leave_future_out(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    start: int | None = None,
    horizon: int = 1,
    seed: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """How well each row from `start` on is predicted by the model fitted to the rows before it alone.

    `log_predictive` is the joint log density of that row and the next `horizon - 1`, with states and
    parameters integrated out. `score` is its sum, with standard error `se` and Monte Carlo error `mcse`.
    By default the first fifth of the rows only trains the model. `options` are those of `zoo.compare`.
    """
    check_count("horizon", horizon)
    task, seed = prepare(model, data, method, **filter_options(options, running_evidence)), resolve_seed(seed)
    start = first_scored(start, len(task.table))
    if start + horizon > len(task.table):
        raise ValueError(f"only {len(task.table) - start} rows follow start, fewer than the horizon")
    found = running_evidence(model, data, method, seed=seed, **options)

    def blocks(values: np.ndarray) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(values[start:], horizon).sum(axis=1)

    counted = blocks(scored_rows(task).any(axis=1)) > 0
    terms = np.where(counted, blocks(found["log_predictive"].values), np.nan)
    variables = {
        "score": terms[counted].sum(),
        "se": error_of_sum(terms[counted], horizon - 1),
        "mcse": horizon * score_mcse(found, start),
        "log_predictive": ("time", terms),
    }
    index = task.table.index[start : start + len(terms)]
    return xr.Dataset(variables, time_coords(index), found.attrs | {"start": start, "horizon": horizon})

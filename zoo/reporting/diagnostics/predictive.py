"""Data sets simulated like the real one, and how it stands among them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from backends.engine.simulate import simulate
from backends.ir.errors import Unsupported
from zoo.data.axes import check_row_count
from zoo.data.returns import looks_like_prices
from zoo.inference.task import Task, key_for, prepare, resolve_seed
from zoo.reporting.diagnostics.calibration import lagged_correlations
from zoo.reporting.parameters import check_count, posterior_thetas, prior_thetas
from zoo.reporting.rows import like_data, steps_to_simulate
from zoo.spec.model import Model
from zoo.warning import warn

STATISTICS = ("mean", "sd", "skewness", "kurtosis", "autocorrelation", "autocorrelation of squares")
_GROUPS = ("posterior_predictive", "prior_predictive")
_PRIOR, _REPLICATING = 12, 13


def prior_predictive(
    model: Model, data: Any, *, draws: int = 200, seed: int | None = None, **options: Any
) -> xr.DataTree:
    """Data simulated from the priors, on the data's times and with its gaps, in the groups that ArviZ plots.

    `options` are `inputs=`, `substeps=` and `max_step=`.
    """
    task, seed = _prepared(model, data, draws, options), resolve_seed(seed)
    return replicate(task, prior_thetas(task, draws, key_for(seed, _PRIOR)), draws, seed, "prior_predictive")


def posterior_predictive(
    model: Model,
    data: Any,
    posterior: xr.DataTree | None = None,
    *,
    draws: int = 200,
    seed: int | None = None,
    **options: Any,
) -> xr.DataTree:
    """As `prior_predictive`, with parameters from a fit or the model's own numbers. States are drawn afresh."""
    task = _prepared(model, data, draws, options)
    return replicate(task, posterior_thetas(task, posterior, draws), draws, resolve_seed(seed), "posterior_predictive")


def _prepared(model: Model, data: Any, draws: int, options: dict[str, Any]) -> Task:
    check_count("draws", draws)
    task = prepare(model, data, **options)
    check_row_count(task.table.size * draws)
    return task


def replicate(task: Task, thetas: np.ndarray, count: int, seed: int, group: str) -> xr.DataTree:
    system, steps, real = task.system, steps_to_simulate(task), task.table.to_numpy()
    try:
        copies = np.array(
            [
                simulate(system, theta, steps, 1, key_for(seed, _REPLICATING, draw))[1][..., 0]
                for draw, theta in enumerate(thetas[np.arange(count) % len(thetas)])
            ]
        )
    except Unsupported as error:
        raise ValueError(f"{type(task.model).__name__} cannot be simulated, because {error}") from None
    if broken := int((~np.isfinite(copies).all(axis=(1, 2))).sum()):
        warn(f"{broken} of {len(copies)} simulated data sets are not finite; narrow the priors")
    anchored = system.layout.increments or bool(system.initial.diffuse.size)
    if anchored:  # The model does not say where such a series starts, so it starts where the data does.
        first = np.argmax(~np.isnan(real), axis=0), np.arange(real.shape[1])
        copies += real[first] - copies[:, *first][:, None]
    copies[:, np.isnan(real)] = np.nan
    simulated = like_data(task.table, copies[None], ("chain", "draw"))
    groups = {
        "/": xr.Dataset(attrs={"model": repr(task.model), "seed": seed}),
        "observed_data": xr.Dataset({"observed": like_data(task.table, real)}),
        group: xr.Dataset({"observed": simulated}, {"chain": [0], "draw": np.arange(len(copies))}),
    }
    groups["/"].attrs["form"] = "changes" if anchored or looks_like_prices(real) else "values"
    return xr.DataTree.from_dict(groups)


def _statistics(values: np.ndarray, changes: bool) -> np.ndarray:
    values = values[~np.isnan(values)]
    values = np.diff(values) if changes else values
    if len(values) < 2:
        return np.full(len(STATISTICS), np.nan)
    with np.errstate(all="ignore"):
        mean, sd = values.mean(), values.std()
        standard = (values - mean) / sd
        squares = standard**2
        memory = [lagged_correlations(series, 1)[0] for series in (standard, squares)]
        return np.array([mean, sd, (squares * standard).mean(), (squares**2).mean(), *memory])


def predictive_check(replicated: xr.DataTree) -> xr.Dataset:
    """Each `statistic` of the data, beside its 5%, 50% and 95% points among the simulated data sets.

    `p_value` is two-sided. Paths and prices are judged by their changes, as the attribute `form` says.
    """
    group = next((name for name in _GROUPS if name in getattr(replicated, "children", ())), None)
    if group is None:
        raise ValueError("expected the result of zoo.diagnostics.prior_predictive or posterior_predictive")
    form = replicated.attrs.get("form", "values")
    real, copies = (
        xr.apply_ufunc(
            _statistics,
            replicated[name]["observed"],
            kwargs={"changes": form == "changes"},
            input_core_dims=[["time"]],
            output_core_dims=[["statistic"]],
            vectorize=True,
        )
        for name in ("observed_data", group)
    )
    sample = ("chain", "draw")
    fewer = np.minimum((copies <= real).sum(sample), (copies >= real).sum(sample))
    p_value = (2 * (fewer + 1) / (copies.count(sample) + 1)).clip(max=1).where(real.notnull())
    points = {f"q{q:02}": copies.quantile(q / 100, sample).drop_vars("quantile") for q in (5, 50, 95)}
    variables = {"observed": real, **points, "p_value": p_value}
    return xr.Dataset(variables, {"statistic": list(STATISTICS)}, {"form": form, "group": group})

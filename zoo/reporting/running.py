"""The evidence as the rows arrive, by the cheapest way that the engine allows."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from backends.engine.base import LEVELS, STATS
from backends.sampling import running
from backends.sampling.weights import normalised
from zoo.inference.evidence import evidence
from zoo.inference.problem import Problem
from zoo.inference.results import time_coords
from zoo.reporting.parameters import check_count
from zoo.spec.model import Model

_DRAWS, _FEWEST_DRAWS = 1000, 32


def running_evidence(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    seed: int,
    draws: int | None = None,
    tune: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    checkpoint: Any = None,
    **options: Any,
) -> xr.Dataset:
    """`log_evidence` and `mcse`; `log_predictive` and `running_mcse` by row; each open parameter's posterior."""
    problem = Problem.of(model, data, method, options)
    if problem.task.engine.stochastic or not problem.space.size or problem.space.improper:
        own = {"draws": draws, "tune": tune, "cores": cores, "progress": progress, "checkpoint": checkpoint}
        found = evidence(model, data, method=method, seed=seed, sequential=True, **own, **options)
        final = {slot.name: found[slot.name].isel(time=-1, drop=True) for slot in problem.space.slots}
        return found.assign(final | {"running_mcse": xr.full_like(found["log_predictive"], float(found["mcse"]))})
    draws = _DRAWS if draws is None else draws
    check_count("draws", draws, _FEWEST_DRAWS)
    check_count("tune", 1 if tune is None else tune)
    problem.check_size(draws)
    with problem.running(seed, cores, progress, checkpoint, ("running evidence", draws, tune)) as target:
        result = running.estimate(target, draws, tune)
        held = np.isfinite(result.log_weights)
        thetas, weights = target.thetas(result.points[held]), normalised(result.log_weights[held])
        announced = problem.troubles_at(target, thetas[weights.argmax()])
    variables = problem.variables(_summary(thetas, weights), (), ("stat",)) | {
        "log_evidence": result.log_predictive.sum(),
        "mcse": result.mcse[-1],
        "log_predictive": ("time", result.log_predictive),
        "running_mcse": ("time", result.mcse),
    }
    attrs = problem.attrs(seed, result.doubts, announced) | {"sampler": "importance", "draws": draws}
    return xr.Dataset(variables, time_coords(problem.task.table.index) | {"stat": list(STATS)}, attrs)


def score_mcse(found: xr.Dataset, start: int) -> float:
    """Of the sum of `log_predictive` from row `start` on, which is a difference of two evidences."""
    errors = found["running_mcse"].values
    return float(np.hypot(errors[-1], errors[start - 1] if start else 0))


def _summary(thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[theta, STATS]"""
    thetas = np.nan_to_num(thetas[weights > 0])
    weights = weights[weights > 0]
    mean = weights @ thetas
    quantiles = np.quantile(thetas, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return np.column_stack([mean, np.sqrt(weights @ (thetas - mean) ** 2), *quantiles])

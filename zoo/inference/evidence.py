"""The marginal likelihood: the probability of the data, with states and parameters integrated out."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from backends.engine.base import STATS, Want
from backends.ir.errors import Unsupported
from backends.sampling import importance
from backends.sampling.choice import absorbed
from backends.sampling.target import Target
from backends.sampling.warmup import warm_up
from backends.sampling.weights import log_mean, normalised
from zoo.inference.problem import Problem
from zoo.inference.results import time_coords, to_dataset
from zoo.inference.task import check_counts, fixed_parameters, key_for, resolve_seed
from zoo.spec.model import Model

_REPEATS, _ISLANDS, _VALUES = 8, 8, 1024


def evidence(
    model: Model,
    data: Any,
    *,
    seed: int | None = None,
    method: str = "auto",
    posterior: xr.DataTree | None = None,
    sequential: bool = False,
    draws: int | None = None,
    tune: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """`log_evidence` and its Monte Carlo standard error `mcse`, by adaptive importance sampling.

    `tune` limits the likelihood evaluations that adapt the proposal, and `draws` fixes the number that are
    then weighed. A `posterior` from `fit` shows where to look. With `sequential`, SMC² moves `draws` values
    of the parameters through the data, and adds `log_predictive` and each parameter's filter over `time`.
    A prior is truncated to the values that the model allows, which hold the attribute `prior_share` of it.
    """
    check_counts(draws=draws, tune=tune)
    if draws is not None and draws < 32:
        raise ValueError(f"draws must be at least 32 for the error to be known, not {draws}")
    problem = Problem.of(model, data, method, options)
    if not problem.space.size:
        return _likelihood(problem, resolve_seed(seed), sequential)
    if problem.space.improper:
        raise ValueError(
            f"the prior of {', '.join(problem.space.improper)} is improper, so the evidence is not defined; "
            "give it a proper one"
        )
    problem.check_size(draws or 1)
    earlier = _points_of(posterior, problem.space.size)
    request = ("evidence", sequential, draws, tune, earlier is None or earlier.sum())
    with problem.running(seed, cores, progress, checkpoint, request) as target:
        if sequential:
            return _sequential(problem, target, draws or _VALUES)
        warm = warm_up(target, problem.resize, tune, earlier)
        found = importance.estimate(warm.target, warm.adapted.proposal, draws)
        best = warm.adapted.points[None, warm.adapted.values.argmax()]
        announced = [] if target.noisy else problem.troubles_at(target, target.thetas(best)[0])
        share, error = importance.prior_share(target)
    attrs = problem.attrs(target.run.seed, warm.doubts + found.doubts, announced) | warm.settings
    attrs |= {"sampler": "importance", "draws": found.draws, "prior_share": share}
    values = {"log_evidence": found.log_evidence - np.log(share), "mcse": np.hypot(found.mcse, error)}
    return xr.Dataset(values, attrs=attrs)


def _sequential(problem: Problem, target: Target, draws: int) -> xr.Dataset:
    try:
        population = absorbed(target, problem.resize, _ISLANDS, -(-draws // _ISLANDS))
    except Unsupported as cause:
        raise ValueError(f"SMC² failed, because {cause}; check the data and the priors, or raise draws=") from None
    share, error = importance.prior_share(target)
    running, shares = log_mean(population.log_evidence) - np.log(share), normalised(population.log_evidence[-1])
    mcse, doubts = np.hypot(np.std(shares, ddof=1) * np.sqrt(_ISLANDS), error), population.doubts
    if mcse > 0.5:
        doubts.append(
            "one island of SMC² carries the evidence, so it may be too low and its mcse too small; raise draws="
        )
    variables = problem.variables(population.summary, ("time",), ("stat",))
    variables |= {"log_evidence": running[-1], "mcse": mcse, "log_predictive": ("time", np.diff(running, prepend=0))}
    last = target.thetas(population.points[None, population.log_weights.argmax()])[0]
    attrs = problem.attrs(target.run.seed, doubts, [] if target.noisy else problem.troubles_at(target, last))
    attrs |= {"sampler": "smc2", "draws": len(population.points), "prior_share": share}
    return xr.Dataset(variables, time_coords(problem.task.table.index) | {"stat": list(STATS)}, attrs)


def _points_of(posterior: xr.DataTree | None, size: int) -> np.ndarray | None:
    """A fit's draws in the sampler's coordinates. They only guide the search, so they need not be right."""
    if posterior is None:
        return None
    if not isinstance(posterior, xr.DataTree) or "posterior" not in posterior.children:
        raise TypeError(f"posterior must be the result of zoo.fit, not {type(posterior).__name__}")
    stats = posterior.children.get("sample_stats")
    if stats is None or "unconstrained_draw" not in stats.data_vars:
        return None
    points = stats.data_vars["unconstrained_draw"].to_numpy()
    return points.reshape(-1, size) if points.shape[-1] == size else None


def _likelihood(problem: Problem, seed: int, sequential: bool) -> xr.Dataset:
    """With no parameter to integrate out. Particle filters are repeated, and pooled as one."""
    task = problem.task
    theta, count = fixed_parameters(task.model, task.system), _REPEATS if task.engine.stochastic else 1
    passes = [task.engine.advance(theta, None, task.steps, key_for(seed, k), Want.NOTHING)[1] for k in range(count)]
    totals = np.cumsum([each.log_predictive for each in passes], axis=1)
    pooled = replace(passes[0], troubles=[trouble for each in passes for trouble in each.troubles], diagnostics={})
    with np.errstate(invalid="ignore"):
        pooled.log_predictive = np.diff(log_mean(totals, axis=0), prepend=0)
    filtered = to_dataset(task, pooled, task.steps, task.table.index, seed)
    mcse = np.std(totals[:, -1], ddof=1) / np.sqrt(count) if count > 1 else 0.0
    result = xr.Dataset({"log_evidence": filtered.attrs["log_likelihood"], "mcse": mcse})
    result.attrs = problem.attrs(seed, [], filtered.attrs.get("warnings", "").splitlines())
    return result.assign(log_predictive=filtered["log_predictive"]) if sequential else result

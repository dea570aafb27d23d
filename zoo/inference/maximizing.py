"""Maximum likelihood, or maximum quasi-likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from backends.sampling import iterated, maximum
from backends.sampling.warmup import start_count
from zoo.inference.engines import applicable, engine_class
from zoo.inference.problem import Problem
from zoo.inference.task import check_counts
from zoo.spec.model import Model


def maximize(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    seed: int | None = 0,
    starts: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Each open parameter over `stat`: its `estimate`, and its standard error `se`.

    The priors give each parameter's range and the `starts` starting points, and carry no weight. Standard
    errors come from the observed information or, for a quasi-likelihood, from the sandwich formula.
    A model that has only a particle likelihood is maximised by iterated filtering.
    """
    check_counts(starts=starts)
    problem = Problem.of(model, data, method, options)
    if method == "auto":
        problem = _preferably_deterministic(problem)
    problem.need_open_parameters("maximize")
    with problem.running(seed, cores, progress, None, None) as target:
        if target.noisy:
            found = iterated.maximize(target, problem.resize)
        else:
            found = maximum.maximize(target, starts or start_count(target.size) + 1, sandwich=problem.quasi)
        announced = problem.troubles_at(target, found.theta)
    variables = problem.variables(np.stack([found.theta, found.se], axis=1), (), ("stat",))
    doubts = [] if found.converged else ["the search did not converge; raise starts=, or narrow the priors' ranges"]
    if lacking := [name for name, values in variables.items() if np.isnan(values).any()]:
        doubts.append(
            f"there is no standard error for {', '.join(lacking)}: the maximum is at the edge of the range, or the "
            "data do not determine it; fix it, or use zoo.fit"
        )
    attrs = problem.attrs(target.run.seed, doubts, announced) | {
        "log_likelihood": float(found.log_likelihood),
        "converged": bool(found.converged),
        "standard_errors": "sandwich" if problem.quasi else "observed information",
    }
    return xr.Dataset(variables, {"stat": ["estimate", "se"]}, attrs | found.details)


def _preferably_deterministic(problem: Problem) -> Problem:
    """A Gaussian quasi-likelihood is preferred to particles where it has the model's own moments."""
    if not problem.task.engine.stochastic or problem.options:
        return problem
    names = (name for name in applicable(problem.task.system) if not engine_class(name).stochastic)
    name = next(names, None)
    return problem.by(name) if name in ("kalman", "grid", "pde", "moment") else problem

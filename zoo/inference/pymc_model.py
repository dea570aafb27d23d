"""A model and its data as a PyMC model."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from backends.engine.base import Engine
from backends.engine.steps import Cursor, Steps
from backends.ir.errors import Unsupported
from backends.ir.system import Slot
from backends.pymc.latent import add_states
from backends.pymc.marginal import LogLikelihood, LogLikelihoodWithGradient
from backends.pymc.pseudo_marginal import EstimatedLogLikelihood, PseudoMarginal
from backends.pymc.variables import register_prior
from backends.sampling import correlated
from backends.sampling.noisy import particles_of
from backends.sampling.warmup import warm_up
from zoo.data.axes import unknown
from zoo.inference.posterior import open_priors
from zoo.inference.problem import Problem, parameter_bounds
from zoo.inference.results import dims_of, time_coords
from zoo.inference.rows import Past
from zoo.inference.task import Task, parameter_vector, prepare, steps_for
from zoo.spec.model import Model

__all__ = ["PseudoMarginal", "to_pymc"]

_FORMS = ("marginal", "latent")


def to_pymc(model: Model, data: Any, states: str = "marginal", *, method: str = "auto", **options: Any) -> pm.Model:
    """A `pm.Model` to extend and to `pm.sample`, with each open parameter as a variable of its own name.

    With `states="marginal"` the engine integrates the states out, in the Potential `log_likelihood`. With
    "latent" they are sampled, non-centred where their law allows, and are Deterministics over `time`.
    Inside another `pm.Model` the variables join that model, and priors may use its variables.
    """
    if states not in _FORMS:
        raise ValueError(unknown("form of states", states, _FORMS))
    problem = Problem.of(model, data, method, options)
    task = problem.task
    with pm.Model.get_context(error_if_none=False) or pm.Model() as result:
        theta, free = _parameters(task)
        if states == "latent":
            _latent(task, theta, options)
        else:
            pm.Potential("log_likelihood", _marginal(problem, theta, free, options))
    return result


def _build(model: Model, table: Any, method: str, options: dict[str, Any], *, cut: bool) -> tuple[Engine, Steps]:
    task = prepare(model, table, method, **options)
    if not cut:
        return task.engine, task.steps
    cursor = Cursor.at_start(task.system.layout.series)
    return task.engine, steps_for(task.system, task.table, task.inputs, task.stepping, Past(), cursor, cut=True)[0]


def _dims(task: Task, slot: Slot) -> tuple[str, ...]:
    dims, coords = dims_of(task.model, slot)
    pm.modelcontext(None).add_coords(coords)
    return tuple(dims)


def _parameters(task: Task) -> tuple[Any, list[Any]]:
    """Theta, which is NaN outside the parameters' supports, and the free variables behind it."""
    priors, bounds, fixed = open_priors(task), parameter_bounds(task.model), parameter_vector(task.model, task.system)
    parts, free = [pt.zeros(0)], []
    for slot in task.system.params:
        value = pt.as_tensor(fixed[slot.span])
        if slot.name in priors:
            value, made = register_prior(slot.name, priors[slot.name], _dims(task, slot))
            free += made
            if bounds.get(slot.name):
                value = pt.switch((value >= bounds[slot.name][0]) & (value <= bounds[slot.name][1]), value, np.nan)
        parts.append(value.ravel().astype("float64"))
    return pt.concatenate(parts), free


def _marginal(problem: Problem, theta: Any, free: list[Any], options: dict[str, Any]) -> Any:
    task = problem.task
    build = partial(_build, task.model, task.table, task.engine.name, cut=False)
    if not task.engine.stochastic:
        if task.engine.likelihood(task.steps).gradient is None:
            return LogLikelihood(partial(build, options))(theta)
        return LogLikelihoodWithGradient(partial(build, options))(theta)[0]
    if not free:
        raise ValueError(
            "a particle likelihood needs a parameter with a prior of its own, such as pm.Normal.dist(a, 1)"
        )
    with problem.running(0, None, False, None, None) as target:
        warm = warm_up(target, problem.resize, None)
        try:
            target, correlation = correlated.tuned(warm, problem.resize)
        except Unsupported:
            target, correlation = warm.target, 0.0
    for variable in free:
        variable.tag.pseudo_marginal = True
    return EstimatedLogLikelihood(partial(build, options | {"particles": particles_of(target)}), correlation)(theta)


def _latent(task: Task, theta: Any, options: dict[str, Any]) -> None:
    try:
        quantities, log_density = add_states(
            partial(_build, task.model, task.table, task.engine.name, options, cut=True), theta
        )
    except Unsupported as error:
        raise ValueError(f"the states cannot be sampled, because {error}; use states='marginal'") from None
    # Series in named parts of one model need not share their times.
    time = pm.modelcontext(None).name_for("time")
    pm.modelcontext(None).add_coords({time: time_coords(task.table.index)["time"]})
    for slot in task.system.reported:
        values = quantities[:, slot.span].reshape((len(task.table), *slot.shape))
        pm.Deterministic(slot.name, values, dims=(time, *_dims(task, slot)))
    pm.Potential("log_density", log_density)

"""The verbs that run a filter at known parameters."""

from __future__ import annotations

from typing import Any

import xarray as xr

from backends.engine.base import Carry, Pass, Trouble, Want
from backends.ir.errors import Unsupported
from zoo.inference.results import announce, located, to_dataset
from zoo.inference.task import Task, fixed_parameters, key_for, prepare, resolve_seed
from zoo.spec.model import Model


def loglik(model: Model, data: Any, method: str = "auto", *, seed: int | None = None, **options: Any) -> float:
    """The log-likelihood, with every constant. Its working memory does not grow with the rows.

    `options` are `inputs=`, `substeps=` and `max_step=`, and the engine's own, such as `particles=`.
    """
    task = prepare(model, data, method, **options)
    theta, key = fixed_parameters(task.model, task.system), key_for(resolve_seed(seed))
    total = 0.0
    carry: Carry | None = None
    troubles: list[Trouble] = []
    for past, steps, _ in task.chunks():
        carry, result = task.engine.advance(theta, carry, steps, key, Want.NOTHING)
        total += float(result.log_predictive.sum())
        troubles += located(result.troubles, steps, past.count)
        if any(trouble.fatal for trouble in result.troubles):
            break
    announce(troubles, task.table.index)
    return total


def filter(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    seed: int | None = None,
    density: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Each state and derived quantity given the data up to its row, over `time` and `stat`.

    With `density=True`, engines that hold a whole density add it as `<state>_density`.
    """
    return _run(prepare(model, data, method, **options), resolve_seed(seed), density, smoothing=False)


def smooth(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    seed: int | None = None,
    density: bool = False,
    **options: Any,
) -> xr.Dataset:
    """As `filter`, but given all the data."""
    return _run(prepare(model, data, method, **options), resolve_seed(seed), density, smoothing=True)


def run_pass(task: Task, theta: Any, key: int, want: Want, *, smoothing: bool) -> Pass:
    if not smoothing:
        return task.engine.advance(theta, None, task.steps, key, want)[1]
    try:
        return task.engine.smooth(theta, task.steps, key, want)
    except Unsupported as error:
        raise ValueError(f"method {task.engine.name!r} cannot smooth this model, because {error}") from None


def _run(task: Task, seed: int, density: bool, *, smoothing: bool) -> xr.Dataset:
    want = Want.SUMMARY | (Want.DENSITY if density else Want.NOTHING)
    result = run_pass(task, fixed_parameters(task.model, task.system), key_for(seed), want, smoothing=smoothing)
    if density and result.densities is None:
        raise ValueError(f"method {task.engine.name!r} holds no density; use grid, pde or projection")
    return to_dataset(task, result, task.steps, task.table.index, seed)

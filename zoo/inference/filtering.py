"""The verbs that run a filter at known parameters."""

from __future__ import annotations

from typing import Any

import xarray as xr

from backends.engine.base import Carry, Pass, Trouble, Want
from backends.ir.errors import Unsupported
from zoo.inference.posterior import thetas
from zoo.inference.results import announce, located, to_dataset
from zoo.inference.task import MOST_NUMBERS, Task, check_counts, fixed_parameters, key_for, prepare, resolve_seed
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
    posterior: xr.DataTree | None = None,
    draws: int = 100,
    **options: Any,
) -> xr.Dataset:
    """Each state and derived quantity given the data up to its row, over `time` and `stat`.

    With `density=True`, engines that hold a whole density add it as `<state>_density`. With a `posterior`
    from `fit`, the answer is the mixture of the filters at `draws` of its draws. Those have seen
    all the data that was fitted, so the earlier rows' answers are not forecasts.
    """
    task = prepare(model, data, method, **options)
    return _run(task, resolve_seed(seed), density, posterior, draws, smoothing=False)


def smooth(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    seed: int | None = None,
    density: bool = False,
    posterior: xr.DataTree | None = None,
    draws: int = 100,
    **options: Any,
) -> xr.Dataset:
    """As `filter`, but given all the data."""
    task = prepare(model, data, method, **options)
    return _run(task, resolve_seed(seed), density, posterior, draws, smoothing=True)


def run_pass(task: Task, theta: Any, key: int, want: Want, *, smoothing: bool) -> Pass:
    if not smoothing:
        return task.engine.advance(theta, None, task.steps, key, want)[1]
    try:
        return task.engine.smooth(theta, task.steps, key, want)
    except Unsupported as error:
        raise ValueError(f"method {task.engine.name!r} cannot smooth this model, because {error}") from None


def _run(task: Task, seed: int, density: bool, posterior: Any, count: int, *, smoothing: bool) -> xr.Dataset:
    want = Want.SUMMARY | (Want.DENSITY if density else Want.NOTHING)
    if posterior is None:
        result = run_pass(task, fixed_parameters(task.model, task.system), key_for(seed), want, smoothing=smoothing)
    else:
        result, attrs = _averaged(task, seed, want, posterior, count, smoothing=smoothing)
    if density and result.densities is None and not any(trouble.fatal for trouble in result.troubles):
        raise ValueError(f"method {task.engine.name!r} holds no density; use grid, pde or projection")
    dataset = to_dataset(task, result, task.steps, task.table.index, seed)
    return dataset if posterior is None else dataset.assign_attrs(attrs)


def _averaged(
    task: Task, seed: int, want: Want, posterior: Any, count: int, *, smoothing: bool
) -> tuple[Pass, dict[str, Any]]:
    from backends.sampling.mixture import mix  # here, since it imports SciPy

    check_counts(draws=count)
    each = len(task.steps) * (len(task.system.quantities) * 5 + (200 if Want.DENSITY in want else 1))
    if count * each > MOST_NUMBERS:
        raise ValueError(f"{count:,} filters of these data would hold more than {MOST_NUMBERS:,} numbers; lower draws=")
    passes = [
        run_pass(task, theta, key_for(seed, k), want, smoothing=smoothing)
        for k, theta in enumerate(thetas(task, posterior, count))
    ]
    mean = sum(float(own.log_predictive.sum()) for own in passes) / count
    return mix(passes, task.steps.of_row), {"log_likelihood": mean, "posterior_draws": count}

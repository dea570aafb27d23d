"""Draws of whole paths of the state, given all the data."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from backends.engine.base import Engine, Trouble, Want
from backends.ir.errors import Unsupported
from backends.ir.graph import evaluate
from backends.ir.system import width
from zoo.inference.engines import applicable, engine_class
from zoo.inference.posterior import thetas
from zoo.inference.results import announce, located, provenance, time_coords, unpack
from zoo.inference.task import MOST_NUMBERS, Task, fixed_parameters, key_for, prepare, resolve_seed
from zoo.spec.model import Model


def check_paths(paths: Any, draws: Any, numbers_each: int) -> None:
    for name, count in (("paths", paths), ("draws", draws)):
        if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}")
    if int(paths) * numbers_each > MOST_NUMBERS:
        raise ValueError(f"{paths:,} paths would hold more than {MOST_NUMBERS:,} numbers; ask for fewer")


def shares(task: Task, posterior: Any, draws: int, paths: int) -> list[tuple[np.ndarray, int]]:
    """Each parameter vector to use, with its share of the paths."""
    if posterior is None:
        return [(fixed_parameters(task.model, task.system), paths)]
    count = min(draws, paths)
    return [(theta, paths // count + (k < paths % count)) for k, theta in enumerate(thetas(task, posterior, count))]


def _draws_paths(method: str) -> bool:
    return engine_class(method).draw_paths is not Engine.draw_paths


def draw_paths(
    model: Model,
    data: Any,
    paths: int = 100,
    method: str = "auto",
    *,
    seed: int | None = None,
    posterior: Any = None,
    draws: int = 100,
    **options: Any,
) -> xr.Dataset:
    """Each state and derived quantity over `time` and `path`, drawn jointly given all the data.

    With `posterior`, the paths are shared among `draws` of a fit.
    """
    task, seed = prepare(model, data, method, **options), resolve_seed(seed)
    if method == "auto" and not _draws_paths(task.engine.name):
        task = prepare(model, data, next(filter(_draws_paths, applicable(task.system)), method), **options)
    system, steps = task.system, task.steps
    check_paths(paths, draws, len(steps) * (system.size + len(system.derived_values)))
    pieces, troubles = [], list[Trouble]()
    for k, (theta, count) in enumerate(shares(task, posterior, draws, paths)):
        key = key_for(seed, k)
        # Drawing reports no troubles, so one ordinary pass looks for them.
        if not k:
            troubles = located(task.engine.advance(theta, None, steps, key, Want.NOTHING)[1].troubles, steps)
            announce((trouble for trouble in troubles if trouble.fatal), task.table.index)
        try:
            states = task.engine.draw_paths(theta, steps, count, key)[steps.of_row]
        except Unsupported as error:
            raise ValueError(f"method {task.engine.name!r} cannot draw paths here, because {error}") from None
        values = np.empty((len(states), len(system.quantities), count))
        own = width(system.states)
        values[:, :own] = states[:, :own]
        known = {"param": theta, "row": steps.values[steps.of_row].T[..., None], "state": states.swapaxes(0, 1)}
        for position, derived in enumerate(system.derived_values, own):
            values[:, position] = evaluate(derived, known)
        pieces.append(values)
    texts = announce(troubles, task.table.index)
    variables = unpack(task.model, system.reported, np.concatenate(pieces, axis=2), ("path",))
    attrs = provenance(task, seed) | ({"warnings": "\n".join(texts)} if texts else {})
    return xr.Dataset(variables, time_coords(task.table.index), attrs)

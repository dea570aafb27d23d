"""Using the result of `fit` or `maximize`."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from zoo.inference.task import Task, parameter_vector
from zoo.spec.fields import is_prior
from zoo.spec.model import Model


def _draws(fit: Any) -> xr.Dataset:
    group = fit.children.get("posterior", fit).to_dataset() if isinstance(fit, xr.DataTree) else fit
    if not isinstance(group, xr.Dataset) or not {"chain", "draw"} <= set(group.dims):
        hint = "; for a maximum, use zoo.fitted(model, result)" if isinstance(fit, xr.Dataset) else ""
        raise TypeError(f"posterior must be the result of zoo.fit or pm.sample, not a {type(fit).__name__}{hint}")
    return group


def thetas(task: Task, fit: Any, count: int) -> np.ndarray:
    """`count` full parameter vectors, evenly spaced through the draws. Fixed parameters stay as they are."""
    group, label = _draws(fit), type(task.model).__name__
    total = group.sizes["chain"] * group.sizes["draw"]
    chosen = ((np.arange(count) + 0.5) * total / count).astype(int)
    result = np.tile(parameter_vector(task.model, task.system), (count, 1))
    priors = open_priors(task)
    for slot in (slot for slot in task.system.params if slot.name in priors):
        if slot.name not in group:
            raise ValueError(f"the posterior has no {slot.name!r}, which {label} leaves open: is it of this model?")
        values = group[slot.name].transpose("chain", "draw", ...).values
        if values.shape[2:] != slot.shape:
            raise ValueError(f"the posterior's {slot.name!r} has the shape {values.shape[2:]}, not {slot.shape}")
        result[:, slot.span] = values.reshape(total, -1)[chosen]
    return result


def open_priors(task: Task) -> dict[str, Any]:
    """The priors of the parameters that are left open, and that the equations read."""
    used = {item.value[1] for item in task.system.used if item.value[0] == "param"}
    values = task.model.parameters
    read = (slot.name for slot in task.system.params if used & set(range(slot.start, slot.span.stop)))
    return {name: values[name] for name in read if is_prior(values[name])}


def fitted[M: Model](model: M, result: xr.Dataset | xr.DataTree) -> M:
    """The model with its open parameters fixed at the estimates of `maximize`, or the posterior means of `fit`."""
    if isinstance(result, xr.Dataset) and "stat" in result.coords and "estimate" in result["stat"]:
        point = result.sel(stat="estimate")
    else:
        point = _draws(result).mean(("chain", "draw"))
    names = [name for name, value in model.parameters.items() if is_prior(value) and name in point]
    if not names:
        raise ValueError(f"the result has none of the open parameters of {type(model).__name__}: is it of this model?")
    return model.replace(**{name: point[name].values for name in names})

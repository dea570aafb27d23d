"""From engines' arrays to xarray, and from their troubles to warnings and errors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backends.engine.base import STATS, Pass, Trouble
from backends.engine.steps import Steps
from backends.ir.system import Slot
from zoo.data.axes import row_name
from zoo.inference.engines import accuracy_of
from zoo.inference.task import Task
from zoo.spec.model import Model
from zoo.warning import warn

_STATS = xr.Coordinates({"stat": list(STATS)})


def time_coords(index: pd.Index) -> dict[str, Any]:
    return {"time": index.to_flat_index().rename("time")}


def dims_of(model: Model, slot: Slot) -> tuple[list[str], dict[str, Any]]:
    """The dimensions of a named array, and their labels."""
    named = model.coords().get(slot.name)
    if named is not None and slot.shape == (len(named[1]),):
        return [named[0]], {named[0]: list(named[1])}
    dims = [f"{slot.name}_dim_{axis}" for axis in range(len(slot.shape))]
    return dims, {dim: np.arange(size) for dim, size in zip(dims, slot.shape, strict=True)}


def unpack(
    model: Model, slots: Iterable[Slot], values: np.ndarray, last: tuple[str, ...]
) -> dict[str, xr.DataArray | xr.Variable]:
    """One variable a slot, from `values[time, flat position, *last]`."""
    variables: dict[str, xr.DataArray | xr.Variable] = {}
    for slot in slots:
        dims, coords = dims_of(model, slot)
        shaped = values[:, slot.span].reshape(len(values), *slot.shape, *values.shape[2:])
        variable = xr.Variable(["time", *dims, *last], shaped)
        # A Dataset aligns each DataArray that it is given, which is slow beside one online update.
        variables[slot.name] = xr.DataArray(variable, coords) if coords else variable
    return variables


def located(troubles: Iterable[Trouble], steps: Steps, offset: int = 0) -> list[Trouble]:
    """The troubles with rows in place of steps."""
    return [trouble._replace(step=offset + steps.row_of(trouble.step)) for trouble in troubles]


def announce(troubles: Iterable[Trouble], index: pd.Index, offset: int = 0) -> list[str]:
    """Raise the first fatal trouble; else warn once for each kind, and return the warnings. Steps are rows."""
    rows: dict[str, list[int]] = {}
    for row, message, fatal in sorted(troubles):
        if fatal:
            raise ValueError(f"at {row_name(index, row, offset)}: {message}")
        rows.setdefault(message, []).append(row)
    texts = []
    for message, where in rows.items():
        later = len(set(where)) - 1
        also = f" and {later} later row{'s' * (later > 1)}" if later else ""
        texts.append(f"at {row_name(index, where[0], offset)}{also}: {message}")
        warn(texts[-1])
    return texts


def provenance(task: Task, seed: int | None) -> dict[str, Any]:
    """The attributes that every result carries."""
    attrs = {"model": task.description, "method": task.engine.name, "accuracy": accuracy_of(task.engine)}
    if task.system.approximations:
        attrs["approximations"] = "; ".join(task.system.approximations)
    return attrs | ({} if seed is None else {"seed": seed})


def _by_row(values: np.ndarray, steps: Steps) -> np.ndarray:
    """Sum over each row's substeps."""
    return np.add.reduceat(values, np.concatenate([[0], steps.of_row[:-1] + 1]))


def to_dataset(task: Task, result: Pass, steps: Steps, index: pd.Index, seed: int, offset: int = 0) -> xr.Dataset:
    """A pass over the steps of the rows in `index`, which follow `offset` earlier rows."""
    texts = announce(located(result.troubles, steps), index, offset)
    rows, system = steps.of_row, task.system
    variables: dict[str, Any] = {}
    if result.summary is not None:
        variables |= unpack(task.model, system.reported, result.summary[rows], ("stat",))
    variables["log_predictive"] = ("time", _by_row(result.log_predictive, steps))
    variables |= {name: ("time", values[rows]) for name, values in result.diagnostics.items()}
    for slot in system.reported:
        for position in range(slot.start, slot.span.stop):
            if result.densities and position in result.densities:
                name = slot.name + (f"_{position - slot.start}" if slot.shape else "")
                nodes, values = result.densities[position]
                dims = ("time", f"{name}_node")
                where = (dims, nodes[rows]) if nodes.ndim == 2 else (dims[1], nodes)
                variables[f"{name}_density"] = xr.DataArray(values[rows], {f"{name}_value": where}, dims)
    attrs = provenance(task, seed if task.engine.stochastic else None)
    attrs["log_likelihood"] = float(result.log_predictive.sum())
    if result.variance is not None:
        attrs["log_likelihood_mcse"] = float(np.sqrt(max(result.variance.sum(), 0)))
    if texts:
        attrs["warnings"] = "\n".join(texts)
    return xr.Dataset(variables, _by_time_and_stat(index), attrs)


def _by_time_and_stat(index: pd.Index) -> xr.Coordinates:
    """With ready-made indexes, whose building would be half the cost of a one-row Dataset."""
    time = xr.indexes.PandasIndex(time_coords(index)["time"], "time")
    return xr.Coordinates({**time.create_variables(), **_STATS.variables}, {"time": time, **_STATS.xindexes})

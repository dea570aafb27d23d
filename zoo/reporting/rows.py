"""The rows that a likelihood scores, and arrays laid out like the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from backends.engine.base import Pass, Want
from backends.engine.steps import Cursor, Steps
from zoo.inference.filtering import run_pass
from zoo.inference.results import announce, located, time_coords
from zoo.inference.rows import Past
from zoo.inference.task import Task, steps_for


def like_data(table: pd.DataFrame, values: np.ndarray, leading: Sequence[str] = ()) -> xr.DataArray:
    """`values[*leading, row, series]` over `time` and, where the data has several, `series`."""
    coords = time_coords(table.index) | {"series": table.columns.to_flat_index().rename("series")}
    array = xr.DataArray(values, coords, [*leading, "time", "series"])
    return array.isel(series=0) if table.shape[1] == 1 else array


def scored(task: Task, used_up: Sequence[int] = ()) -> np.ndarray:
    """[row, series]: what adds to the likelihood. Gaps, a path's origin and a diffuse start's rows do not."""
    present = ~np.isnan(task.steps.values[:, task.system.layout.spans["y"]])
    present[list(used_up)] = False
    return present[task.steps.of_row]


def passes(task: Task, thetas: np.ndarray, key: int, want: Want, *, smoothing: bool = False) -> Iterator[Pass]:
    """One Pass for each row of `thetas`. Their troubles are announced together, after the last."""
    troubles = set()
    for draw, theta in enumerate(thetas):
        result = run_pass(task, theta, key + draw, want, smoothing=smoothing)
        troubles.update(located(result.troubles, task.steps))
        if any(trouble.fatal for trouble in result.troubles):
            break
        yield result
    announce(troubles, task.table.index)


def steps_to_simulate(task: Task) -> Steps:
    """The data's steps, cut into substeps even where the engine integrates between rows by itself."""
    if not task.engine.integrates:
        return task.steps
    start = Cursor.at_start(task.system.layout.series)
    return steps_for(task.system, task.table, task.inputs, task.stepping, Past(), start, cut=True)[0]

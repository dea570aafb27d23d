"""Filtering rows as they arrive."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from backends.engine.base import Carry, Want
from backends.engine.steps import Cursor, RowError, Rows, Steps, make_steps
from zoo.data import saving
from zoo.data.axes import as_table
from zoo.inference.results import announce, located, provenance, to_dataset
from zoo.inference.rows import Past, input_values
from zoo.inference.task import Task, fixed_parameters, key_for, prepare, resolve_seed, steps_for
from zoo.spec.model import Model
from zoo.spec.trace import trace

_NO_INPUTS, _ONE_PIECE = np.empty((1, 0)), np.ones(1, dtype=np.int64)


class OnlineFilter:
    """A filter that takes rows one or many at a time, in constant memory, and gives the batch filter's answer.

    The arguments are those of `zoo.filter`. A row that is refused leaves the filter as it was.
    """

    def __init__(self, model: Model, method: str = "auto", *, seed: int | None = None, **options: Any) -> None:
        self._series = trace(model).layout.series
        self._model, self._method, self._options, self._seed = model, method, options, resolve_seed(seed)
        self._key = key_for(self._seed)
        # A model may depend on the data's columns, so the task is made from the first rows.
        self._task: Task | None = None
        self._theta = np.empty(0)
        self._past, self._cursor, self._total = Past(), Cursor.at_start(0), 0.0
        self._carry: Carry | None = None

    @property
    def rows(self) -> int:
        """How many rows the filter has taken."""
        return self._past.count

    @property
    def log_likelihood(self) -> float:
        """Of all the rows so far."""
        return self._total

    def __repr__(self) -> str:
        return f"OnlineFilter({self._model!r}, rows={self.rows}, log_likelihood={self._total:.6g})"

    def update(self, data: Any, *, time: Any = None, inputs: Any = None, summary: bool = True) -> xr.Dataset | None:
        """Take new rows, and return their part of `zoo.filter`'s Dataset.

        `time` labels data that has no index; otherwise such rows are numbered on from the last.
        `summary=False` skips the Dataset, which is most of the cost of a single row, and returns None.
        """
        plain = self._plain_step(data) if time is None and inputs is None else None
        if plain is not None:
            task, theta, (steps, cursor) = self._task, self._theta, plain
            index, past = pd.RangeIndex(self.rows, self.rows + 1), Past(self.rows + 1, self._past.first, self.rows)
        else:
            table = self._as_rows(data, time)
            if len(table) == 1 and isinstance(inputs, dict):
                inputs = {name: np.reshape(value, (1, -1)) for name, value in inputs.items()}
            task, theta = (self._task, self._theta) if self._task else self._begin(table, inputs)
            cursor = self._cursor if self._task else Cursor.at_start(table.shape[1])
            given, cut = input_values(task.system, inputs, table.index), not task.engine.integrates
            steps, cursor = steps_for(task.system, table, given, task.stepping, self._past, cursor, cut=cut)
            index, past = table.index, self._past.then(table.index)
        assert task is not None
        carry, result = task.engine.advance(
            theta, self._carry, steps, self._key, Want.SUMMARY if summary else Want.NOTHING
        )
        dataset = to_dataset(task, result, steps, index, self._seed, self.rows) if summary else None
        if not summary:
            announce(located(result.troubles, steps), index, self.rows)
        self._task, self._theta, self._carry, self._cursor, self._past = task, theta, carry, cursor, past
        self._total += float(result.log_predictive.sum())
        return dataset

    def _plain_step(self, data: Any) -> tuple[Steps, Cursor] | None:
        """One finite number in discrete time needs none of pandas. Anything in doubt takes the long way."""
        if not (self._task and isinstance(data, float | int) and abs(data) != np.inf):
            return None
        layout = self._task.system.layout
        if self._task.system.continuous or layout.inputs or layout.series != 1:
            return None
        rows = Rows(np.array([[data]], dtype=float), np.array([float(self.rows)]), np.ones(1), _NO_INPUTS, _ONE_PIECE)
        try:
            return make_steps(self._task.system, rows, self._cursor)
        except RowError:
            return None

    def _as_rows(self, data: Any, time: Any) -> pd.DataFrame:
        several = (self._task.system.layout.series if self._task else self._series) > 1
        if isinstance(data, pd.Series) and several:
            data = data.to_frame(self.rows if data.name is None else data.name).T
        labelled = isinstance(data, pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset)
        if not labelled and np.ndim(data) <= several:
            data = np.reshape(data, (1, -1))
        table = as_table(data, offset=self.rows)
        if time is not None:
            times = pd.Index([time] if np.ndim(time) == 0 else time)
            if len(times) != len(table):
                raise ValueError(f"{len(table)} rows came with {len(times)} times")
            table = table.set_axis(times)
        elif not labelled:
            if self._task and self._task.system.continuous and self._past.last != self.rows - 1:
                raise ValueError("the earlier rows had times, so these need them too: pass time=")
            table = table.set_axis(pd.RangeIndex(self.rows, self.rows + len(table)))
        known = self._task.table.columns if self._task else table.columns
        if several and labelled and not table.columns.equals(known) and not isinstance(known, pd.RangeIndex):
            if not table.columns.isin(known).all():
                raise ValueError(f"the columns {list(table.columns)} are not among the earlier {list(known)}")
            table = table.reindex(columns=known)
        return table

    def _begin(self, table: pd.DataFrame, inputs: Any) -> tuple[Task, np.ndarray]:
        task = prepare(self._model, table, self._method, inputs=inputs, **self._options)
        return task.without_rows(), fixed_parameters(task.model, task.system)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter's state as NetCDF, atomically. `OnlineFilter.load` takes it up again."""
        if self._task is None or self._carry is None:
            raise ValueError("the filter has taken no rows, so there is nothing to save")
        arrays = {f"carry_{name}": value for name, value in self._carry.items()}
        arrays |= {f"cursor_{name}": value for name, value in asdict(self._cursor).items()} | {"theta": self._theta}
        variables = {name: ([f"{name}_{k}" for k in range(np.ndim(value))], value) for name, value in arrays.items()}
        columns = self._task.table.columns
        attrs = provenance(self._task, self._seed) | {
            "options": self._options,
            "rows": self.rows,
            "log_likelihood": self._total,
            "time_unit": self._task.model.time_unit,
            "shapes": _shapes(self._task),
            "columns": len(columns) if isinstance(columns, pd.RangeIndex) else columns.tolist(),
        }
        saving.save(xr.Dataset(variables, {"time": pd.Index([self._past.first, self._past.last])}, attrs), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model) -> Self:
        """Resume a saved filter. The file holds no code, so the model is given again, and checked against it."""
        saved = saving.load(path)
        if not isinstance(saved, xr.Dataset) or "cursor_steps" not in saved:
            raise ValueError(f"{path} does not hold an OnlineFilter; open it with zoo.load")
        attrs, columns = saved.attrs, saved.attrs["columns"]
        online = cls(model, attrs["method"], seed=attrs["seed"], **attrs["options"])
        blank = pd.DataFrame(np.nan, [0], pd.RangeIndex(columns) if isinstance(columns, int) else columns)
        inputs = {slot.name: np.zeros((1, slot.size)) for slot in trace(model).layout.inputs}
        task, theta = online._begin(blank, inputs or None)
        same = _shapes(task) == attrs["shapes"] and np.array_equal(theta, saved["theta"], equal_nan=True)
        if not same or model.time_unit != attrs["time_unit"]:
            raise ValueError(f"{path} was saved from {attrs['model']}, which is not {task.model!r}")

        def part(prefix: str) -> dict[str, Any]:
            return {str(k).removeprefix(prefix): v.to_numpy() for k, v in saved.items() if str(k).startswith(prefix)}

        online._task, online._theta, online._carry = task, theta, part("carry_")
        online._cursor = replace(Cursor(**part("cursor_")), steps=int(saved["cursor_steps"]))
        online._past, online._total = Past(int(attrs["rows"]), *saved.indexes["time"]), float(attrs["log_likelihood"])
        return online


def _shapes(task: Task) -> str:
    """The model's class and names. Its graph is left out, since that may change between releases."""
    slots = (*task.system.params, *task.system.states)
    return f"{type(task.model).__name__}: " + ", ".join(f"{slot.name}{list(slot.shape)}" for slot in slots)

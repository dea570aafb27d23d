"""A table of data, with its inputs, as the rows that a System reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from backends.engine.steps import Rows
from backends.ir.system import System
from zoo.data.axes import MAX_ROWS, as_clock, as_table, elapsed, row_name, unknown

DEFAULT_SUBSTEPS = 10


@dataclass(frozen=True)
class Past:
    """The rows that came before: how many, and the labels of the first and the last."""

    count: int = 0
    first: Any = None
    last: Any = None

    def then(self, index: pd.Index) -> Past:
        return Past(self.count + len(index), self.first if self.count else index[0], index[-1])


@dataclass(frozen=True)
class Stepping:
    """How a gap between rows is cut where the dynamics have no exact solution."""

    time_unit: str
    substeps: int | None = None
    max_step: float | None = None

    def __post_init__(self) -> None:
        if self.substeps is not None and not (isinstance(self.substeps, int | np.integer) and self.substeps >= 1):
            raise ValueError(f"substeps must be a whole number of at least 1, not {self.substeps!r}")
        if self.max_step is not None and not self.max_step > 0:
            raise ValueError(f"max_step must be positive, not {self.max_step!r}")

    def pieces(self, dt: np.ndarray, usual: int = DEFAULT_SUBSTEPS) -> np.ndarray:
        least = self.substeps or (1 if self.max_step else usual)
        pieces = np.where(dt > 0, np.maximum(least, np.ceil(dt / (self.max_step or np.inf) - 1e-9)), 1)
        if pieces.sum() > MAX_ROWS:
            remedy = "use fewer substeps or a larger max_step"
            raise ValueError(f"that makes {pieces.sum():.3g} steps, over the limit of {MAX_ROWS:,}; {remedy}")
        return pieces.astype(np.int64)


def input_values(system: System, inputs: Any, index: pd.Index) -> np.ndarray:
    """The inputs that the model reads, side by side. Those with an index must have the data's."""
    slots = system.layout.inputs
    if inputs is None and slots:
        raise ValueError(
            f"the model reads {', '.join(slot.name for slot in slots)}: pass them as inputs={{name: values}}"
        )
    if inputs is not None and not slots:
        raise ValueError("inputs were given, but the model reads none: use step.input(name) in it")
    if slots and not isinstance(inputs, Mapping | pd.DataFrame):
        if len(slots) > 1:
            raise TypeError("inputs must be a DataFrame, or a dict by name")
        inputs = {slots[0].name: inputs}
    elif len(slots) == 1 and slots[0].shape and slots[0].name not in inputs:
        inputs = {slots[0].name: inputs}
    columns = [np.empty((len(index), 0))]
    for slot in slots:
        if slot.name not in inputs:
            raise ValueError(f"inputs: {unknown('column', slot.name, inputs)}")
        what = f"the input {slot.name!r}"
        table = as_table(inputs[slot.name], what)
        if table.shape != (len(index), slot.size):
            raise ValueError(
                f"{what} has {len(table)} rows and {table.shape[1]} columns, but needs {len(index)} and {slot.size}"
            )
        labelled = not any(axis.equals(pd.RangeIndex(len(axis))) for axis in (table.index, index))
        if labelled and not table.index.equals(index):
            raise ValueError(f"{what} has another index than the data; align them first")
        missing = table.isna().to_numpy().any(axis=1)
        if missing.any():
            raise ValueError(f"{what} is missing at {row_name(index, int(missing.argmax()))}; inputs must be known")
        columns.append(table.to_numpy())
    return np.concatenate(columns, axis=1)


def make_rows(
    system: System, table: pd.DataFrame, inputs: np.ndarray, stepping: Stepping, past: Past, *, cut: bool
) -> Rows:
    """`cut` says whether gaps are cut into substeps, where the model needs them."""
    count, series = table.shape
    if series != system.layout.series:
        names = ", ".join(map(str, table.columns[:8])) + ", ..." * (series > 8)
        raise ValueError(f"the model observes {system.layout.series} series, but the data has {series} ({names})")
    if system.continuous:
        time, dt = _times(table.index, stepping.time_unit, past)
    else:
        time, dt = np.arange(past.count, past.count + count, dtype=float), np.ones(count)
    pieces = np.ones(count, dtype=np.int64)
    if cut and (system.substepped or (system.approximations and system.continuous)):
        pieces = stepping.pieces(dt, DEFAULT_SUBSTEPS if system.substepped else 1)
    return Rows(table.to_numpy(), time, dt, inputs, pieces)


def _times(index: pd.Index, unit: str, past: Past) -> tuple[np.ndarray, np.ndarray]:
    clock = as_clock(index)
    first, last = as_clock(pd.Index([past.first, past.last])) if past.count else (clock[0], clock[0])
    if clock.hasnans or (clock.dtype.kind == "f" and np.isinf(clock).any()):
        row = int(np.argmax(clock.isna() | clock.isin([np.inf, -np.inf]) if clock.dtype.kind == "f" else clock.isna()))
        raise ValueError(f"the time of row {row + past.count} is missing")
    try:
        time, dt = elapsed(clock, unit, first, last)
    except (TypeError, AttributeError):
        raise ValueError(f"the time {index[0]} is not of the same kind as the earlier {past.last}") from None
    if (dt < 0).any():
        where = row_name(index, int((dt < 0).argmax()), past.count)
        raise ValueError(f"{where} is earlier than the row before it; sort the data by time")
    return time, dt

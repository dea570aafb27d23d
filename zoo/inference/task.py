"""A model, its data and an engine, checked against each other: what every verb starts from."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backends.engine.base import Engine
from backends.engine.steps import Cursor, RowError, Steps, make_steps
from backends.ir.errors import SpecError
from backends.ir.graph import evaluate, free_symbols
from backends.ir.system import System
from zoo.data.axes import as_table, row_name
from zoo.inference.engines import choose
from zoo.inference.rows import Past, Stepping, input_values, make_rows
from zoo.spec.fields import is_prior
from zoo.spec.model import Model
from zoo.spec.trace import trace
from zoo.warning import warn

CHUNK_ROWS = 16_384
#: The most that draws, paths or a mixture of filters may hold.
MOST_NUMBERS = 250_000_000


def resolve_seed(seed: Any) -> int:
    """A seed to record with the result: the user's, or a fresh one."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)


def check_counts(**counts: Any) -> None:
    """Each is None, or a whole number of at least one."""
    for name, count in counts.items():
        if count is not None and (not isinstance(count, int | np.integer) or isinstance(count, bool) or count < 1):
            raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}")


def key_for(seed: int, *purpose: int) -> int:
    """An engine's key. Neighbouring seeds, and different purposes, give unrelated ones."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1, np.uint64)[0] >> 1)


def parameter_vector(model: Model, system: System) -> np.ndarray:
    """The flat theta, with NaN for each parameter that is left open."""
    values = model.parameters
    parts = [np.full(s.size, np.nan) if is_prior(values[s.name]) else np.ravel(values[s.name]) for s in system.params]
    return np.concatenate([np.empty(0), *parts])


def fixed_parameters(model: Model, system: System) -> np.ndarray:
    """The flat theta of a model whose parameters are all numbers that its laws can take."""
    label = type(model).__name__
    theta = parameter_vector(model, system)
    used = {item.value[1] for item in system.used if item.value[0] == "param"}
    unset = [s.name for s in system.params if np.isnan(theta[s.span]).any() and used & set(range(s.span.stop)[s.span])]
    if unset:
        raise SpecError(
            f"{label} has no value for {', '.join(unset)}. Give numbers, as in {label}({unset[0]}=...), "
            "or infer them with zoo.fit"
        )
    passed = evaluate(list(system.checks), {"param": theta}) if system.checks else ()
    for (check, words), fine in zip(system.checks.items(), passed, strict=True):
        if not fine:
            at = {item.value[1] for item in free_symbols(check)}
            named = [
                f"{s.name}={model.parameters[s.name]}" for s in system.params if at & set(range(s.span.stop)[s.span])
            ]
            raise SpecError(f"{label}: {words}" + (f" at {', '.join(named)}" if named else ""))
    return theta


def steps_for(
    system: System,
    table: pd.DataFrame,
    inputs: np.ndarray,
    stepping: Stepping,
    past: Past,
    cursor: Cursor,
    *,
    cut: bool,
) -> tuple[Steps, Cursor]:
    try:
        return make_steps(system, make_rows(system, table, inputs, stepping, past, cut=cut), cursor)
    except RowError as error:
        raise ValueError(f"at {row_name(table.index, error.row, past.count)}: {error}") from None


@dataclass(frozen=True)
class Task:
    model: Model
    system: System
    engine: Engine
    table: pd.DataFrame
    inputs: np.ndarray
    stepping: Stepping

    def chunks(self, rows: int = CHUNK_ROWS) -> Iterator[tuple[Past, Steps, Cursor]]:
        """The steps, a bounded number at a time, each with the rows before it and the cursor after it."""
        past, cursor, cut = Past(), Cursor.at_start(self.system.layout.series), not self.engine.integrates
        for start in range(0, len(self.table), rows):
            table, inputs = self.table.iloc[start : start + rows], self.inputs[start : start + rows]
            steps, cursor = steps_for(self.system, table, inputs, self.stepping, past, cursor, cut=cut)
            yield past, steps, cursor
            past = past.then(table.index)

    def without_rows(self) -> Task:
        """The task with only its columns, for a caller that brings the rows and must not hold on to them."""
        return replace(self, table=self.table.iloc[:0].copy(), inputs=self.inputs[:0].copy())

    @cached_property
    def description(self) -> str:
        return repr(self.model)

    @cached_property
    def steps(self) -> Steps:
        return next(self.chunks(len(self.table)))[1]


def prepare(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    inputs: Any = None,
    substeps: int | None = None,
    max_step: float | None = None,
    **options: Any,
) -> Task:
    table = as_table(data)
    model = model.for_data(table) if isinstance(model, Model) else model
    system = trace(model)
    if not system.continuous and table.index.dtype.kind == "M" and not table.index.is_monotonic_increasing:
        row = int(np.argmax(~(table.index[1:] >= table.index[:-1]))) + 1
        warn(f"{row_name(table.index, row)} is earlier than the row before it, and rows are taken in the order given")
    stepping = Stepping(model.time_unit, substeps, max_step)
    return Task(
        model,
        system,
        choose(system, method, options),
        table,
        input_values(system, inputs, table.index),
        stepping,
    )

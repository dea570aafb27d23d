"""From rows of data to the steps that engines read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from backends.ir.binned import binned_sources
from backends.ir.system import DT, TIME, System


class RowError(ValueError):
    """A row that the model cannot take. `row` counts from the first of the rows given."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class Rows(NamedTuple):
    """`y` and `inputs` have one column a series. `pieces` is the number of steps to cut each gap into."""

    y: np.ndarray
    time: np.ndarray
    dt: np.ndarray
    inputs: np.ndarray
    pieces: np.ndarray

    def part(self, span: slice) -> Rows:
        return Rows(*(column[span] for column in self))


@dataclass(frozen=True)
class Cursor:
    """What the next rows need to know of those before."""

    steps: int
    previous: np.ndarray
    last_seen: np.ndarray
    gap: np.ndarray

    @classmethod
    def at_start(cls, series: int) -> Cursor:
        return cls(0, np.full(series, np.nan), np.full(series, np.nan), np.zeros(series))


@dataclass(frozen=True)
class Steps:
    #: [step, Layout column]. A substep has a missing observation, and the inputs of the row it leads to.
    values: np.ndarray
    #: The step at which each row falls.
    of_row: np.ndarray
    #: How many steps came before these. Step 0 is the first row.
    start: int = 0

    def __len__(self) -> int:
        return len(self.values)

    def row_of(self, step: int) -> int:
        return int(np.searchsorted(self.of_row, step))

    def rows(self, start: int, stop: int) -> Steps:
        """The steps that lead to, and include, rows `start` to `stop - 1`."""
        first = int(self.of_row[start - 1]) + 1 if start else 0
        own = self.of_row[start:stop]
        return Steps(self.values[first : own[-1] + 1], own - first, self.start + first)


def make_steps(system: System, rows: Rows, cursor: Cursor) -> tuple[Steps, Cursor]:
    layout, spans = system.layout, system.layout.spans
    before = np.concatenate([cursor.previous[None], rows.y[:-1]])
    if layout.gaps:
        filled, skipped = _last_seen(rows, cursor)
        before = filled[:-1]
    _check(system, rows, before, cursor)
    of_row = np.cumsum(rows.pieces) - 1
    source = np.repeat(np.arange(len(of_row)), rows.pieces)
    values = np.full((len(source), layout.width), np.nan)
    values[:, DT] = (rows.dt / rows.pieces)[source]
    values[:, TIME] = rows.time[source] - (of_row[source] - np.arange(len(source))) * values[:, DT]
    values[:, spans["input"]] = rows.inputs[source]
    values[of_row, spans["y"]] = rows.y
    if layout.previous:
        values[:, spans["previous"]] = before[source]
    following = replace(cursor, steps=cursor.steps + len(values), previous=rows.y[-1].copy())
    if layout.increments:
        change, gap, last_seen = _increments(rows, cursor)
        values[of_row, spans["y"]], values[:, spans["gap"]] = change, gap[source]
        values[:, spans["restart"]] = 0
        values[of_row - rows.pieces + 1, spans["restart"]] = ~np.isnan(before)
        following = replace(following, last_seen=last_seen, gap=np.where(np.isnan(rows.y[-1]), gap[-1], 0))
    elif layout.gaps:
        done = rows.pieces[source] - (of_row[source] - np.arange(len(source)))
        values[:, spans["gap"]] = skipped[source] + (done * values[:, DT])[:, None]
        if layout.origin:
            values[of_row, spans["y"]] = np.where(np.isnan(_increments(rows, cursor)[0]), np.nan, rows.y)
        waited = np.where(np.isnan(rows.y[-1]), values[-1, spans["gap"]], 0)
        following = replace(following, last_seen=filled[-1], gap=waited)
    return Steps(values, of_row, cursor.steps), following


def _last_seen(rows: Rows, cursor: Cursor) -> tuple[np.ndarray, np.ndarray]:
    """Each series' latest value before each row and after the last, and its age at the row before."""
    path = np.concatenate([cursor.last_seen[None], rows.y])
    latest = np.maximum.accumulate(np.where(np.isnan(path), 0, np.arange(len(path))[:, None]))
    filled = np.take_along_axis(path, latest, axis=0)
    clock = np.concatenate([[0], np.cumsum(rows.dt)])
    return filled, clock[:-1, None] - clock[latest[:-1]] + np.where(latest[:-1] == 0, cursor.gap, 0)


def _increments(rows: Rows, cursor: Cursor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each series' change and time since it was last seen, and its latest value. Its first value is its origin."""
    filled, skipped = _last_seen(rows, cursor)
    change, gap = rows.y - filled[:-1], skipped + rows.dt[:, None]
    jumped = (gap == 0) & (np.abs(change) > 0)
    if jumped.any():
        raise RowError(int(np.argwhere(jumped)[0, 0]), "the path has two values at one time; keep one of them")
    return np.where(gap == 0, np.nan, change), gap, filled[-1]


def _check(system: System, rows: Rows, before: np.ndarray, cursor: Cursor) -> None:
    if system.layout.previous and not system.guards_previous:
        read = [item in system.used for item in system.layout["previous"]]
        absent = np.isnan(before[:, read]).any(axis=1)
        absent[0] &= cursor.steps > 0
        if absent.any():
            message = "the model reads step.previous, which is missing; let it test step.has_previous"
            raise RowError(int(absent.argmax()), message)
    counts, binned, indivisible = _demands(system)
    for column in counts:
        fractional = np.abs(rows.y[:, column] - np.rint(rows.y[:, column])) > 0
        if fractional.any():
            raise RowError(int(fractional.argmax()), "the model observes whole numbers, and this is not one")
    for column, source in binned.items():
        off = source.rule.bins.off_grid(rows.y[:, column])
        if off.any():
            message = f"this is not a multiple of the tick {source.rule.bins.tick:g}"
            raise RowError(int(off.argmax()), f"{message}; zoo.finance.clean_trades removes such prices")
    for group in indivisible:
        missing = np.isnan(rows.y[:, group])
        partial = missing.any(axis=1) & ~missing.all(axis=1)
        if partial.any():
            raise RowError(int(partial.argmax()), "this multivariate law needs all of its series, or none")


@cache
def _demands(system: System) -> tuple[list[int], dict[int, Any], list[list[int]]]:
    """The series that are counts, those that are rounded, and the groups that cannot be partly missing."""
    law = system.observation
    indivisible = [group for group in law.groups if len(group) > 1 and not law.part(group).is_gaussian]
    return np.flatnonzero(law.discrete()).tolist(), binned_sources(law), indivisible

"""Whether several models' likelihoods are of the same thing, as they must be to be ranked."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from backends.engine.base import Want
from backends.ir.binned import binned_sources
from backends.ir.expr import ZERO
from zoo.data.axes import row_name
from zoo.inference.filtering import run_pass
from zoo.inference.task import Task
from zoo.reporting.parameters import prior_thetas
from zoo.reporting.rows import scored

#: These engines score a count by a normal density with the count's mean and variance.
_MOMENT_MATCHING = ("moment", "extended", "unscented")
_PROBES = 20


def _used_up(task: Task) -> list[int]:
    """The steps that a diffuse start takes. They are the same at almost all parameters, so prior draws tell."""
    if not task.system.initial.diffuse.size:
        return []
    for theta in prior_thetas(task, _PROBES, 0):
        result = run_pass(task, theta, 0, Want.NOTHING, smoothing=False)
        if not any(trouble.fatal for trouble in result.troubles):
            break
    return result.used_up


def scored_rows(task: Task) -> np.ndarray:
    """[row, series]: what the model's likelihood is of."""
    return scored(task, _used_up(task))


def _measure(task: Task) -> list[str]:
    """What the likelihood gives for each series."""
    law = task.system.observation
    binned, words = binned_sources(law), []
    for column, spacing in enumerate(law.spacing):
        if not spacing or (task.engine.name in _MOMENT_MATCHING and column not in binned):
            words.append("a density" + f" (by method {task.engine.name!r})" * bool(spacing))
        else:
            words.append("probabilities of " + ("whole numbers" if spacing == 1 else f"ticks of {spacing:g}"))
    return words


def _scores_times(task: Task) -> bool:
    """Whether the rows are Events, whose times add a term of their own."""
    sources = task.system.observation.sources
    return any(source.name == "event" or getattr(source, "extra", ZERO) is not ZERO for source in sources)


def _data_difference(first: Task, second: Task) -> str | None:
    a, b = first.table, second.table
    if a.shape != b.shape:
        return "they have other data: {:,} rows of {} series, and {:,} of {}".format(*a.shape, *b.shape)
    if not a.index.equals(b.index):
        return "their rows have other times"
    x, y = a.to_numpy(), b.to_numpy()
    gaps, values = np.isnan(x) != np.isnan(y), (x != y) & ~np.isnan(x)
    if gaps.any():
        return f"{row_name(a.index, int(gaps.any(axis=1).argmax()))} is missing for one of them only"
    if values.any():
        return (
            f"their data differ at {row_name(a.index, int(values.any(axis=1).argmax()))}. The likelihood of "
            "transformed or rescaled data has another unit; write both models for the same data"
        )
    return None


def _measure_difference(first: Task, second: Task) -> str | None:
    if _scores_times(first) != _scores_times(second):
        return (
            f"only the {'first' if _scores_times(first) else 'second'} has the times of the rows in its likelihood; "
            "give both models an intensity, or neither"
        )
    for a, b in zip(_measure(first), _measure(second), strict=True):
        if a.partition(" (")[0] != b.partition(" (")[0]:
            return f"the first gives {a}, and the second {b}"
    return None


def _start_difference(tasks: tuple[Task, Task], rows: tuple[np.ndarray, np.ndarray]) -> str | None:
    differs = (rows[0] != rows[1]).any(axis=1)
    if differs.any():
        row = int(differs.argmax())
        return (
            f"{row_name(tasks[0].table.index, row)} counts for the {'first' if rows[0][row].any() else 'second'} "
            "only. A diffuse start, or the origin of a path, uses up rows; give both models proper initial laws"
        )
    a, b = (task.system.initial.diffuse.shape[1] for task in tasks)
    if a != b and tasks[0].table.shape[1] > 1:
        return f"their diffuse starts use up {a} and {b} values; give both models proper initial laws"
    return None


def common_rows(tasks: Mapping[str, Task]) -> np.ndarray:
    """Which rows all the models score. It raises a ValueError unless they score the same thing."""
    (name, first), *others = tasks.items()
    rows = scored_rows(first)
    for other, second in others:
        reason = (
            _data_difference(first, second)
            or _measure_difference(first, second)
            or _start_difference((first, second), (rows, scored_rows(second)))
        )
        if reason:
            raise ValueError(f"{name!r} and {other!r} cannot be ranked, because {reason}")
    if not rows.any():
        raise ValueError("no row adds to the likelihood, so there is nothing to compare the models on")
    return rows.any(axis=1)

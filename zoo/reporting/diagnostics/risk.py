"""One-step value at risk, and its backtest."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from backends.engine.base import Carry, Trouble, Want
from backends.engine.simulate import simulate
from backends.ir.errors import Unsupported
from zoo.inference.results import announce, located, provenance, time_coords
from zoo.inference.task import Task, fixed_parameters, key_for, prepare, resolve_seed
from zoo.reporting.parameters import check_count
from zoo.reporting.rows import steps_to_simulate
from zoo.spec.model import Model

_FEWEST_IN_TAIL, _MOST_SCENARIOS = 20, 10_000_000
_STATES, _SCENARIOS = 14, 15


def value_at_risk(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    level: float = 0.99,
    weights: Any = None,
    scenarios: int = 20_000,
    seed: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """Each row's `value_at_risk` and `expected_shortfall` given the rows before it, its `loss` and `breach`.

    The loss is minus the observation, or minus the change of an observed path. Several series need the
    `weights` of a portfolio; `weights=-1` is a short position. The figures come from `scenarios` draws of
    each forecast, and `mcse` is the Monte Carlo error of the value at risk.
    """
    if not 0.5 <= level < 1:
        raise ValueError(f"level must be at least 0.5 and below 1, such as 0.99, not {level!r}")
    check_count("scenarios", scenarios, math.ceil(round(_FEWEST_IN_TAIL / (1 - level), 6)))
    if scenarios > _MOST_SCENARIOS:
        raise ValueError(f"{scenarios:,} scenarios are more than the limit of {_MOST_SCENARIOS:,}")
    task, seed = prepare(model, data, method, **options), resolve_seed(seed)
    holding = _holding(weights, task)
    try:
        risk, shortfall, error = _tails(task, holding, level, scenarios, seed).T
    except Unsupported as reason:
        raise ValueError(f"{type(model).__name__} cannot be simulated, because {reason}") from None
    seen = task.steps.values[task.steps.of_row, task.system.layout.spans["y"]]
    loss = -seen[:, holding != 0] @ holding[holding != 0]
    if task.system.layout.increments:  # After a gap the change spans several rows, and the forecast one.
        loss[task.table.shift().isna().to_numpy()[:, holding != 0].any(axis=1)] = np.nan
    columns = {"value_at_risk": risk, "mcse": error, "expected_shortfall": shortfall, "loss": loss}
    variables = {name: ("time", values) for name, values in (columns | {"breach": loss > risk}).items()}
    attrs = provenance(task, seed) | {"accuracy": "monte carlo", "level": level}
    return xr.Dataset(variables, time_coords(task.table.index), attrs)


def _holding(weights: Any, task: Task) -> np.ndarray:
    series = task.table.shape[1]
    if hasattr(weights, "keys"):
        if set(weights.keys()) != set(task.table.columns):
            raise ValueError(f"weights by name must have the data's columns, {list(task.table.columns)}")
        weights = [weights[name] for name in task.table.columns]
    holding = np.atleast_1d(np.asarray(1 if weights is None else weights, dtype=float))
    if holding.shape != (series,) or not np.isfinite(holding).all():
        raise ValueError(f"weights must be {series} finite number{'s' * (series > 1)}, one for each series")
    return holding


def _tails(task: Task, holding: np.ndarray, level: float, count: int, seed: int) -> np.ndarray:
    """[row, (value at risk, expected shortfall, Monte Carlo error)]"""
    system, engine, ahead = task.system, task.engine, steps_to_simulate(task)
    theta = fixed_parameters(task.model, system)
    rank, spread = math.ceil(level * count) - 1, math.ceil(math.sqrt(count * level * (1 - level)))
    tails = np.full((len(task.table), 3), np.nan)
    carry: Carry | None = None
    troubles: list[Trouble] = []
    diffuse = bool(system.initial.diffuse.size)
    for row in range(len(tails)):
        steps, before = task.steps.rows(row, row + 1), carry
        carry, result = engine.advance(theta, before, steps, key_for(seed), Want.NOTHING)
        troubles += located(result.troubles, steps, row)
        if any(trouble.fatal for trouble in result.troubles):
            break
        # A diffuse start has no forecast until the first row that it does not use up.
        diffuse &= bool(result.used_up) or bool(task.table.iloc[row].isna().all())
        if diffuse or (system.layout.increments and not row):
            continue
        states = engine.draw_states(theta, before, count, key_for(seed, _STATES, row)) if before else None
        key = key_for(seed, _SCENARIOS)
        losses = -holding @ simulate(system, theta, ahead.rows(row, row + 1), count, key, states)[1][0]
        if np.isfinite(losses).all():
            worst = np.sort(np.partition(losses, rank - spread)[rank - spread :])
            tails[row] = worst[spread], worst[spread + 1 :].mean(), (worst[2 * spread] - worst[0]) / 2
        else:
            troubles.append(Trouble(row, "some scenarios are not finite, so the value at risk is left out"))
    announce(troubles, task.table.index)
    return tails


def _bernoulli_fit(counts: np.ndarray) -> float:
    """The largest log-likelihood of so many zeros and ones."""
    return float(special.xlogy(counts, counts / max(counts.sum(), 1)).sum())


def breach_tests(breach: np.ndarray, level: float) -> xr.Dataset:
    counts = np.bincount(breach, minlength=2)
    pairs = np.bincount(2 * breach[:-1] + breach[1:], minlength=4).reshape(2, 2)
    rate = max(0, 2 * (_bernoulli_fit(counts) - special.xlogy(counts, [level, 1 - level]).sum()))
    runs = max(0, 2 * (sum(map(_bernoulli_fit, pairs)) - _bernoulli_fit(pairs.sum(axis=0))))
    statistics = np.array([rate, runs, rate + runs])
    variables = {
        "rows": len(breach),
        "breaches": counts[1],
        "expected": len(breach) * (1 - level),
        "statistic": ("test", statistics),
        "p_value": ("test", special.chdtrc([1, 1, 2], statistics)),
    }
    return xr.Dataset(variables, {"test": ["rate", "independence", "both"]}, {"level": level})


def backtest(risk: xr.Dataset) -> xr.Dataset:
    """Kupiec's test of the `rate` of breaches, Christoffersen's of their `independence`, and `both` at once."""
    if not isinstance(risk, xr.Dataset) or "breach" not in risk:
        raise ValueError("expected the result of zoo.diagnostics.value_at_risk")
    known = (risk["loss"].notnull() & risk["value_at_risk"].notnull()).values
    if not known.any():
        raise ValueError("no row has both a loss and a value at risk")
    return breach_tests(risk["breach"].values[known], risk.attrs["level"])

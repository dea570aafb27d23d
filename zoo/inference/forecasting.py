"""States and observations beyond the last row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backends.engine.base import LEVELS, STATS, Carry, Trouble, Want
from backends.engine.simulate import simulate
from backends.engine.steps import Steps
from backends.ir.errors import Unsupported
from backends.ir.system import Slot
from zoo.data.axes import check_row_count
from zoo.inference.paths import check_paths, shares
from zoo.inference.results import announce, located, provenance, time_coords, unpack
from zoo.inference.rows import input_values
from zoo.inference.task import Task, key_for, prepare, resolve_seed, steps_for
from zoo.spec.model import Model
from zoo.warning import warn

_STATES, _FUTURE = 21, 22


def forecast(
    model: Model,
    data: Any,
    horizon: Any,
    method: str = "auto",
    *,
    seed: int | None = None,
    posterior: Any = None,
    draws: int = 100,
    paths: int = 10_000,
    future_inputs: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Each state, derived quantity and `observed` at future rows, over `time` and `stat`.

    `horizon` is an index of future times, or a count of rows that go on at the data's usual spacing.
    A linear-Gaussian forecast is exact; any other simulates `paths` paths from the filter's last law.
    `posterior` averages over `draws` of a fit. An observed path goes on from its last value.
    A model with `inputs=` needs their values at the future rows as `future_inputs`.
    """
    task, seed = prepare(model, data, method, **options), resolve_seed(seed)
    system, index = task.system, future_index(task.table.index, horizon)
    check_paths(paths, draws, 0)
    steps, origin = _future_steps(task, index, future_inputs)
    groups, troubles, pieces = shares(task, posterior, draws, paths), list[Trouble](), []
    summary = None
    for k, (theta, count) in enumerate(groups):
        carry = _filtered(task, theta, key_for(seed, k) if k else key_for(seed), troubles)
        try:
            if posterior is None and (summary := task.engine.forecast(theta, carry, steps)) is not None:
                summary = summary[steps.of_row]
                break
            check_paths(paths, draws, len(index) * (system.size + len(system.derived_values) + len(origin)))
            states = task.engine.draw_states(theta, carry, count, key_for(seed, _STATES, k))
            drawn = simulate(system, theta, steps, count, key_for(seed, _FUTURE, k), np.ascontiguousarray(states))
        except Unsupported as error:
            raise ValueError(f"{type(task.model).__name__} cannot be forecast, because {error}") from None
        pieces.append(np.concatenate(drawn, axis=1))
    texts = announce(troubles, task.table.index)
    attrs = provenance(task, seed if pieces or task.engine.stochastic else None)
    if summary is None:
        summary = _stats(np.concatenate(pieces, axis=2))
        attrs["paths"] = paths
        if attrs["accuracy"] == "exact":
            attrs["accuracy"] = "approximate" if system.substepped else "monte carlo"
    if np.isnan(summary[..., 0]).any():
        texts.append(
            "part of the forecast is not a number: the data leave a diffuse state unknown, or the state leaves the "
            "range of its laws; add rows, or check the parameters"
        )
        warn(texts[-1])
    observed = summary[:, len(system.quantities) :] + np.outer(origin, [name != "sd" for name in STATS])
    variables = unpack(task.model, system.reported, summary, ("stat",))
    variables |= unpack(task.model, [Slot("observed", system.observed_shape, 0)], observed, ("stat",))
    attrs |= {"warnings": "\n".join(texts)} if texts else {}
    return xr.Dataset(variables, time_coords(index) | {"stat": list(STATS)}, attrs)


def future_index(past: pd.Index, horizon: Any) -> pd.Index:
    """Dates go on at their frequency, on weekdays if they keep to those, or else by their median gap."""
    if np.ndim(horizon):
        if not len(horizon):
            raise ValueError("horizon is empty: at least one future time is needed")
        return pd.Index(horizon)
    if not isinstance(horizon, int | np.integer) or isinstance(horizon, bool) or horizon < 1:
        raise ValueError(f"horizon must be a whole number of rows, at least 1, or an index, not {horizon!r}")
    check_row_count(int(horizon))
    ahead = np.arange(1, horizon + 1)
    if isinstance(past, pd.PeriodIndex):
        return pd.period_range(past[-1] + 1, periods=int(horizon), freq=past.freq)
    if past.dtype.kind not in "iufmM":
        return pd.RangeIndex(len(past), len(past) + horizon)
    times = past.dropna().unique().sort_values()
    if isinstance(times, pd.DatetimeIndex) and (frequency := _frequency(past, times)):
        later = pd.date_range(times[-1], periods=int(horizon) + 1, freq=frequency, unit=times.unit)
        return later[later > times[-1]][:horizon]
    if len(times) < 2 and past.dtype.kind not in "iu":
        raise ValueError("one time gives no spacing for the future rows: give horizon as an index")
    gaps = (times[1:] - times[:-1]).sort_values()
    return pd.Index(times[-1] + (gaps[len(gaps) // 2] if len(gaps) else 1) * ahead)


def _frequency(past: pd.Index, times: pd.DatetimeIndex) -> Any:
    known = getattr(past, "freq", None) or pd.DatetimeIndex(times, freq="infer").freq
    if known or len(times) < 3 or (times != times.normalize()).any():
        return known
    gap = np.median((times[1:] - times[:-1]).days)
    if gap == 1 and (times.day_of_week < 5).all():
        return "B"
    return pd.DateOffset(months=1) if 28 <= gap <= 31 else None


def _future_steps(task: Task, index: pd.Index, inputs: Any) -> tuple[Steps, np.ndarray]:
    """Steps whose observations are placeholders, and the value from which each observed path goes on."""
    system, table = task.system, task.table
    *_, (past, _, cursor) = task.chunks(len(table))
    origin = cursor.last_seen if system.layout.increments else np.zeros(table.shape[1])
    if np.isnan(origin).any():
        raise ValueError("a series has no value at all, so its path has nowhere to go on from")
    if inputs is None and system.layout.inputs:
        raise ValueError("the model reads inputs, so it needs their future values as future_inputs=")
    placeholders = pd.DataFrame(np.tile(origin, (len(index), 1)), index)
    given = input_values(system, inputs, index)
    return steps_for(system, placeholders, given, task.stepping, past.then(table.index), cursor, cut=True)[0], origin


def _filtered(task: Task, theta: np.ndarray, key: int, troubles: list[Trouble]) -> Carry:
    carry, result = task.engine.advance(theta, None, task.steps, key, Want.NOTHING)
    troubles += located(result.troubles, task.steps)
    announce((trouble for trouble in troubles if trouble.fatal), task.table.index)
    return carry


def _stats(paths: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        quantiles = np.quantile(paths, LEVELS, axis=2, method="inverted_cdf")
        return np.stack([paths.mean(axis=2), paths.std(axis=2), *quantiles], axis=2)

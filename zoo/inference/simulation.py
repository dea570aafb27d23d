"""Simulated data from a model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backends.engine import simulate as engine
from backends.engine.steps import Cursor
from backends.ir.errors import Unsupported
from backends.ir.system import Slot
from zoo.data.axes import check_row_count, row_name
from zoo.inference.results import time_coords, unpack
from zoo.inference.rows import Past, Stepping, input_values
from zoo.inference.task import fixed_parameters, key_for, resolve_seed, steps_for
from zoo.spec.model import Model
from zoo.spec.trace import trace
from zoo.warning import warn

_PURPOSE = 1


def placeholder_table(index: pd.Index, series: int) -> pd.DataFrame:
    """Rows that are all present, for steps whose observations are yet to be drawn."""
    return pd.DataFrame(np.zeros((len(index), series)), index)


def simulate(
    model: Model,
    times: Any,
    *,
    seed: int | None = None,
    paths: int | None = None,
    inputs: Any = None,
    substeps: int | None = None,
    max_step: float | None = None,
) -> xr.Dataset:
    """The states, derived quantities and `observed`, over `time` and, if `paths` is given, `path`.

    `times` is a count or an index. An observed path starts at zero, and so does a diffuse state.
    """
    count = 1 if paths is None else paths
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"paths must be a whole number of at least 1, not {paths!r}")
    if np.isscalar(times) and not isinstance(times, int | np.integer):
        raise ValueError(f"times must be a whole number of rows or an index, not {times!r}")
    index = pd.RangeIndex(times) if isinstance(times, int | np.integer) else pd.Index(times)
    if not len(index):
        raise ValueError("times is empty: at least one row is needed")
    check_row_count(len(index) * count)
    system, seed = trace(model), resolve_seed(seed)
    theta, series = fixed_parameters(model, system), system.layout.series
    stepping, given = Stepping(model.time_unit, substeps, max_step), input_values(system, inputs, index)
    steps, _ = steps_for(
        system, placeholder_table(index, series), given, stepping, Past(), Cursor.at_start(series), cut=True
    )
    try:
        quantities, observed = engine.simulate(system, theta, steps, count, key_for(seed, _PURPOSE))
    except Unsupported as error:
        raise ValueError(f"{type(model).__name__} cannot be simulated, because {error}") from None
    broken = ~(np.isfinite(quantities).all(axis=(1, 2)) & np.isfinite(observed).all(axis=(1, 2)))
    if broken.any():
        remedy = "use more substeps, or keep the state in range" if system.substepped else "check the laws' arguments"
        warn(f"the simulation is not finite from {row_name(index, int(broken.argmax()))}; {remedy}")
    variables = unpack(model, system.reported, quantities, ("path",))
    variables |= unpack(model, [Slot("observed", system.observed_shape, 0)], observed, ("path",))
    accuracy = "approximate" if system.substepped or system.approximations else "exact"
    attrs = {"model": repr(model), "seed": seed, "accuracy": accuracy}
    result = xr.Dataset(variables, time_coords(index), attrs | {"source": "simulated"})
    return result.isel(path=0) if paths is None else result

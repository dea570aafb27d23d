"""The parameter values over which a diagnostic is averaged, and the checks of its arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from zoo.inference.posterior import open_priors, thetas
from zoo.inference.problem import Problem
from zoo.inference.task import Task, fixed_parameters, parameter_vector
from zoo.reporting.words import moment

#: Prior draws outside a parameter's support are thrown away, so this many are made for each one kept.
_SPARE = 50


def check_count(name: str, count: Any, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}")


def filter_options(options: Mapping[str, Any], verb: Callable[..., Any]) -> dict[str, Any]:
    """The options that a verb passes on to the filter: not its own, such as `draws`."""
    own = inspect.signature(verb).parameters.keys() - {"method"}
    return {name: value for name, value in options.items() if name not in own}


def element_labels(values: xr.DataArray, leading: tuple[str, ...]) -> list[str]:
    """Of a parameter's elements, by their coordinates as ArviZ names them. `leading` are its other dimensions."""
    axes = [values[dim].values.tolist() for dim in values.dims if dim not in leading]
    return [f"{values.name}[{', '.join(map(moment, at))}]" if at else str(values.name) for at in product(*axes)]


def prior_thetas(task: Task, count: int, key: int) -> np.ndarray:
    """[draw, theta], with fixed parameters at their values."""
    if not open_priors(task):
        return np.tile(fixed_parameters(task.model, task.system), (count, 1))
    space = Problem(task, {}).space
    if space.improper:
        raise ValueError(f"the prior of {', '.join(space.improper)} is improper; give it a proper one")
    points = space.draw(_SPARE * count, np.random.default_rng(key))
    values, log_prior = space(parameter_vector(task.model, task.system), points)
    if np.isfinite(log_prior).sum() < count:
        raise ValueError("nearly all of the priors' mass lies on values that the model cannot take")
    return values[np.isfinite(log_prior)][:count]


def posterior_thetas(task: Task, posterior: Any, count: int) -> np.ndarray:
    """[draw, theta]: `count` draws of a fit, or without one the model's own numbers, once."""
    check_count("draws", count)
    if posterior is None:
        return fixed_parameters(task.model, task.system)[None]
    return thetas(task, posterior, count)

"""The fields of a Model: parameters, which are numbers to fix or infer, and settings, which shape it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from backends.ir.build import shape_of
from backends.ir.errors import SpecError, Unsupported
from backends.ir.expr import symbols
from backends.ir.graph import evaluate
from backends.ir.priors import is_random, prior_law


def is_prior(value: Any) -> bool:
    return isinstance(value, Variable)


class Field:
    name: str
    default: Any

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else model._values[self.name]


class Setting(Field):
    """A choice that shapes the equations, such as a count, a function or another Model. It is never inferred.

    A Model held in a setting is a component: its parameters join this model's, as `setting_parameter`.
    """

    def __init__(self, default: Any = None) -> None:
        self.default = default


class Param(Field):
    """A number or an array that is inferred under its prior, unless the user fixes it.

    `default` is a PyMC distribution, a number, or a function of the model that returns one, for a default
    that depends on earlier fields. Without it, the user must give a value or a prior.
    `support` bounds the values, ends included. Without it a value must be possible under the default prior.
    """

    def __init__(self, default: Any = None, *, support: tuple[float, float] | None = None) -> None:
        self.default, self.support = default, support

    def default_for(self, model: Any) -> Any:
        return self.default(model) if callable(self.default) and not is_prior(self.default) else self.default

    def accept(self, value: Any, model: Any) -> Any:
        """The value as the model keeps it: a prior, a float, or a read-only array."""
        default = self.default_for(model)
        label = f"parameter {self.name!r} of {type(model).__name__}"
        value = default if value is None else value
        if value is None:
            raise SpecError(f"{label} has no default: give it a number or a PyMC distribution")
        if is_prior(value):
            if is_random(value):
                return value
            value = value.eval(mode="FAST_COMPILE")
        try:
            array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise SpecError(
                f"{label} must be a number or a distribution like pm.Normal.dist(0, 1), not {value!r}"
            ) from None
        if not np.isfinite(array).all():
            raise SpecError(f"{label} must be finite, not {value}")
        self._check_support(array, default, label)
        array.flags.writeable = False
        return array if array.ndim else float(array)

    def _check_support(self, array: np.ndarray, default: Any, label: str) -> None:
        if self.support is not None:
            if (array < self.support[0]).any() or (array > self.support[1]).any():
                raise SpecError(f"{label} is {array}, outside its support [{self.support[0]:g}, {self.support[1]:g}]")
        elif is_prior(default) and not _possible(default, array):
            low, high = prior_law(default).support()[0]
            span = f", between {low:g} and {high:g}" if math.isfinite(low) or math.isfinite(high) else ""
            raise SpecError(f"{label} is {array}, outside the support of its default prior{span}")


def _possible(prior: Any, array: np.ndarray) -> bool:
    shape = shape_of(prior, [])
    if shape and array.shape != shape:
        return True
    law = prior_law(prior)
    try:
        density = evaluate(law.log_density(symbols("point", len(law))), {"point": array.reshape(len(law), -1)})
    except Unsupported:
        low, high = np.array(law.support()).T
        return bool(((low <= array.reshape(-1, len(law))) & (array.reshape(-1, len(law)) <= high)).all())
    return bool((density > -np.inf).all())

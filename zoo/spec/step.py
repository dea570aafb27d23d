"""The `state` and `step` that a model's methods receive."""

from __future__ import annotations

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from backends.ir.errors import SpecError
from zoo.data.axes import unknown


class _UnknownName(SpecError, AttributeError):
    pass


class State:
    """The states by name: `state.x`, or `state["x"]`."""

    def __init__(self, tensors: dict[str, Any]) -> None:
        self._tensors = tensors

    def __getitem__(self, name: str) -> Any:
        if name not in self._tensors:
            raise _UnknownName(unknown("state", name, self._tensors))
        return self._tensors[name]

    def __getattr__(self, name: str) -> Any:
        return self[name]


class Step:
    """The move into a row. A model that reads `dt`, or returns an Increment, is in continuous time."""

    def __init__(self, observed_shape: tuple[int | None, ...]) -> None:
        self._observed_shape = observed_shape
        self._read: dict[str, Any] = {}
        self._inputs: dict[str, Any] = {}
        self._drivers: dict[str, Any] = {}
        self._jumps: dict[str, Any] = {}

    @property
    def dt(self) -> Any:
        """The time since the row before, in the model's `time_unit`; zero at the first row."""
        return _placeholder(self._read, "dt", ())

    @property
    def time(self) -> Any:
        """The row's number in discrete time. In continuous time, dates count from midnight on the first day."""
        return _placeholder(self._read, "time", ())

    @property
    def previous(self) -> Any:
        """The observation in the row before; zero where there is none."""
        return _placeholder(self._read, "previous", self._observed_shape)

    @property
    def has_previous(self) -> Any:
        """False at the first row and after a missing value. Without it, `previous` cannot take such gaps."""
        return _placeholder(self._read, "has_previous", self._observed_shape, "bool")

    @property
    def gap(self) -> Any:
        """The time since the series was last seen, which exceeds `dt` after a missing value or a substep.

        In a model that reads it, `previous` is the value last seen. Unless the rows are `Event`s, they are a
        path: its first value is the origin, and adds no likelihood.
        """
        return _placeholder(self._read, "gap", self._observed_shape)

    def input(self, name: str, size: int | None = None) -> Any:
        """The row's value of an exogenous series, or of `size` of them, which the verbs take as `inputs=`."""
        return _placeholder(self._inputs, name, () if size is None else (size,))

    def brownian(self, name: str, size: int | None = None) -> Any:
        """The increment of a standard Brownian motion, or of `size` of them. One name is one driver."""
        return _placeholder(self._drivers, name, () if size is None else (size,))

    def jumps(self, name: str, rate: Any) -> Any:
        """The increment of a counting process. One name is one process, at the rate first given."""
        if name not in self._jumps:
            self._jumps[name] = pm.Poisson.dist(rate * self.dt)
        return self._jumps[name]

    def _observed(self) -> Any:
        return _placeholder(self._read, "observed", self._observed_shape)

    def __getattr__(self, name: str) -> Any:
        valid = [member for member in vars(Step) if not member.startswith("_")]
        raise _UnknownName(f"{unknown('step attribute', name, valid)} An exogenous series is step.input({name!r}).")


def _placeholder(made: dict[str, Any], name: str, shape: tuple[int | None, ...], dtype: str = "float64") -> Any:
    if name not in made:
        made[name] = pt.tensor(name=str(name), shape=shape, dtype=dtype)
    if made[name].type.shape != shape:
        raise SpecError(f"{name!r} is used with two sizes, {made[name].type.shape} and {shape}")
    return made[name]

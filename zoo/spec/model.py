"""The base class of every model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from backends.ir.errors import SpecError
from zoo.data.axes import SECONDS_IN, unknown
from zoo.spec.describe import describe_value
from zoo.spec.fields import Field, Param, is_prior
from zoo.spec.step import State, Step

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A state-space model. Subclass it, declare `Param`s, and write `initial`, `transition` and `observation`.

    Fields are given in order or by name. For a parameter, a number fixes it and a distribution is a new
    prior. Inside the three methods, `self.rho` is a PyTensor tensor. Models are immutable: see `replace`.
    """

    #: The unit in which a continuous-time model reads dates. It may also be given by name to the constructor.
    time_unit: str = "year"
    _fields: ClassVar[dict[str, Field]] = {}
    #: Pairs of parameters whose sum or product is known far better than either: see `backends.sampling.space`.
    _ridges: ClassVar[tuple[tuple[str, str], ...]] = ()
    _values: dict[str, Any]
    _given: dict[str, Any]
    #: The trace, once made. It is shared with copies that differ only in their parameters' values.
    _traced: list[Any]

    def __init_subclass__(cls) -> None:
        own = {name: value for name, value in vars(cls).items() if isinstance(value, Field)}
        for name, value in vars(cls).items():
            if is_prior(value) or (name in cls._fields and name not in own):
                raise SpecError(f"{cls.__name__}.{name} must be declared as a field: {name} = zoo.Param(...)")
        for name in own.keys() & set(dir(Model)):
            raise SpecError(f"{name!r} cannot name a field of {cls.__name__}: every model has that attribute")
        cls._fields = cls._fields | own
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        arguments = [inspect.Parameter(name, kind, default=None) for name in cls._fields]
        unit = inspect.Parameter("time_unit", inspect.Parameter.KEYWORD_ONLY, default=cls.time_unit)
        cls.__signature__ = inspect.Signature([*arguments, unit])  # type: ignore[attr-defined]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        fields, label = self._fields, type(self).__name__
        if len(args) > len(fields):
            raise SpecError(f"{label} takes {len(fields)} values ({', '.join(fields)}), not {len(args)}")
        given = dict(zip(fields, args, strict=False))
        for name in kwargs:
            if name in given:
                raise SpecError(f"{label} got two values for {name!r}")
            if name not in (*fields, "time_unit"):
                raise SpecError(f"{label}: {unknown('parameter', name, fields)}")
        given |= kwargs
        unit = given.get("time_unit", self.time_unit)
        if unit not in SECONDS_IN:
            raise SpecError(unknown("time_unit", unit, SECONDS_IN))
        vars(self).update(_values={}, _given=given, _traced=[], time_unit=unit)
        # Settings come first, since a parameter's default may depend on them.
        for name, field in sorted(fields.items(), key=lambda item: isinstance(item[1], Param)):
            if isinstance(field, Param):
                self._values[name] = field.accept(given.get(name), self)
            else:
                self._values[name] = given.get(name, field.default)
        given |= {name: self._values[name] for name in given.keys() & fields if given[name] is not None}
        self.validate()

    def initial(self) -> Mapping[str, Any]:
        """Each state's law at the first row. `pm.Flat.dist()` is a diffuse start."""
        return {}

    def transition(self, state: State, step: Step) -> Mapping[str, Any]:
        """Each state's law, or its `Increment`, given the state at the row before."""
        return {}

    def observation(self, state: State, step: Step) -> Any:
        """The law of a row of data, or the `Increment` of an observed path, given the state."""
        raise SpecError(f"{type(self).__name__} has no observation(self, state, step)")

    def derived(self, state: State, step: Step) -> Mapping[str, Any]:
        """Named functions of the state, which are reported like states."""
        return {}

    def proposal(self, state: State, step: Step, observed: Any) -> Mapping[str, Any]:
        """Optionally, each state's law given the state before and this row, to guide the particle engine."""
        return {}

    def coords(self) -> Mapping[str, tuple[str, Sequence[Any]]]:
        """For any vector state, derived quantity or parameter, or "observed": its dimension's name and labels."""
        return {}

    def approximations(self) -> Sequence[str]:
        """In words, where the laws above only approximate the model. Results then say so."""
        return [words for _, component in self._components() for words in component.approximations()]

    def validate(self) -> None:
        """Raise a ValueError if the fields do not go together. It runs when the model is made."""

    def for_data(self, data: pd.DataFrame) -> Self:
        """The model to use on this data. Override it to check the data, or to take fields from its columns."""
        return self

    def replace(self, **changes: Any) -> Self:
        """A copy with other values. A component's parameter is named `component_parameter`."""
        given = dict(self._given)
        for name, component in self._components():
            inner = {key: changes.pop(f"{name}_{key}") for key in component.parameters if f"{name}_{key}" in changes}
            if inner:
                given[name] = component.replace(**inner)
        copy = type(self)(**given | changes)
        if all(isinstance(self._fields.get(name), Param) for name in changes):
            vars(copy)["_traced"] = self._traced
        return copy

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's number or prior, with those of the components."""
        found = {name: self._values[name] for name, field in self._fields.items() if isinstance(field, Param)}
        for name, component in self._components():
            found |= {f"{name}_{key}": value for key, value in component.parameters.items()}
        return found

    def _components(self) -> Iterator[tuple[str, Model]]:
        return ((name, value) for name, value in self._values.items() if isinstance(value, Model))

    def _with_parameters(self, value_of: Callable[[str], Any]) -> Self:
        """An unchecked copy whose parameters are whatever `value_of` gives for their names."""
        values = {
            name: value_of(name) if isinstance(field, Param) else self._values[name]
            for name, field in self._fields.items()
        }
        for name, component in self._components():
            values[name] = component._with_parameters(lambda key, name=name: value_of(f"{name}_{key}"))  # type: ignore[misc]
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _values=values, _traced=[])
        return copy

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise AttributeError(f"{type(self).__name__}: {unknown('parameter', name, self._fields)}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a model cannot be changed: use model.replace({name}=...), or declare a zoo.Setting")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for value in self.parameters.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _repr_html_(self) -> str:
        from zoo.spec.display import as_html  # It traces the model, and tracing imports this module.

        return as_html(self)

    def __repr__(self) -> str:
        shown = [
            f"{name}{'~' if is_prior(self._values[name]) else '='}{describe_value(self._values[name])}"
            for name in self._fields
        ]
        shown += [f"time_unit={self.time_unit!r}"] * (self.time_unit != type(self).time_unit)
        return f"{type(self).__name__}({', '.join(shown)})"

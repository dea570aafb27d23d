"""Calling a model's methods on placeholders, and checking what they return."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from backends.ir.build import Graphs, build, shape_of
from backends.ir.errors import SpecError
from backends.ir.system import System
from zoo.data.axes import unknown
from zoo.spec.fields import is_prior
from zoo.spec.laws import Event, Increment
from zoo.spec.model import Model
from zoo.spec.step import State, Step

#: Names that results use for something else.
RESERVED = frozenset({"time", "stat", "observed", "log_predictive", "ess", "pit", "path", "series", "chain", "draw"})


def trace(model: Model) -> System:
    if not isinstance(model, Model):
        hint = f": call it, as in {model.__name__}()" if isinstance(model, type) else ""
        raise TypeError(f"the model must be an instance of zoo.Model, not {type(model).__name__}{hint}")
    shapes = {
        name: shape_of(value, []) if is_prior(value) else np.shape(value) for name, value in model.parameters.items()
    }
    for known, system in model._traced:
        if known == shapes:
            return system
    try:
        system = build(_graphs(model, shapes))
    except SpecError as error:
        raise SpecError(f"{type(model).__name__}: {error}").with_traceback(error.__traceback__) from error.__cause__
    model._traced.append((shapes, system))
    return system


def _called(model: Model, method: str, *args: Any) -> Any:
    try:
        return getattr(model, method)(*args)
    except SpecError:
        raise
    except Exception as error:
        words = str(error).removeprefix(f"{type(model).__name__}: ")
        if "No model on context stack" in words:
            words = "write laws with .dist, as in pm.Normal.dist(0, 1)"
        elif "TensorVariable" in words or "Python boolean" in words:
            words += ". Parameters and states are tensors here: use pt.exp, pt.switch and the like"
        elif not isinstance(error, ValueError | TypeError | AttributeError):
            words = f"{type(error).__name__}: {words}"
        raise SpecError(f"in {method}(): {words}") from error


def _tensor(value: Any, where: str) -> Any:
    if isinstance(value, Increment):
        raise SpecError(f"{where} cannot be an Increment")
    try:
        return pt.as_tensor_variable(value)
    except (TypeError, ValueError, NotImplementedError):
        raise SpecError(f"{where} must be a PyMC distribution or an expression, not {value!r}") from None


def _observed(result: Any) -> Any:
    if isinstance(result, Event):
        result = 1.0 if result.mark is None else result.mark
    return _tensor(result.change if isinstance(result, Increment) else result, "observation()")


def _timing(result: Any) -> dict[str, Any]:
    given = {name: getattr(result, name) for name in ("intensity", "integral")} if isinstance(result, Event) else {}
    if given and isinstance(result.mark, Increment):
        raise SpecError("the mark of an Event cannot be an Increment")
    return {name: _tensor(value, f"the {name} of an Event") for name, value in given.items() if value is not None}


def _named(model: Model, method: str, *args: Any) -> dict[str, Any]:
    result = _called(model, method, *args)
    if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
        raise SpecError(f"{method}() must return a dict by name, such as {{'x': ...}}, not {type(result).__name__}")
    for name in RESERVED.intersection(result):
        raise SpecError(f"{method}() uses the name {name!r}, which results keep for themselves")
    return dict(result)


def _observe(model: Model, state: State, known: list[Any]) -> tuple[Step, Any, tuple[int, ...]]:
    """The observation and its shape. `step.previous` has that same shape, so finding it may take two tries."""

    def attempt(shape: tuple[int | None, ...]) -> tuple[Step, Any, Any]:
        step = Step(shape)
        result = _called(model, "observation", state, step)
        return (
            step,
            result,
            _observed(result),
        )

    try:
        step, _, graph = attempt(())
    except SpecError as first:
        try:
            step, _, graph = attempt((None,))
        except SpecError:
            raise first from first.__cause__
    if None in graph.type.shape and any(None in tensor.type.shape for tensor in step._read.values()):
        raise SpecError("the observation's length cannot be found: give its law a shape=")
    shape = shape_of(graph, [*known, *step._read.values(), *step._inputs.values(), *step._drivers.values()])
    if len(shape) > 1:
        raise SpecError(f"observation() must be a number or a vector, but has the shape {shape}")
    return *attempt(shape)[:2], shape


def _graphs(model: Model, shapes: dict[str, tuple[int, ...]]) -> Graphs:
    params = {name: pt.tensor(name=name, shape=shape, dtype="float64") for name, shape in shapes.items()}
    symbolic = model._with_parameters(params.__getitem__)
    initial = {name: _tensor(law, f"initial()[{name!r}]") for name, law in _named(symbolic, "initial").items()}
    states = {
        name: pt.tensor(name=name, shape=shape_of(law, list(params.values())), dtype="float64")
        for name, law in initial.items()
    }
    # A state that starts as a discrete law is a whole number, so it can be used as an index.
    whole = {name for name, law in initial.items() if "int" in law.dtype and law.owner is not None}
    state = State({name: pt.cast(tensor, "int64") if name in whole else tensor for name, tensor in states.items()})

    step, observation, observed_shape = _observe(symbolic, state, [*params.values(), *states.values()])
    transition = _named(symbolic, "transition", state, step)
    for name in transition.keys() - states.keys():
        raise SpecError(f"in transition(): {unknown('state', name, states)}")
    for name in states.keys() - transition.keys():
        raise SpecError(f"transition() leaves out the state {name!r}; to keep it fixed, return state.{name} for it")
    increments = {name for name, law in transition.items() if isinstance(law, Increment)}
    moves = {
        name: _tensor(law.change if name in increments else law, f"transition()[{name!r}]")
        for name, law in transition.items()
    }
    for name in whole:
        if "float" in moves[name].dtype:
            raise SpecError(f"the state {name!r} starts as a whole number, but transition() makes it a real one")
    derived = {
        name: _tensor(value, f"derived()[{name!r}]") for name, value in _named(symbolic, "derived", state, step).items()
    }
    for name in derived.keys() & states.keys():
        raise SpecError(f"{name!r} names both a state and a derived quantity")
    proposed = _named(symbolic, "proposal", state, step, step._observed())
    if proposed and (proposed.keys() != states.keys() or increments or isinstance(observation, Increment)):
        raise SpecError(f"proposal() must give a law for each of {', '.join(states)}, in a model without Increments")
    is_increment = isinstance(observation, Increment)
    seen = _observed(observation)
    return Graphs(
        params,
        states,
        step._read,
        step._inputs,
        step._drivers,
        initial,
        moves,
        seen,
        observed_shape,
        derived,
        increments,
        is_increment,
        {name: _tensor(law, f"proposal()[{name!r}]") for name, law in proposed.items()},
        _timing(observation),
        tuple(dict.fromkeys(model.approximations())),
    )

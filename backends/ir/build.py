"""From the PyTensor graphs of a traced model to its System."""

from __future__ import annotations

import warnings
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from backends.ir.binned import recognise_rounding, with_binned_formulas
from backends.ir.discretise import discretise, read_increments
from backends.ir.errors import SpecError, Unsupported
from backends.ir.events import Timing, with_events
from backends.ir.expr import ONE, ZERO, Expr, as_exprs, select, symbol, symbols
from backends.ir.functions import isnan
from backends.ir.graph import flat, kinds
from backends.ir.law import Declared, Law
from backends.ir.lowering import Lowering
from backends.ir.sources import Noise
from backends.ir.system import DT, TIME, Layout, Slot, System, pack, width

_REMEMBERED = 128
_systems: OrderedDict[tuple[object, ...], System] = OrderedDict()


@dataclass
class Graphs:
    """What a model's methods returned, and the placeholder tensors that they were called with."""

    params: dict[str, Any]
    states: dict[str, Any]
    #: Those of "dt", "time", "gap", "observed", "previous" and "has_previous" that the model read.
    step: dict[str, Any]
    inputs: dict[str, Any]
    drivers: dict[str, Any]
    initial: dict[str, Any]
    transition: dict[str, Any]
    observation: Any
    observed_shape: tuple[int, ...]
    derived: dict[str, Any]
    #: The states whose transition is an increment.
    increments: set[str] = field(default_factory=set)
    observes_increment: bool = False
    proposal: dict[str, Any] = field(default_factory=dict)
    #: Where the rows are events: their "intensity", and perhaps its "integral".
    timing: dict[str, Any] = field(default_factory=dict)
    approximations: tuple[str, ...] = ()


def shape_of(graph: Any, placeholders: list[Any]) -> tuple[int, ...]:
    """The shape of a graph over placeholders of known shape, also where PyTensor cannot tell it."""
    if None not in graph.type.shape:
        return tuple(graph.type.shape)
    inputs = {tensor: np.full(tensor.type.shape, symbol("state")) for tensor in placeholders}
    return tuple(Lowering(inputs, Noise())(graph).shape)


def build(graphs: Graphs) -> System:
    """Two traces of the same equations give the same System, and so share all compiled code."""
    system = _lower(graphs)
    system = _systems.setdefault(system.fingerprint, system)
    _systems.move_to_end(system.fingerprint)
    if len(_systems) > _REMEMBERED:
        _systems.popitem(last=False)
    return system


def _slots(tensors: dict[str, Any]) -> tuple[Slot, ...]:
    return pack({name: tuple(tensor.type.shape) for name, tensor in tensors.items()})


def _bind(tensors: dict[str, Any], vector: np.ndarray) -> dict[Any, np.ndarray]:
    return {tensors[slot.name]: vector[slot.span].reshape(slot.shape) for slot in _slots(tensors)}


def _placeholders(graphs: Graphs, layout: Layout) -> dict[Any, Any]:
    bound: dict[Any, Any] = _bind(graphs.inputs, layout["input"])
    for kind, tensors in (("param", graphs.params), ("state", graphs.states), ("driver", graphs.drivers)):
        bound |= _bind(tensors, symbols(kind, width(_slots(tensors))))
    previous = layout["previous"]
    step = {
        "dt": symbol("row", DT),
        "time": symbol("row", TIME),
        "gap": layout["gap"],
        "observed": layout["y"],
        "previous": [select(isnan(value), 0, value) for value in previous],
        "has_previous": [~isnan(value) for value in previous],
    }
    return bound | {tensor: as_exprs(step[name]).reshape(tensor.type.shape) for name, tensor in graphs.step.items()}


def _ask(lowering: Lowering, law: Any, shape: tuple[int, ...], formula: str, point: np.ndarray) -> np.ndarray:
    value = pt.tensor(dtype=law.dtype, shape=shape)
    missing = Unsupported(f"PyMC finds no {'density' if formula == 'logp' else 'distribution function'} for a law")
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = getattr(pm, formula)(law, value)
    except (NotImplementedError, RuntimeError, ValueError, TypeError) as error:
        raise missing from error
    result = Lowering({**lowering.inputs, value: point.reshape(shape)}, Noise())(graph)
    if "source" in kinds(result):
        raise missing
    return result


def _fitted(value: np.ndarray, slot: Slot, where: str) -> np.ndarray:
    if value.shape != slot.shape:
        raise SpecError(f"{where} gives {slot.name!r} the shape {value.shape}, but initial() gives it {slot.shape}")
    return value.ravel()


def declare(lowering: Lowering, law: Any, slot: Slot) -> Declared:
    return Declared(tuple(range(slot.span.start, slot.span.stop)), partial(_ask, lowering, law, slot.shape))


def _transition(
    graphs: Graphs, states: tuple[Slot, ...], lowering: Lowering
) -> tuple[np.ndarray, dict[int, Expr], list[Declared]]:
    """The states given as laws, those given as increments, and the formulas of the former."""
    dt, x = symbol("row", DT), symbols("state", width(states))
    # Laws are often undefined at dt = 0, so they never see it: the state just stays.
    moving = lowering.with_inputs({graphs.step["dt"]: select(dt > 0, dt, ONE)} if "dt" in graphs.step else {})
    increments: dict[int, Expr] = {}
    values, declared = np.full(len(x), ZERO), []
    for slot in sorted(states, key=lambda slot: slot.name not in graphs.increments):
        graph = graphs.transition[slot.name]
        if slot.name in graphs.increments:
            increments |= dict(enumerate(_fitted(lowering(graph), slot, "transition()"), slot.start))
            continue
        value = _fitted(moving(graph), slot, "transition()")
        if dt in Law(value, tuple(lowering.noise.sources)).inputs:
            value = as_exprs([select(dt > 0, new, old) for new, old in zip(value, x[slot.span], strict=True)])
        values[slot.span] = value
        declared.append(declare(moving, graph, slot))
    return values, increments, declared


def _layout(graphs: Graphs, series: int) -> Layout:
    events, gaps = bool(graphs.timing), "gap" in graphs.step
    if gaps and graphs.observes_increment:
        raise SpecError("a model that observes an Increment cannot read step.gap")
    previous = events or not {"previous", "has_previous"}.isdisjoint(graphs.step)
    inputs = _slots(graphs.inputs)
    return Layout(series, previous, graphs.observes_increment, inputs, gaps or events, gaps and not events)


def _timing(graphs: Graphs, lowering: Lowering) -> Timing:
    parts = {name: lowering(graph) for name, graph in graphs.timing.items()}
    if "intensity" not in parts or any(part.size != 1 for part in parts.values()):
        raise SpecError("the intensity of an Event, and its integral, must each be one number")
    return Timing(parts["intensity"].item(), parts["integral"].item() if "integral" in parts else None)


def _lower(graphs: Graphs) -> System:
    states, noise = _slots(graphs.states), Noise()
    observed = Slot("observed", graphs.observed_shape, 0)
    layout = _layout(graphs, observed.size)
    lowering = Lowering(_placeholders(graphs, layout), noise)

    initial = as_exprs(flat(lowering(graphs.initial[slot.name]) for slot in states))
    moved, increments, declared = _transition(graphs, states, lowering)
    reading = lowering(graphs.observation).ravel()
    if len(Law(reading, tuple(noise.sources)).groups) == len(reading):
        reading = as_exprs([recognise_rounding(value, noise) for value in reading])
    derived = {name: lowering(graph) for name, graph in graphs.derived.items()}
    for name, value in derived.items():
        if not kinds(value).isdisjoint({"source", "driver"}):
            raise SpecError(f"the derived quantity {name!r} is random: it must be a function of the state")
    if not graphs.observes_increment:
        pool = tuple(noise.sources)
        shared = set(Law(reading, pool).sources) & set(Law(as_exprs([*moved, *increments.values()]), pool).sources)
        if shared or "driver" in kinds(reading):
            raise SpecError("observation() can share noise with the state only inside a zoo.Increment")

    sde, stepped = None, None
    if graphs.observes_increment:
        increments |= dict(enumerate(reading, len(moved)))
    if increments or graphs.drivers:
        names = [repr(slot.name) for slot in states for _ in range(slot.size)]
        names += ["the observation"] * (observed.size * graphs.observes_increment)
        drivers = symbols("driver", width(_slots(graphs.drivers)))
        sde = read_increments(increments, names, drivers, noise)
        stepped = discretise(sde, moved, drivers, layout, noise)
        initial = np.concatenate([initial, np.full(len(stepped.transition) - len(moved), ZERO)])
        moved, reading = stepped.transition, stepped.observation if graphs.observes_increment else reading

    proposed = [_fitted(lowering(graphs.proposal[s.name]), s, "proposal()") for s in states if graphs.proposal]
    formulas = tuple(declare(lowering, graphs.proposal[s.name], s) for s in states if graphs.proposal)
    pool = tuple(noise.sources)
    seen = () if graphs.observes_increment else (declare(lowering, graphs.observation, observed),)
    system = System(
        params=_slots(graphs.params),
        states=states,
        derived=pack({name: value.shape for name, value in derived.items()}),
        observed_shape=observed.shape,
        layout=layout,
        initial=Law(initial, pool, tuple(declare(lowering, graphs.initial[s.name], s) for s in states)),
        transition=Law(moved, pool, tuple(declared)),
        observation=with_binned_formulas(Law(reading, pool, seen)),
        derived_values=as_exprs(flat(derived.values())),
        continuous="dt" in graphs.step or sde is not None or layout.gaps,
        sde=sde,
        blocks=stepped.blocks if stepped else (),
        substepped=bool(stepped and stepped.substepped),
        approximations=graphs.approximations,
        guards_previous="has_previous" in graphs.step or (layout.gaps and "previous" not in graphs.step),
        proposal=Law(np.concatenate(proposed), pool, formulas) if proposed else None,
        checks={check: words for check, words in noise.checks.items() if check is not ONE},
    )
    return with_events(system, _timing(graphs, lowering), noise) if graphs.timing else system

"""The engines by name, and the choice among them."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from backends.engine.base import Engine
from backends.ir.system import System
from zoo.data.axes import unknown

#: In the order that `auto` tries them, most exact first. Each is imported only when it is looked at.
ENGINES = {
    "kalman": "backends.kalman.engines:Kalman",
    "grid": "backends.grid.engine:Grid",
    "pde": "backends.grid.pde:Pde",
    "rao_blackwell": "backends.smc.rao_blackwell:RaoBlackwell",
    "particle": "backends.smc.engine:Particle",
    "moment": "backends.kalman.engines:Moment",
    "unscented": "backends.kalman.engines:Unscented",
    "extended": "backends.kalman.engines:Extended",
    "projection": "backends.grid.projection:Projection",
    "gauge": "backends.smc.gauge:Gauge",
}


def engine_class(name: str) -> type[Engine]:
    module, _, attribute = ENGINES[name].partition(":")
    return getattr(importlib.import_module(module), attribute)


def options_of(name: str) -> list[str]:
    return list(inspect.signature(engine_class(name)).parameters)[1:]


@lru_cache(maxsize=2048)
def obstacle(name: str, system: System) -> str | None:
    return engine_class(name).obstacle(system)


def applicable(system: System) -> Iterator[str]:
    """The engines that apply, best first."""
    deferred = []
    for name in ENGINES:
        if obstacle(name, system) is None:
            if engine_class(name).deferred(system):
                deferred.append(name)
            else:
                yield name
    yield from deferred


def accuracy_of(engine: Engine) -> str:
    """Substeps make even an exact engine's answer an approximation to the model as written."""
    inexact = engine.system.substepped or engine.system.approximations
    return "approximate" if inexact and engine.accuracy == "exact" else engine.accuracy


def _those_that_apply(system: System) -> str:
    names = list(applicable(system))
    if names:
        return f"Engines that apply: {', '.join(names)}."
    return "No engine applies: " + "; ".join(f"{name}, because {obstacle(name, system)}" for name in ENGINES) + "."


def choose(system: System, method: str, options: Mapping[str, Any]) -> Engine:
    """With `auto`, the best engine among those that take the options given."""
    if method == "auto":
        names = (name for name in applicable(system) if options.keys() <= set(options_of(name)))
        method = next(names, None) or next(applicable(system), "")
        if not method:
            raise ValueError(_those_that_apply(system))
    if method not in ENGINES:
        raise ValueError(unknown("method", method, ["auto", *ENGINES]))
    if reason := obstacle(method, system):
        raise ValueError(f"method {method!r} does not apply, because {reason}. {_those_that_apply(system)}")
    for option in options.keys() - set(options_of(method)):
        raise TypeError(f"method {method!r}: {unknown('option', option, options_of(method))}")
    return _engine(method, system, tuple(sorted(options.items())))


@lru_cache(maxsize=256, typed=True)
def _engine(method: str, system: System, options: tuple[tuple[str, Any], ...]) -> Engine:
    return engine_class(method)(system, **dict(options))

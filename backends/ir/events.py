"""Rows that are the events of a marked point process.

The density of an event is its intensity, times exp(−the intensity's integral since the event before),
times the density of its mark. The first event only starts the clock. Where the integral has no closed
form it is appended to the state, and restarts after each event.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from backends.ir.binned import sole_binned, with_binned_formulas
from backends.ir.errors import SpecError
from backends.ir.expr import ZERO, Expr, as_expr, as_exprs, log, select, symbol
from backends.ir.functions import isnan
from backends.ir.graph import depends, kinds, substitute
from backends.ir.law import Declared, Law
from backends.ir.sources import Noise
from backends.ir.system import TIME, System

_TIME = symbol("row", TIME)


@dataclass(frozen=True)
class Timing:
    intensity: Expr
    #: Over the time since the last event, if the model gave it.
    integral: Expr | None


def with_events(system: System, timing: Timing, noise: Noise) -> System:
    """The same System, with the times of its rows as part of what is observed."""
    intensity, integral, gap = timing.intensity, timing.integral, system.layout["gap"][0]
    if not kinds([intensity, ZERO if integral is None else integral]).isdisjoint({"source", "driver"}):
        raise SpecError("the intensity of an Event is random: it must be a function of the state and the step")
    if integral is None and not depends(intensity, [system.x, _TIME, system.layout["input"]]):
        integral = intensity * gap
    if integral is None:
        system = _with_running_integral(system, intensity)
        integral = select(gap > 0, system.x[-1], 0)
    term = select(isnan(system.layout["previous"][0]), 0, log(intensity) - integral)
    return replace(system, observation=_with_term(system.observation, term, noise))


def _with_running_integral(system: System, intensity: Expr) -> System:
    """The midpoint rule in time, and the trapezoid rule in the state."""
    dt, so_far, move = system.dt, symbol("state", system.size), system.transition
    before = as_expr(substitute(intensity, _TIME, _TIME - dt / 2))
    after = as_expr(substitute(before, system.x, move.value))
    grown = select(system.layout["gap"][0] > dt, so_far, 0) + dt * (before + after) / 2
    return replace(
        system,
        initial=replace(system.initial, value=as_exprs([*system.initial.value, 0])),
        transition=replace(move, value=as_exprs([*move.value, select(dt > 0, grown, so_far)])),
        substepped=True,
    )


def _ask(mark: Law, term: Expr, formula: str, point: np.ndarray) -> np.ndarray:
    if formula == "logp":
        return as_exprs([term + (mark.log_density(point) if mark.sources else 0)])
    return as_exprs([log(chance) for chance in mark.cdf(point)])


def _with_term(mark: Law, term: Expr, noise: Noise) -> Law:
    if binned := sole_binned(mark):
        timed = replace(binned, params=(*binned.params, term), extra=term)
        return with_binned_formulas(Law(mark.value, tuple(timed if s is binned else s for s in mark.pool)))
    # A source of its own hides the mark's structure from engines that would overlook the term.
    inputs = sorted(mark.inputs, key=lambda item: item.value)
    whole = bool(mark.sources) and all(mark.discrete())
    own = noise.add("event", [term, *inputs], mark.draw, None, None, len(mark), discrete=whole)
    return Law(own, tuple(noise.sources), (Declared(tuple(range(len(mark))), partial(_ask, mark, term)),))

"""The states as variables of the current PyMC model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from backends.pymc.marginal import Build
from backends.pymc.path import Path
from backends.pymc.unknowns import Unknowns


def _whole_numbers(name: str, support: tuple[float, float], count: int) -> tuple[Any, Any]:
    """A variable with that range, and its log density: PyMC has no flat law on whole numbers, so it is taken off."""
    low, high = support
    if math.isfinite(high - low):
        choices = int(high - low) + 1
        return low + pm.Categorical(name, np.full(choices, 1 / choices), shape=count), -count * math.log(choices)
    variable = pm.Poisson(name, 0.5, shape=count)
    return variable, pm.logp(pm.Poisson.dist(0.5), variable).sum()


def _columns(prefix: str, law: Unknowns, count: int, width: int) -> tuple[Any, Any]:
    """The unknowns of `count` steps, and the log density that PyMC wrongly gives them."""
    matrix, surplus = pt.zeros((count, width)), 0
    for kind, family in (("noise", pm.Normal), ("free", pm.Flat)):
        if count and (places := [k for k, own in enumerate(law.kinds) if own == kind]):
            matrix = matrix[:, places].set(family(f"{prefix}_{kind}", shape=(count, len(places))))
    for k, support in enumerate(law.kinds):
        if count and isinstance(support, tuple):
            variable, log_density = _whole_numbers(f"{prefix}_choice_{k}", support, count)
            matrix, surplus = matrix[:, k].set(variable), surplus + log_density
    return matrix, surplus


def add_states(build: Build, theta: Any) -> tuple[Any, Any]:
    """System.quantities as [row, quantity], and the rest of the joint log density."""
    engine, steps = build()
    path = Path(build)
    width = max(len(law.kinds) for law in path.laws)
    first, later = _columns("initial", path.laws[0], 1, width), _columns("step", path.laws[1], len(steps) - 1, width)
    out = path(theta, pt.concatenate([first[0], later[0]]))
    return out[steps.of_row, engine.system.size : -1], out[:, -1].sum() - first[1] - later[1]

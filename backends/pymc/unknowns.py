"""One step of a System as a function of unknowns that a general sampler can move.

Each random source becomes standard normal noise where its draw is a smooth function of such noise, which
is the non-centred form. Otherwise its value is the unknown, rescaled by its own law, and has a density.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.tensor.random.op import RandomVariable

from backends.codegen.random import noise_symbols
from backends.ir.errors import Unsupported
from backends.ir.expr import ZERO, Expr, apply, as_expr, as_exprs, exp, log, select, sqrt, symbol
from backends.ir.functions import normal_cdf, sigmoid, softplus, total
from backends.ir.graph import substitute
from backends.ir.law import Law
from backends.ir.lowering import Lowering
from backends.ir.sources import Noise, Source
from backends.ir.system import System
from backends.smc import proposals

#: Where a family has its location and its scale among its parameters.
_LOCATION_SCALE = {"t": (1, 2), "laplace": (0, 1), "cauchy": (0, 1)}


@dataclass
class Unknowns:
    """`following` and `log_density` are in terms of the old state and of "unknown" symbols, one for each kind.

    A kind is "noise" for a standard normal, whose density is left out of `log_density`; "free" for a real
    number; or the range of a whole number.
    """

    kinds: list[str | tuple[float, float]] = field(default_factory=list)
    following: np.ndarray = field(default_factory=lambda: as_exprs([]))
    log_density: Expr = ZERO

    def add(self, kind: str | tuple[float, float]) -> Expr:
        self.kinds.append(kind)
        return symbol("unknown", len(self.kinds) - 1)

    def for_noise(self, exprs: Any) -> np.ndarray:
        noise = noise_symbols(exprs)
        own = [self.add("noise") for _ in noise]
        given = [z if item.value[0] == "normal" else normal_cdf(z) for item, z in zip(noise, own, strict=True)]
        return substitute(exprs, noise, given)


def _family(name: str) -> Any:
    classes = RandomVariable.__subclasses__()
    for kind in classes:
        classes += kind.__subclasses__()
        if getattr(kind, "name", None) == name and "__init__" not in vars(kind):
            return kind()
    raise Unsupported(f"PyMC has no density for a {name} law")


def _variable(source: Source) -> tuple[Any, dict[Any, Any]]:
    """The source as a PyTensor variable, and what its parameters stand for."""
    if source.name == "moments" or len(source.symbols) > 1:
        raise Unsupported(f"a state's {source.name} law has no density for each component")
    op = _family(source.name)
    values = [as_exprs(source.params)] if source.name == "categorical" else [as_exprs(p) for p in source.params]
    tensors = [pt.tensor(dtype="float64", shape=value.shape) for value in values]
    return op.make_node(pt.random.rng(), None, *tensors).default_output(), dict(zip(tensors, values, strict=True))


def _centred(source: Source, unknowns: Unknowns) -> tuple[Expr, Expr]:
    """The source's value, and the log density of the unknown behind it."""
    variable, params = _variable(source)
    transform = None if source.discrete else _default_transform(variable.owner.op, variable)
    free = unknowns.add(source.support if source.discrete else "free")
    value, log_slope = free, ZERO
    if source.name in _LOCATION_SCALE:
        location, scale = (source.params[k] for k in _LOCATION_SCALE[source.name])
        value, log_slope = location + scale * free, log(scale)
    elif getattr(transform, "name", None) == "logodds":
        value, log_slope = sigmoid(free), -softplus(free) - softplus(-free)
    elif getattr(transform, "name", None) == "log" or (source.support[0] == 0 and not source.discrete):
        mean, variance = (as_expr(1 if moment is None else moment) for moment in (source.mean, source.covariance))
        known = variance < math.inf
        spread = select(known, sqrt(apply("log1p", variance / (mean * mean))), 1)
        level = select(known, log(mean), 0) + spread * free
        value, log_slope = exp(level), level + log(spread)
    point = pt.scalar(dtype=variable.dtype)
    try:
        density = Lowering(params | {point: value}, Noise())(pm.logp(variable, point))
    except NotImplementedError:
        raise Unsupported(f"PyMC has no density for a {source.name} law") from None
    return value, as_expr(density) + log_slope


def _is_smooth(source: Source) -> bool:
    noise = [] if source.draw is None else noise_symbols(source.draw)
    simple = len(noise) == 1 and noise[0].value[0] != "seed" and not source.discrete
    return source.name == "normal" or simple


def unknowns_of(system: System, law: Law) -> Unknowns:
    unknowns = Unknowns()
    try:
        seen = system.log_observation
    except Unsupported:
        if not proposals.is_conjugate(system, law):
            raise
        # An observation without noise of its own pins the state, so the step is drawn given it.
        move = proposals.optimal(system, law)
        unknowns.following, unknowns.log_density = unknowns.for_noise(move.following), move.log_weight
        return unknowns
    old: list[Expr] = []
    new: list[Expr] = []
    terms = []
    for source in law.sources:
        if source.name == "flat":
            values = as_exprs([unknowns.add("free")])
        elif _is_smooth(source):
            values = unknowns.for_noise(source.draw)
        else:
            value, term = _centred(source, unknowns)
            values = as_exprs([value])
            terms.append(term)
        new += list(substitute(values, old, new))
        old += list(source.symbols)
    unknowns.following = substitute(law.value, old, new)
    own = as_expr(substitute(total(terms), old, new))
    unknowns.log_density = own + as_expr(substitute(seen, system.x, unknowns.following))
    return unknowns

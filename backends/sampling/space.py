"""The open parameters in coordinates that range over all real numbers.

The coordinates are those of the distributions that each prior is built from, under PyMC's default
transforms. So a prior may be any function of distributions, with no need to invert it.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RNGConsumerOp

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer
from backends.codegen.kernel import Kernel, compile_kernel
from backends.ir.build import shape_of
from backends.ir.calculus import pullback
from backends.ir.errors import SpecError
from backends.ir.expr import ZERO, Expr, as_exprs, log, select, symbols
from backends.ir.functions import all_of, total
from backends.ir.graph import evaluate, flat, kinds, substitute
from backends.ir.law import Law
from backends.ir.lowering import Lowering
from backends.ir.sources import Noise
from backends.ir.system import System, width

_IMPROPER = ("flat", "half_flat")
#: How widely starting points are spread under a prior that cannot be drawn from.
_FLAT_SPREAD = 2.0
#: A parameter and an earlier one, of which the data fix the sum or, if the first is positive, the product.
type Ridge = tuple[str, str]


def distributions_in(prior: Any, given: Collection[Any] = ()) -> list[Any]:
    """The random variables that a prior is a function of, parents first. It looks no further than `given`."""
    needed, found = {prior}, []
    for node in reversed(list(toposort([prior], blockers=list(given)))):
        if needed.isdisjoint(node.outputs):
            continue
        if isinstance(node.op, RNGConsumerOp):
            found.append(node.default_output())
        # The parts of a mixture belong to it, and are not variables of their own.
        if "Mixture" not in type(node.op).__name__:
            needed.update(node.inputs)
    return found[::-1]


@dataclass(frozen=True)
class _Prior:
    """One prior, over its own "free" symbols."""

    size: int
    value: np.ndarray
    log_density: Expr
    #: Whether each coordinate is a transform of a bounded value.
    bounded: list[bool]
    proper: bool
    draws: Law


@lru_cache(maxsize=1024)
def _lower_prior(prior: Any) -> _Prior:
    known: dict[Any, Any] = {}
    terms: list[Expr] = []
    bounded: list[bool] = []
    drawing, draws, proper = Lowering({}, Noise()), [], True
    for variable in distributions_in(prior):
        op, inputs = variable.owner.op, variable.owner.inputs
        if "float" not in variable.dtype:
            raise SpecError("it is discrete; fix it at each value in turn, and use zoo.compare")
        transform = _default_transform(op, variable)
        point = pt.tensor(dtype="float64", shape=shape_of(variable, []))
        forward = point if transform is None else transform.forward(point, *inputs)
        shape = Lowering({**known, point: _fresh("point", point.type.shape, 0)}, Noise())(forward).shape
        free = pt.tensor(dtype="float64", shape=shape)
        value = free if transform is None else transform.backward(free, *inputs)
        lowering = Lowering({**known, free: _fresh("free", shape, len(bounded))}, Noise())
        own = lowering(value)
        terms += flat(() if transform is None else lowering(transform.log_jac_det(free, *inputs)))
        with warnings.catch_warnings(action="ignore"):
            terms += flat(lowering.with_inputs({point: own})(pm.logp(variable, point)))
        if getattr(op, "name", "") in _IMPROPER:
            proper = False
            spread = [_FLAT_SPREAD * drawing.noise.gaussian(1)[0] for _ in range(math.prod(shape))]
            drawing = drawing.with_inputs({variable: drawing.with_inputs({free: np.reshape(spread, shape)})(value)})
            draws += spread
        else:
            draws += flat(drawing.with_inputs({point: drawing(variable)})(forward))
        known[variable] = own
        bounded += [transform is not None] * math.prod(shape)
    if "source" in kinds(terms):
        raise SpecError("PyMC finds no density for it")
    value = Lowering(known, Noise())(prior).ravel()
    law = Law(as_exprs(draws), tuple(drawing.noise.sources))
    return _Prior(len(bounded), value, total(terms), bounded, proper, law)


def _fresh(kind: str, shape: tuple[int, ...], start: int) -> np.ndarray:
    return symbols(kind, math.prod(shape), start).reshape(shape)


@jit
def _once(kernel: int, fixed: np.ndarray, point: np.ndarray, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
    """A chain calls for one point at a time, and `Kernel.__call__` would take longer than a small filter."""
    call(kernel, pointer(fixed, 0), pointer(point, 0), pointer(weights, 0), 0, 0, pointer(out, 0), 0, 1, 1, 1, 0, 0)
    return out


class Space:
    """Maps points, which are rows of `size` real numbers, to theta and to their log prior density."""

    def __init__(
        self, system: System, priors: Mapping[str, Any], bounds: Mapping[str, Any], ridges: Iterable[Ridge] = ()
    ) -> None:
        """Each open parameter has a prior of its own, even where two were given the same object."""
        self._shifts: list[Expr] = []
        self.system, self._priors = system, []
        #: Theta in terms of "free" symbols and, where it is fixed, of its own "param" symbols.
        self.theta = symbols("param", width(system.params))
        self.slots = tuple(slot for slot in system.params if slot.name in priors)
        self.improper: list[str] = []
        self.size, terms, valid = 0, [], []
        for slot in self.slots:
            try:
                prior = _lower_prior(priors[slot.name])
            except (SpecError, NotImplementedError) as error:
                raise SpecError(f"the prior of {slot.name!r} cannot be used: {error}") from None
            self._shifts += self._shift(prior, dict(ridges).get(slot.name))
            own = symbols("free", prior.size), symbols("free", prior.size, self.size) - self._shifts[self.size :]
            *self.theta[slot.span], term = substitute([*prior.value, prior.log_density], *own)
            low, high = bounds.get(slot.name) or (-math.inf, math.inf)
            valid += [(x >= low) & (x <= high) & (abs(x) < math.inf) for x in self.theta[slot.span]]
            terms.append(term)
            self._priors.append(prior)
            self.improper += [slot.name] * (not prior.proper)
            self.size += prior.size
        self.bounded = np.array([flag for prior in self._priors for flag in prior.bounded], dtype=bool)
        self.free, self._params = symbols("free", self.size), system.context[0]
        if system.checks:
            valid += flat(substitute(list(system.checks), self._params, self.theta))
        self._density = total(terms)
        self.log_prior = select(all_of(valid) & (abs(self._density) < math.inf), self._density, -math.inf)

    def _shift(self, prior: _Prior, partner: str | None) -> list[Expr]:
        """What to add to a prior's coordinates to straighten a ridge. A shear keeps volume, and so the prior."""
        for slot in self.slots:
            if slot.name == partner and slot.size == prior.size:
                pairs = zip(self.theta[slot.span], prior.bounded, strict=True)
                return [log(value) if bounded else value for value, bounded in pairs]
        return [ZERO] * prior.size

    def __call__(self, fixed: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Theta and the log prior of each point. `fixed` is theta with anything in its open places."""
        out = self._forward(fixed, lanes=points.T)
        return np.ascontiguousarray(out[1:].T), out[0]

    @cached_property
    def _forward(self) -> Kernel:
        return compile_kernel([self.log_prior, self.theta], [self._params], self.free, width=1)

    def at(self, fixed: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The log prior and then theta, at one point."""
        point = np.ascontiguousarray(point)
        return _once(self._at.address, fixed, point, point, np.empty(1 + len(fixed)))

    def gradient(self, fixed: np.ndarray, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of `weights @ at(fixed, point)`."""
        point = np.ascontiguousarray(point)
        return _once(self._gradient.address, fixed, point, weights, np.empty(self.size))

    @cached_property
    def _at(self) -> Kernel:
        return compile_kernel([self.log_prior, self.theta], [self._params, self.free], width=1)

    @cached_property
    def _gradient(self) -> Kernel:
        weights = symbols("weight", 1 + len(self.theta))
        gradient = pullback([self._density, self.theta], weights, self.free)
        return compile_kernel(gradient, [self._params, self.free, weights], width=1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points from the prior. Coordinates with an improper prior are spread around zero."""
        parts = [kernel(count=count, key=int(rng.integers(2**63))) for kernel in self._drawing]
        points = np.concatenate(parts)
        points += evaluate(self._shifts, {"free": points}).reshape(self.size, -1)
        # A vague prior's draw may underflow to its bound, where the coordinate is infinite.
        return np.nan_to_num(points.T, posinf=700, neginf=-700)

    @cached_property
    def _drawing(self) -> list[Kernel]:
        return [compile_kernel(prior.draws.draw, width=1) for prior in self._priors]

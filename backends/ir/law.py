"""A probability law, and what can be read off its graph: draws, moments, density and support."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from backends.ir.calculus import jacobian
from backends.ir.errors import Unsupported
from backends.ir.expr import ZERO, Expr, as_expr, as_exprs, exp, log, select, sqrt
from backends.ir.functions import LOG_2PI, all_of, isnan, normal_cdf, total
from backends.ir.graph import degree, depends, flat, free_symbols, substitute
from backends.ir.linalg import connected, ldl, sandwich, solve_lower, zeros
from backends.ir.sources import Source
from backends.ir.support import is_whole, value_range


@dataclass(frozen=True, eq=False)
class Declared:
    """Components that the user wrote as one PyMC law.

    `ask("logp", point)` or `ask("logcdf", point)` lowers PyMC's formula, and raises Unsupported without one.
    """

    components: tuple[int, ...]
    ask: Callable[[str, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Law:
    """The joint law of a vector, as a function `value` of independent random sources."""

    value: np.ndarray
    pool: tuple[Source, ...]
    declared: tuple[Declared, ...] = ()

    def __len__(self) -> int:
        return len(self.value)

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        """The sources that the value uses, directly or through their parameters, in order of creation."""
        needed, used = free_symbols(self.value), []
        for source in reversed(self.pool):
            if not needed.isdisjoint(source.symbols):
                used.append(source)
                needed |= free_symbols(source.params)
        return tuple(reversed(used))

    @cached_property
    def inputs(self) -> set[Expr]:
        """The parameters, states and step values that the law depends on."""
        found = free_symbols([self.value, *(source.params for source in self.sources)])
        return {item for item in found if item.value[0] != "source"}

    def part(self, components: Sequence[int]) -> Law:
        """The marginal law of some components."""
        place = {old: new for new, old in enumerate(components)}
        kept = [d for d in self.declared if place.keys() >= set(d.components)]
        declared = tuple(Declared(tuple(place[i] for i in d.components), d.ask) for d in kept)
        return Law(self.value[list(components)], self.pool, declared)

    @cached_property
    def groups(self) -> list[list[int]]:
        """The components, split into groups that are independent of each other."""
        return connected(self.part([i]).sources for i in range(len(self)))

    @cached_property
    def draw(self) -> np.ndarray:
        """A draw, in terms of the standard noise symbols of `sources.NOISE_KINDS`."""
        value = self.value
        for source in self.sources:
            if source.draw is None:
                what = "is diffuse" if source.name == "flat" else "gives only a mean and a variance"
                raise Unsupported(f"a law {what}, so it cannot be drawn from")
        everything = flat(source.symbols for source in self.sources)
        while depends(value, everything):
            value = substitute(value, everything, flat(source.draw for source in self.sources))
        return value

    @cached_property
    def has_moments(self) -> bool:
        """Whether the value is affine in sources whose own moments are known and not random."""
        everything = flat(source.symbols for source in self.sources)
        known = all(source.mean is not None for source in self.sources)
        return (
            known and degree(self.value, everything) <= 1 and not depends([s.params for s in self.sources], everything)
        )

    @cached_property
    def is_gaussian(self) -> bool:
        """True also where components are constant or diffuse."""
        return all(source.name in ("normal", "flat") for source in self.sources) and self.has_moments

    @cached_property
    def mean(self) -> np.ndarray:
        self._need_moments()
        return substitute(self.value, [s.symbols for s in self.sources], [s.mean for s in self.sources])

    @cached_property
    def covariance(self) -> np.ndarray:
        """Without the infinite part of a diffuse law, which is `diffuse @ diffuse.T`."""
        self._need_moments()
        loadings = jacobian(self.value, [source.symbols for source in self.sources])
        inner, at = zeros(loadings.shape[1], loadings.shape[1]), 0
        for source in self.sources:
            block = slice(at, at := at + len(source.symbols))
            inner[block, block] = source.covariance
        return sandwich(loadings, inner)

    @cached_property
    def diffuse(self) -> np.ndarray:
        """The loadings on flat sources, one column each."""
        return jacobian(self.value, [source.symbols for source in self.sources if source.name == "flat"])

    def _need_moments(self) -> None:
        if not self.has_moments:
            raise Unsupported("a law has no mean and variance in closed form")

    def support(self, given: dict[Expr, tuple[float, float]] | None = None) -> list[tuple[float, float]]:
        """Bounds on each component, if other symbols keep within `given`. They may be loose, never tight."""
        ranges = {item: source.support for source in self.sources for item in source.symbols}
        return value_range(self.value, ranges | (given or {}))

    def discrete(self, whole: Sequence[Expr] = ()) -> list[bool]:
        """Whether each component is a whole number, if the symbols in `whole` are."""
        return is_whole(self.value, {*whole, *flat(s.symbols for s in self.sources if s.discrete)})

    @cached_property
    def spacing(self) -> np.ndarray:
        """The distance between each component's values where they have mass, and else zero."""
        ticks = {source.symbols[0]: source.tick for source in self.sources if source.tick}
        return np.array([ticks.get(v, whole) for v, whole in zip(self.value, self.discrete(), strict=True)], float)

    def log_density(self, point: Any, *, missing: bool = False) -> Expr:
        """The log density at `point`. With `missing`, components that are NaN are integrated out.

        That gives NaN for a part of a multivariate law that is not Gaussian.
        """
        point = as_exprs(point)
        seen = as_exprs([~isnan(x) if missing else 1 for x in point])
        point = as_exprs([select(s, x, 0) for s, x in zip(seen, point, strict=True)])
        terms, left = [], []
        for group in self.groups:
            part = self.part(group)
            if not part.sources:
                raise Unsupported("a component has no noise of its own, and so no density")
            if part.is_gaussian and not part.diffuse.size and len(group) > 1:
                terms.append(gaussian_log_density(point[group] - part.mean, part.covariance, seen[group]))
            elif part.is_gaussian and not part.diffuse.size:
                terms.append(select(seen[group[0]], part._normal_log_density(point[group[0]]), 0))
            else:
                left.append(group)
        return total([*terms, *self._declared_terms(left, point, seen)])

    def _normal_log_density(self, x: Expr) -> Expr:
        scale = self._normal_scale
        z = (x - self.mean[0]) / scale
        return -0.5 * (z * z) - (log(scale) + LOG_2PI / 2)

    @cached_property
    def _normal_scale(self) -> Expr:
        loadings = jacobian(self.value, [source.symbols for source in self.sources])
        standard = loadings.size == 1 and as_expr(self.sources[0].covariance) is as_expr(1)
        return abs(as_expr(loadings)) if standard else sqrt(self.covariance[0, 0])

    def _declared_terms(self, groups: list[list[int]], point: np.ndarray, seen: np.ndarray) -> list[Expr]:
        terms, groups = [], list(groups)
        for declared in self.declared:
            own = list(declared.components)
            inside = [group for group in groups if set(group) <= set(own)]
            if not inside:
                continue
            groups = [group for group in groups if group not in inside]
            pieces = declared.ask("logp", point[own]).ravel()
            if len(pieces) == len(own) and all(len(group) == 1 for group in inside):
                terms += [select(seen[i], pieces[own.index(i)], 0) for (i,) in inside]
            else:
                absent = select(all_of(~s for s in seen[own]), 0, math.nan)
                terms.append(select(all_of(seen[own]), total(pieces), absent))
        if groups:
            raise Unsupported("a law has no density in closed form")
        return terms

    def cdf(self, point: Any) -> np.ndarray:
        """Each component's marginal probability of being at most `point`."""
        point, result = as_exprs(point), zeros(len(self))
        for i in range(len(self)):
            part = self.part([i])
            declared = next((d for d in self.declared if i in d.components), None)
            if part.is_gaussian:
                result[i] = normal_cdf((point[i] - part.mean[0]) / part._normal_scale)
            elif declared is None:
                raise Unsupported("a law has no distribution function in closed form")
            else:
                result[i] = exp(
                    declared.ask("logcdf", point[list(declared.components)]).flat[declared.components.index(i)]
                )
        return result


def masked_covariance(covariance: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The covariance with each component that is not `seen` made independent, of variance one."""
    masked = covariance.copy()
    for i, j in np.ndindex(masked.shape):
        masked[i, j] = select(seen[i] & seen[j], covariance.item(i, j), 1 if i == j else ZERO)
    return masked


def gaussian_log_density(error: np.ndarray, covariance: np.ndarray, seen: np.ndarray) -> Expr:
    """The log density of the `seen` components of a centred Gaussian vector."""
    lower, pivots = ldl(masked_covariance(covariance, seen))
    whitened = solve_lower(lower, as_exprs([select(s, e, 0) for s, e in zip(seen, error, strict=True)]))
    return -0.5 * total(e * e / d + log(d) + s * LOG_2PI for e, d, s in zip(whitened, pivots, seen, strict=True))

"""Observations that say in which interval, or mixture of intervals, a Gaussian quantity fell.

To an engine that reads densities, such an observation is an ordinary Law with `log_density`, `cdf` and
`draw`, and no moments. Its values have mass: `System.observation_bracket` gives P(Y < y) and P(Y ≤ y).

A Gaussian engine does better. `latent_law(system)` is the Gaussian law, given the state, of the quantity
that was binned. Predict that quantity's mean m and variance s, noise included, and its covariance c with
the state. `binned_update(system, m, s)` gives the log probability of the row, and the quantity's mean m'
and variance s' given it. The state's mean then moves by c (m' − m) / s, and its covariance by
c c' (s' − s) / s². `binned_pit` gives the two predictive probabilities of `Pass.pit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from backends.ir.binned_rule import GRID_TOLERANCE, Bins, Rule
from backends.ir.errors import Unsupported
from backends.ir.expr import ZERO, Expr, apply, as_expr, as_exprs, log, select, sqrt, symbols
from backends.ir.functions import all_of, isnan, normal_cdf, total
from backends.ir.graph import kinds
from backends.ir.intervals import Intervals
from backends.ir.law import Declared, Law
from backends.ir.sources import Noise, Source
from backends.ir.structure import is_linear_gaussian
from backends.ir.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class BinnedSource(Source):
    rule: Rule
    #: Of the latent quantity.
    centre: Expr
    scale: Expr
    #: A further term of the log density, which an event's time adds.
    extra: Expr = ZERO

    def given(
        self, value: Expr, mean: Expr, sd: Expr, read: Callable[[Intervals], Sequence[Expr]] = lambda _: ()
    ) -> list[Expr]:
        """The log probability of `value`, and what `read` takes from the standardised latent law given it."""
        ticks, on_grid = self.rule.ticks_of(value)
        inverse, results = 1 / sd, list[Expr]()
        for when, edges, weights in reversed(self.rule.cases(ticks)):
            intervals = Intervals([(edge - mean) * inverse for edge in edges], weights)
            own = [intervals.log_mass, *read(intervals)]
            results = [select(when, a, b) for a, b in zip(own, results or own, strict=True)]
        return [results[0] + (select(on_grid, 0, -math.inf) + self.extra), *results[1:]]

    def cdf(self, value: Expr, mean: Expr, sd: Expr) -> Expr:
        ticks, inverse = apply("floor", value / self.rule.bins.tick + GRID_TOLERANCE), 1 / sd
        return total(size * normal_cdf((edge - mean) * inverse) for edge, size in self.rule.at_most(ticks))

    def ask(self, formula: str, point: np.ndarray) -> np.ndarray:
        if "source" in kinds(self.params):
            raise Unsupported("the mean or sd of a binned law is random, so it has no density in closed form")
        arguments = as_expr(point), self.centre, self.scale
        return as_exprs([self.given(*arguments)[0] if formula == "logp" else log(self.cdf(*arguments))])


def add_binned(noise: Noise, bins: Bins, mean: Expr, sd: Expr, *chances: Expr) -> Expr:
    """Record a binned source, and return the symbol that stands for it."""
    rule = Rule(bins, chances)
    possible = all_of(~(chance < 0) for chance in dict.fromkeys([*chances, *rule.stays]))
    if kinds(possible) <= {"param"}:
        noise.checks[possible] = "the chances of moving from a tick are negative, or add up to more than 1"
    sd = select(possible, sd, math.nan)
    draw = rule.report(mean + sd * noise.fresh("normal"), noise.fresh("uniform"))
    support = (0.0 if bins.log and min((end for _, end, _ in bins.moves), default=0) >= 0 else -math.inf, math.inf)
    whole = float(bins.tick).is_integer()
    own = noise.add("binned", [mean, sd, *chances], draw, None, None, support=support, discrete=whole, tick=bins.tick)
    noise.sources[-1] = BinnedSource(**vars(noise.sources[-1]), rule=rule, centre=mean, scale=sd)
    return as_expr(own)


def recognise_rounding(value: Expr, noise: Noise) -> Expr:
    """A rounded Gaussian, or a multiple of one, as a binned source. Anything else is returned as it is."""
    tick, rounded = 1.0, value
    if value.op == "mul" and value.args[0].is_constant:
        tick, rounded = value.args[0].value, value.args[1]
    elif value.op == "div" and value.args[1].is_constant:
        tick, rounded = 1 / value.args[1].value, value.args[0]
    shift = {"rint": 0.0, "floor": -0.5, "ceil": 0.5}.get(rounded.op)
    if shift is None or not tick > 0:
        return value
    inner = Law(as_exprs(rounded.args), tuple(noise.sources))
    if not inner.sources or not inner.is_gaussian or inner.diffuse.size:
        return value
    return add_binned(noise, Bins(tick), (inner.mean[0] + shift) * tick, sqrt(inner.covariance[0, 0]) * tick)


def binned_sources(law: Law) -> dict[int, BinnedSource]:
    """The components that are binned, by position."""
    own = {source.symbols[0]: source for source in law.sources if isinstance(source, BinnedSource)}
    return {i: own[value] for i, value in enumerate(law.value) if value in own}


def with_binned_formulas(law: Law) -> Law:
    own = [Declared((i,), source.ask) for i, source in binned_sources(law).items()]
    return Law(law.value, law.pool, (*own, *law.declared))


def sole_binned(law: Law) -> BinnedSource | None:
    """The source of a law that is one binned series and no more."""
    return binned_sources(law).get(0) if len(law) == len(law.sources) == 1 else None


def latent_law(system: System) -> Law | None:
    """The Gaussian law of the quantity that was binned, or None unless the observation is one binned series."""
    source = sole_binned(system.observation)
    if source is None or "state" in kinds(source.extra):
        return None
    noise = Noise(list(system.observation.pool))
    shock = noise.add("normal", [1], symbols("normal", 1, start=10**6), [0], [[1]])
    return Law(shock * source.scale + source.centre, tuple(noise.sources))


def is_binned_gaussian(system: System) -> bool:
    """Whether the system would be linear and Gaussian but for the bins, so that moment matching is almost exact."""
    latent = latent_law(system)
    return latent is not None and all(
        is_linear_gaussian(law, system.x) for law in (system.initial, system.transition, latent)
    )


def _source(system: System) -> BinnedSource:
    source = sole_binned(system.observation)
    if source is None:
        raise Unsupported("the observation is not one binned series")
    return source


def binned_update(system: System, mean: Expr, variance: Expr) -> tuple[Expr, Expr, Expr]:
    """The row's log probability, and the latent mean and variance given it. A missing row changes nothing."""
    y, sd = system.y[0], sqrt(variance)
    log_mass, shift, share = _source(system).given(y, mean, sd, lambda intervals: intervals.moments)
    missing = isnan(y)
    return (
        select(missing, 0, log_mass),
        select(missing, mean, mean + sd * shift),
        select(missing, variance, variance * share),
    )


def binned_pit(system: System, mean: Expr, variance: Expr) -> tuple[Expr, Expr]:
    """The predictive probabilities of a value below, and of one at most, that observed. NaN if it is missing."""
    source, y, sd = _source(system), system.y[0], sqrt(variance)
    below, at_most = (source.cdf(value, mean, sd) for value in (y - source.tick, y))
    return select(isnan(y), math.nan, below), select(isnan(y), math.nan, at_most)

"""A System as a grid sees it: finitely many regimes, and continuous states in coordinates without bounds."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from backends.ir.errors import Unsupported
from backends.ir.expr import ONE, ZERO, Expr, as_expr, as_exprs, exp, log, select, symbols
from backends.ir.functions import all_of, equal, isnan, sigmoid, softplus, total
from backends.ir.graph import flat, frontier, kinds, substitute
from backends.ir.law import Law
from backends.ir.structure import discrete_states, state_support
from backends.ir.support import value_range
from backends.ir.system import System, width

MOST_REGIMES = 256
_REAL = (-math.inf, math.inf)


@dataclass(frozen=True)
class Axis:
    """The map from the whole line onto a state's range. In it, a density dies away smoothly at both ends."""

    lower: float = -math.inf
    upper: float = math.inf

    def state(self, u: Expr) -> Expr:
        if math.isinf(self.lower):
            return u if math.isinf(self.upper) else self.upper - exp(-u)
        return self.lower + (exp(u) if math.isinf(self.upper) else (self.upper - self.lower) * sigmoid(u))

    def log_slope(self, u: Expr) -> Expr:
        if math.isinf(self.lower):
            return ZERO if math.isinf(self.upper) else -u
        return u if math.isinf(self.upper) else math.log(self.upper - self.lower) - softplus(u) - softplus(-u)

    def coordinate(self, x: Expr) -> Expr:
        if (self.lower, self.upper) == _REAL:
            return x
        above = ZERO if math.isinf(self.lower) else log(x - self.lower)
        return above - (ZERO if math.isinf(self.upper) else log(self.upper - x))

    @property
    def reach(self) -> tuple[float, float]:
        """The coordinates between which a double tells the state from its bounds."""

        def nearest(bound: float) -> float:
            return 300.0 if bound == 0 or math.isinf(bound) else 33 - math.log(abs(bound))

        return _REAL if (self.lower, self.upper) == _REAL else (-nearest(self.lower), nearest(self.upper))


def _range(value: Expr, law: Law) -> tuple[float, float]:
    """As `Law.support`, but a factor that scales the noise is taken to be positive."""
    ranges = {item: source.support for source in law.sources for item in source.symbols}
    low, high = value_range(value, ranges)[0]
    if low < 0:
        scales = dict.fromkeys(frontier(value, list(ranges)), (0.0, math.inf))
        if _is_product(value) and value_range(value, ranges | scales)[0][0] >= 0:
            return 0.0, math.inf
    return low, high


def _is_product(value: Expr) -> bool:
    if value.op == "symbol" or "source" not in kinds(value):
        return True
    operands = value.args[1:] if value.op == "select" else value.args
    return value.op in ("mul", "div", "select", "sqrt", "exp") and all(map(_is_product, operands))


class Space:
    """A point is its coordinates and then its discrete states. A coordinate of NaN is the known start."""

    def __init__(self, system: System) -> None:
        self.system = system
        whole = discrete_states(system)
        self.discrete = [i for i in range(system.size) if whole[i]]
        self.continuous = [i for i in range(system.size) if not whole[i]]
        move = system.transition
        #: The transition over a step that takes time.
        self.move = Law(substitute(move.value, system.dt > 0, ONE), move.pool, move.declared)
        self.static = all(new is old for new, old in zip(self.move.value, system.x, strict=True))
        #: Whether a step leaves the state as it is.
        self.still = ONE if self.static else equal(system.dt, 0) if system.dt in move.inputs or system.blocks else ZERO
        self.known = [i for i in self.continuous if not system.initial.part([i]).sources]

    def point(self, kind: str) -> np.ndarray:
        """Symbols for a point. It has a coordinate even if no state is continuous."""
        return symbols(kind, max(len(self.continuous), 1) + len(self.discrete))

    @cached_property
    def regimes(self) -> np.ndarray:
        """[discrete state, regime]: every combination of their values."""
        bounds = [state_support(self.system)[i] for i in self.discrete]
        if not math.prod(high - low + 1 for low, high in bounds) <= MOST_REGIMES:
            raise Unsupported(f"its discrete states take more than {MOST_REGIMES} values; use particle")
        values = [range(int(low), int(high) + 1) for low, high in bounds]
        return np.array(list(itertools.product(*values)), dtype=float).T.copy()

    @cached_property
    def axes(self) -> list[Axis]:
        found = []
        for i in self.continuous:
            laws = [self.system.initial] * (i not in self.known) + [self.move] * (not self.static)
            ranges = [_range(law.value[i], law) for law in laws] or [_REAL]
            found.append(Axis(min(low for low, _ in ranges), max(high for _, high in ranges)))
        return found

    def states(self, point: np.ndarray) -> np.ndarray:
        x = np.full(self.system.size, ZERO)
        for i, axis, u in zip(self.continuous, self.axes, point, strict=False):
            x[i] = axis.state(u)
            if i in self.known:
                x[i] = select(isnan(u), self.system.initial.value[i], x[i])
        x[self.discrete] = point[len(point) - len(self.discrete) :]
        return x

    def at(self, exprs: object, point: np.ndarray) -> np.ndarray:
        return substitute(exprs, self.system.x, self.states(point))

    def _log_density(self, law: Law, point: np.ndarray, fixed: list[int]) -> Expr:
        """With respect to the coordinates. The components in `fixed` are left out."""
        value = symbols("value", len(law))
        certain = [i for i in self.discrete if not law.part([i]).sources]
        random = [i for i in range(len(law)) if i not in certain and i not in fixed]
        slopes = [a.log_slope(u) for i, a, u in zip(self.continuous, self.axes, point, strict=False) if i in random]
        density = law.part(random).log_density(value[random]) + total(slopes)
        density = select(all_of(equal(value[i], law.value[i]) for i in certain), density, -math.inf)
        return as_expr(substitute(density, value, self.states(point)))

    def log_initial(self, point: np.ndarray) -> Expr:
        return self._log_density(self.system.initial, point, self.known)

    def log_move(self, old: np.ndarray, new: np.ndarray) -> Expr:
        return ZERO if self.static else as_expr(self.at(self._log_density(self.move, new, []), old))

    def log_move_of(self, k: int, old: np.ndarray, new: np.ndarray) -> Expr:
        """Of continuous state `k` alone, where the states move independently."""
        value = as_exprs([x if i == self.continuous[k] else math.nan for i, x in enumerate(self.states(new))])
        # A law of both states checks the other's parameters too, so that is put somewhere inside its range.
        old = as_exprs([u if i == k else 0.5 for i, u in enumerate(old)])
        return as_expr(self.at(self.move.log_density(value, missing=True), old)) + self.axes[k].log_slope(new[k])

    def log_observation(self, point: np.ndarray) -> Expr:
        return as_expr(self.at(self.system.log_observation, point))

    def drawn(self, law: Law, old: np.ndarray) -> np.ndarray:
        """The coordinates of a draw from the initial law or the transition."""
        draw = self.at(law.draw, old)
        return as_exprs([a.coordinate(draw[i]) for i, a in zip(self.continuous, self.axes, strict=True)] or [0])

    def check(self, most: int) -> None:
        """Raise Unsupported unless a grid of at most `most` continuous dimensions can hold the state."""
        system = self.system
        if system.size > width(system.states):
            raise Unsupported("it observes the increments of a path, and not values")
        if len(self.continuous) > most:
            raise Unsupported(
                f"the state has {len(self.continuous)} continuous dimensions, and it holds at most {most}"
            )
        if len(self.continuous) > 1 and self.discrete:
            raise Unsupported("it holds a chain beside one continuous state, but not beside two")
        if system.initial.diffuse.size:
            raise Unsupported("a diffuse start has no density to put on a grid")
        if not kinds(system.initial.value[self.known]) <= {"param"}:
            raise Unsupported("its start is a known value that changes with the inputs")
        old, new = self.point("old"), self.point("new")
        flat([self.regimes, self.log_initial(new), self.log_move(old, new), self.log_observation(new)])
        flat([self.drawn(system.initial, old), self.drawn(self.move, old)])


@cache
def space_of(system: System) -> Space:
    return Space(system)

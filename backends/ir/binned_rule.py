"""How a real number becomes a reported tick: rounding, and then random moves to favoured ticks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from backends.ir.expr import ONE, ZERO, Expr, Scalar, apply, as_expr, exp, log, select
from backends.ir.functions import total

#: A value this share of a tick from the grid is on it. It admits prices that were stored in single precision.
GRID_TOLERANCE = 5e-3
#: The lower edge of the tick at zero, in logs: far enough to be minus infinity, near enough to square.
_FAR = -1e100

#: A step function of the tick: the ticks at which it changes, and its value from each of them on.
type Profile = tuple[tuple[int, ...], tuple[Expr, ...]]


@dataclass(frozen=True)
class Bins:
    """The part of the rule that has no parameters. Each move is (start, end, which chance)."""

    tick: float = 1.0
    log: bool = False
    period: int = 1
    moves: tuple[tuple[int, int, int], ...] = ()

    def off_grid(self, values: np.ndarray) -> np.ndarray:
        ticks = values / self.tick
        return np.asarray(np.abs(ticks - np.rint(ticks)) > GRID_TOLERANCE)

    @cached_property
    def order(self) -> list[int]:
        """The places in the period, each after those it moves to. Moves that go round raise CycleError."""
        graph: dict[int, list[int]] = {place: [] for place in range(self.period)}
        for start, end, _ in self.moves:
            graph[start].append(end % self.period)
        return list(TopologicalSorter(graph).static_order())

    def edge(self, ticks: Expr) -> Expr:
        """The latent value at which rounding starts to give `ticks`."""
        edge = (ticks - 0.5) * self.tick
        return select(edge > 0, log(edge), _FAR) if self.log else edge

    def place(self, ticks: Expr) -> Expr:
        return ticks - self.period * apply("floor", (ticks + 0.5) / self.period) if self.period > 1 else ZERO


def by_place(place: Expr, values: Sequence[Scalar]) -> Expr:
    """`values[place]`, with one comparison for each change along them."""
    items = [as_expr(value) for value in values]
    result = items[0]
    for k in range(1, len(items)):
        if items[k] is not items[k - 1]:
            result = select(place < k, result, items[k])
    return result


def _profile(values: dict[int, Expr], before: Expr) -> Profile:
    changes = {}
    for tick in range(min(values), max(values) + 2):
        if values.get(tick, ZERO) is not before:
            changes[tick] = before = values.get(tick, ZERO)
    return tuple(changes), tuple(changes.values())


@dataclass(frozen=True, eq=False)
class Rule:
    bins: Bins
    chances: tuple[Expr, ...]

    @cached_property
    def stays(self) -> list[Expr]:
        """The chance that a value which reaches each place remains there."""
        moves = self.bins.moves
        return [
            1 - total(self.chances[k] for start, _, k in moves if start == place) for place in range(self.bins.period)
        ]

    @cached_property
    def _shifts(self) -> list[dict[int, Expr]]:
        """For a value rounded to each place, the chance of each total move."""
        period = self.bins.period
        found: list[dict[int, Expr]] = [{0: stay} for stay in self.stays]
        for place in self.bins.order:
            for _, end, k in (move for move in self.bins.moves if move[0] == place):
                for further, chance in found[end % period].items():
                    shift = end - place + further
                    found[place][shift] = found[place].get(shift, ZERO) + self.chances[k] * chance
        return found

    def cases(self, ticks: Expr) -> list[tuple[Expr, list[Expr], list[Expr]]]:
        """The chance of reporting `ticks` as a step function of the latent value: (when, edges, weights).

        The cheapest case comes first, and the last needs no test.
        """
        period, place = self.bins.period, self.bins.place(ticks)
        origins: list[dict[int, Expr]] = [{} for _ in range(period)]
        for start, shifts in enumerate(self._shifts):
            for shift, chance in shifts.items():
                origins[(start + shift) % period][-shift] = chance
        shapes: dict[tuple[int, ...], dict[int, tuple[Expr, ...]]] = defaultdict(dict)
        for end, chances in enumerate(origins):
            offsets, weights = _profile(chances, ZERO)
            shapes[offsets][end] = weights[:-1]
        cases = []
        for offsets, members in sorted(shapes.items(), key=lambda item: len(item[0])):
            when = by_place(place, [end in members for end in range(period)])
            nearest = [members[min(members, key=lambda member: abs(member - end))] for end in range(period)]
            chosen = [by_place(place, column) for column in zip(*nearest, strict=True)]
            cases.append((when, [self.bins.edge(ticks + offset) for offset in offsets], chosen))
        return cases

    def at_most(self, ticks: Expr) -> list[tuple[Expr, Expr]]:
        """The chance of reporting at most `ticks` falls from 1 to 0 in steps: each one's edge and size."""
        period, place = self.bins.period, self.bins.place(ticks)
        reach = max(abs(shift) for shifts in self._shifts for shift in shifts)
        falls: list[list[tuple[Any, Expr]]] = []
        for end in range(period):
            chances = {}
            for start in range(end - reach, end + reach + 1):
                shifts = self._shifts[start % period]
                kept = [chance for shift, chance in shifts.items() if start + shift <= end]
                chances[start] = ONE if len(kept) == len(shifts) else total(kept)
            starts, levels = _profile(chances, ONE)
            falls.append([(s, a - b) for s, a, b in zip(starts, (ONE, *levels), levels, strict=False)])
        longest = max(map(len, falls))
        padded = [[*own, *[(0, ZERO)] * (longest - len(own))] for own in falls]
        columns = [list(zip(*column, strict=True)) for column in zip(*padded, strict=True)]
        return [
            (self.bins.edge(ticks - place + by_place(place, starts)), by_place(place, sizes))
            for starts, sizes in columns
        ]

    def report(self, latent: Expr, level: Expr) -> Expr:
        """What is reported of a latent value. `level` is uniform, and picks the move."""
        bins = self.bins
        ticks = apply("rint", (exp(latent) if bins.log else latent) / bins.tick)
        moved = []
        for shifts in self._shifts:
            chosen, below = ZERO, ZERO
            for shift, chance in shifts.items():
                chosen, below = select(level > below, shift, chosen), below + chance
            moved.append(chosen if len(shifts) > 1 else ZERO)
        ticks = ticks + by_place(bins.place(ticks), moved)
        # Dividing by 100 gives the number that "0.07" is read as; multiplying by 0.01 does not.
        return ticks / round(1 / bins.tick) if (1 / bins.tick).is_integer() else ticks * bins.tick

    def ticks_of(self, value: Expr) -> tuple[Expr, Expr]:
        """The nearest tick, and whether the value lies on it."""
        ticks = apply("rint", value / self.bins.tick)
        return ticks, abs(value / self.bins.tick - ticks) <= GRID_TOLERANCE

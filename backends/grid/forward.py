"""The forward pass of the moving grid.

A window drops the far tails, and a crash can show that the state was in them. Each lattice therefore
carries the share of its mass that came by way of an edge. When that grows, the recent steps are filtered
again with deeper tails. The carry holds those steps, so it does not matter where the data are cut.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit
from backends.engine.base import Carry, Trouble
from backends.engine.steps import Steps
from backends.grid.kernels import CLEAN, SCORES, TAINT, Plan, Work, work_for
from backends.grid.lattice import remember
from backends.grid.window import DEPTH, step

#: The filter can go back between one and two blocks of this many steps.
BLOCK = 512
#: Taint above the first figure sends the filter back. Taint or doubt above the second gives a warning.
TOLERANCE, SERIOUS = 1e-9, 1e-5
DEEPEST = 256 * DEPTH

LOST = (
    "the state may have left the grid, so the result is in doubt from here; "
    "check the data and the parameters, raise max_nodes, or compare with method='particle'"
)
COARSE = (
    "the density has a jump, a corner or a spike that the grid does not resolve, so the result is approximate; "
    "raise max_nodes, or compare with method='particle'"
)
IMPOSSIBLE = (
    "the observation has zero or undefined likelihood wherever the state can be; "
    "check it and the parameters against the supports of the model's laws"
)


@jit
def _run(
    plan: Plan, work: Work, values: np.ndarray, lattice: np.ndarray, depth: float, limit: float, keep: bool,
    outcomes: np.ndarray, offsets: np.ndarray,
) -> tuple[np.ndarray, int, np.ndarray]:  # fmt: skip
    """Stops short of a step that fails or whose taint passes `limit`. Returns the lattice, steps done and store."""
    size, none, store, done = work.regimes.shape[1], np.empty((0, 0)), np.empty(0), 0
    offsets[0] = 0
    while True:
        if keep:
            store = remember(store, offsets[done], lattice, plan.channels, size)
            offsets[done + 1] = offsets[done] + 3 + lattice.shape[1]
        if done == len(values):
            break
        following, outcome = step(plan, work, values[done], lattice, none, depth)
        outcomes[done, 0], outcomes[done, 1] = outcome.log_mass, outcome.taint
        outcomes[done, 2], outcomes[done, 3] = outcome.doubt, outcome.cramped
        if not abs(outcome.log_mass) < math.inf or outcome.taint > limit:
            break
        lattice, done = following, done + 1
    return lattice, done, store


@jit
def whole_likelihood(theta: np.ndarray, out: np.ndarray, plan: Plan, regimes: np.ndarray, values: np.ndarray) -> float:
    """The log-likelihood and, if the plan is scored, its gradient. On a surprise it starts again."""
    work, depth, empty = work_for(plan, regimes, theta), DEPTH, np.empty((plan.channels + 1 + len(regimes), 0))
    lattice, total, t, cramped = empty, 0.0, 0, False
    while t < len(values):
        lattice, outcome = step(plan, work, values[t], lattice, empty, depth)
        if not abs(outcome.log_mass) < math.inf:
            return -math.inf
        total, t, cramped = total + outcome.log_mass, t + 1, cramped or outcome.cramped
        if outcome.taint > TOLERANCE and depth < DEEPEST and not cramped:
            lattice, total, t, depth = empty, 0.0, 0, 4 * depth
    for k in range(plan.channels - SCORES):
        out[k] = work.totals[SCORES + k]
    return total


class Piece(NamedTuple):
    """Consecutive steps. Lattice k of the store, at `offsets[k]`, is the one before step k of the piece."""

    first: int
    values: np.ndarray
    log_predictive: np.ndarray
    store: np.ndarray
    offsets: np.ndarray
    depth: float
    #: Whether these steps were given before, and have been filtered again with deeper tails.
    again: bool


class Forward:
    def __init__(self, plan: Plan, work: Work, carry: Carry | None, steps: Steps, *, keep: bool) -> None:
        self.plan, self.work, self.keep, self.start = plan, work, keep, steps.start
        self.troubles: list[Trouble] = []
        if carry is None:
            empty = np.empty((plan.channels + 1 + len(work.regimes), 0))
            settings = np.array([DEPTH, TOLERANCE, 0, -1])
            carry = dict.fromkeys(("lattice", "older", "newer"), empty) | {"settings": settings}
            carry["recent"] = steps.values[:0]
        #: The current lattice, and those at the start of the previous block and of this one.
        self.lattice, self.older, self.newer = carry["lattice"], carry["older"], carry["newer"]
        self.depth, self.limit, self.deepened_at, self.cramped_at = carry["settings"]
        self.values = np.concatenate([carry["recent"], steps.values]) if len(carry["recent"]) else steps.values
        self.origin = steps.start - len(carry["recent"])
        self.now = steps.start

    @property
    def anchor(self) -> int:
        return max((self.now // BLOCK - 1) * BLOCK, self.origin)

    @property
    def carry(self) -> Carry:
        settings = np.array([self.depth, self.limit, self.deepened_at, self.cramped_at])
        recent = self.values[self.anchor - self.origin : self.now - self.origin].copy()
        lattices = {"lattice": self.lattice, "older": self.older, "newer": self.newer}
        return lattices | {"settings": settings, "recent": recent}

    def _piece(self, first: int, stop: int, limit: float, *, again: bool) -> tuple[Piece, np.ndarray]:
        values = self.values[first - self.origin : stop - self.origin]
        outcomes, offsets = np.empty((len(values), 4)), np.empty(len(values) + 2, dtype=np.int64)
        self.lattice, done, store = _run(
            self.plan, self.work, values, self.lattice, self.depth, limit, self.keep, outcomes, offsets
        )
        if (cramped := np.flatnonzero(outcomes[: done + 1, 3])).size:
            self.cramped_at = max(self.cramped_at, first + cramped[-1])
        if not again:
            rough = first - self.start + np.flatnonzero(outcomes[:done, 2] > SERIOUS)
            self.troubles += [Trouble(int(t), COARSE) for t in rough]
        store = store[: offsets[done + 1]] if self.keep else store
        piece = Piece(
            first - self.start, values[:done], outcomes[:done, 0], store, offsets[: done + 1], self.depth, again
        )
        return piece, outcomes[done:]

    def _go_back(self) -> Iterator[Piece]:
        self.depth, self.deepened_at = 4 * self.depth, self.now
        middle, before = max(self.now // BLOCK * BLOCK, self.anchor), (self.lattice, self.newer)
        self.lattice = self.older
        earlier, left = self._piece(self.anchor, middle, math.inf, again=True)
        self.newer = self.lattice
        later, right = self._piece(middle, self.now, math.inf, again=True)
        if len(left) or len(right):
            self.lattice, self.newer = before
            self.cramped_at = self.now
        else:
            yield from (earlier, later)

    def __iter__(self) -> Iterator[Piece]:
        end, forced = self.origin + len(self.values), False
        while self.now < end:
            stop = self.now + 1 if forced else min(end, (self.now // BLOCK + 1) * BLOCK)
            piece, left = self._piece(self.now, stop, math.inf if forced else self.limit, again=False)
            self.now += len(piece.values)
            yield piece
            if forced and self.limit == TOLERANCE:
                self.lattice = self.lattice.copy()
                self.lattice[TAINT] = CLEAN
            forced = False
            if not len(left):
                if self.now % BLOCK == 0:
                    self.older, self.newer = self.newer, self.lattice
                    if self.now > self.deepened_at + 2 * BLOCK:
                        self.depth = max(self.depth / 4, DEPTH)
            elif not math.isfinite(left[0, 0]):
                self.troubles.append(Trouble(self.now - self.start, IMPOSSIBLE, fatal=True))
                return
            elif self.depth < DEEPEST and self.cramped_at < self.anchor:
                yield from self._go_back()
            else:
                forced, lost = True, left[0, 1] > SERIOUS
                self.limit = TOLERANCE if lost else min(10 * left[0, 1], SERIOUS)
                self.troubles += [Trouble(self.now - self.start, LOST)] * bool(lost)

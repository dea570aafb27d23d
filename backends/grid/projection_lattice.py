"""The projection filter where the transition has a density: the grid's Bayes step, from a member to a member."""

from __future__ import annotations

import math

import numpy as np

from backends.cache.jit import jit
from backends.engine.base import Carry, Pass, Trouble, Want
from backends.engine.steps import Steps
from backends.grid import reading
from backends.grid.forward import DEEPEST, IMPOSSIBLE, SERIOUS, TOLERANCE
from backends.grid.kernels import CLEAN, LOG, SCORES, TAINT, Plan, Work, make_plan, make_work
from backends.grid.lattice import dyadic, nodes, remember, resample, spacing
from backends.grid.line import Line, failed, joined
from backends.grid.projection_family import CENTRE, POLYNOMIAL, SCALE, WIDTH, extent, log_density, project
from backends.grid.space import Space
from backends.grid.window import DEPTH, step

_MOST_NODES, _BLOCK = 1024, 4096
#: The tails are where the log density of z is this far below 0: five deviations out, for a Gaussian.
_TAILS = 13.4
#: Columns of the outcomes: the log predictive, the posterior's share from the tails, and the quadrature's doubt.
_LOG_MASS, _FROM_TAILS, _DOUBT = range(3)
_SURPRISE = (
    "the data put the state in the far tail of the projected density, whose shape there the moments do not fix, "
    "so this row's likelihood may be far out; check for an outlier, or use method='grid'"
)
_COARSE = "the density has a jump or a spike that the quadrature does not resolve; compare with method='particle'"


@jit
def _lay(member: np.ndarray, regimes: np.ndarray, depth: float, tails: float) -> np.ndarray:
    """A member as a lattice. Nodes lower than `-tails` are marked, so that the next step says what came from them."""
    if not member[SCALE] > 0:
        atom = nodes(SCORES, regimes, member[CENTRE], 1.0, 1)
        atom[LOG, 0], atom[TAINT, 0] = 0.0, CLEAN
        return atom
    low, high, width = extent(member, depth)
    h = max(dyadic(0.8 * width), 2 * dyadic((high - low) / (_MOST_NODES - 8)))
    start, shift = np.floor(low / h) * h, math.log(member[SCALE])
    lattice = nodes(SCORES, regimes, start, h, int((high - start) / h) + 2)
    for i in range(lattice.shape[1]):
        value = log_density(member[POLYNOMIAL:], (lattice[SCORES, i] - member[CENTRE]) / member[SCALE])
        lattice[LOG, i], lattice[TAINT, i] = value - shift, 0.0 if value < -tails else CLEAN
    return lattice


@jit
def _run(
    plan: Plan, work: Work, values: np.ndarray, first: bool, order: int, newton: bool, keep: bool,
    members: np.ndarray, outcomes: np.ndarray, offsets: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """`members[t]` is the one before step t. Stops at a step that fails. Returns the members' store of lattices."""
    none, store, offsets[0] = np.empty((SCORES + 1, 0)), np.empty(0), 0
    for t in range(len(values) + 1):
        source = none if first and t == 0 else _lay(members[t], work.regimes, DEPTH, _TAILS)
        if keep:
            store = remember(store, offsets[t], source, SCORES, 1)
            offsets[t + 1] = offsets[t] + 3 + source.shape[1]
        if t == len(values):
            break
        depth = DEPTH
        while True:
            posterior, outcome = step(plan, work, values[t], source, none, DEPTH)
            if depth == DEPTH:
                outcomes[t, _FROM_TAILS] = outcome.taint
            if not outcome.taint > (1e-3 if depth == DEPTH else TOLERANCE) or depth >= DEEPEST:
                break
            depth *= 4
            source = _lay(members[t], work.regimes, depth, 0.8 * depth)
        outcomes[t, _LOG_MASS], outcomes[t, _DOUBT] = outcome.log_mass, outcome.doubt
        if not abs(outcome.log_mass) < math.inf:
            break
        # High moments need closer nodes than the mass does.
        h, count = spacing(posterior, SCORES, 1) / 2, 2 * posterior.shape[1] - 1
        fine = resample(posterior, SCORES, work.regimes, posterior[SCORES, 0], h, count)
        for i in range(count):
            fine[LOG, i] += math.log(h)
        project(fine[SCORES], fine[LOG], -math.inf, order, newton, members[t + 1])
    return store


class OnLattices:
    def __init__(self, space: Space, order: int, newton: bool) -> None:
        self.space, self.order, self.newton = space, order, newton

    def advance(
        self, theta: np.ndarray, carry: Carry | None, steps: Steps, want: Want
    ) -> tuple[Carry, Pass, np.ndarray]:
        """Also returns the member after each step."""
        space, plan, keep = self.space, make_plan(self.space, _MOST_NODES), want != Want.NOTHING
        work, members = make_work(plan, space, theta), np.zeros((len(steps) + 1, WIDTH))
        outcomes, summaries, pits, densities = np.zeros((len(steps), 3)), [], [], []
        if carry is not None:
            members[0] = carry["member"]
        for start in range(0, len(steps), _BLOCK):
            values, first = steps.values[start : start + _BLOCK], carry is None and start == 0
            offsets = np.empty(len(values) + 2, dtype=np.int64)
            store = _run(
                plan, work, values, first, self.order, self.newton, keep, members[start:], outcomes[start:], offsets
            )
            if (stopped := np.flatnonzero(~np.isfinite(outcomes[start : start + _BLOCK, _LOG_MASS]))).size:
                trouble = Trouble(start + int(stopped[0]), IMPOSSIBLE, fatal=True)
                return {"member": members[0]}, failed(steps, [trouble]), members[1:]
            if Want.SUMMARY in want:
                summaries.append(reading.summaries(space, work, values, store, offsets[1:-1]))
            if Want.PIT in want:
                pits.append(reading.transforms(plan, space, work, values, store, offsets[:-1]))
            if Want.DENSITY in want:
                densities.append(reading.densities(space, work, store, offsets[1:-1]))
        seen = ~np.isnan(steps.values[:, space.system.layout.spans["y"]]).all(axis=1)
        result = Pass(np.where(seen, outcomes[:, _LOG_MASS], 0), joined(summaries), joined(pits), joined(densities))
        for message, where in ((_SURPRISE, outcomes[:, _FROM_TAILS] > 0.05), (_COARSE, outcomes[:, _DOUBT] > SERIOUS)):
            result.troubles += [Trouble(int(t), message) for t in np.flatnonzero(where)]
        return {"member": members[-1].copy()}, result, members[1:]

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        lattice = _lay(carry["member"], self.space.regimes, DEPTH, _TAILS)
        return Line(self.space, _MOST_NODES).draw_states(theta, {"lattice": lattice}, count, key)

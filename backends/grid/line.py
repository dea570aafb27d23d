"""The grid filter for at most one continuous state, beside any chain."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from backends.engine.base import Carry, Density, Pass, Trouble, Want
from backends.engine.steps import Steps
from backends.grid import backward, reading
from backends.grid.forward import BLOCK, COARSE, LOST, SERIOUS, Forward, Piece
from backends.grid.kernels import make_plan, make_work
from backends.grid.space import Space
from backends.grid.window import DEPTH
from backends.ir.errors import Unsupported
from backends.ir.graph import evaluate

#: The most numbers that a smoother may keep: 2 GB.
MOST_STORED = 2**28
TOO_LONG = "the densities of so many steps would not fit in memory; take the data in parts"


def joined(parts: list[Any]) -> Any:
    """Arrays, or dictionaries of densities, end to end in time; None if any part is."""
    if not parts or any(part is None for part in parts):
        return None
    if not isinstance(parts[0], dict):
        return np.concatenate(parts)
    return {
        i: Density(
            nodes if nodes.ndim == 1 else np.concatenate([part[i].nodes for part in parts]),
            np.concatenate([part[i].values for part in parts]),
        )
        for i, (nodes, _) in parts[0].items()
    }


def failed(steps: Steps, troubles: list[Trouble]) -> Pass:
    return Pass(np.full(len(steps), -np.inf), troubles=troubles)


class Line:
    def __init__(self, space: Space, most_nodes: int) -> None:
        self.space, self.most_nodes = space, most_nodes

    def _forward(self, theta: np.ndarray, carry: Carry | None, steps: Steps, *, keep: bool) -> Forward:
        plan = make_plan(self.space, self.most_nodes)
        return Forward(plan, make_work(plan, self.space, theta), carry, steps, keep=keep)

    def _read(self, forward: Forward, pieces: Iterable[Piece], steps: Steps, want: Want) -> Pass:
        space, work = self.space, forward.work
        terms, summaries, pits, densities = [], [], [], []
        for _, values, log_predictive, store, offsets, _, again in pieces:
            if again or not len(values):
                continue
            terms.append(log_predictive)
            if Want.SUMMARY in want:
                summaries.append(reading.summaries(space, work, values, store, offsets[1:]))
            if Want.PIT in want:
                pits.append(reading.transforms(forward.plan, space, work, values, store, offsets))
            if Want.DENSITY in want:
                densities.append(reading.densities(space, work, store, offsets[1:]))
        if any(trouble.fatal for trouble in forward.troubles):
            return failed(steps, forward.troubles)
        # Where nothing is observed the mass is 1, less the error of quadrature.
        seen = ~np.isnan(steps.values[:, space.system.layout.spans["y"]]).all(axis=1)
        log_predictive = joined(terms)
        leaked = ~seen & (np.abs(log_predictive) > SERIOUS)
        forward.troubles += [Trouble(int(t), LOST) for t in np.flatnonzero(leaked)]
        log_predictive = np.where(seen, log_predictive, 0)
        return Pass(log_predictive, joined(summaries), joined(pits), joined(densities), troubles=forward.troubles)

    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, want: Want) -> tuple[Carry, Pass]:
        forward = self._forward(theta, carry, steps, keep=want != Want.NOTHING)
        result = self._read(forward, forward, steps, want)
        return forward.carry, result

    def _history(self, forward: Forward) -> tuple[list[Piece], np.ndarray, np.ndarray, np.ndarray]:
        """The pieces, one store of all the filter's lattices with their offsets, and each step's depth."""
        pieces, used = [], 0
        offsets, depths = np.zeros(len(forward.values) + 1, dtype=np.int64), np.empty(len(forward.values))
        for piece in forward:
            span = slice(piece.first, piece.first + len(piece.values))
            offsets[span.start : span.stop + 1], depths[span] = used + piece.offsets, piece.depth
            pieces.append(piece)
            used += len(piece.store)
            if max(used, len(piece.store) / BLOCK * len(depths)) > MOST_STORED:
                raise Unsupported(TOO_LONG)
        store = np.concatenate([piece.store for piece in pieces])
        views = np.split(store, np.cumsum([len(piece.store) for piece in pieces[:-1]], dtype=int))
        return [piece._replace(store=view) for piece, view in zip(pieces, views, strict=True)], store, offsets, depths

    def smooth(self, theta: np.ndarray, steps: Steps, want: Want) -> Pass:
        space, forward = self.space, self._forward(theta, None, steps, keep=True)
        pieces, store, offsets, depths = self._history(forward)
        result = self._read(forward, pieces, steps, want & Want.PIT)
        if any(trouble.fatal for trouble in result.troubles):
            return result
        plan = make_plan(space, self.most_nodes, backward=True)
        work, placed, doubts = make_work(plan, space, theta), np.empty(len(steps), np.int64), np.zeros(len(steps))
        depth = 2 * DEPTH if Want.LEAVE_ONE_OUT in want else DEPTH
        kept = backward.smooth(plan, work, steps.values, store, offsets, depth, placed, doubts)
        if np.isinf(doubts).any():
            return failed(steps, [Trouble(int(doubts.argmax()), LOST, fatal=True)])
        result.troubles += [Trouble(int(t), COARSE) for t in np.flatnonzero(doubts > SERIOUS)]
        if Want.SUMMARY in want:
            result.summary = reading.summaries(space, work, steps.values, kept, placed)
        if Want.DENSITY in want:
            result.densities = reading.densities(space, work, kept, placed)
        system = space.system
        if Want.LEAVE_ONE_OUT in want and (system.guards_previous or not system.layout.previous):
            y, previous = system.layout.spans["y"], system.layout.spans["previous"]
            result.leave_one_out, spans = np.zeros(len(steps)), (y.start, y.stop, previous.start, previous.stop)
            backward.leave_one_out(
                forward.plan, forward.work, steps.values, steps.of_row, spans,
                result.log_predictive, depths, store, offsets, kept, placed, result.leave_one_out,
            )  # fmt: skip
        return result

    def _states(self, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From [..., point] to [state, ...]."""
        if not self.space.system.size:
            return np.empty((0, *points.shape[:-1]))
        return evaluate(self.space.states(self.space.point("own")), {"own": np.moveaxis(points, -1, 0), "param": theta})

    def draw_paths(self, theta: np.ndarray, steps: Steps, count: int, key: int) -> np.ndarray:
        forward = self._forward(theta, None, steps, keep=True)
        _, store, offsets, _ = self._history(forward)
        for trouble in forward.troubles:
            if trouble.message != COARSE:
                raise Unsupported(f"at row {steps.row_of(trouble.step)}, {trouble.message}")
        points = np.empty((len(steps), count, len(self.space.point("own"))))
        backward.draw_paths(forward.plan, forward.work, steps.values, store, offsets, key, points)
        return np.ascontiguousarray(self._states(theta, points).swapaxes(0, 1))

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        points = np.empty((count, len(self.space.point("own"))))
        backward.draw_many(carry["lattice"], self.space.regimes, key, points)
        return self._states(theta, points)

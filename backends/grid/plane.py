"""The grid filter for two continuous states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backends.engine.base import Carry, Pass, Trouble, Want
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.grid import plane_reading as reading
from backends.grid.forward import SERIOUS
from backends.grid.line import MOST_STORED, TOO_LONG, failed, joined
from backends.grid.plane_sheet import Frame, NoSheetError, Sheet
from backends.grid.plane_step import Step, kernel_of
from backends.grid.space import Space
from backends.ir.errors import Unsupported
from backends.ir.graph import evaluate

LOST = (
    "the state may have been in a tail that the grid dropped, so the result is in doubt from here; "
    "check the data and the parameters, or compare with method='particle'"
)


class _Stage(NamedTuple):
    step: Step
    sheet: Sheet
    log_predictive: float
    pit: np.ndarray | None


def _sheet(carry: Carry) -> Sheet:
    return Sheet(Frame(*carry["frame"]), carry["log"], carry["taint"])


class Plane:
    def __init__(self, space: Space, most_nodes: int) -> None:
        self.space, self.most_nodes = space, most_nodes

    def _has_transforms(self, want: Want) -> bool:
        try:
            return Want.PIT in want and bool(kernel_of(self.space, "probabilities"))
        except Unsupported:
            return False

    def _forward(
        self, theta: np.ndarray, carry: Carry | None, steps: Steps, want: Want, troubles: list[Trouble]
    ) -> Iterator[_Stage]:
        """It stops at a fatal trouble."""
        space, table, y = self.space, Table(self.space.system, steps), self.space.system.layout.spans["y"]
        theta, solved, with_pit = np.array(theta, dtype=float), table(theta), self._has_transforms(want)
        sheet, pace = (None, np.full(2, np.inf)) if carry is None else (_sheet(carry), carry["pace"])
        for t, row in enumerate(steps.values):
            step = Step(space, self.most_nodes, (theta, row.copy(), solved[table.index[t]]), pace)
            before, seen = sheet, not np.isnan(row[y]).all()
            pit = np.full((len(row[y]), 2), np.nan) if with_pit else None
            try:
                sheet, log_mass = step.first() if before is None else step.forward(before)
                if with_pit and seen:
                    blind = Step(space, self.most_nodes, (theta, row.copy(), step.context[2]), step.pace)
                    blind.context[1][y] = np.nan
                    pit = reading.transforms(
                        step, (blind.first() if before is None else blind.forward(before))[0], sheet
                    )
            except NoSheetError as error:
                troubles.append(Trouble(t, str(error), fatal=True))
                return
            tainted = np.vdot(np.exp(sheet.log), sheet.taint) * sheet.frame.h.prod()
            # Where nothing is observed the mass is 1, less the error of quadrature.
            if tainted > SERIOUS or (not seen and abs(log_mass) > SERIOUS):
                troubles.append(Trouble(t, LOST))
                sheet = sheet._replace(taint=np.zeros(sheet.log.shape))
            pace = step.pace
            yield _Stage(step, sheet, log_mass * seen, pit)

    def _read(self, stages: Iterator[_Stage], want: Want, troubles: list[Trouble]) -> tuple[_Stage | None, Pass]:
        stage, terms, summaries, pits, densities = None, [], [], [], []
        for stage in stages:
            terms.append(stage.log_predictive)
            if stage.pit is not None:
                pits.append(stage.pit[None])
            if Want.SUMMARY in want:
                summaries.append(reading.summaries(stage.step, stage.sheet)[None])
            if Want.DENSITY in want:
                densities.append(reading.densities(self.space, stage.step.context[0], stage.sheet))
        return stage, Pass(np.array(terms), joined(summaries), joined(pits), joined(densities), troubles=troubles)

    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, want: Want) -> tuple[Carry, Pass]:
        troubles: list[Trouble] = []
        last, result = self._read(self._forward(theta, carry, steps, want, troubles), want, troubles)
        if last is None or len(result.log_predictive) < len(steps):
            return carry or {}, failed(steps, troubles)
        frame, log, taint = last.sheet
        return {"frame": np.array(frame), "log": log, "taint": taint, "pace": last.step.pace}, result

    def _history(self, theta: np.ndarray, steps: Steps, want: Want, troubles: list[Trouble]) -> list[_Stage]:
        stages, used = [], 0
        for stage in self._forward(theta, None, steps, want, troubles):
            stages.append(stage)
            used += 3 * stage.sheet.log.size
            if used / max(len(stages), 20) * len(steps) > MOST_STORED:
                raise Unsupported(TOO_LONG)
        return stages

    def smooth(self, theta: np.ndarray, steps: Steps, want: Want) -> Pass:
        troubles: list[Trouble] = []
        stages = self._history(theta, steps, want, troubles)
        if len(stages) < len(steps):
            return failed(steps, troubles)
        smoothed = [stages[-1]]
        for t in range(len(steps) - 1, 0, -1):
            try:
                sheet = stages[t].step.backward(stages[t - 1].sheet, stages[t].sheet, smoothed[-1].sheet)
            except NoSheetError as error:
                return failed(steps, [Trouble(t - 1, str(error), fatal=True)])
            smoothed.append(stages[t - 1]._replace(sheet=sheet))
        return self._read(reversed(smoothed), want, troubles)[1]

    def _states(self, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
        return evaluate(self.space.states(self.space.point("own")), {"own": points, "param": theta})

    def _draw(self, sheet: Sheet, count: int, rng: np.random.Generator) -> np.ndarray:
        groups = reading.shifted(sheet, sheet.frame.h / 4, count, rng)
        return np.hstack([points[:, reading.pick(log, rng.random(len(group)))] for group, points, log in groups])

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        return self._states(theta, self._draw(_sheet(carry), count, np.random.default_rng(key % 2**64)))

    def draw_paths(self, theta: np.ndarray, steps: Steps, count: int, key: int) -> np.ndarray:
        troubles: list[Trouble] = []
        stages, rng = self._history(theta, steps, Want.NOTHING, troubles), np.random.default_rng(key % 2**64)
        for trouble in troubles:
            raise Unsupported(f"at row {steps.row_of(trouble.step)}, {trouble.message}")
        paths, move = np.empty((2, len(steps), count)), kernel_of(self.space, "move")
        paths[:] = self._draw(stages[-1].sheet, count, rng)[:, None]
        for t in range(len(steps) - 1, 0, -1):
            step, paths[:, t - 1] = stages[t].step, paths[:, t]
            for group, points, log in () if step.still else reading.shifted(stages[t - 1].sheet, step.pace, count, rng):
                for k in group:
                    joint = log + move(*step.context, paths[:, t, k], lanes=points)[0]
                    paths[:, t - 1, k] = points[:, reading.pick(joint, rng.random())]
        return np.ascontiguousarray(self._states(theta, paths).swapaxes(0, 1))

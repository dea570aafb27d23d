"""One run of the particle driver: its buffers, its threads, and what it found."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from backends.engine.base import Carry, Trouble
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.smc import driver
from backends.smc.barrier import SPACING
from backends.smc.driver import Plan, Work
from backends.smc.watching import Watch, run_watched

#: Particle-steps between returns to Python, where Ctrl-C is noticed.
_SLICE = 2**27
_PER_STEP = ("is_row", "summary", "chances", "variance", "clouds", "parents")


class Run:
    def __init__(self, plan: Plan, lanes: int, particles: int, threads: int, carry: Carry | None) -> None:
        self.plan = plan
        cloud = np.empty((2, lanes + 1, particles))
        # The last two scalars are the driver's scratch space.
        self.scalars = np.zeros(driver.SIDE + 3)
        if carry is None:
            cloud[0, :-1], cloud[0, -1] = 0, 1
            self.scalars[[driver.TOTAL, driver.SQUARES]] = particles
        else:
            cloud[0], self.scalars[: driver.SIDE] = carry["cloud"], carry["scalars"]
        pooled = np.empty((particles // driver.BLOCK + 1, 4))
        self.work = Work(cloud, np.empty(particles, dtype=np.int64), pooled, np.zeros((threads, SPACING)))

    def filter(self, theta: np.ndarray, steps: Steps, table: Table, key: int, watch: Watch | None = None) -> np.ndarray:
        """The record of each step, up to and including any at which the weights vanished."""
        record, solved = np.zeros((len(steps), 4)), table(theta)
        stride = max(1, _SLICE // self.work.cloud[0].size)
        for at in range(0, len(steps), stride):
            span = slice(at, at + stride)
            given = self.plan, theta, steps.values[span], solved, table.index[span], steps.start + at, key, self.work
            seen = watch and watch._replace(**{name: getattr(watch, name)[span] for name in _PER_STEP})
            done = self._on_all_threads(given, record[span], seen)
            if done < len(record[span]):
                return record[: at + done + 1]
        return record

    def _on_all_threads(self, given: tuple[object, ...], record: np.ndarray, watch: Watch | None) -> int:
        threads = len(self.work.counters)
        scalars = [self.scalars, *(self.scalars.copy() for _ in range(1, threads))]

        def work(thread: int) -> int:
            arguments = (*given, thread, scalars[thread], record)
            return int(run_watched(*arguments, watch) if watch else driver.run(*arguments))

        if threads == 1:
            return work(0)
        # All go in the pool: an interrupt of this thread must not leave the others waiting for it.
        with ThreadPoolExecutor(threads) as pool:
            return max(pool.map(work, range(threads)))

    @property
    def carry(self) -> Carry:
        return {"cloud": self.work.cloud[int(self.scalars[driver.SIDE])], "scalars": self.scalars[: driver.SIDE]}


def troubles_in(record: np.ndarray, particles: int, remedy: str) -> list[Trouble]:
    floor = min(10, max(1.5, particles / 20))
    collapsed = f"the filter collapsed to under {floor:g} effective particles, so its answer is unreliable; {remedy}"
    lost = "particles were dropped where the model is undefined; keep the state in range, or use more substeps"
    found = [Trouble(int(t), collapsed) for t in np.flatnonzero(record[:, driver.ESS] < floor)]
    found += [Trouble(int(t), lost) for t in np.flatnonzero(record[:, driver.LOST] > 1e-12)]
    if not np.isfinite(record[-1, driver.LOG_PREDICTIVE]):
        if record[-1, driver.LOST] > 0.5:
            why = "the model is undefined at every particle; check its parameters, and the range of its state"
        elif record[-1, driver.LOG_PREDICTIVE] > 0:
            why = "the observation's density is infinite"
        else:
            why = f"the observation is impossible at every particle; check the row, or {remedy}"
        found.append(Trouble(len(record) - 1, why, fatal=True))
    return found

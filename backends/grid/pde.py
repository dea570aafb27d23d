"""The filter of a one-dimensional diffusion by its partial differential equation (Huang 2007).

The gauge is re-based at every row. Between rows the equation is then Fokker and Planck's, and undoing the gauge
at a row is a weighting by the increment. The weight uses the mean and variance of the sensor's integral given
the state, which are solved for alongside the density. So rows need not be close: for a linear model the weight
is exact at any gap.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from backends.engine.base import STATS, Accuracy, Carry, Density, Engine, Pass, Trouble, Want
from backends.engine.steps import Steps
from backends.grid import pde_lattice as lattice
from backends.grid import pde_solver as solver
from backends.grid.pde_equations import Chart, Equations, chart_for, obstacle
from backends.grid.pde_lattice import FIELDS, MASS, MEAN, PLACE, VARIANCE
from backends.grid.pde_start import initial_sheet
from backends.ir.system import System

DEFAULT_NODES, FEWEST_NODES, MOST_NODES = 128, 32, 8192
#: The most numbers in the densities or sheets of one pass (2 GB), and in the sheets of one block of it.
_MOST_KEPT, _BLOCK = 250_000_000, 500_000
_FAULTS = {
    solver.IMPOSSIBLE: "the observation or the model is impossible wherever the state has mass; check both",
    solver.STIFF: "the equation is too stiff to cross this gap; use fewer nodes=, or method='particle'",
    solver.TAILS: (
        "the data put the state more than six deviations from its prediction, where the density is not accurate; "
        "check for an outlier, or give the model more noise"
    ),
    solver.ROUGH: "the density has features narrower than the nodes resolve; raise nodes=",
    solver.BLURRED: "the drift outruns the noise, so the scheme has widened the density; raise nodes=",
    solver.UNDEFINED: "the state reached values where the model is undefined, and that mass was dropped",
}
_FATAL = solver.IMPOSSIBLE | solver.STIFF

_equations = cache(Equations)


class Pde(Engine):
    """`nodes` is the size of the moving grid. The error falls as its square."""

    name = "pde"
    integrates = True

    def __init__(self, system: System, nodes: int = DEFAULT_NODES) -> None:
        super().__init__(system)
        if not (isinstance(nodes, int | np.integer) and FEWEST_NODES <= nodes <= MOST_NODES):
            raise ValueError(f"nodes must be a whole number from {FEWEST_NODES} to {MOST_NODES}, not {nodes!r}")
        self.nodes = int(nodes)

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        return obstacle(system)

    @property
    def accuracy(self) -> Accuracy:
        return "approximate"

    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, want: Want) -> tuple[Carry, Pass]:
        if Want.DENSITY in want:
            self._check_room(len(steps), 2, "keep the density of")
        run = Run(self, theta, carry, steps, want)
        keep = bool(want & (Want.SUMMARY | Want.DENSITY))
        size = max(_BLOCK // (FIELDS * self.nodes), 1) if keep else len(steps)
        for start in range(0, len(steps), size):
            span = slice(start, min(start + size, len(steps)))
            sheets = np.empty((keep * (span.stop - start), FIELDS, self.nodes))
            run.solve(span, sheets)
            if run.failed:
                break
            run.describe(span, sheets)
        return run.carry, run.finish()

    def smooth(self, theta: np.ndarray, steps: Steps, key: int, want: Want) -> Pass:
        from backends.grid.pde_smoother import smooth

        self._check_room(len(steps), FIELDS + 2, "smooth")
        everything, sheets = slice(0, len(steps)), np.empty((len(steps), FIELDS, self.nodes))
        substeps = Run(self, theta, None, steps, Want.NOTHING).solve(everything, sheets)
        self._check_room(substeps * solver.TAPE_WIDTH // self.nodes, 1, "smooth")
        run, tape = Run(self, theta, None, steps, want), np.empty((substeps, solver.TAPE_WIDTH))
        run.solve(everything, sheets, tape)
        if not run.failed:
            increments = self.system.layout.increments
            smooth(
                run.kernels, theta, steps.values, run.seen, run.restart, increments, run.floor, tape, sheets, run.faults
            )
            run.describe(everything, sheets)
        return run.finish()

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        random, sheet = np.random.default_rng(key), carry["sheet"]
        # One draw from each of `count` equal shares of the mass, in random order.
        levels = (random.permutation(count) + random.random(count)) / count
        # The end correction of the midpoint rule undoes the variance that spreading mass over cells adds.
        mass = np.maximum(sheet[MASS] - np.diff(np.pad(sheet[MASS], 1, mode="edge"), 2) / 24, 0)
        at = np.interp(levels * mass.sum(), np.cumsum(np.append(0, mass)), np.arange(self.nodes + 1) - 0.5)
        place = sheet[PLACE, 0] + at * lattice.spacing_of(sheet)
        mean, variance = (np.interp(at, np.arange(self.nodes), sheet[field]) for field in (MEAN, VARIANCE))
        integral = mean + np.sqrt(np.maximum(variance, 0)) * random.standard_normal(count)
        return np.array([np.exp(place) if carry["chart"][0] else place, integral][: self.system.size])

    def _check_room(self, rows: int, fields: int, purpose: str) -> None:
        if rows * fields * self.nodes > _MOST_KEPT:
            raise ValueError(
                f"method 'pde' needs {8e-9 * rows * fields * self.nodes:.1f} GB to {purpose} these rows; "
                "use fewer rows, or fewer nodes="
            )


class Run:
    """One pass over some steps: the solver's arrays, and what is reported from them."""

    def __init__(self, engine: Pde, theta: np.ndarray, carry: Carry | None, steps: Steps, want: Want) -> None:
        system, values, count = engine.system, steps.values, len(steps)
        self.theta, self.values, self.first = theta, values, carry is None
        chart = chart_for(system, theta, values[0]) if carry is None else Chart(*carry["chart"])
        self.floor, self.equations = float(chart.floor), _equations(system, bool(chart.logarithmic))
        self.kernels = self.equations.addresses(Want.PIT in want)
        if carry is None:
            sheet = initial_sheet(self.equations, theta, values[0], self.floor, engine.nodes)
            carry = {"sheet": sheet, "blur": np.zeros(1), "chart": np.array(chart, dtype=float)}
        self.carry = {name: array.copy() for name, array in carry.items()}
        self.missing = np.isnan(values[:, system.layout.spans["y"]])
        self.seen = ~self.missing.all(axis=1)
        self.restart = values[:, system.layout.spans["restart"]].any(axis=1)
        self.faults = np.zeros(count, dtype=np.int64)
        self.faults[0] = solver.IMPOSSIBLE * (not np.isfinite(carry["sheet"]).all())
        self.pit = np.zeros((count * bool(self.kernels[2]), 2 * system.layout.series))
        self.result = Pass(np.zeros(count))
        if Want.SUMMARY in want:
            self.result.summary = np.full((count, len(system.quantities), len(STATS)), np.nan)
        if Want.DENSITY in want:
            self.result.densities = {0: Density(*np.full((2, count, engine.nodes), np.nan))}

    @property
    def failed(self) -> bool:
        return bool((self.faults & _FATAL).any())

    def failed_at(self, step: int) -> bool:
        return bool(self.faults[step] & _FATAL)

    def solve(self, span: slice, sheets: np.ndarray, tape: np.ndarray | None = None) -> int:
        if self.failed_at(0):
            return 0
        return solver.run(
            self.kernels, self.theta, self.values[span], self.first and span.start == 0, self.seen[span],
            self.restart[span], self.floor, self.equations.varies_in_time, self.carry["sheet"], self.carry["blur"],
            self.result.log_predictive[span], self.faults[span], self.pit[span], sheets,
            np.empty((0, solver.TAPE_WIDTH)) if tape is None else tape,
        )  # fmt: skip

    def describe(self, span: slice, sheets: np.ndarray) -> None:
        if self.result.summary is not None:
            address = self.equations.quantities.address
            solver.describe(address, self.theta, self.values[span], sheets, self.result.summary[span])
        if self.result.densities is not None:
            nodes, values = self.result.densities[0]
            place = sheets[:, PLACE]
            spacing = (place[:, -1:] - place[:, :1]) / (place.shape[1] - 1)
            nodes[span] = np.exp(place) if self.equations.logarithmic else place
            cell = spacing * (nodes[span] if self.equations.logarithmic else 1)
            # A known state has no density.
            np.divide(sheets[:, MASS], cell, out=values[span], where=cell > 0)

    def finish(self) -> Pass:
        result = self.result
        for bit, message in _FAULTS.items():
            at = np.flatnonzero(self.faults & bit)
            result.troubles += [Trouble(int(step), message, bool(bit & _FATAL)) for step in at]
        if self.failed:
            result.log_predictive[np.argmax(self.faults & _FATAL) :] = -np.inf
        if len(self.pit):
            result.pit = np.where(self.missing[..., None], np.nan, self.pit.reshape(len(self.pit), -1, 2).clip(0, 1))
        return result

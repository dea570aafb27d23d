"""The `particle` engine."""

from __future__ import annotations

import contextlib
import math
from functools import cached_property

import numpy as np

from backends.codegen.kernel import Kernel, compile_kernel
from backends.codegen.machine import usable_cores
from backends.engine.base import STATS, Accuracy, Carry, Engine, Likelihood, Pass, Want
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.binned import is_binned_gaussian
from backends.ir.errors import Unsupported
from backends.ir.expr import Expr
from backends.ir.graph import degree
from backends.ir.structure import is_linear_gaussian
from backends.ir.system import System
from backends.smc import driver, proposals
from backends.smc.move import Move, Readout, averaging_kernel, has_odd_normals, readout_kernel, weighting_kernel
from backends.smc.resampling import SCHEMES, resample
from backends.smc.run import Run, troubles_in
from backends.smc.smoothing import Backward
from backends.smc.watching import Watch

#: The most memory that the particles, or a smoother's record of them, may take.
MAX_BYTES = 8 * 2**30
_PARTICLES_A_THREAD = 50_000


def _one_of(option: str, value: str, valid: tuple[str, ...]) -> str:
    if value not in valid:
        raise ValueError(f"{option} must be one of {', '.join(valid)}, not {value!r}")
    return value


def _count(option: str, value: int, least: int) -> int:
    if not (isinstance(value, int | float | np.integer) and value >= least and float(value).is_integer()):
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}")
    return int(value)


class Particle(Engine):
    """A subclass changes what a particle is through `moves`, `readout`, `state_draw` and `chances`."""

    name = "particle"
    stochastic = True
    remedy = "use more particles, proposal='guided', or another method that zoo.explain offers"

    def __init__(
        self,
        system: System,
        particles: int = 10_000,
        proposal: str = "auto",
        auxiliary: bool = False,
        resampling: str = "systematic",
        threshold: float = 0.5,
        threads: int | None = None,
    ) -> None:
        super().__init__(system)
        self.particles = _count("particles", particles, 2)
        self._check_memory(3 * (system.size + 2), "particles")
        self.proposal = _one_of("proposal", proposal, ("auto", "bootstrap", "guided"))
        self.resampling = _one_of("resampling", resampling, SCHEMES)
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold is a share of the particles, from 0 to 1, not {threshold!r}")
        self.auxiliary, self.threshold = auxiliary, float(threshold)
        usual = max(1, min(usable_cores(), self.particles // _PARTICLES_A_THREAD))
        self.threads = usual if threads is None else min(_count("threads", threads, 1), 256)

    def _check_memory(self, doubles_each: int, what: str) -> None:
        if (size := 8 * doubles_each * self.particles) > MAX_BYTES:
            limit = f"over the limit of {MAX_BYTES >> 30} GiB"
            raise ValueError(f"{self.particles:,} {what} need {size / 2**30:,.0f} GiB, {limit}; use fewer particles")

    @classmethod
    def obstacle(cls, system: System) -> str | None:
        try:
            for law in (system.initial, system.transition):
                (proposals.optimal if proposals.is_conjugate(system, law) else proposals.bootstrap)(system, law)
        except Unsupported as error:
            return str(error)
        return None

    @classmethod
    def deferred(cls, system: System) -> bool:
        """Many precise series leave few unguided particles alive, and suit a Gaussian update well."""
        if is_binned_gaussian(system):
            return True
        move = system.transition
        affine = move.has_moments and not move.is_gaussian and degree(move.mean, system.x) <= 1
        return affine and system.layout.series > system.size and is_linear_gaussian(system.observation, system.x)

    @property
    def accuracy(self) -> Accuracy:
        return "monte carlo"

    @cached_property
    def moves(self) -> tuple[Move, Move]:
        """The first step, and every later one."""
        try:
            return self._move(first=True), self._move(first=False)
        except Unsupported as error:
            raise ValueError(f"proposal={self.proposal!r} does not apply, because {error}") from None

    def _move(self, *, first: bool) -> Move:
        system = self.system
        law = system.initial if first else system.transition
        if self.proposal != "bootstrap" and system.proposal is not None and not first:
            return proposals.supplied(system)
        if self.proposal != "bootstrap" and proposals.is_conjugate(system, law):
            return proposals.optimal(system, law)
        if self.proposal == "guided":
            with contextlib.suppress(*[Unsupported] * first):
                return proposals.laplace(system, law)
        return proposals.bootstrap(system, law)

    @cached_property
    def readout(self) -> Readout:
        return Readout(self.system.quantities)

    @cached_property
    def state_draw(self) -> np.ndarray:
        """A draw of the whole state given one particle. It may read the parameters, but not the row."""
        return self.system.x

    def chances(self, *, first: bool) -> np.ndarray:
        """[series, 2]: estimates, from one particle before its move, of the terms of `Pass.pit`."""
        return proposals.predictive_probabilities(self.system, self.system.initial if first else self.system.transition)

    def look_ahead(self) -> Expr:
        return proposals.look_ahead(self.system)

    @cached_property
    def plan(self) -> driver.Plan:
        first, move = self.moves
        copies = 2 if self.particles % 2 == 0 and has_odd_normals(move) and len(move.lanes) < 8 else 1
        stages = [first, move]
        if self.auxiliary:
            guess = self.look_ahead()
            stages[1:] = Move(move.lanes, move.following, move.log_weight - guess), Move(move.lanes, move.lanes, guess)
        addresses = [*(weighting_kernel(self.system, stage, copies, self.particles).address for stage in stages), 0]
        return driver.Plan(
            addresses[0], addresses[1], addresses[2], copies, SCHEMES.index(self.resampling), self.threshold
        )

    @cached_property
    def _readout_kernel(self) -> Kernel:
        return readout_kernel(self.system, self.moves[1].lanes, self.readout)

    @cached_property
    def _chance_kernels(self) -> tuple[int, int]:
        try:
            kernels = [averaging_kernel(self.system, self.moves[1].lanes, self.chances(first=f)) for f in (True, False)]
        except Unsupported:
            return 0, 0
        return kernels[0].address, kernels[1].address

    def _run(self, carry: Carry | None) -> Run:
        return Run(self.plan, len(self.moves[1].lanes), self.particles, self.threads, carry)

    def _watch(self, carry: Carry | None, steps: Steps, want: Want, *, history: bool) -> Watch:
        n, count, lanes = len(steps), self.particles, len(self.moves[1].lanes)
        readout = self._readout_kernel if Want.SUMMARY in want else None
        is_row = np.zeros(n, dtype=bool)
        is_row[steps.of_row] = True
        earlier = carry or {}
        return Watch(
            readout.address if readout else 0,
            *(self._chance_kernels if Want.PIT in want else (0, 0)),
            is_row=is_row,
            read=np.empty((len(readout.program.outputs) if readout else 0, count)),
            summary=np.full((n, len(self.system.quantities) if readout else 0, len(STATS)), np.nan),
            chances=np.full((n, 2 * self.system.layout.series + 1), np.nan),
            variance=np.zeros(n),
            clouds=np.empty((n, lanes + 1, count * history)),
            parents=np.empty((n, count * history), dtype=np.int32),
            families=earlier["families"].copy() if "families" in earlier else np.tile(np.arange(count), (2, 1)),
            ledger=earlier["ledger"].copy() if "ledger" in earlier else np.array([0, 1 / count]),
        )

    def _filter(
        self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, watch: Watch | None
    ) -> tuple[Carry, Pass]:
        run = self._run(carry)
        record = run.filter(theta, steps, Table(self.system, steps), key, watch)
        troubles = troubles_in(record, self.particles, self.remedy)
        record = np.concatenate([record, np.zeros((len(steps) - len(record), record.shape[1]))])
        result = Pass(record[:, driver.LOG_PREDICTIVE], diagnostics={"ess": record[:, driver.ESS]}, troubles=troubles)
        observed = steps.values[:, self.system.layout.spans["y"]]
        # Where nothing was seen, the weights' total moves only by rounding.
        idle = np.isnan(observed).all(axis=1) & (np.abs(result.log_predictive) < 1e-12)
        result.log_predictive[idle] = 0
        if watch is None:
            return run.carry, result
        result.variance, result.summary = watch.variance, watch.summary if watch.readout else None
        if watch.pit:
            chances = (watch.chances[:, :-1] / watch.chances[:, -1:]).reshape(len(steps), -1, 2)
            result.pit = np.where(np.isnan(observed)[..., None], np.nan, chances)
        return run.carry | {"families": watch.families, "ledger": watch.ledger}, result

    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, want: Want) -> tuple[Carry, Pass]:
        return self._filter(theta, carry, steps, key, self._watch(carry, steps, want, history=False) if want else None)

    def likelihood(self, steps: Steps) -> Likelihood:
        table = Table(self.system, steps)

        def value(theta: np.ndarray, key: int) -> float:
            total = float(self._run(None).filter(theta, steps, table, key)[:, driver.LOG_PREDICTIVE].sum())
            return total if math.isfinite(total) else -math.inf

        return Likelihood(value)

    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        chosen = np.random.default_rng(key % 2**63).permutation(resample(carry["cloud"][-1], count, key))
        kernel = compile_kernel(self.state_draw, self.system.context[:1], self.moves[1].lanes)
        return kernel(theta, lanes=carry["cloud"][:-1, chosen], key=key ^ 1)

    def _backward(self, theta: np.ndarray, steps: Steps, key: int) -> tuple[Pass, Backward]:
        if self.readout.mean is not None:
            raise Unsupported("its particles hold only part of the state; method='particle' smooths")
        self._check_memory(len(steps) * (self.system.size + 2), f"particles kept for {len(steps):,} steps")
        watch = self._watch(None, steps, Want.NOTHING, history=True)
        result = self._filter(theta, None, steps, key, watch)[1]
        return result, Backward(self.system, theta, steps, watch.clouds, watch.parents)

    def smooth(self, theta: np.ndarray, steps: Steps, key: int, want: Want) -> Pass:
        result, backward = self._backward(theta, steps, key)
        if not any(trouble.fatal for trouble in result.troubles):
            result.summary, troubles = backward.summary(self._readout_kernel, key)
            result.troubles += troubles
        return result

    def draw_paths(self, theta: np.ndarray, steps: Steps, count: int, key: int) -> np.ndarray:
        result, backward = self._backward(theta, steps, key)
        for trouble in result.troubles:
            if trouble.fatal:
                raise ValueError(f"at row {steps.row_of(trouble.step)}: {trouble.message}")
        return np.stack([backward.clouds[t, :-1, chosen].T for t, chosen in backward.walk(count, key)][::-1])

"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): weighted values of the parameters, each with its own filter.

With an exact engine it is Chopin's (2002) iterated batch importance sampler. The values live on islands
that never exchange members, so the spread between islands gives the Monte Carlo error.
"""

from __future__ import annotations

import numpy as np

from backends.engine.base import LEVELS, STATS, Carry, Want
from backends.engine.steps import Steps
from backends.ir.errors import Unsupported
from backends.sampling.flow import Flow
from backends.sampling.metropolis import accepts, propose
from backends.sampling.proposal import Proposal
from backends.sampling.target import Target
from backends.sampling.weights import effective_size, log_mean, normalised, systematic, tempering
from backends.smc.engine import MAX_BYTES

_LONGEST_BLOCK = 512
_MOST_MOVES, _MOST_TEMPERINGS = 12, 200
#: Moves go on until this share of the values has been replaced.
_RENEWED = 0.75
_SAVED = ("points", "before", "last", "log_weights", "log_evidence", "summary", "progress")


class Population:
    """`log_evidence[row, island]` and `summary[row, theta, STATS]` fill up as `absorb` goes through the rows."""

    def __init__(self, target: Target, islands: int, size: int) -> None:
        if target.space.improper:
            raise Unsupported(f"it starts from the prior, and that of {target.space.improper[0]} is improper")
        count = islands * size
        if target.noisy and 16 * count * target.engine.particles * (target.engine.system.size + 1) > MAX_BYTES:  # type: ignore[attr-defined]
            raise Unsupported(f"{count:,} particle filters would take over {MAX_BYTES >> 30} GiB")
        self.target, self.islands = target, islands
        self.points = target.space.draw(count, target.run.rng("population"))
        self.carries: list[Carry | None] = [None] * count
        #: The log-likelihood of the rows before the latest one, and of that one.
        self.before, self.last = np.zeros(count), np.zeros(count)
        #: Their mean over an island is its estimate of the evidence.
        self.log_weights = np.where(target.log_prior(self.points) > -np.inf, 0.0, -np.inf)
        self.log_evidence = np.zeros((target.rows, islands))
        self.summary = np.zeros((target.rows, len(target.fixed), len(STATS)))
        #: The rows absorbed, and the least share of values that a round of moves replaced.
        self.progress = np.array([0.0, 1.0])

    def absorb(self) -> None:
        run = self.target.run
        run.stage("Passing through the data", self.target.rows)
        self._restore()
        while (row := int(self.progress[0])) < self.target.rows:
            stop = min(row + 1 + min(row // 3, _LONGEST_BLOCK), self.target.rows)
            self.progress[0] = self._block(row, stop, run.rng("block", row))
            self._keep()
            run.tick(int(self.progress[0]))

    def _filter(
        self, points: np.ndarray, carries: list[Carry | None], steps: Steps, keys: np.ndarray, alive: np.ndarray
    ) -> tuple[list[Carry | None], np.ndarray]:
        """The new carries, and the log predictive densities as [value, row]."""
        thetas, edges = self.target.thetas(points), np.append(0, steps.of_row[:-1] + 1)

        def advance(i: int) -> tuple[Carry | None, np.ndarray]:
            if not alive[i]:
                return None, np.full(len(edges), -np.inf)
            carry, result = self.target.engine.advance(thetas[i], carries[i], steps, int(keys[i]), Want.NOTHING)
            terms = np.add.reduceat(result.log_predictive, edges)
            failed = [steps.row_of(trouble.step) for trouble in result.troubles if trouble.fatal]
            terms[min([*failed, *np.flatnonzero(~np.isfinite(terms)), len(terms)]) :] = -np.inf
            return carry, terms

        results = self.target.run.map(advance, range(len(points)))
        self.target.run.tick()
        return [carry for carry, _ in results], np.array([terms for _, terms in results])

    def _within_islands(self, log_weights: np.ndarray) -> np.ndarray:
        grouped = log_weights.reshape(self.islands, -1)
        return np.nan_to_num(grouped - log_mean(grouped)[:, None], nan=-np.inf, neginf=-np.inf).ravel()

    def _evenness(self, change: np.ndarray) -> float:
        return effective_size(self._within_islands(self.log_weights) + change) / len(change)

    def _block(self, row: int, stop: int, rng: np.random.Generator) -> int:
        """Absorb rows up to the first that leaves the weights uneven, and return the next row."""
        keys, alive = rng.integers(2**63, size=len(self.points)), self.log_weights > -np.inf
        carries, terms = self._filter(self.points, self.carries, self.target.steps.rows(row, stop), keys, alive)
        sums = np.cumsum(np.hstack([np.zeros((len(terms), 1)), terms]), axis=1)
        count = next((k for k in range(1, stop - row) if self._evenness(sums[:, k]) < 0.5), stop - row)
        if row + count < stop:
            carries = self._filter(self.points, self.carries, self.target.steps.rows(row, row + count), keys, alive)[0]
        self._record(row, self.log_weights + sums[:, 1:count].T)
        self.carries, self.log_weights = carries, self.log_weights + sums[:, count - 1]
        self.before, self.last = self.before + self.last + sums[:, count - 1], terms[:, count - 1]
        self._temper(row + count, rng)
        self._record(row + count - 1, self.log_weights[None])
        return row + count

    def _temper(self, rows: int, rng: np.random.Generator) -> None:
        """Bring in the latest row, in as many parts as keep the weights even."""
        left = 1.0
        for _ in range(_MOST_TEMPERINGS):
            if not np.isfinite(self.log_weights + self.last).any():
                raise Unsupported(f"row {rows - 1} is impossible at every value of the parameters that it holds")
            part = tempering(self.last, len(self.last) / 4, left, self._within_islands(self.log_weights))
            self.log_weights, left = self.log_weights + part * self.last, left - part
            if left > 0 or self._evenness(np.zeros(len(self.last))) < 0.5:
                self.renew(rows, 1 - left if left < 1 else part, rng)
            if left <= 0:
                return
        raise Unsupported(f"row {rows - 1} is too far from all that the prior and the earlier rows suggest")

    def _proposal(self, members: np.ndarray) -> Proposal:
        points, log_weights = self.points[members], self._within_islands(self.log_weights)[members]
        spread = np.diag(self.points.std(axis=0) + 1e-12 * np.abs(self.points).max(axis=0))
        first = Proposal((Flow.gaussian(points.mean(axis=0), spread),), np.ones(1))
        return first.refitted(points, log_weights, None, 1 / 10) if np.isfinite(log_weights).any() else first

    def renew(self, rows: int, power: float, rng: np.random.Generator) -> None:
        """Resample each island, and move its values under the posterior with the latest row raised to `power`."""
        target, count = self.target, len(self.points)
        # Each half is moved by a proposal fitted to the other, so that no value has a say in its own move.
        halves = np.array_split(np.arange(count), 2)
        proposals = [self._proposal(members) for members in reversed(halves)]
        self._resample(rng)
        prior, moved, steps = target.log_prior(self.points), np.zeros(count, dtype=bool), target.steps.rows(0, rows)
        for move in range(_MOST_MOVES):
            walk = move % 2 == 1 and float(moved.mean()) < 0.2 * move
            parts = [propose(p, self.points[own], rng, walk=walk) for p, own in zip(proposals, halves, strict=True)]
            points, log_ratio = (np.concatenate(column) for column in zip(*parts, strict=True))
            new_prior, keys = target.log_prior(points), rng.integers(2**63, size=count)
            carries, terms = self._filter(points, [None] * count, steps, keys, new_prior > -np.inf)
            before, last = terms[:, :-1].sum(axis=1), terms[:, -1]
            take = accepts(new_prior - prior + before - self.before + power * (last - self.last) + log_ratio, rng)
            for held, new in ((self.points, points), (prior, new_prior), (self.before, before), (self.last, last)):
                held[take] = new[take]
            self.carries = [new if flag else old for new, old, flag in zip(carries, self.carries, take, strict=True)]
            moved |= take
            if moved.mean() > _RENEWED:
                break
        self.progress[1] = min(self.progress[1], moved.mean())

    def _resample(self, rng: np.random.Generator) -> None:
        grouped = self.log_weights.reshape(self.islands, -1)
        size, chosen = grouped.shape[1], []
        for k, own in enumerate(grouped):
            # An island that has died out keeps its weight of zero, and borrows values only to stay in step.
            source, offset = (own, k * size) if own.max() > -np.inf else (self.log_weights, 0)
            chosen.append(offset + rng.permutation(systematic(normalised(source), size, rng)))
        index = np.concatenate(chosen)
        self.points, self.before, self.last = self.points[index], self.before[index], self.last[index]
        self.carries, self.log_weights = [self.carries[i] for i in index], np.repeat(log_mean(grouped), size)

    def _record(self, row: int, log_weights: np.ndarray) -> None:
        """From `log_weights[row, value]`."""
        span = slice(row, row + len(log_weights))
        if not len(log_weights):
            return
        self.log_evidence[span] = log_mean(log_weights.reshape(len(log_weights), self.islands, -1))
        weights, thetas = normalised(log_weights), np.nan_to_num(self.target.thetas(self.points), posinf=0, neginf=0)
        for k, values in enumerate(thetas.T):
            order, mean = np.argsort(values), weights @ values
            below = np.cumsum(weights[:, order], axis=1)
            quantiles = [values[order[(below >= level).argmax(axis=1)]] for level in LEVELS]
            sd = np.sqrt(np.sum(weights * (values - mean[:, None]) ** 2, axis=1))
            self.summary[span, k] = np.transpose([mean, sd, *quantiles])

    def _keep(self) -> None:
        if self.target.run.journals is not None:
            carried = {f"{i}_{key}": part for i, own in enumerate(self.carries) for key, part in (own or {}).items()}
            self.target.run.kept |= {"values": {key: getattr(self, key).copy() for key in _SAVED}, "carries": carried}

    def _restore(self) -> None:
        kept = self.target.run.kept
        vars(self).update({key: array.copy() for key, array in kept.get("values", {}).items()})
        for name, part in kept.get("carries", {}).items():
            i, key = name.split("_", 1)
            self.carries[int(i)] = (self.carries[int(i)] or {}) | {key: part}

    @property
    def doubts(self) -> list[str]:
        if self.progress[1] > 0.2:
            return []
        remedy = "particles= or draws=" if self.target.noisy else "draws="
        return [f"at one point SMC² could move only {self.progress[1]:.0%} of its values; raise {remedy}"]

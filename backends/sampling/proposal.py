"""A proposal adapted to a posterior: one Flow for each peak, with a heavy tail that keeps samplers exact."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backends.sampling.flow import Flow
from backends.sampling.modes import NEGLIGIBLE, Peak
from backends.sampling.target import Target
from backends.sampling.weights import acceptance, effective_size, log_mean, normalised, systematic, tempering

#: The Student-t law that replaces the normal one in a share of the draws.
_TAIL_FREEDOM, _TAIL_SCALE = 5.0, 1.3
_TAIL_SHARE, _EXPLORING_SHARE = 0.04, 0.25
_GOOD_ENOUGH = 0.8
_MOST_ROUNDS, _POOLED_ROUNDS = 16, 6


@dataclass(frozen=True)
class Proposal:
    flows: tuple[Flow, ...]
    shares: np.ndarray
    tail: float = _TAIL_SHARE

    @classmethod
    def around(cls, peaks: list[Peak]) -> Proposal:
        masses = np.array([peak.log_mass for peak in peaks])
        kept = np.flatnonzero(masses > masses.max() - NEGLIGIBLE)
        flows = tuple(Flow.gaussian(peaks[i].point, peaks[i].axes) for i in kept)
        return cls(flows, _floored(normalised(masses[kept]), 0.1))

    @property
    def main(self) -> Flow:
        return self.flows[int(self.shares.argmax())]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal((count, len(self.main.centre)))
        heavy = rng.random(count) < self.tail
        z[heavy] *= _TAIL_SCALE * np.sqrt(_TAIL_FREEDOM / rng.chisquare(_TAIL_FREEDOM, (heavy.sum(), 1)))
        chosen = rng.choice(len(self.flows), count, p=self.shares)
        for k, flow in enumerate(self.flows):
            z[chosen == k] = flow.from_normal(z[chosen == k])
        return z

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """[flow, point]: the terms of the density."""
        size, parts = points.shape[1], []
        power, spread = (_TAIL_FREEDOM + size) / 2, _TAIL_FREEDOM * _TAIL_SCALE**2
        constant = math.lgamma(power) - math.lgamma(_TAIL_FREEDOM / 2) - size / 2 * math.log(math.pi * spread)
        for flow, share in zip(self.flows, self.shares, strict=True):
            z, log_slope = flow.to_normal(points)
            radius = np.sum(z * z, axis=1)
            body = math.log1p(-self.tail) - (radius + size * math.log(2 * math.pi)) / 2
            tail = math.log(self.tail) + constant - power * np.log1p(radius / spread)
            parts.append(np.logaddexp(body, tail) + log_slope + math.log(share))
        return np.array(parts)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_parts(points))

    def refitted(
        self, points: np.ndarray, log_weights: np.ndarray, log_source: np.ndarray | None, budget: float
    ) -> Proposal:
        """Each flow fitted to the part of the weighted points that it answers for."""
        parts = self.log_parts(points)
        parts += log_weights - np.logaddexp.reduce(parts)
        flows = []
        for flow, own in zip(self.flows, parts, strict=True):
            count = effective_size(own)
            if count > 2 * points.shape[1]:
                weights = normalised(own)
                centre = weights @ points
                # The old shape counts for a few points, so that the new one has full rank.
                old = flow.factor * np.sqrt(len(centre) / (count + len(centre))) / 3
                start = Flow.gaussian(centre, np.hstack([(points - centre).T * np.sqrt(weights), old]))
                flow = start.fitted(points, weights * len(points), log_source, budget * count)
            flows.append(flow)
        return replace(self, flows=tuple(flows), shares=_floored(normalised(log_mean(parts)), 0.02))


def _floored(shares: np.ndarray, least: float) -> np.ndarray:
    return np.maximum(shares, least) / np.maximum(shares, least).sum()


class Adapted(NamedTuple):
    proposal: Proposal
    #: The acceptance rate that an independence sampler had in the last round, before the last fit.
    acceptance: float
    #: The points tried, with their log densities and log importance weights.
    points: np.ndarray
    values: np.ndarray
    log_weights: np.ndarray

    def resample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points that nearly follow the posterior, and their log densities."""
        order = rng.permutation(len(self.points))
        chosen = order[systematic(normalised(self.log_weights[order]), count, rng)]
        return self.points[chosen], self.values[chosen]


def adapt(target: Target, proposal: Proposal, budget: int | None = None, least: int = 0) -> Adapted:
    """Rounds of drawing and refitting, on all recent points at once (Cornuet, Marin, Mira and Robert 2012).

    They stop when the proposal is good, or no longer improves, or `budget` evaluations are spent.
    Before a long run it pays to go on until `least` are, or the pool of recent points is full.
    """
    rng, size = target.run.rng("adapt"), target.size
    count = min(100 + 5 * size**2, 3000)
    rounds = _MOST_ROUNDS
    if budget is not None:
        rounds = min(max(budget // count, 2), _MOST_ROUNDS)
        count = max(budget // rounds, 4 * size)
    history: list[tuple[Proposal, np.ndarray, np.ndarray]] = []
    rates: list[float] = []
    for _ in range(rounds):
        explorer = replace(proposal, tail=_EXPLORING_SHARE)
        points = explorer.draw(count, rng)
        values = np.concatenate([target(part, rng) for part in np.array_split(points, -(-count // 64))])
        rates.append(acceptance(values - explorer.log_density(points)))
        history = [*history[1 - _POOLED_ROUNDS :], (explorer, points, values)]
        points, values = (np.concatenate([entry[k] for entry in history]) for k in (1, 2))
        source = log_mean(np.array([entry[0].log_density(points) for entry in history]), axis=0)
        log_weights = values - source
        if not np.isfinite(log_weights).any():
            raise ValueError("the posterior is too narrow to be found: reparametrise, or fix a parameter")
        # Weights that are too uneven to learn from are flattened, which aims part of the way.
        power = tempering(log_weights, np.isfinite(log_weights).sum() / 10)
        proposal = proposal.refitted(points, power * log_weights, source, 1 / 6 if target.noisy else 1 / 2)
        stalled = len(rates) > 3 and max(rates[-2:]) < 1.05 * max(rates[:-2]) and power == 1
        enough = len(rates) > 1 and (len(points) >= least or len(rates) >= _POOLED_ROUNDS)
        if enough and (stalled or rates[-1] > _GOOD_ENOUGH * (0.6 if target.noisy else 1)):
            break
    return Adapted(proposal, max(rates[-2:]), points, values, log_weights)

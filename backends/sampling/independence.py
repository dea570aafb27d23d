"""The independence sampler. Its proposals do not depend on the chain, so they are evaluated in batches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backends.cache.jit import jit
from backends.sampling.chains import Draws
from backends.sampling.proposal import Adapted
from backends.sampling.squeeze import Squeeze
from backends.sampling.target import Target

_BURN_IN = 10
#: So many proposals are evaluated whatever the squeeze says, as a check on it.
_AUDITED = 64
_FIRST_ROUND = 1200
#: Chains that stay too long at some points are run on, to at most this many times their length.
_MOST_EXTENSION = 4


def batches(target: Target, count: int) -> Iterator[slice]:
    """Pieces of work so short that an interruption loses little."""
    size = int(np.clip(200_000 // len(target.steps), 8, 256))
    return (slice(start, start + size) for start in range(0, count, size))


@jit
def _decide(weights: np.ndarray, slack: np.ndarray, luck: np.ndarray, held: np.ndarray, chains: int) -> int:
    """Fill `held` with the proposal that its chain is at after each move, and return the first move in doubt.

    A weight is known only to within its slack. Of two that leave a move in doubt, the looser has its sign turned.
    """
    first = len(weights)
    for i in range(len(weights)):
        old = held[i - chains] if i >= chains else i
        margin = weights[i] + luck[i] - weights[old]
        held[i] = i if margin > 0 else old
        if slack[i] == np.inf or abs(margin) < abs(slack[i]) + abs(slack[old]):
            looser = i if abs(slack[i]) >= abs(slack[old]) else old
            first, slack[looser] = min(first, i), -abs(slack[looser])
    return first


class _Chains:
    """Proposal i is put to chain i modulo `chains`. `errors` is zero where a value is exact."""

    def __init__(self, target: Target, adapted: Adapted, chains: int, squeeze: Squeeze | None) -> None:
        self.target, self.proposal, self.chains, self.squeeze = target, adapted.proposal, chains, squeeze
        self.rng = target.run.rng("independence")
        self.points, self.values = adapted.resample(chains, self.rng)
        self.log_source = self.proposal.log_density(self.points)
        self.errors, self.luck = np.zeros(chains), np.zeros(chains)
        self.held, self.evaluations, self.done = np.arange(chains), 0, 0

    def lengthen(self, moves: int) -> None:
        """In rounds, so that each has a better squeeze than the last."""
        total = (1 + _BURN_IN + moves) * self.chains
        self.target.run.stage("Sampling (independence)", total)
        while (left := total - len(self.points)) > 0:
            count = max(3 * len(self.points), _FIRST_ROUND)
            self._propose(left if left < 1.5 * count else count)

    def _propose(self, count: int) -> None:
        points = self.proposal.draw(count, self.rng)
        values, errors = self.squeeze(points) if self.squeeze else (np.zeros(count), np.full(count, np.inf))
        new = points, values, errors, self.proposal.log_density(points), self.rng.standard_exponential(count)
        old = self.points, self.values, self.errors, self.log_source, self.luck
        self.points, self.values, self.errors, self.log_source, self.luck = map(
            np.concatenate, zip(old, new, strict=True)
        )
        wanted = np.flatnonzero((self.errors > 0) & (np.arange(len(self.errors)) < _AUDITED) | np.isinf(self.errors))
        self._evaluate(wanted)
        while len(wanted := self.decide()[1]):
            self._evaluate(wanted)

    def _evaluate(self, wanted: np.ndarray) -> None:
        for span in batches(self.target, len(wanted)):
            own = wanted[span]
            exact = self.target(self.points[own], self.rng)
            if self.squeeze:
                self.squeeze.learn(self.points[own], exact, self.values[own], self.errors[own])
            self.values[own], self.errors[own], self.evaluations = exact, 0, self.evaluations + len(own)
            self.done = max(self.done, int(own[-1]))
            self.target.run.tick(self.done)

    def decide(self) -> tuple[int, np.ndarray]:
        """The moves that every chain is sure of, and the proposals that must be evaluated to settle the others."""
        slack = self.errors * (self.squeeze.multiple if self.squeeze else 1.0)
        self.held = np.empty(len(slack), dtype=np.int64)
        first = _decide(self.values - self.log_source, slack, self.luck, self.held, self.chains)
        return first // self.chains - 1 - _BURN_IN, np.flatnonzero(slack < 0)

    def draws(self, count: int, thin: int) -> Draws:
        start = (1 + _BURN_IN) * self.chains
        moves = np.arange(start, start + count * thin * self.chains).reshape(count, thin, self.chains)
        visited = self.held[moves]
        kept = visited[:, -1].T
        stats = {"lp": self.values[kept], "acceptance_rate": (visited == moves).mean(axis=1).T}
        return Draws(self.points[kept], stats, {"thin": thin, "evaluations": self.evaluations})


def stays(result: Draws) -> tuple[float, int]:
    """The mean over draws of the length of the stay that each belongs to, and the longest stay."""
    moved = np.ones(result.points.shape[:2], dtype=bool)
    moved[:, 1:] = (np.diff(result.points, axis=1) != 0).any(axis=2)
    lengths = np.diff(np.flatnonzero(moved), append=moved.size)
    return float(lengths @ lengths / moved.size), int(lengths.max())


def sample(target: Target, adapted: Adapted, draws: int, chains: int, thin: int, *, extend: bool, lazy: bool) -> Draws:
    """With an unbiased estimate of the likelihood, this is pseudo-marginal, and still exact.

    With `extend`, `thin` may grow. With `lazy`, a Squeeze spares evaluations.
    """
    state = _Chains(target, adapted, chains, Squeeze(target, adapted) if lazy and not target.noisy else None)
    result, most = None, thin * _MOST_EXTENSION if extend else thin
    try:
        while True:
            state.lengthen(draws * thin)
            result = state.draws(draws, thin)
            usual, longest = stays(result)
            # One stay of that length, far out in a tail, would double the variance of a mean.
            if thin >= most or (usual < 3.5 and longest <= max(np.sqrt(draws * chains / 8), 5)):
                return result
            thin *= 2
    except KeyboardInterrupt:
        if result is None and (sure := state.decide()[0] // thin) > 0:
            result = state.draws(sure, thin)
        if result is None:
            raise
        result.interrupted = True
        return result

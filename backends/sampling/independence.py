"""The independence sampler. Its proposals do not depend on the chain, so they are evaluated in batches."""

from __future__ import annotations

import numpy as np

from backends.sampling.chains import Draws
from backends.sampling.proposal import Adapted
from backends.sampling.target import Target

_BURN_IN = 10


def evaluate_all(target: Target, points: np.ndarray, rng: np.random.Generator, values: list[np.ndarray]) -> None:
    """Append the points' log densities to `values`, a batch at a time, so that an interruption loses few."""
    size = int(np.clip(200_000 // len(target.steps), 8, 256))
    for start in range(0, len(points), size):
        values.append(target(points[start : start + size], rng))
        target.run.tick(sum(map(len, values)))


def sample(target: Target, adapted: Adapted, draws: int, chains: int, thin: int) -> Draws:
    """With an unbiased estimate of the likelihood, this is pseudo-marginal, and still exact."""
    rng = target.run.rng("independence")
    first, first_values = adapted.resample(chains, rng)
    proposed = adapted.proposal.draw((_BURN_IN + draws * thin) * chains, rng)
    thresholds = rng.standard_exponential(len(proposed) + chains).tolist()
    target.run.stage("Sampling (independence)", len(proposed))
    batches: list[np.ndarray] = []
    try:
        evaluate_all(target, proposed, rng, batches)
    except KeyboardInterrupt:
        draws = (sum(map(len, batches)) // chains - _BURN_IN) // thin
        if draws < 1:
            raise
    count = (1 + _BURN_IN + draws * thin) * chains
    points, values = np.vstack([first, proposed])[:count], np.concatenate([first_values, *batches])[:count]
    weights = (values - adapted.proposal.log_density(points)).tolist()
    held = list(range(count))
    for i in range(chains, count):
        if not weights[i] + thresholds[i] > weights[held[i - chains]]:
            held[i] = held[i - chains]
    start = (1 + _BURN_IN) * chains
    visited = np.reshape(held[start:], (draws, thin, chains))
    accepted = visited == np.arange(start, count).reshape(visited.shape)
    kept = visited[:, -1].T
    return Draws(points[kept], {"lp": values[kept], "acceptance_rate": accepted.mean(axis=1).T}, {"thin": thin})

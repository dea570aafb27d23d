"""Metropolis-Hastings for posteriors that the adapted proposal fits poorly and that have no gradient."""

from __future__ import annotations

import numpy as np

from backends.sampling.chains import Draws, run_chains
from backends.sampling.proposal import Adapted, Proposal
from backends.sampling.run import Arrays
from backends.sampling.target import Target


def propose(
    proposal: Proposal, points: np.ndarray, stride: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New points, and the log ratio of the backward to the forward proposal density.

    With a `stride` for each point, it is a random walk in the coordinates in which the posterior is
    nearly normal. Without, it is a fresh draw.
    """
    if stride is None:
        moved = proposal.draw(len(points), rng)
        old, new = np.split(proposal.log_density(np.vstack([points, moved])), 2)
        return moved, old - new
    z, old = proposal.main.to_normal(points)
    moved = proposal.main.from_normal(z + stride[:, None] * rng.standard_normal(z.shape))
    return moved, old - proposal.main.to_normal(moved)[1]


def accepts(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """NaN, as from two densities of zero, is a rejection."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)


def sample(target: Target, adapted: Adapted, draws: int, chains: int, thin: int) -> Draws:
    """Fresh draws, which cross the posterior, alternate with a random walk, which frees a stuck chain."""
    run, proposal, tune = target.run, adapted.proposal, max(20, 200 // thin)
    base = 2.38 / np.sqrt(target.size)

    def step(state: Arrays, index: int) -> Arrays:
        rng = run.rng("metropolis", index)
        point, value, taken = state["point"], state["lp"], np.zeros(chains)
        for move in range(index * thin, (index + 1) * thin):
            # Strides of several lengths serve also where the posterior is locally narrow.
            stride = base * np.exp(rng.uniform(-1.2, 0.3, chains)) if move % 2 else None
            moved, log_ratio = propose(proposal, point, stride, rng)
            new = target.evaluate(moved, rng.integers(2**63, size=chains))
            take = accepts(new - value + log_ratio, rng)
            point, value, taken = np.where(take[:, None], moved, point), np.where(take, new, value), taken + take
        return {"point": point, "lp": value, "acceptance_rate": taken / thin}

    point, value = adapted.resample(chains, run.rng("metropolis"))
    start = {"point": point, "lp": value, "acceptance_rate": np.zeros(chains)}
    result = run_chains(run, "metropolis", start, step, tune, draws)
    result.settings["thin"] = thin
    return result

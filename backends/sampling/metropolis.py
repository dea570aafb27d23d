"""Metropolis-Hastings for posteriors that the adapted proposal fits poorly and that have no gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from backends.sampling.chains import Draws, run_chains
from backends.sampling.proposal import Adapted, Proposal
from backends.sampling.run import Arrays
from backends.sampling.target import Target

#: From the state and new points, to the proposed state's "lp" and whatever else moves with the point.
type Assess = Callable[[Arrays, np.ndarray, np.random.Generator], Arrays]


def propose(
    proposal: Proposal, points: np.ndarray, rng: np.random.Generator, *, walk: bool
) -> tuple[np.ndarray, np.ndarray]:
    """New points, and the log ratio of the backward to the forward proposal density.

    They are fresh draws or, with `walk`, steps in the coordinates in which the posterior is nearly normal.
    """
    if not walk:
        moved = proposal.draw(len(points), rng)
        old, new = np.split(proposal.log_density(np.vstack([points, moved])), 2)
        return moved, old - new
    z, old = proposal.main.to_normal(points)
    # Strides of several lengths serve also where the posterior is locally narrow.
    stride = 2.38 / np.sqrt(z.shape[1]) * np.exp(rng.uniform(-1.2, 0.3, (len(z), 1)))
    moved = proposal.main.from_normal(z + stride * rng.standard_normal(z.shape))
    return moved, old - proposal.main.to_normal(moved)[1]


def accepts(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """NaN, as from two densities of zero, is a rejection."""
    return log_ratio > -rng.standard_exponential(np.shape(log_ratio))


def alternate(
    target: Target, proposal: Proposal, start: Arrays, assess: Assess, burn_in: int, draws: int, thin: int, period: int
) -> Draws:
    """Fresh draws cross the posterior. One move in each `period` is a random walk, which frees a stuck chain."""

    def step(state: Arrays, index: int) -> Arrays:
        rng, taken = target.run.rng("metropolis", index), np.zeros(len(state["lp"]))
        for move in range(index * thin, (index + 1) * thin):
            points, log_ratio = propose(proposal, state["point"], rng, walk=move % period == 0)
            new = assess(state, points, rng) | {"point": points}
            take = accepts(new["lp"] - state["lp"] + log_ratio, rng)
            for key, values in new.items():
                values[~take] = state[key][~take]
            state, taken = new, taken + take
        return state | {"acceptance_rate": taken / thin}

    start = start | {"acceptance_rate": np.zeros(len(start["lp"]))}
    result = run_chains(target.run, start, step, -(-burn_in // thin), draws)
    result.settings["thin"] = thin
    return result


def sample(target: Target, adapted: Adapted, draws: int, chains: int, thin: int) -> Draws:
    def assess(state: Arrays, points: np.ndarray, rng: np.random.Generator) -> Arrays:
        return {"lp": target.evaluate(points, rng.integers(2**63, size=chains))}

    point, value = adapted.resample(chains, target.run.rng("metropolis"))
    burn_in = max(min(200, draws), min(50, draws // 10) * thin)
    return alternate(target, adapted.proposal, {"point": point, "lp": value}, assess, burn_in, draws, thin, 2)

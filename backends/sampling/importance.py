"""The evidence by importance sampling, which is unbiased also when the likelihood is only estimated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backends.sampling.diagnostics import pareto_shape
from backends.sampling.independence import batches
from backends.sampling.proposal import Proposal
from backends.sampling.target import Target
from backends.sampling.weights import effective_size, log_mean

#: The first batch, the error aimed at, and the most draws: for an exact likelihood, and for an estimated one.
_PLANS = {False: (1000, 0.02, 32_000), True: (250, 0.1, 4000)}
_FEW = 30


class Evidence(NamedTuple):
    log_evidence: float
    mcse: float
    draws: int
    doubts: list[str]


def prior_share(target: Target) -> tuple[float, float]:
    """The share of the prior that the model allows, and the standard error of its logarithm."""
    rng = target.run.rng("prior share")
    for count in (4096, 2**18):
        points = target.space.draw(count, rng)
        # A vague prior's draws may round to their bounds, which is no fault of the prior.
        rounded = (np.abs(points[:, target.space.bounded]) > 30).any(axis=1)
        share = float(np.mean((target.log_prior(points) > -np.inf) | rounded))
        if share == 1:
            break
    if not share:
        raise ValueError("the priors lie almost wholly outside the values that the model allows; narrow them")
    return share, float(np.sqrt((1 - share) / share / count))


def estimate(target: Target, proposal: Proposal, draws: int | None) -> Evidence:
    """From `draws` fresh points, or from a number that doubles until the error is small."""
    rng = target.run.rng("importance")
    count, wanted, most = _PLANS[target.noisy] if draws is None else (draws, 0.0, draws)
    log_weights = np.empty(0)
    while True:
        points = proposal.draw(count - len(log_weights), rng)
        target.run.stage("Weighing draws", len(points))
        values = np.empty(len(points))
        for span in batches(target, len(points)):
            values[span] = target(points[span], rng)
            target.run.tick(min(span.stop, len(points)))
        log_weights = np.append(log_weights, values - proposal.log_density(points))
        size = effective_size(log_weights)
        if not size:
            raise ValueError("every draw has a likelihood of zero; raise draws= or particles=")
        mcse = float(np.sqrt(max(count / size - 1, 0) / (count - 1)))
        if mcse <= wanted or count >= most:
            break
        count *= 2
    doubts = []
    # Even weights may have a long tail by its shape, and yet be far too small to matter.
    if size < min(_FEW, count / 2) or (size < count / 10 and pareto_shape(log_weights) > 0.7):
        remedy = "raise particles=, tune= or draws=" if target.noisy else "raise tune= or draws=, or pass posterior="
        doubts.append(
            f"a few draws carry the evidence ({size:.0f} effective of {count}), so it may be too low and "
            f"its mcse too small; {remedy}"
        )
    return Evidence(float(log_mean(log_weights)), mcse, count, doubts)

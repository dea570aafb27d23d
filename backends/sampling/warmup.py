"""From the prior to a proposal that resembles the posterior: what every sampler starts from."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from backends.sampling import noisy
from backends.sampling.modes import Peak, find_peaks, starts
from backends.sampling.proposal import Adapted, Proposal, adapt
from backends.sampling.target import Target

_TOO_NOISY = 2.5


class Warm(NamedTuple):
    target: Target
    adapted: Adapted
    #: The standard deviation of the log-likelihood's estimate at the peak.
    noise: float

    @property
    def settings(self) -> dict[str, Any]:
        return {"particles": noisy.particles_of(self.target), "noise": self.noise} if self.target.noisy else {}

    @property
    def doubts(self) -> list[str]:
        if self.noise <= _TOO_NOISY:
            return []
        count = noisy.particles_of(self.target)
        return [
            f"with {count:,} particles the log-likelihood has a standard deviation of {self.noise:.1f}, where "
            f"about 1 is needed; try particles={count * min(self.noise, 10) ** 2:.0f}, or another method"
        ]


def start_count(size: int) -> int:
    return min(2 + size // 2, 8)


def warm_up(
    target: Target, resize: noisy.Resize, budget: int | None, earlier: np.ndarray | None = None, least: int = 0
) -> Warm:
    """`earlier` holds points from the posterior, if there are any, which spare the search."""
    target.run.stage("Finding the peak")
    origin, noise = None, 0.0
    if earlier is not None:
        centre = earlier.mean(axis=0)
        axes = np.linalg.qr((earlier - centre) / np.sqrt(len(earlier)), mode="r").T
        origin = Peak(centre, 0.0, axes) if axes.shape[1] == len(axes) and np.diag(axes).all() else None
    if target.noisy:
        target, peak, noise = noisy.locate(target, resize, origin)
        peaks = [peak]
    else:
        peaks = find_peaks(target, [*filter(None, [origin]), *starts(target, start_count(target.size))])
    target.run.stage("Adapting the proposal")
    return Warm(target, adapt(target, Proposal.around(peaks), budget, least), noise)

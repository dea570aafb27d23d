"""What a model's methods may return besides PyMC distributions."""

from dataclasses import dataclass
from typing import Any

from backends.ir.distributions import MomentsRV, NonCentralChiSquaredRV


@dataclass(frozen=True)
class Increment:
    """The change of a state, or of an observed path, in continuous time.

    `change` is a sum of terms, each with one factor of `step.dt`, `step.brownian(...)` or `step.jumps(...)`.
    """

    change: Any


def Moments(mean: Any, variance: Any) -> Any:
    """A law known only by its mean and variance. That is enough for the Gaussian engines, and for no other."""
    return MomentsRV()(mean, variance)


def NonCentralChiSquared(df: Any, noncentrality: Any) -> Any:
    """The law that, once scaled, is the exact transition of a square-root diffusion."""
    return NonCentralChiSquaredRV()(df, noncentrality)

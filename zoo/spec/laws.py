"""What a model's methods may return besides PyMC distributions."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from backends.ir.distributions import MomentsRV, NonCentralChiSquaredRV


@dataclass(frozen=True)
class Increment:
    """The change of a state, or of an observed path, in continuous time.

    `change` is a sum of terms, each with one factor of `step.dt`, `step.brownian(...)` or `step.jumps(...)`.
    """

    change: Any


@dataclass(frozen=True)
class Event:
    """The observation of a model whose rows are events: their times are data too.

    `intensity` is the rate of events, a function of the state and the step. `mark` is the law of the row's
    value; without one, any number marks an event. A row of NaN is a time with no event. `integral` is the
    intensity's integral over `step.gap`, where it has a closed form; else it is summed over substeps.
    The likelihood is conditional on the time of the first event.
    """

    intensity: Any
    mark: Any = None
    integral: Any = None


def _variable(op: Any, *params: Any) -> Any:
    return op(*params, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]


def Moments(mean: Any, variance: Any) -> Any:
    """A law known only by its mean and variance. That is enough for the Gaussian engines, and for no other."""
    return _variable(MomentsRV(), mean, variance)


def NonCentralChiSquared(df: Any, noncentrality: Any) -> Any:
    """The law that, once scaled, is the exact transition of a square-root diffusion."""
    return _variable(NonCentralChiSquaredRV(), df, noncentrality)


def MarkovChain(state: Any, generator: Any, dt: Any) -> Any:
    """Where a continuous-time chain on 0, 1, ... is after `dt`, from `state`.

    `generator[i, j]` is the rate of moves from i to j, and each row sums to zero.
    """
    rates = (
        pt.stack([pt.stack(list(row)) for row in generator])
        if isinstance(generator, list | tuple)
        else pt.as_tensor(generator)
    )
    moves = pt.linalg.expm(rates.astype("float64") * dt)
    return pm.Categorical.dist(p=pt.clip(moves[pt.as_tensor(state).astype("int64")], 0, 1))

"""The interface between an engine and the verbs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from backends.engine.steps import Steps
from backends.ir.errors import Unsupported
from backends.ir.system import System

type Accuracy = Literal["exact", "approximate", "monte carlo"]
#: All that a filter carries from one step to the next. Engines return a new one and never change the old.
type Carry = dict[str, np.ndarray]

STATS = ("mean", "sd", "q05", "q50", "q95")
LEVELS = (0.05, 0.5, 0.95)


class Want(Flag):
    """What to work out besides the log-likelihood. An engine leaves as None what it cannot give."""

    NOTHING = 0
    SUMMARY = auto()
    PIT = auto()
    DENSITY = auto()
    LEAVE_ONE_OUT = auto()


class Trouble(NamedTuple):
    """Why a result is in doubt or, if `fatal`, void. The message says what happened and the remedy."""

    step: int
    message: str
    fatal: bool = False


class Density(NamedTuple):
    """A quantity's marginal density at each step: `values[step, node]`, on nodes that may move with the step."""

    nodes: np.ndarray
    values: np.ndarray


@dataclass
class Pass:
    """One pass over some steps. Arrays have the step as their first axis."""

    log_predictive: np.ndarray
    #: [step, System.quantities, STATS]
    summary: np.ndarray | None = None
    #: [step, series, 2]: the predictive probabilities of a value below, and of one at most, that observed.
    pit: np.ndarray | None = None
    #: By position in System.quantities.
    densities: dict[int, Density] | None = None
    #: From a smoother: the log density of each step's observation given all the others.
    leave_one_out: np.ndarray | None = None
    #: Further series to report by name, such as "ess".
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    #: Each step's share of the log-likelihood's Monte Carlo variance.
    variance: np.ndarray | None = None
    #: The steps whose observation a diffuse start used up.
    used_up: list[int] = field(default_factory=list)
    troubles: list[Trouble] = field(default_factory=list)


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of fixed steps, made ready for many values of theta.

    It never raises or warns: where the likelihood is zero or undefined it is -inf. `value(theta, key)`
    uses the key only if it is a Monte Carlo estimate. `gradient` is a numba function and its trailing
    arguments: `function(theta, out, *arguments)` returns the value and writes the gradient to `out`.
    `terms(theta)` is a quick way to each step's log predictive density, and gives None where it does not serve.
    """

    value: Callable[[np.ndarray, int], float]
    gradient: tuple[Any, tuple[Any, ...]] | None = None
    terms: Callable[[np.ndarray], np.ndarray | None] | None = None


class Engine(ABC):
    """A way to filter one System. Its options are the keyword arguments of `__init__`.

    An engine holds no data and no parameter values, and compiles each kernel when it is first needed.
    """

    name: ClassVar[str]
    #: Whether the likelihood is an estimate that depends on the key.
    stochastic: ClassVar[bool] = False
    #: Whether the engine integrates between rows by itself, and so takes one step a row.
    integrates: bool = False

    def __init__(self, system: System) -> None:
        self.system = system

    @classmethod
    @abstractmethod
    def obstacle(cls, system: System) -> str | None:
        """Why the engine does not apply, to follow "because"; None if it does."""

    @classmethod
    def deferred(cls, system: System) -> bool:
        """Whether `auto` should prefer any later engine that applies, since this one would do badly."""
        return False

    @property
    @abstractmethod
    def accuracy(self) -> Accuracy: ...

    @abstractmethod
    def advance(self, theta: np.ndarray, carry: Carry | None, steps: Steps, key: int, want: Want) -> tuple[Carry, Pass]:
        """Filter further. The carry is None at the first step, which has no transition.

        Cutting the steps into several calls must not change the answer.
        """

    def smooth(self, theta: np.ndarray, steps: Steps, key: int, want: Want) -> Pass:
        raise Unsupported("it has no smoother")

    def draw_paths(self, theta: np.ndarray, steps: Steps, count: int, key: int) -> np.ndarray:
        """Whole paths of the state given all the data: [step, state, path]."""
        raise Unsupported("it cannot draw whole paths")

    @abstractmethod
    def draw_states(self, theta: np.ndarray, carry: Carry, count: int, key: int) -> np.ndarray:
        """Draws from the filter's law after its last step: [state, draw]."""

    def forecast(self, theta: np.ndarray, carry: Carry, steps: Steps) -> np.ndarray | None:
        """[step, quantities and then series, STATS] without simulation, or None to have it simulated.

        The values in `steps` are placeholders. An observed increment is summed from its last real reading.
        """
        return None

    def likelihood(self, steps: Steps) -> Likelihood:
        def value(theta: np.ndarray, key: int) -> float:
            result = self.advance(theta, None, steps, key, Want.NOTHING)[1]
            total = float(result.log_predictive.sum())
            return -math.inf if math.isnan(total) or any(t.fatal for t in result.troubles) else total

        return Likelihood(value)

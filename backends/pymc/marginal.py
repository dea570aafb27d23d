"""A filter's log-likelihood as a PyTensor Op."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify

from backends.engine.base import Engine, Likelihood
from backends.engine.steps import Steps
from backends.pymc.frozen import frozen

#: Makes the engine and its steps. It can be pickled, which they cannot.
type Build = Callable[[], tuple[Engine, Steps]]


class FilterOp(Op):
    """An Op that holds compiled code. It is sent to another process without it, and rebuilt there."""

    def __init__(self, build: Build) -> None:
        self.build = build

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            key: value for key, value in vars(self).items() if not isinstance(getattr(kind, key, 0), cached_property)
        }

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


def call_python(function: Callable[[np.ndarray], float]) -> Any:
    """A numba function from theta to a 0-d array. PyTensor's own fallback does the same, and warns."""

    @numba.njit
    def value(theta: np.ndarray) -> np.ndarray:
        with numba.objmode(result="float64"):
            result = function(theta)
        return np.array(result)

    return value


class LogLikelihood(FilterOp):
    """From theta to the log-likelihood, by an engine with no gradient. PyMC then chooses a sampler that needs none."""

    itypes = (pt.dvector,)
    otypes = (pt.dscalar,)

    @cached_property
    def likelihood(self) -> Likelihood:
        engine, steps = self.build()
        return engine.likelihood(steps)

    def value(self, theta: np.ndarray) -> float:
        return float(self.likelihood.value(np.array(theta), 0))

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.array(self.value(inputs[0]))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [grad_not_implemented(self, 0, inputs[0], "the engine gives no gradient")]


class LogLikelihoodWithGradient(LogLikelihood):
    """From theta to the log-likelihood and its gradient, which one sweep forward and one back give together."""

    otypes = (pt.dscalar, pt.dvector)  # type: ignore[assignment]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        assert self.likelihood.gradient is not None
        (function, arguments), gradient = self.likelihood.gradient, np.zeros(len(inputs[0]))
        outputs[0][0], outputs[1][0] = np.array(function(np.array(inputs[0]), gradient, *arguments)), gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "the engine gives no second derivatives")]
        return [cotangents[0] * outputs[1]]


@numba_funcify.register(LogLikelihood)
def _without_gradient(op: LogLikelihood, **_: Any) -> Any:
    return call_python(lambda theta: op.value(theta))


@numba_funcify.register(LogLikelihoodWithGradient)
def _with_gradient(op: LogLikelihoodWithGradient, **_: Any) -> Any:
    assert op.likelihood.gradient is not None
    function = frozen(op.likelihood.gradient[0], (1, 1), op.likelihood.gradient[1])

    @numba.njit
    def value_and_gradient(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = np.zeros(len(theta))
        return np.array(function((theta.copy(), gradient))), gradient

    return value_and_gradient

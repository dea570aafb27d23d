"""A parameter's prior as a Law."""

from functools import lru_cache
from typing import Any

from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from backends.ir.build import declare
from backends.ir.law import Law
from backends.ir.lowering import Lowering
from backends.ir.sources import Noise
from backends.ir.system import Slot


def is_random(graph: Any) -> bool:
    return any(v.owner and isinstance(v.owner.op, RNGConsumerOp) for v in ancestors([graph]))


@lru_cache(maxsize=1024)
def prior_law(prior: Any) -> Law:
    """The law of the flattened value of a graph that has no inputs."""
    lowering = Lowering({}, Noise())
    value = lowering(prior)
    return Law(value.ravel(), tuple(lowering.noise.sources), (declare(lowering, prior, Slot("", value.shape, 0)),))

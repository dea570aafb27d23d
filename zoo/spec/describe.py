"""Fields and priors in words."""

from typing import Any

import numpy as np
from pytensor.tensor.random.op import RNGConsumerOp

from backends.ir.graph import evaluate
from backends.ir.priors import is_random, prior_law
from zoo.spec.fields import is_prior


def describe_value(value: Any) -> str:
    """A field's value on one line."""
    if is_prior(value):
        return _describe_graph(value)
    if isinstance(value, np.ndarray):
        return np.array2string(value, separator=", ", threshold=24, max_line_width=10**6).replace("\n", "")
    return getattr(value, "__name__", None) or repr(value)


_INFIX = {"Add": " + ", "Sub": " - ", "Mul": " * ", "TrueDiv": " / ", "Pow": " ** "}
#: PyTensor keeps these families' rates as scales, and PyMC's users write the rate.
_RATE_AT = {"Gamma": 1, "Exponential": 0}


def _describe_graph(graph: Any, bracket: bool = False) -> str:
    node = graph.owner
    if not is_random(graph):
        values = np.squeeze(evaluate(prior_law(graph).value, {}))
        return f"{values:g}" if not values.ndim else "[" + ", ".join(f"{v:g}" for v in values.flat) + "]"
    if isinstance(node.op, RNGConsumerOp):
        name = getattr(node.op, "_print_name", (type(node.op).__name__.removesuffix("RV"),))[0]
        params = list(node.op.dist_params(node) if hasattr(node.op, "dist_params") else node.inputs)
        if name in _RATE_AT:
            params[_RATE_AT[name]] = 1 / params[_RATE_AT[name]]
        shown = [param for param in params[name == "HalfNormal" :] if hasattr(param, "dtype")]
        return f"{name}({', '.join(map(_describe_graph, shown))})"
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    if name in _INFIX:
        text = _INFIX[name].join(_describe_graph(given, True) for given in node.inputs)
        return f"({text})" if bracket else text
    if name == "DimShuffle":
        return _describe_graph(node.inputs[0], bracket)
    return f"{name.lower()}({', '.join(map(_describe_graph, node.inputs))})"

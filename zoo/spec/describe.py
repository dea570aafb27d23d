"""Fields and priors in words."""

import inspect
import re
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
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
    if isinstance(value, Elemwise):
        return f"pt.{type(value.scalar_op).__name__.lower()}"
    if inspect.isfunction(value) and value.__name__ == "<lambda>":
        return _describe_lambda(value)
    name = getattr(value, "__name__", "")
    return f"pt.{name}" if name and getattr(pt, name, None) is value else name or repr(value)


@lru_cache(maxsize=256)
def _describe_lambda(function: Any) -> str:
    """What it makes of placeholders, if it is a function of tensors."""
    names = [name for name, given in inspect.signature(function).parameters.items() if given.default is given.empty]
    try:
        body = _describe_graph(pt.as_tensor(function(*map(pt.dscalar, names))))
    except Exception:
        return "<lambda>"
    body = re.sub(r"(\w+)\(", lambda call: f"pm.{call[1]}.dist(" if call[1][0].isupper() else f"pt.{call[1]}(", body)
    return f"lambda {', '.join(names)}".rstrip() + f": {body}"


_INFIX = {"Add": " + ", "Sub": " - ", "Mul": " * ", "TrueDiv": " / ", "Pow": " ** "}
#: PyTensor keeps these families' rates as scales, and PyMC's users write the rate.
_RATE_AT = {"Gamma": 1, "Exponential": 0}


def _is_placeholder(variable: Any) -> bool:
    return variable.owner is None and bool(variable.name) and not hasattr(variable, "data")


def _describe_graph(graph: Any, bracket: bool = False) -> str:
    node = graph.owner
    if _is_placeholder(graph):
        return str(graph.name)
    if not is_random(graph) and not any(map(_is_placeholder, ancestors([graph]))):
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
    if name == "Neg":
        text = f"-{_describe_graph(node.inputs[0], True)}"
        return f"({text})" if bracket else text
    if name == "MakeVector":
        return f"stack([{', '.join(map(_describe_graph, node.inputs))}])"
    if name == "DimShuffle":
        return _describe_graph(node.inputs[0], bracket)
    return f"{name.lower()}({', '.join(map(_describe_graph, node.inputs))})"

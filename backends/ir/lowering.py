"""From PyTensor graphs to arrays of scalar expressions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable

from backends.ir.errors import SpecError
from backends.ir.expr import as_exprs
from backends.ir.foreign import Foreign, from_pytensor, split
from backends.ir.graph import flat
from backends.ir.sources import Noise
from backends.ir.tensor_rules import RULES, is_constant, numbers
from backends.ir.variates import lower_random


def _is_numeric(variable: Any) -> bool:
    return hasattr(variable.type, "dtype")


class Lowering:
    """Lowers graphs over the given inputs. Each random variable met is recorded once in `noise`."""

    def __init__(self, inputs: Mapping[Any, Any], noise: Noise) -> None:
        self.inputs, self.noise = dict(inputs), noise
        self._known = {
            variable: as_exprs(value) if _is_numeric(variable) else None for variable, value in inputs.items()
        }

    def with_inputs(self, more: Mapping[Any, Any]) -> Lowering:
        return Lowering({**self.inputs, **more}, self.noise)

    def __call__(self, variable: Any) -> Any:
        for node in toposort([variable], blockers=list(self._known)):
            results = self._apply(node, [self._value(given) for given in node.inputs])
            for output, result in zip(node.outputs, results, strict=True):
                self._known.setdefault(output, as_exprs(result) if _is_numeric(output) else None)
        return self._value(variable)

    def _value(self, variable: Any) -> Any:
        if variable in self._known:
            return self._known[variable]
        if not _is_numeric(variable):
            return None
        if isinstance(variable, Constant):
            return as_exprs(variable.data)
        if isinstance(variable, SharedVariable):
            raise SpecError(f"the shared variable {variable} could change unseen: use a Param or step.input")
        raise SpecError(f"{variable} is neither a parameter, a state nor part of the step")

    def _apply(self, node: Any, inputs: list[Any]) -> Sequence[Any]:
        op = node.op
        if isinstance(op, RandomVariable):
            if node not in self.noise.drawn:
                self.noise.drawn[node] = lower_random(node, inputs, self.noise)
            return [None, self.noise.drawn[node]]
        if isinstance(op, OpFromGraph):
            return self._inline(node, inputs)
        if isinstance(op, Blockwise) and not op.batch_ndim(node):
            return self._apply(op.core_op.make_node(*(given.type() for given in node.inputs)), inputs)
        rule = next((RULES[kind.__name__] for kind in type(op).__mro__ if kind.__name__ in RULES), None)
        if rule is not None:
            try:
                return [rule(node, *inputs)]
            except NotImplementedError:
                pass
        return _fall_back(node, inputs)

    def _inline(self, node: Any, inputs: list[Any]) -> Sequence[Any]:
        if node in self.noise.drawn:
            return self.noise.drawn[node]
        # Equal ops share one inner graph, so each use needs its own copy to get its own randomness.
        graph = node.op.fgraph.unfreeze() if hasattr(node.op.fgraph, "unfreeze") else node.op.fgraph.clone()
        inner = Lowering(dict(zip(graph.inputs, inputs, strict=True)), self.noise)
        before = len(self.noise.sources)
        results = [inner(output) for output in graph.outputs]
        if len(self.noise.sources) > before:
            self.noise.drawn[node] = results
        return results


def _perform(node: Any, values: list[Any]) -> list[np.ndarray]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, values, storage)
    return [np.asarray(cell[0]) for cell in storage]


def _fall_back(node: Any, inputs: list[Any]) -> list[np.ndarray]:
    """Fold an operation without a rule if its inputs are constants; else leave it to PyTensor's numba linker."""
    pairs = list(zip(node.inputs, inputs, strict=True))
    fixed = {v: None if x is None else numbers(x, v.dtype) for v, x in pairs if x is None or is_constant(x)}
    moving = {v: x for v, x in pairs if v not in fixed}
    if not moving:
        return _perform(node, [fixed[v] for v in node.inputs])
    vector = pt.dvector()
    pieces = dict(zip(moving, split(vector, [x.shape for x in moving.values()]), strict=True))
    operands = [
        pt.specify_shape(pieces[v], moving[v].shape).astype(v.dtype)
        if v in moving
        else v
        if fixed[v] is None
        else pt.constant(fixed[v])
        for v in node.inputs
    ]
    outputs = node.op.make_node(*operands).outputs
    size = sum(x.size for x in moving.values())
    shapes = [_shape_of(output, vector, size) for output in outputs]
    count = sum(map(math.prod, shapes))
    joined = pt.concatenate([pt.as_tensor(output).astype("float64").ravel() for output in outputs])
    name = type(getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))).__name__
    foreign = Foreign(partial(from_pytensor, vector, joined, size, count), count, fallback=name)
    return split(foreign(*flat(moving.values())), shapes)


def _shape_of(output: Any, vector: Any, size: int) -> tuple[int, ...]:
    if None not in output.type.shape:
        return tuple(output.type.shape)
    return tuple(output.shape.eval({vector: np.ones(size)}, mode="FAST_COMPILE", on_unused_input="ignore"))

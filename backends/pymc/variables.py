"""Priors as variables of a PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor.random.type import RandomType

from backends.sampling.space import distributions_in


def register_prior(name: str, prior: Any, dims: tuple[str, ...]) -> tuple[Any, list[Any]]:
    """The parameter as a named variable of the current model, and the free variables that were made for it.

    A plain distribution is itself a free variable. One built from others is a Deterministic of free variables
    named `<name>_base`. Variables that the model already has are left as they are, which makes hierarchies.
    """
    model = pm.modelcontext(None)
    known = {variable: variable for variable in model.root.named_vars.values()}
    parts = distributions_in(prior, known)
    made = []
    for k, part in enumerate(parts):
        node = part.owner
        # A copy with a generator of its own, since the default priors are shared between models.
        inputs = [
            pytensor.shared(np.random.default_rng()) if isinstance(v.type, RandomType) else _replaced(v, known)
            for v in node.inputs
        ]
        copy = node.op.make_node(*inputs).default_output()
        label = name if part is prior else f"{name}_base" + (f"_{k}" if len(parts) > 1 else "")
        known[part] = model.register_rv(copy, label, dims=dims if part is prior and dims else None)
        made.append(known[part])
    if prior in parts:
        return known[prior], made
    return pm.Deterministic(name, _replaced(prior, known).copy(), dims=dims or None), made


def _replaced(graph: Any, known: dict[Any, Any]) -> Any:
    """A copy of the graph down to the known variables, which stand for their values."""
    if graph in known or graph.owner is None:
        return known.get(graph, graph)
    node = graph.owner
    known.update(
        zip(node.outputs, node.clone_with_new_inputs([_replaced(v, known) for v in node.inputs]).outputs, strict=True)
    )
    return known[graph]

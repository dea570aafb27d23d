"""The shapes of a model's parameters, for its `validate` to check."""

import numpy as np

from backends.ir.build import shape_of
from zoo.spec.fields import is_prior
from zoo.spec.model import Model


def parameter_shape(model: Model, name: str) -> tuple[int, ...]:
    """Whether the parameter is a number, a prior or, while the model is traced, a tensor."""
    value = getattr(model, name)
    return shape_of(value, []) if is_prior(value) else np.shape(value)


def require_length(model: Model, name: str, length: int, each: str, *, or_one: bool = True) -> None:
    shape = parameter_shape(model, name)
    if shape != (length,) and not (shape == () and (or_one or length == 1)):
        needs = f"{'one number or ' * or_one}one for each {each} ({length})"
        raise ValueError(f"{name} of {type(model).__name__} needs {needs}, but has the shape {shape}")

"""Digests that say, across processes, whether two models or two data sets are the same."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backends.ir.graph import serialise
from backends.ir.priors import prior_law
from zoo.spec.fields import is_prior
from zoo.spec.model import Model
from zoo.spec.trace import trace


def _pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, Model):
        yield from _pieces([trace(value).equations, value.time_unit, value.parameters])
    elif is_prior(value):
        law = prior_law(value)
        yield serialise([law.value, *(source.params for source in law.sources)]), [s.name for s in law.sources]
    elif isinstance(value, xr.DataTree):
        yield from _pieces({node.path: node.to_dataset() for node in value.subtree})
    elif isinstance(value, xr.DataArray):
        yield from _pieces([value.to_numpy(), dict(value.indexes)])
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield from _pieces([value.to_numpy(), value.index, list(pd.DataFrame(value).columns)])
    elif isinstance(value, pd.Index):
        yield str(value.dtype), pd.util.hash_pandas_object(value).to_numpy().tobytes().hex()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple | np.ndarray):
        yield len(value)
        for item in value:
            yield from _pieces(item)
    else:
        yield value


def digest(*values: Any) -> str:
    """A model counts by its traced equations, values and priors, and not by its name."""
    return hashlib.sha256(repr(list(_pieces(values))).encode()).hexdigest()[:32]

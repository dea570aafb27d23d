"""The code that makes a result again."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoo.spec.describe import describe_value
from zoo.spec.fields import is_prior
from zoo.spec.model import Model

#: Options that change how a run goes, and never its result.
INCIDENTAL = ("cores", "progress", "checkpoint")


def _called(match: re.Match[str]) -> str:
    return f"pm.{match[1]}.dist(" if match[1][0].isupper() else f"pt.{match[1]}("


def source(value: Any) -> str:
    """A model or one of its values as Python. A user's own class or function goes by its name."""
    if isinstance(value, Model):
        home = "zoo.models." * type(value).__module__.startswith("zoo.models.")
        given = {name: item for name, item in value._given.items() if item is not None or name not in value.parameters}
        return f"{home}{type(value).__name__}({', '.join(keywords(given))})"
    if is_prior(value):
        return re.sub(r"(\w+)\(", _called, describe_value(value))
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist())
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {source(item)}" for key, item in value.items()) + "}"
    return describe_value(value)


def keywords(options: Mapping[str, Any]) -> list[str]:
    """Keyword arguments. `inputs` are data, and go by that name."""
    return [f"{name}={name if name == 'inputs' else source(value)}" for name, value in options.items()]


def fingerprint(table: pd.DataFrame) -> str:
    """The SHA-256 of the values, row by row, as little-endian doubles with one kind of NaN."""
    values = table.to_numpy()
    return hashlib.sha256(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()).hexdigest()

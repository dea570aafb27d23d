"""Python values as JSON and back, keeping their types. Unlike a pickle, this can run no code."""

import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """A name such as `Europe/London` or `+05:30`, whichever library the zone came from."""
    return None if zone is None else pa.timestamp("s", tz=zone).tz


def to_json(value: Any) -> Any:
    """What JSON holds exactly stays as it is. All else becomes `{tag: content}`."""
    if isinstance(value, np.ndarray | np.generic):
        items = value.astype(np.int64) if value.dtype.kind in "mM" else value
        if value.dtype.kind == "V" or value.dtype in (np.longdouble, np.clongdouble):
            raise ValueError(f"values of type {value.dtype} cannot be saved")
        content = [str(value.dtype), value.shape, [to_json(item) for item in np.ravel(items).tolist()]]
        return {"array" if isinstance(value, np.ndarray) else "scalar": content}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list):
        return [to_json(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [to_json(item) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, complex):
        return {"complex": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    return _time_to_json(value)


def _time_to_json(value: Any) -> Any:
    if value is pd.NaT or value is pd.NA:
        return {"missing": str(value)}
    if isinstance(value, datetime.datetime):
        return {"timestamp": [to_json(pd.Timestamp(value).to_datetime64()), zone_name(value.tzinfo)]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.time):
        return {"clock": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": to_json(pd.Timedelta(value).to_timedelta64())}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [to_json(value.left), to_json(value.right), value.closed]}
    raise ValueError(f"a {type(value).__name__} cannot be saved; use text, numbers, times, lists or dicts")


def objects(items: list[Any]) -> np.ndarray:
    """A flat array of these items, even where they are sequences themselves."""
    return np.fromiter(items, dtype=object, count=len(items))


def _array(dtype: str, shape: list[int], items: list[Any]) -> np.ndarray:
    values = from_json(items)
    return (objects(values) if dtype == "object" else np.array(values, dtype=dtype)).reshape(shape)


def _timestamp(instant: Any, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(from_json(instant))
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


_READERS: dict[str, Callable[[Any], Any]] = {
    "array": lambda content: _array(*content),
    "scalar": lambda content: _array(*content)[()],
    "float": float,
    "complex": complex,
    "bytes": bytes.fromhex,
    "tuple": lambda items: tuple(from_json(items)),
    "dict": lambda pairs: dict(from_json(pairs)),
    "missing": lambda name: pd.NaT if name == "NaT" else pd.NA,
    "timestamp": lambda content: _timestamp(*content),
    "date": datetime.date.fromisoformat,
    "clock": datetime.time.fromisoformat,
    "timedelta": lambda content: pd.Timedelta(from_json(content)),
    "period": lambda content: pd.Period(ordinal=content[0], freq=content[1]),
    "interval": lambda content: pd.Interval(*from_json(content)),
}


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _READERS[tag](content)
    return value

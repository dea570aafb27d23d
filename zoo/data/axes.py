"""Users' data as a table of floats, and its index as a time axis."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_DAY = 86_400.0
SECONDS_IN = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
SECONDS_IN |= {"month": 365.25 * _DAY / 12, "year": 365.25 * _DAY}
MAX_ROWS = 100_000_000


def unknown(what: str, name: object, valid: Iterable[object]) -> str:
    """The message for a failed look-up."""
    names = [str(item) for item in valid]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"there is no {what} {name!r}.{hint} Valid names: {', '.join(names) or 'none'}."


def row_name(index: pd.Index, row: int, offset: int = 0) -> str:
    """A row as messages name it. `offset` is the number of rows that came before the index."""
    label = index[row]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    return f"row {row + offset}" + ("" if str(label) == str(row + offset) else f" ({label})")


def check_row_count(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(
            f"{count:,} rows are more than the limit of {MAX_ROWS:,}; stream them through zoo.OnlineFilter"
        )


def _as_frame(data: Any, what: str) -> pd.DataFrame:
    if isinstance(data, xr.Dataset):
        # A simulation holds its states beside what was observed.
        data = data["observed"] if "observed" in data else data.to_dataarray("series").T
    if isinstance(data, xr.DataArray):
        if data.ndim not in (1, 2):
            raise ValueError(f"{what} must have one or two dimensions, not {data.dims}")
        data = (data.transpose("time", ...) if "time" in data.dims else data).to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame(name=0 if data.name is None else data.name)
    if isinstance(data, pd.DataFrame | Mapping):
        return pd.DataFrame(data)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise TypeError(f"{what} must be numbers, not a file name: read the file with zoo.read first")
    array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} must have one or two dimensions, with time first; it has {array.ndim}")
    return pd.DataFrame(array, copy=False)


def as_table(data: Any, what: str = "the data", offset: int = 0) -> pd.DataFrame:
    """A frame of float64 with one column a series. NaN stays; text and infinity are errors that name the row."""
    frame = _as_frame(data, what)
    if frame.empty:
        raise ValueError(f"{what} is empty: at least one row is needed")
    check_row_count(len(frame))

    def place(row: int, column: int) -> str:
        name = f", column {frame.columns[column]!r}" if frame.shape[1] > 1 else ""
        return f"{row_name(frame.index, row, offset)}{name}"

    if not all(dtype == np.float64 for dtype in frame.dtypes):
        columns = []
        for position, (name, column) in enumerate(frame.items()):
            if column.dtype.kind in "mMc":
                raise ValueError(f"column {name!r} of {what} holds {column.dtype} values; times belong in the index")
            numbers = pd.to_numeric(column.astype(object) if column.dtype == "category" else column, errors="coerce")
            text = (numbers.isna() & column.notna()).to_numpy()
            if text.any():
                row = int(text.argmax())
                raise ValueError(f"{what} has {column.iloc[row]!r} at {place(row, position)}, which is not a number")
            columns.append(numbers.to_numpy(dtype=float, na_value=np.nan))
        frame = pd.DataFrame(np.column_stack(columns), frame.index, frame.columns)
    values = frame.to_numpy()
    if np.fmax.reduce(values, axis=None) == np.inf or np.fmin.reduce(values, axis=None) == -np.inf:
        row, position = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"{what} is infinite at {place(row, position)}; use NaN for a missing value")
    return frame


def as_clock(index: pd.Index) -> pd.Index:
    """An index whose labels can be subtracted."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(pd.to_datetime(index, utc=any(getattr(t, "tzinfo", None) for t in index)))
    if index.dtype.kind not in "iufmM":
        raise ValueError(f"a continuous-time model needs an index of numbers or dates, not labels like {index[0]!r}")
    return index


def elapsed(clock: pd.Index, unit: str, origin: Any, before: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time, and the time since the row before; `before` is the label ahead of the first.

    Numbers are taken as they are. Dates count in `unit` from midnight on the day of `origin`.
    """
    if clock.dtype.kind in "iuf":
        time = clock.to_numpy(dtype=float)
        return time, np.diff(time, prepend=float(before))
    zero = origin.normalize() if clock.dtype.kind == "M" else pd.Timedelta(0)
    # Differences are taken in whole ticks, so that equal gaps give exactly equal steps.
    gaps = np.diff((clock - zero).to_numpy(), prepend=(before - zero).to_timedelta64())
    second = np.timedelta64(1, "s")
    return (clock - zero).to_numpy() / second / SECONDS_IN[unit], gaps / second / SECONDS_IN[unit]

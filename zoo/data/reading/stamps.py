"""Times written as numbers: 20240131, epoch counts, Excel's day counts, or plain numbers."""

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.data.reading.cells import words
from zoo.data.reading.numbers import parse_numbers
from zoo.data.reading.table import Column

NANOSECONDS_IN = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
NUMERIC_FORMATS = (*NANOSECONDS_IN, "excel", "number")

_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Seconds from 1980 to 2100. The range spans less than a factor of 1,000, so it fixes the unit,
# and it leaves out clock times written as 153000125.
_EPOCH_SECONDS = (3.15e8, 4.11e9)
_EXCEL_DAYS = (25_569, 51_136)  # 1970 to 2040


def _compact_format(cells: list[str]) -> str | None:
    """The format of digits such as 20240131, if nearly all the cells are such dates."""
    size = len(cells[len(cells) // 2])
    if size not in _COMPACT:
        return None
    alike = [cell for cell in cells if len(cell) == size and "17" <= cell[:2] <= "20"]
    dates = pd.to_datetime(alike, format=_COMPACT[size], errors="coerce")
    # One bad day in eight-digit dates is a fault to report; longer digits may be epoch counts instead.
    share = 0.5 if size == 8 else 0.95
    return _COMPACT[size] if dates.notna().sum() >= share * len(cells) else None


def _epoch_unit(value: float) -> str | None:
    low, high = _EPOCH_SECONDS
    return next((unit for unit, size in NANOSECONDS_IN.items() if low <= value * size / 1e9 < high), None)


def _sampled_numbers(column: Column) -> pd.Series:
    return pd.to_numeric(pd.Series(column.sample).str.replace(",", "."), errors="coerce").dropna()


def looks_like_stamps(column: Column) -> bool:
    """Whether a column without a heading holds times. Volumes are as large, but not in order."""
    if _compact_format(column.sample):
        return True
    values = _sampled_numbers(column)
    if values.empty or _epoch_unit(values.median()) is None:
        return False
    steps = np.diff(values)
    in_order = max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.9 * len(steps)
    return bool(in_order or values.max() < 1.01 * values.min())


def is_fine_epoch(column: Column) -> bool:
    """Whether these are epoch times finer than seconds, which ids and volumes seldom resemble."""
    values = _sampled_numbers(column)
    return not values.empty and _epoch_unit(values.median()) not in (None, "s") and looks_like_stamps(column)


def find_numeric_format(column: Column) -> str:
    if compact := _compact_format(column.sample):
        return compact
    values = _sampled_numbers(column)
    # Times that start near zero count from the start of a session, not from 1970.
    if (unit := _epoch_unit(values.median())) and values.quantile(0.05) > values.median() / 20:
        return unit
    if values.between(*_EXCEL_DAYS).all() or ("date" in words(column.name) and values.median() > 3000):
        raise ValueError(
            f"{column.describe(0)}, a number that may stand for a date; pass time_format='excel' "
            "for Excel's day counts, a format such as '%y%m%d', or 'number' to keep it"
        )
    return "number"


def parse_stamps(column: Column, time_format: str, decimal: str | None, usual: set[str]) -> pd.Index:
    try:
        values = column.cells.cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        values = parse_numbers(column, decimal, usual)
    if time_format == "number":
        return pd.Index(values)
    if time_format == "excel":
        # Excel counts a 29 February 1900 that never was, so earlier counts are a day off.
        column.refuse((values < 61) | (values > 2_958_465), "which is out of range for time_format='excel'")
        milliseconds = np.round((values - 25_569) * 86_400_000.0).astype(np.int64)
        return pd.DatetimeIndex(milliseconds.astype("datetime64[ms]")).as_unit("us")
    size = NANOSECONDS_IN[time_format]
    column.refuse(np.abs(values * float(size)) > 9.2e18, f"which is out of range for time_format={time_format!r}")
    if time_format == "ns":
        return pd.DatetimeIndex(values.astype(np.int64).astype("datetime64[ns]"), tz="UTC")
    microseconds = np.round(values * (size // 1000)).astype(np.int64)
    return pd.DatetimeIndex(microseconds.astype("datetime64[us]"), tz="UTC")

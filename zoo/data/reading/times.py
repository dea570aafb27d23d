"""Choose the columns that hold the time, and build the index from them."""

import zoneinfo
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.reading.cells import Kind, is_time_heading, words
from zoo.data.reading.dates import parse_clock, parse_dates, parse_with_format
from zoo.data.reading.numbers import parse_numbers
from zoo.data.reading.stamps import (
    NUMERIC_FORMATS,
    find_numeric_format,
    is_fine_epoch,
    looks_like_stamps,
    parse_stamps,
)
from zoo.data.reading.table import Column, listed, mask

# Each part of a clock time: its length in microseconds, and the value that it stays below.
_CLOCK_PARTS = {"hour": (3600e6, 24), "minute": (60e6, 60), "second": (1e6, 61), "millisecond": (1e3, 1000)}
_PART_NAMES = {"min": "minute", "sec": "second"}


def _part(column: Column) -> str:
    name = words(column.name).removesuffix("s")
    return _PART_NAMES.get(name, name)


def _leading_parts(columns: Sequence[Column], parts: Sequence[str]) -> list[Column]:
    """Columns for these parts, up to the first that is absent: a `min` without an `hour` is a low price."""
    found = []
    for part in parts:
        matches = [column for column in columns if _part(column) == part and column.kind is Kind.NUMBER]
        if not matches:
            break
        found.append(matches[0])
    return found


def find_time_columns(columns: Sequence[Column]) -> list[Column]:
    """The date and whatever completes it, or nothing for a table without times."""
    dates = [column for column in columns if column.kind is Kind.DATE]
    clocks = [column for column in columns if column.kind is Kind.CLOCK]
    named = [column for column in columns if is_time_heading(column.name) and column.kind is not Kind.MISSING]
    named_numbers = [column for column in named if column.kind is Kind.NUMBER]
    first = columns[0]
    unnamed = first.name in ("", 0) and first.kind is Kind.NUMBER and len(columns) > 1
    stamps = [column for column in named_numbers if looks_like_stamps(column)]
    if unnamed and not stamps and not dates:
        stamps = _unnamed_stamps(columns)
    unread = [column for column in named if column.kind is Kind.TEXT]
    named_dates = [column for column in dates if is_time_heading(column.name)]

    if candidates := named_dates or stamps or dates:
        day = [_only(candidates, first)]
    elif len(day := _leading_parts(columns, ("year", "month", "day"))) < 2:
        candidates = unread or clocks or [each for each in named_numbers if words(each.name) != "dt"] or day
        if not candidates and first.name == "" and unnamed and not counts_rows(first):
            candidates = [first]
        if not candidates:
            _refuse_unread_dates(first)
            return []
        day = [_only(candidates, first)]
        if day[0].kind is Kind.CLOCK or "date" not in words(day[0].name):
            return day
    if any(":" in cell and "00:00:00" not in cell for cell in day[0].sample):
        return day
    clocks = [column for column in clocks if is_time_heading(column.name)] or clocks
    return day + ([_only(clocks, first)] if clocks else _leading_parts(columns, list(_CLOCK_PARTS)))


def _unnamed_stamps(columns: Sequence[Column]) -> list[Column]:
    """Without headings only the first column is taken for times, and trade ids can pass for seconds."""
    fine = [each for each in columns if isinstance(each.name, int) and is_fine_epoch(each)]
    if fine and fine[0] is not columns[0]:
        raise ValueError(f"column {fine[0].name} may hold epoch times; pass time={fine[0].name} or time=False")
    return [columns[0]] if looks_like_stamps(columns[0]) else []


def _only(candidates: Sequence[Column], first: Column) -> Column:
    if len(candidates) > 1 and candidates[0] is not first:
        raise ValueError(f"the columns {listed(each.name for each in candidates)} hold times; choose with time=")
    return candidates[0]


def _refuse_unread_dates(first: Column) -> None:
    """Dates in an unknown spelling must not pass for text, which would leave the rows unsorted."""
    if first.kind is Kind.TEXT and pd.Series(first.sample).str.contains(r"\b(?:19|20)\d\d\b").all():
        raise ValueError(f"{first.describe(0)}, perhaps a date; pass time= with time_format=, or time=False")


def counts_rows(column: Column) -> bool:
    """Whether these are the row numbers that pandas and R write under an empty heading."""
    return column.name == "" and column.sample[:1] in (["0"], ["1"]) and all(map(str.isdigit, column.sample))


def build_index(
    columns: Sequence[Column],
    time_format: str | None,
    day_first: bool | None,
    decimal: str | None,
    usual: set[str],
) -> pd.Index:
    for column in columns:
        column.refuse(mask(column.cells.is_null()), "where a time is needed; mend it, or pass data_rows=")
    if time_format is not None and time_format not in NUMERIC_FORMATS:
        return parse_with_format(_joined(columns, " "), time_format)
    if len(calendar := _leading_parts(columns, ("year", "month", "day"))) > 1:
        index = parse_with_format(_joined(calendar, "-"), "-".join(["%Y", "%m", "%d"][: len(calendar)]))
        rest = [column for column in columns if all(column is not used for used in calendar)]
    else:
        index, rest = _parse_one(columns[0], time_format, day_first, decimal, usual), list(columns[1:])
    for column in rest:
        if isinstance(index, pd.DatetimeIndex) and column.kind is Kind.CLOCK:
            index = index + parse_clock(column)
        elif isinstance(index, pd.DatetimeIndex) and _part(column) in _CLOCK_PARTS:
            size, bound = _CLOCK_PARTS[_part(column)]
            values = parse_numbers(column, decimal, usual)
            column.refuse((values < 0) | (values >= bound), "which is out of range; choose the time with time=")
            index = index + np.round(values * size).astype(np.int64).astype("timedelta64[us]")
        else:
            raise ValueError(f"it is unclear how column {column.name!r} adds to the time; pass time_format=")
    return index


def _joined(columns: Sequence[Column], gap: str) -> Column:
    return replace(columns[0], cells=pc.binary_join_element_wise(*(each.text() for each in columns), gap))


def _parse_one(
    column: Column, time_format: str | None, day_first: bool | None, decimal: str | None, usual: set[str]
) -> pd.Index:
    if pa.types.is_timestamp(column.cells.type):
        return pd.DatetimeIndex(column.cells.to_pandas())
    if time_format is not None:
        return parse_stamps(column, time_format, decimal, usual)
    if column.kind is Kind.CLOCK:
        clock = parse_clock(column)
        if column.is_text and not clock.is_monotonic_increasing and not clock.is_monotonic_decreasing:
            leaps = np.abs(np.diff(clock, prepend=clock[:1])) > np.timedelta64(6, "h")
            column.refuse(leaps, "perhaps on another day, and there are no dates; pass time=False")
        return clock
    if column.kind is not Kind.NUMBER:
        return parse_dates(column, day_first)
    found = find_numeric_format(column)
    if found not in NUMERIC_FORMATS:
        return parse_with_format(column, found)
    index = parse_stamps(column, found, decimal, usual)
    if isinstance(index, pd.DatetimeIndex):
        # A file that changes its unit half-way has rows in the first weeks of 1970.
        early = np.asarray(index < pd.Timestamp("1970-03-01", tz="UTC"))
        column.refuse(early, f"unlike the other epoch times in {found!r}; pass time_format= if it is right")
    return index


def in_timezone(index: pd.Index, timezone: str) -> pd.DatetimeIndex:
    """Instants are converted to the zone, and wall-clock times are placed in it."""
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError) as error:
        raise ValueError(f"timezone={timezone!r} is not a name such as 'America/New_York'") from error
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError("timezone= needs dates, and the file has none")
    if index.tz is not None:
        return index.tz_convert(zone)
    placed = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if placed.hasnans:
        raise ValueError(f"{index[placed.isna()][0]} is skipped or repeated in {timezone}; leave out timezone=")
    return placed


def oldest_first(index: pd.Index, newest_first: bool | None) -> np.ndarray | slice:
    """The order of rows in time. A newest-first file lists tied trades newest first too."""
    if not newest_first and index.is_monotonic_increasing:
        return slice(None)
    keys = index.asi8 if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else index.to_numpy()
    if newest_first is None:
        steps = np.diff(keys)
        newest_first = bool((steps < 0).sum() > 0.9 * (steps != 0).sum())
    if newest_first:
        return len(keys) - 1 - np.argsort(keys[::-1], kind="stable")
    return np.argsort(keys, kind="stable")

"""The `read` function: its options, and the order of its steps."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from zoo.data.reading import binary, source, symbols, times
from zoo.data.reading.cells import MISSING_MARKS, Kind
from zoo.data.reading.delimited import split_text
from zoo.data.reading.layout import find_table
from zoo.data.reading.maturities import years_of
from zoo.data.reading.numbers import parse_numbers, usual_decimal
from zoo.data.reading.stamps import NUMERIC_FORMATS
from zoo.data.reading.table import Column, Name, find_column, listed, mask


def read(
    path: str | os.PathLike[str],
    column: Name | Sequence[Name] | None = None,
    *,
    symbol: str | None = None,
    symbol_column: Name | Literal[False] | None = None,
    maturities: bool = False,
    time: Name | Sequence[Name] | Literal[False] | None = None,
    time_format: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    newest_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Sequence[str | float] = (),
    header_row: int | Literal[False] | None = None,
    data_rows: tuple[int, int | None] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: int = source.MAX_BYTES,
) -> pd.Series | pd.DataFrame:
    """Read floats over time, oldest first, from delimited text, xlsx or Parquet, compressed or not.

    An option left at None is found from the file. Where the file leaves it in doubt, a ValueError
    names the cause and the option. Missing values stay as NaN. Rows count from 1, as in an editor.

    Args:
        path: The file. Its content decides how it is read, not its extension.
        column: A heading, in any case, gives a Series, and a list gives a DataFrame. By default, all
            columns of numbers: a Series if there is only one. Without a header, columns are 0, 1, 2...
        symbol: The instrument to keep, where the file holds several.
        symbol_column: The column of symbols, or False to keep all rows.
        maturities: Turn headings such as `3 Mo` into years.
        time: The column of times, several that make one up, or False for a RangeIndex in file order.
        time_format: A `strptime` format, with spaces between columns; an epoch unit (`s`, `ms`, `us`,
            `ns`); `excel` for day counts from 1900; or `number` to keep numbers as they are.
        day_first: Whether 01/02/2024 is in February.
        timezone: The zone to convert to, or that wall-clock times are in. By default times with
            offsets and epoch times are in UTC, and others have no zone.
        newest_first: Whether the file runs backwards, and so lists tied trades backwards too.
        decimal: The decimal mark. The other mark, spaces and apostrophes then group thousands.
        missing: Further marks of a missing value, such as `-99.99`.
        header_row: The row of headings, or False if there is none.
        data_rows: The first and last rows of data. A last row of None is found from the file.
        separator: The character between cells. A space stands for any run of spaces and tabs.
        encoding: The text encoding.
        sheet: The name of the workbook's sheet.
        max_bytes: The largest size to read, both on disk and decompressed.
    """
    _check_options(time_format, decimal, header_row, data_rows, separator)
    marks = [missing] if isinstance(missing, str | int | float) else list(missing)
    gaps = MISSING_MARKS | {mark.strip().lower() for mark in marks if isinstance(mark, str)}
    sentinels = [float(mark) for mark in marks if not isinstance(mark, str) or _is_float(mark)]
    file = Path(path).expanduser()
    try:
        data = source.read_bytes(file, max_bytes)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("this is an old xls or a password-protected workbook; save it as plain xlsx or CSV")
        if sheet is not None and not data.startswith(source.ZIP_MAGIC):
            raise ValueError("sheet= is for workbooks, and this is not one")
        if data.startswith(b"PAR1"):
            if header_row is not None or data_rows is not None:
                raise ValueError("header_row= and data_rows= do not apply to Parquet")
            columns = binary.parquet_columns(data, gaps, max_bytes)
        else:
            if data.startswith(source.ZIP_MAGIC):
                grid = binary.workbook_grid(data, sheet, decimal, max_bytes)
            else:
                grid = split_text(source.to_utf8(data, encoding), separator)
            columns, separator = find_table(grid, gaps, header_row, data_rows), grid.separator
        del data  # as large as the table, and no longer needed

        time_columns = _time_columns(columns, time)
        time_names = [each.name for each in time_columns]
        if time_columns:
            columns = _without_blank_rows(columns)
        elif time_format is not None:
            raise ValueError("time_format= needs a column of times; name it with time=")
        if symbol_column is None:
            labels = symbols.find_symbol_column([each for each in columns if each.name not in time_names], symbol)
        else:
            labels = None if symbol_column is False else find_column(columns, symbol_column)
        columns = symbols.keep_symbol(columns, labels, symbol)

        others = [each for each in columns if each.name not in time_names]
        usual = usual_decimal(columns, separator)
        index: pd.Index = pd.RangeIndex(len(columns[0].rows))
        if time_columns:
            time_columns = [find_column(columns, name) for name in time_names]
            index = times.build_index(time_columns, time_format, day_first, decimal, usual)
            if symbol_column is not False:
                symbols.refuse_stacked_series(others, index)
        if timezone is not None:
            index = times.in_timezone(index, timezone)

        chosen = _value_columns(others, column, time_names)
        order = times.oldest_first(index, newest_first)
        values = np.empty((len(chosen), len(index)))
        for row, each in zip(values, chosen, strict=True):
            row[:] = parse_numbers(each, decimal, usual)[order]
            row[np.isin(row, sentinels)] = np.nan
        names = [years_of(each.name) if maturities else each.name for each in chosen]
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from error.__cause__
    index = index[order].rename("time") if time_columns else index
    if len(chosen) == 1 and (column is None or isinstance(column, str | int)):
        return pd.Series(values[0], index, name=names[0], copy=False)
    return pd.DataFrame(values.T, index, names, copy=False)


def _check_options(
    time_format: str | None,
    decimal: str | None,
    header_row: int | None,
    data_rows: tuple[int, int | None] | None,
    separator: str | None,
) -> None:
    if time_format is not None and "%" not in time_format and time_format not in NUMERIC_FORMATS:
        raise ValueError(f"time_format must be a format such as '%d/%m/%Y', or one of {listed(NUMERIC_FORMATS)}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if header_row is not None and header_row is not False and header_row < 1:
        raise ValueError("header_row counts from 1; pass False for a file without a header")
    if data_rows is not None:
        first, last = data_rows
        if first <= (header_row or 0) or (last is not None and last < first):
            raise ValueError("data_rows must be (first, last), counted from 1 and below the header")
    if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
        raise ValueError(f"separator must be one ASCII character, such as ';' or ' ', not {separator!r}")


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _as_list(names: Name | Sequence[Name]) -> list[Name]:
    return [names] if isinstance(names, str | int) else list(names)


def _time_columns(columns: list[Column], time: Name | Sequence[Name] | None) -> list[Column]:
    if time is None:
        return times.find_time_columns(columns)
    return [] if time is False else [find_column(columns, name) for name in _as_list(time)]


def _without_blank_rows(columns: list[Column]) -> list[Column]:
    """Among rows that have times, one with neither time nor values is only spacing."""
    if any(column.cells.null_count == 0 for column in columns):
        return columns
    filled = np.logical_or.reduce([mask(column.cells.is_valid()) for column in columns])
    return [column.keep(filled) for column in columns]


def _value_columns(columns: list[Column], wanted: Name | Sequence[Name] | None, time_names: list[Name]) -> list[Column]:
    if wanted is not None:
        names = _as_list(wanted)
        if not names:
            raise ValueError("column= is an empty list")
        if used := [name for name in names if name in time_names]:
            raise ValueError(f"column {used[0]!r} is the time; pass time=False to read it as values")
        return [find_column(columns, name) for name in names]
    numeric = [each for each in columns if each.kind in (Kind.NUMBER, Kind.MISSING) and not times.counts_rows(each)]
    if not numeric:
        example = f"{columns[0].describe(0)}; " if columns else ""
        raise ValueError(f"no column holds numbers: {example}see separator=, missing= and time=")
    return [find_column(columns, each.name) if each.name != "" else each for each in numeric]

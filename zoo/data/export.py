"""Write a table for a spreadsheet or another program, without letting text become a formula."""

import io
import os
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from zoo.data.atomic import atomic_write

FORMATS = ("csv", "tsv", "xlsx", "parquet")

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def write_table(
    frame: pd.DataFrame | pd.Series,
    path_or_stream: str | os.PathLike[str] | IO[Any],
    *,
    format: str | None = None,
) -> None:
    """Write `frame` as csv, tsv, xlsx or parquet: by `format`, else the path's suffix, else csv.

    The index becomes the first columns, unless it is an unnamed RangeIndex. A path is replaced
    atomically. Text that begins with `=`, `+`, `-` or `@` stays text: xlsx and Parquet mark its type,
    and in csv and tsv it gains a leading apostrophe. Numbers stay numbers.
    """
    table = _flat(frame)
    if not isinstance(path_or_stream, str | os.PathLike):
        _write(table, path_or_stream, _checked(format or "csv"))
        return
    chosen = _checked(format or Path(path_or_stream).suffix.removeprefix(".") or "csv")
    with atomic_write(path_or_stream) as temporary, temporary.open("wb") as stream:
        _write(table, stream, chosen)


def _checked(format: str) -> str:
    if format.lower() not in FORMATS:
        raise ValueError(f"cannot write a table as {format!r}; the formats are {', '.join(FORMATS)}")
    return format.lower()


def _flat(frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """One row of headings and no index, so that every piece of text is a heading or a cell."""
    table = pd.DataFrame(frame)
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([" ".join(map(str, parts)).strip() for parts in table.columns], axis=1)
    counts_rows = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    return table.reset_index(drop=counts_rows, allow_duplicates=True)


def _write(table: pd.DataFrame, stream: IO[Any], format: str) -> None:
    if format in ("csv", "tsv"):
        _write_text(table, stream, "," if format == "csv" else "\t")
    elif not _is_binary(stream):
        raise ValueError(f"{format} is binary, so it needs a path or a binary stream")
    elif format == "xlsx":
        _write_workbook(table, stream)
    else:
        table.rename(columns=str).to_parquet(stream, index=False)


def _as_inert_text(value: object) -> object:
    if pd.api.types.is_number(value) or not _FORMULA.match(str(value)):
        return value
    return f"'{value}"


def _write_text(table: pd.DataFrame, stream: IO[Any], separator: str) -> None:
    table = table.rename(columns=_as_inert_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "iufbM":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_as_inert_text))
    text = table.to_csv(sep=separator, index=False, lineterminator="\n")
    if "\r" in text:  # quoted only if it is part of the line end; left bare, it would start a new row
        text = table.to_csv(sep=separator, index=False, lineterminator="\r\n")
    stream.write(text.encode() if _is_binary(stream) else text)


def _is_binary(stream: IO[Any]) -> bool:
    return isinstance(stream, io.RawIOBase | io.BufferedIOBase) or "b" in getattr(stream, "mode", "")


def _write_workbook(table: pd.DataFrame, stream: IO[Any]) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError  # slow to import, and seldom needed

    if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise ValueError(f"a table of shape {table.shape} does not fit on a sheet; write csv or parquet")
    table = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if isinstance(dtype, pd.DatetimeTZDtype):  # Excel has no zones, and text keeps the offset
            table.isetitem(position, table.iloc[:, position].map(pd.Timestamp.isoformat, na_action="ignore"))
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        try:
            table.to_excel(writer, index=False)
        except IllegalCharacterError as error:
            raise ValueError("xlsx cannot hold text with control characters; write csv or parquet") from error
        for row in writer.book.active.iter_rows():
            for cell in row:
                if isinstance(cell.value, str) and (cell.data_type != "s" or _FORMULA.match(cell.value)):
                    cell.data_type = "s"
                    cell.quotePrefix = True  # so that it stays text when someone edits the cell

"""Excel workbooks and Parquet files."""

import datetime
import io
import re
import warnings
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from zoo.data.reading.cells import VALUE_KINDS, kind_of
from zoo.data.reading.source import check_size
from zoo.data.reading.table import Column, Grid, folded, listed, null_where_missing

_BYTES_A_CELL = 8


def workbook_grid(data: bytes, sheet: str | None, decimal: str | None, max_bytes: int) -> Grid:
    import openpyxl  # slow to import, and most files are not workbooks

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, max_bytes, "the decompressed workbook")
        # openpyxl warns of styles and extensions that it drops, none of which hold values.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = [page for page in book.worksheets if sheet is None or folded(page.title) == folded(sheet)]
            if not pages:
                raise ValueError(f"there is no sheet {sheet!r}; there are {listed(book.sheetnames)}")
            sheets = {page.title: _rows_of(page, decimal, max_bytes) for page in pages}
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook: {error}") from error
    tables = [title for title, rows in sheets.items() if _holds_table(rows)]
    if len(tables) > 1:
        raise ValueError(f"the sheets {listed(tables)} all hold tables; choose one with sheet=")
    rows = sheets[tables[0]] if tables else max(sheets.values(), key=len)
    width = max(map(len, rows), default=0)
    if width == 0:
        raise ValueError("the sheet is empty")
    columns = [[row[at] if at < len(row) else "" for row in rows] for at in range(width)]
    filled = [pa.chunked_array([cells], pa.string()) for cells in columns if any(cells)]
    return Grid(filled, np.full(len(rows), len(filled)))


def _rows_of(page: Any, decimal: str | None, max_bytes: int) -> list[list[str]]:
    page.reset_dimensions()  # exporters often state a wrong size, which would cut the table short
    rows, width = [], 0
    for values in page.iter_rows(values_only=True):
        row = [_as_text(value, decimal) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        check_size(len(rows) * width * _BYTES_A_CELL, max_bytes, "the sheet")
    return rows


def _as_text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        # A stored 1.234 is not ambiguous, and a fourth decimal says so.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value).strip()


def _holds_table(rows: list[list[str]]) -> bool:
    """Notes hold a date or a number here and there; a table has them in most of its rows."""
    filled = [row for row in rows[:300] if row]
    with_values = sum(any(kind_of(cell) in VALUE_KINDS for cell in row) for row in filled)
    return with_values >= max(2, len(filled) / 2)


def parquet_columns(data: bytes, missing: frozenset[str], max_bytes: int) -> list[Column]:
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        layout = file.metadata
        stored = sum(layout.row_group(group).total_byte_size for group in range(layout.num_row_groups))
        size = max(stored, layout.num_rows * layout.num_columns * _BYTES_A_CELL)
        check_size(size, max_bytes, "the decompressed file")
        frame = file.read().to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the file is not readable Parquet: {str(error).splitlines()[0]}") from error
    if len(frame) == 0:
        raise ValueError("the file holds no rows of data")
    rows = np.arange(1, len(frame) + 1)
    columns = []
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        for level, name in enumerate(frame.index.names):
            labels = pd.Series(frame.index.get_level_values(level))
            columns.append(Column("" if name is None else str(name), _cells(labels, missing), rows))
    tickers = [level for level, name in enumerate(frame.columns.names) if folded(name) in ("ticker", "symbol")]
    for heading, values in frame.items():
        parts = [str(part) for part in (heading if isinstance(heading, tuple) else [heading])]
        symbol = parts.pop(tickers[0]) if tickers and len(parts) > 1 else None
        columns.append(Column(" ".join(parts).strip(), _cells(values, missing), rows, symbol))
    return columns


def _cells(values: pd.Series, missing: frozenset[str]) -> pa.ChunkedArray:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind in "iufmM":
        return pa.table({"cells": values.reset_index(drop=True)})["cells"]
    text = pa.table({"cells": values.astype("str").reset_index(drop=True)})["cells"].cast(pa.string())
    return null_where_missing(pc.utf8_trim_whitespace(text), missing)

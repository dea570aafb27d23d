"""Find the table in a grid of cells: its header, its first and last rows, and nothing else."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from zoo.data.reading.cells import VALUE_KINDS, Kind, commonest, is_time_heading, kind_of, words
from zoo.data.reading.table import Column, Grid, Name, mask, null_where_missing

_SAMPLE_ROWS = 300
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|count|min|max|rows|records)\b")

_NOTE = re.compile(r"# |```|\D+: ")


@dataclass(frozen=True)
class _Pattern:
    """What a row of data looks like."""

    numeric: list[int]
    dated: int | None  # the first column of dates or clock times
    missing: frozenset[str]

    def has_date(self, row: list[str]) -> bool:
        return self.dated is not None and kind_of(row[self.dated]) in (Kind.DATE, Kind.CLOCK)

    def numbers_in(self, row: list[str]) -> int:
        return sum(kind_of(row[at], self.missing) is Kind.NUMBER for at in self.numeric)

    def fits(self, row: list[str]) -> bool:
        if self.dated is not None:
            return self.has_date(row)
        written_by_pandas = len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
        if written_by_pandas or any(is_time_heading(row[at]) for at in self.numeric):
            return False
        texts = sum(kind_of(row[at], self.missing) is Kind.TEXT for at in self.numeric)
        return self.numbers_in(row) > texts


def find_table(
    grid: Grid, missing: frozenset[str], header_row: int | None, data_rows: tuple[int, int | None] | None
) -> list[Column]:
    """The table's columns. Rows are counted from 1, and a `header_row` of 0 means that there is none."""
    first, last = data_rows or (None, None)
    count, width = len(grid.widths), len(grid.columns)
    if max(header_row or 0, first or 0) > count:
        raise ValueError(f"header_row= or data_rows= lies beyond the file's {count} rows")
    begin = first - 1 if first else header_row or 0
    stop = min(last or count, count)
    sample = {at: grid.row(at) for at in range(begin, min(begin + _SAMPLE_ROWS, stop))}
    whole = {at: row for at, row in sample.items() if grid.widths[at] == width}
    pattern = _find_pattern(list(whole.values()), missing)
    # A short or long row of data counts too, so that it is reported and not passed over as a title.
    fitting = (at for at, row in sample.items() if pattern.fits(row) and (at in whole or pattern.numbers_in(row)))
    start = begin if first else next(fitting, None)
    if start is None:
        raise ValueError("the file holds no rows of data; if it does, pass separator= or data_rows=")

    above = {at: grid.row(at) for at in range(max(start - _SAMPLE_ROWS, 0), start)}
    tickers = next((at for at, row in above.items() if _is_ticker_row(at, above, pattern)), None)
    if header_row is None:
        header = _find_header(grid, {at: row for at, row in above.items() if at != tickers}, pattern)
    else:
        header = header_row - 1 if header_row else None
    if header_row is None and header is None and pattern.dated is None:
        _refuse_numeric_headings(start, [row for at, row in whole.items() if at >= start])
    if not first:
        start = _include_doubtful_rows(grid, header, start, pattern)
    if last is None:
        stop = _find_stop(grid, start, pattern)

    names: list[Name] = list(range(width)) if header is None else [*_headings(grid, header, pattern)]
    _refuse_ragged_rows(grid, start, stop, names, pattern)
    rows = np.arange(start + 1, stop + 1)
    kept = grid.widths[start:stop] > 0
    columns = []
    for at, name in enumerate(names):
        symbol = above[tickers][at] if tickers is not None and at > 0 else None
        column = Column(name, null_where_missing(grid.columns[at][start:stop], missing), rows, symbol)
        if (name != "" and header is not None) or column.cells.null_count < len(rows):
            columns.append(column if kept.all() else column.keep(kept))
    if not columns or not kept.any():
        raise ValueError("the file holds no rows of data")
    return columns


def _find_pattern(rows: list[list[str]], missing: frozenset[str]) -> _Pattern:
    kinds = [[kind_of(cell, missing) for cell in row] for row in rows]
    # Rows of mere text are titles and headings, which in a short file could outvote the data.
    kinds = [row for row in kinds if any(kind in VALUE_KINDS for kind in row)]
    by_column = [commonest(column) for column in zip(*kinds, strict=True)]
    dated = [
        at
        for at, kind in enumerate(by_column)
        if kind in (Kind.DATE, Kind.CLOCK) and 2 * sum(row[at] is kind for row in kinds) >= len(kinds)
    ]
    numeric = [at for at, kind in enumerate(by_column) if kind is Kind.NUMBER]
    return _Pattern(numeric, dated[0] if dated else None, missing)


def _is_ticker_row(at: int, above: dict[int, list[str]], pattern: _Pattern) -> bool:
    """yfinance writes a row of tickers beside the row of headings."""
    neighbours = [above[near] for near in (at - 1, at + 1) if near in above]
    return (
        pattern.dated == 0
        and words(above[at][0]) == "ticker"
        and all(above[at][1:])
        and any(words(row[0]) == "price" for row in neighbours)
    )


def _find_header(grid: Grid, above: dict[int, list[str]], pattern: _Pattern) -> int | None:
    """The row above the data that names the most columns."""

    def merit(at: int) -> tuple[bool, bool, int, bool]:
        row = above[at]
        skipped = None if grid.widths[at] == len(row) - 1 else pattern.dated  # R gives dates no heading
        named = {cell for at, cell in enumerate(row) if at != skipped and cell.lower() not in pattern.missing}
        names_time = any(map(is_time_heading, row)) and sum(map(bool, row)) > 1
        return grid.widths[at] == len(row), names_time, len(named), all(row)

    least = max(1, len(pattern.numeric) // 2)
    candidates = [at for at in above if merit(at)[2] >= least or merit(at)[1]]
    if not candidates:
        return None
    header = max(reversed(candidates), key=merit)
    # Without dates, the lower of two rows of text may be a spoilt first row, which must not be lost.
    while pattern.dated is None and header - 1 in candidates and merit(header - 1) == merit(header):
        header -= 1
    return header


def _include_doubtful_rows(grid: Grid, header: int | None, start: int, pattern: _Pattern) -> int:
    """Rows under the header that may be spoilt data are kept, to be reported by the parsers."""
    if pattern.dated is None and header is not None:
        return header + 1
    while start > (0 if header is None else header + 1):
        row = grid.row(start - 1)
        is_gap = pattern.dated is None and any(row) and {cell.lower() for cell in row} <= pattern.missing
        if not is_gap and not pattern.numbers_in(row):
            break
        start -= 1
    return start


def _refuse_numeric_headings(start: int, rows: list[list[str]]) -> None:
    """Rising whole numbers above fractions may be maturities, or the headings that pandas makes up."""
    if len(rows) < 2 or not all(map(str.isdecimal, rows[0])):
        return
    top = [int(cell) for cell in rows[0]]
    rising = top == sorted(set(top)) and (len(top) > 1 or top == [0])
    if rising and np.mean([[cell.isdecimal() for cell in row] for row in rows[1:]], axis=0).max() < 0.2:
        raise ValueError(f"row {start + 1} may be headings or data; pass header_row={start + 1} or header_row=False")


def _find_stop(grid: Grid, start: int, pattern: _Pattern) -> int:
    """Where the footer begins: blank rows, notes and totals, but never what may be spoilt data."""
    filled = np.zeros(len(grid.widths), dtype=bool)
    for column in grid.columns:
        filled |= mask(pc.not_equal(column, ""))
    for position in np.flatnonzero(filled[start:])[::-1]:
        at = start + int(position)
        if not _is_footer(grid.row(at), pattern, set_apart=at > start and not filled[at - 1]):
            return at + 1
    return start


def _is_footer(row: list[str], pattern: _Pattern, set_apart: bool) -> bool:
    if pattern.has_date(row):
        return False
    label = next(cell for cell in row if cell)
    is_label = kind_of(label, pattern.missing) is Kind.TEXT
    if pattern.dated is not None:
        cut_short = re.fullmatch(r"\d[\d\-/.:T ]*", row[pattern.dated]) is not None
        if not pattern.numbers_in(row):
            return not cut_short
        return _SUMMARY.match(words(row[pattern.dated] or label)) is not None or label.startswith("# ")
    if not is_label or (row.index(label) not in pattern.numeric and pattern.numbers_in(row)):
        return False
    is_note = not pattern.numbers_in(row) and (set_apart or len(pattern.numeric) > 1 or bool(_NOTE.match(label)))
    return is_note or _SUMMARY.match(words(label)) is not None


def _headings(grid: Grid, header: int, pattern: _Pattern) -> list[str]:
    row, cells = grid.row(header), grid.widths[header]
    if cells == len(row) - 1 and pattern.dated == 0 and not is_time_heading(row[0]):
        last_is_used = pc.any(pc.not_equal(grid.columns[-1], "")).as_py()
        if last_is_used:  # R leaves out the heading of its row labels
            return ["", *row[:-1]]
    unnamed = [column[header + 1 :] for column in grid.columns[cells:]]
    if cells > len(row) or any(pc.any(pc.not_equal(column, "")).as_py() for column in unnamed):
        raise ValueError(
            f"the header in row {header + 1} has {cells} cells but the data have {len(row)}; "
            "pass separator= or header_row=, which may be False"
        )
    return [re.sub(r"^#\s*(?=\w)", "", row[0]), *row[1:]]


def _refuse_ragged_rows(grid: Grid, start: int, stop: int, names: list[Name], pattern: _Pattern) -> None:
    """Nothing says which cell a short row lacks, or which one a long row has split."""
    widths = grid.widths[start:stop]
    needed = max((at + 1 for at, name in enumerate(names) if name != ""), default=0)
    ragged = (widths > len(names)) | ((widths > 0) & (widths < needed))
    if pattern.dated == 0 and grid.separator != " ":
        ragged[:-1] &= widths[:-1] != 1  # a date alone is a day without values, unless the file ends there
    if ragged.any():
        at = int(ragged.argmax())
        raise ValueError(
            f"row {start + at + 1} has {widths[at]} cells where the table has {needed}; "
            "mend it, or pass separator= or data_rows="
        )

"""Split text into a grid of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from zoo.data.reading.cells import VALUE_KINDS, kind_of
from zoo.data.reading.table import Grid, mask

_SEPARATORS = ("\t", ";", "|", ",", " ")
_ONE_COLUMN = "\x1f"  # a separator that text does not hold
_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 300


def split_text(data: bytes, separator: str | None) -> Grid:
    if not data or data.isspace():
        raise ValueError("the file is empty")
    head = data[:_SAMPLE_BYTES]
    if head.count(b"\0") > 2 + len(head) // 1000:
        raise ValueError("the file is not a table in text, xlsx or Parquet form")
    if re.match(rb'\s*(<!doctype|<html|<\?xml|\[?\s*\{\s*")', head, re.I):
        raise ValueError("the file is a web page, XML or JSON, not a table; download it again as CSV")
    if declared := re.match(rb'"?sep=(.)"?\n', head):
        separator = separator or declared[1].decode()
        data = data[declared.end() - 1 :]
    head = b"\n".join(data[:_SAMPLE_BYTES].split(b"\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS])
    try:
        separator = separator or _find_separator(head)
        width, _ = _width_and_score(head, separator)
        grid = _parse(_tidy(data, separator), separator, width)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise ValueError("the text cannot be split into cells; a quotation mark may be left open") from error
    if b'"' in data:
        _refuse_open_quotes(grid, separator)
    return grid


def _tidy(data: bytes, separator: str) -> bytes:
    if separator == " ":
        data = re.sub(rb"  +", b" ", data.replace(b"\t", b" ")).replace(b"\n ", b"\n").replace(b" \n", b"\n")
        return re.sub(rb"\A# ", b"#", data.strip(b" ")).replace(b"\n# ", b"\n#")
    if b'"' in data:
        # Arrow sees a quotation mark only as the first character of a cell.
        return data.replace(separator.encode() + b' "', separator.encode() + b'"')
    return data


def _width_and_score(head: bytes, separator: str) -> tuple[int, int]:
    """The row width that yields the most digits in well-formed numbers and dates, and that count."""
    text = io.StringIO(_tidy(head, separator).decode(errors="replace"))
    digits: Counter[int] = Counter()
    for row in islice(filter(None, csv.reader(text, delimiter=separator)), _SAMPLE_ROWS):
        values = "".join(cell for cell in row if kind_of(cell.strip()) in VALUE_KINDS)
        digits[len(row)] += sum(map(str.isdigit, values))
    return digits.most_common(1)[0] if digits else (1, 0)


def _find_separator(head: bytes) -> str:
    lines = [line.strip() for line in head.splitlines() if line.strip()] or [b""]
    pairs = [re.fullmatch(rb"-?\d{1,7},\d+", line) is not None for line in lines]
    if all(pairs):
        raise ValueError(
            f"{lines[0].decode()!r} may be one number or two; pass separator=',' for two, or separator=';' for one"
        )
    if all(pairs[1:]) and b"," not in lines[0]:
        return ";"
    scores = {}
    for separator in (*_SEPARATORS, _ONE_COLUMN):
        if separator == _ONE_COLUMN or separator.encode() in head:
            width, score = _width_and_score(head, separator)
            if width > 1 or separator == _ONE_COLUMN:
                scores[separator] = score
    headings = [line for line in lines if not re.search(rb"\d", line)]
    for separator in scores.keys() - {" ", _ONE_COLUMN}:
        # Text with spaces and digits in it can outscore the separator that a header plainly uses.
        counts = {line.count(separator.encode()) for line in lines}
        if headings and scores[separator] and len(counts) == 1:
            scores.pop(" ", None)
    return max(scores, key=scores.__getitem__)


def _parse(data: bytes, separator: str, width: int) -> Grid:
    # Arrow would read an empty line as a row of empty cells, which means something else.
    data = data.replace(b"\n\n", b"\n \n").replace(b"\n\n", b"\n \n") if separator != " " else data
    ragged: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(position) for position in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data if data.endswith(b"\n") else data + b"\n"),
        # Only a single thread knows the numbers of the rows that it sets aside.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    widths = np.full(len(table) + len(ragged), width, dtype=np.int32)
    if ragged:
        rows = [next(csv.reader([text], delimiter=separator), []) for text in ragged.values()]
        widths[list(ragged)] = [_true_width(row, width) for row in rows]
        table = _put_back(table, list(ragged), rows)
    columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
    if separator == " " and width > 1:
        widths[mask(pc.equal(columns[0], "")) & mask(pc.equal(columns[-1], ""))] = 0
    return Grid(columns, widths, separator)


def _true_width(row: list[str], width: int) -> int:
    """Empty cells beyond the table's width do not count."""
    filled = max((position + 1 for position, cell in enumerate(row) if cell.strip()), default=0)
    return max(filled, min(len(row), width)) if filled else 0


def _put_back(table: pa.Table, positions: list[int], rows: list[list[str]]) -> pa.Table:
    padded = {
        name: [row[position] if position < len(row) else "" for row in rows]
        for position, name in enumerate(table.column_names)
    }
    was_set_aside = np.zeros(len(table) + len(rows), dtype=bool)
    was_set_aside[positions] = True
    order = np.empty(len(was_set_aside), dtype=np.int64)
    order[~was_set_aside] = np.arange(len(table))
    order[was_set_aside] = len(table) + np.arange(len(rows))
    return pa.concat_tables([table, pa.table(padded, schema=table.schema)]).take(order)


def _refuse_open_quotes(grid: Grid, separator: str) -> None:
    """An open quotation mark swallows the rows after it, which would vanish with their text column."""
    for column in grid.columns:
        for position in np.flatnonzero(mask(pc.match_substring(column, "\n"))):
            for line in column[int(position)].as_py().split("\n")[1:]:
                cells = line.split(separator)
                if len(cells) >= len(grid.columns) and any(kind_of(cell) in VALUE_KINDS for cell in cells):
                    raise ValueError(f"row {position + 1} opens a quotation mark and does not close it")

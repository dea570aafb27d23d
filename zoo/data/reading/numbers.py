"""Turn a column's cells into floats, whichever way they are spelt."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.reading.cells import Kind
from zoo.data.reading.table import Column, mask

_TO_ASCII = {"−": "-", "–": "-", "－": "-", "．": ".", "，": ",", "’": "'"}
_TO_ASCII |= dict.fromkeys("\u00a0\u2009\u202f", " ") | {chr(0xFF10 + digit): str(digit) for digit in range(10)}
_THOUSANDS_MARKS = {".": "[, ']", ",": "[. ']"}
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def _spelling(decimal: str) -> str:
    """Thousands marks count only between proper groups, Indian ones included: 1,5 is never 15."""
    mark = _THOUSANDS_MARKS[decimal]
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}})"
    return rf"^[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


def usual_decimal(columns: Sequence[Column], separator: str | None) -> set[str]:
    """The decimal marks that the file's unambiguous numbers use. They settle a column of 1,234s."""
    cells = [cell for each in columns if each.is_text and each.kind is Kind.NUMBER for cell in each.sample]
    point, comma = re.compile(_spelling(".")), re.compile(_spelling(","))
    marks = set()
    for cell in (cell.strip("$€£¥%()−- ") for cell in cells):
        if bool(point.match(cell)) != bool(comma.match(cell)):
            marks.add("." if point.match(cell) else ",")
    # Semicolons suggest a decimal comma, so there even 1.234 is in doubt.
    return marks or ({".", ","} if separator == ";" else set())


def parse_numbers(column: Column, decimal: str | None, usual: set[str]) -> np.ndarray:
    if column.is_text:
        values = _parse_text(column, decimal, usual)
    elif column.kind is Kind.NUMBER:
        values = _floats(column.cells)
    else:
        raise ValueError(f"{column.describe(0)}, which is a time, not a number")
    column.refuse(np.isinf(values), "which is not finite; if it marks a gap, pass it in missing=")
    return values


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    return np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _parse_text(column: Column, decimal: str | None, usual: set[str]) -> np.ndarray:
    if decimal == "." or (decimal is None and "," not in usual):
        try:
            return _floats(column.cells)
        except pa.ArrowInvalid:
            pass  # not plain numbers: the slower path reads them, or names the row
    cells = _undecorate(column)
    present = mask(cells.is_valid())
    misfits = {mark: present & ~mask(pc.match_substring_regex(cells, _spelling(mark))) for mark in ".,"}
    column.refuse(misfits["."] & misfits[","], "which is not a number; if it marks a gap, pass it in missing=")
    decimal = decimal or _find_decimal(column, cells, misfits, usual)
    column.refuse(misfits[decimal], f"which does not fit the decimal mark {decimal!r}; see decimal=")
    cells = pc.replace_substring_regex(cells, _THOUSANDS_MARKS[decimal], "")
    return _floats(pc.replace_substring(cells, ",", "."))


def _undecorate(column: Column) -> pa.ChunkedArray:
    """Plain signs and digits, without a currency or percent sign. Nothing is rescaled."""
    cells = column.cells
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        for character, plain in _TO_ASCII.items():
            cells = pc.replace_substring(cells, character, plain)
    if not pc.any(pc.match_substring_regex(cells, r"[%$€£¥(]|-$")).as_py():
        return cells
    cells = pc.replace_substring_regex(cells, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
    unit = next((unit for unit in "%$€£¥" if pc.any(pc.match_substring(cells, unit)).as_py()), None)
    if unit is None:
        return cells
    bare = pc.replace_substring_regex(cells, rf"^([-+]?)[{unit}] ?(.+)$|^(.+?) ?[{unit}]$", r"\1\2\3")
    if unit == "%" and pc.any(pc.ends_with(cells, "%")).as_py():
        unmarked = mask(pc.match_substring_regex(cells, r"^[-+\d.,]*[1-9][\d.,]*$"))
        column.refuse(unmarked, "without the % of other rows, so its scale is unclear")
    return bare


def _find_decimal(column: Column, cells: pa.ChunkedArray, misfits: dict[str, np.ndarray], usual: set[str]) -> str:
    against = {mark: int(flags.sum()) for mark, flags in misfits.items()}
    if any(against.values()):
        return min(against, key=against.__getitem__)
    if len(usual) == 1:
        return next(iter(usual))
    column.refuse(
        mask(pc.match_substring_regex(cells, _EITHER_WAY)),
        "where the mark may be for decimals or for thousands; pass decimal='.' or decimal=','",
    )
    return "."

"""The two shapes that a file passes through: a grid of cells, then a table of named columns."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.reading.cells import Kind, commonest, kind_of

type Name = str | int


@dataclass(frozen=True)
class Grid:
    """Every row of a file as trimmed text, titles and footers included."""

    columns: list[pa.ChunkedArray]
    widths: np.ndarray  # cells that each row had before it was padded or cut; 0 for an empty line
    separator: str | None = None

    def row(self, position: int) -> list[str]:
        return [column[position].as_py() for column in self.columns]


@dataclass(frozen=True)
class Column:
    """The cells under one heading: text with nulls for missing marks, or typed values from Parquet."""

    name: Name  # its position, where the file has no header
    cells: pa.ChunkedArray
    rows: np.ndarray  # each cell's row in the file, counted from 1
    symbol: str | None = None  # from a row of tickers in the header

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.cells.type)

    @cached_property
    def sample(self) -> list[str]:
        """Up to 200 cells that are not missing, spread over the whole column."""
        present = self.cells.drop_null()
        positions = np.linspace(0, len(present) - 1, min(len(present), 200)).astype(np.int64)
        # One by one, since `take` would first join the chunks of the whole column.
        return [str(present[int(position)].as_py()) for position in positions]

    @cached_property
    def kind(self) -> Kind:
        stored = self.cells.type
        if pa.types.is_timestamp(stored):
            return Kind.DATE
        if pa.types.is_duration(stored):
            return Kind.CLOCK
        return commonest(map(kind_of, self.sample)) if self.is_text else Kind.NUMBER

    def text(self) -> pa.ChunkedArray:
        return self.cells.cast(pa.string())

    def keep(self, wanted: np.ndarray) -> "Column":
        return replace(self, cells=self.cells.filter(wanted), rows=self.rows[wanted])

    def describe(self, position: int) -> str:
        cell = self.cells[position].as_py()
        shown = "a missing value" if cell is None else repr(str(cell)[:40])
        return f"row {self.rows[position]} of column {self.name!r} holds {shown}"

    def refuse(self, faulty: np.ndarray, reason: str) -> None:
        """Raise for the first faulty cell, if there is one."""
        if faulty.any():
            raise ValueError(f"{self.describe(int(faulty.argmax()))}, {reason}")


def mask(flags: pa.ChunkedArray) -> np.ndarray:
    """Arrow's booleans as NumPy's, with null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def null_where_missing(cells: pa.ChunkedArray, missing: frozenset[str]) -> pa.ChunkedArray:
    marked = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(missing)))
    return pc.if_else(marked, None, cells) if pc.any(marked).as_py() else cells


def folded(name: object) -> str:
    """A name as it is compared: without case, padding or differences of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def listed(names: Iterable[object], most: int = 50) -> str:
    names = list(names)
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most} more" if names[most:] else "")


def find_column(columns: Sequence[Column], name: Name) -> Column:
    matches = [column for column in columns if str(column.name) == str(name)]
    matches = matches or [column for column in columns if folded(column.name) == folded(name)]
    if not matches:
        raise ValueError(f"there is no column {name!r}; there are {listed(each.name for each in columns)}")
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} columns are called {name!r}; header_row=False numbers them instead")
    return matches[0]

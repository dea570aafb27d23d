"""Keep one instrument from a file that holds several."""

import re
from collections.abc import Sequence

import pandas as pd
import pyarrow.compute as pc

from zoo.data.reading.cells import Kind, words
from zoo.data.reading.table import Column, folded, listed, mask

_HEADING = re.compile(
    r"(symbol|sym|ticker|tic|instrument|security|stock|asset|pair|contract|series|product|isin|cusip|permno|ric)"
    r"( ?(id|name|code|root|symbol))?"
)
_TICKER = re.compile(r"[A-Z^][A-Z0-9.\-/=_:]+")
_NOT_TICKERS = {"BUY", "SELL", "BID", "ASK", "TRUE", "FALSE"}


def _distinct(column: Column) -> list[str]:
    return pc.unique(column.text()).drop_null().to_pylist()


def find_symbol_column(columns: Sequence[Column], symbol: str | None) -> Column | None:
    """The column that says which instrument a row is for."""
    texts = [column for column in columns if column.kind is Kind.TEXT]
    # A column called `stock` or `asset` may hold prices, which have decimals where identifiers have none.
    labels = texts + [
        column
        for column in columns
        if column.kind is Kind.NUMBER
        and words(column.name) not in ("stock", "asset", "series", "security", "product", "contract")
        and all(map(str.isdigit, column.sample))
    ]
    candidates = [column for column in labels if _HEADING.fullmatch(words(column.name))] or [
        column
        for column in texts
        if isinstance(column.name, int)
        and all(_TICKER.fullmatch(cell) and cell not in _NOT_TICKERS for cell in column.sample)
    ]
    if symbol is not None:
        for column in candidates + texts:
            if folded(symbol) in map(folded, _distinct(column)):
                return column
    return max(candidates, key=lambda column: len(_distinct(column)), default=None)


def _choose(available: list[str], symbol: str | None, where: str) -> list[str]:
    if symbol is None:
        if len(available) > 1:
            raise ValueError(f"{where} mixes the symbols {listed(sorted(available), 12)}; choose one with symbol=")
        return available
    if symbol in available:
        return [symbol]
    matches = [each for each in available if folded(each) == folded(symbol)]
    if len(matches) != 1:
        raise ValueError(f"{where} has no symbol {symbol!r}; it has {listed(sorted(available), 12)}")
    return matches


def keep_symbol(columns: list[Column], labels: Column | None, symbol: str | None) -> list[Column]:
    """The columns of one symbol where tickers head the columns, or its rows where they label the rows."""
    if in_header := list(dict.fromkeys(column.symbol for column in columns if column.symbol)):
        chosen = _choose(in_header, symbol, "the header")
        return [column for column in columns if not column.symbol or column.symbol in chosen]
    if labels is None:
        if symbol is not None:
            raise ValueError(f"no column holds the symbol {symbol!r}; name the column with symbol_column=")
        return columns
    available = _distinct(labels)
    chosen = _choose(available, symbol, f"column {labels.name!r}")
    others = [column for column in columns if column is not labels]
    if available:
        labels.refuse(mask(labels.cells.is_null()), "so its symbol is unknown; see symbol_column=")
    if len(available) <= 1:
        return others
    wanted = mask(pc.equal(labels.text(), chosen[0]))
    return [column.keep(wanted) for column in others]


def refuse_stacked_series(columns: Sequence[Column], index: pd.Index) -> None:
    """Times that repeat, once for each label of a text column, are several series under any heading."""
    texts = [column for column in columns if column.kind is Kind.TEXT]
    if not texts or index.nunique() > 0.75 * len(index):
        return
    times = pd.factorize(index)[0]
    for column in texts:
        labels, distinct = pd.factorize(column.cells.to_pandas(), use_na_sentinel=False)
        if 1 < len(distinct) <= len(index) / 2 and pd.Index(times * len(distinct) + labels).is_unique:
            raise ValueError(
                f"times repeat for each of {listed(distinct, 12)} in column {column.name!r}; "
                "choose one with symbol=, or pass symbol_column=False to keep all rows"
            )

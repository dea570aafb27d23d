"""From prices to returns, and telling one from the other."""

import numpy as np
import numpy.typing as npt
import pandas as pd

_MOST_VALUES = 20_000  # enough to tell, and a bound on the memory used
_FEWEST_VALUES = 20


def log_returns(
    prices: pd.Series | pd.DataFrame | npt.ArrayLike, *, percent: bool = False
) -> pd.Series | pd.DataFrame | np.ndarray:
    """The change in log price from each row to the next, times 100 if `percent`.

    The result has the form of `prices`, less the first row. Each return carries the later row's label.

    A missing price makes two returns missing, its own and the next, so that every return spans one
    row. Where gaps are days on which the market was closed, pass `prices.dropna()`: the return after
    a gap then spans it.
    """
    labelled = prices if isinstance(prices, pd.Series | pd.DataFrame) else None
    values = _as_floats(prices)
    if values.ndim not in (1, 2) or len(values) < 2:
        raise ValueError(f"returns need a column or table of at least two prices, not shape {values.shape}")
    _refuse_bad_prices(values, labelled)
    if labelled is not None:
        _refuse_unsorted_times(labelled.index)
    returns = np.diff(np.log(values), axis=0) * (100 if percent else 1)
    if isinstance(labelled, pd.Series):
        return pd.Series(returns, labelled.index[1:], name=labelled.name)
    if isinstance(labelled, pd.DataFrame):
        return pd.DataFrame(returns, labelled.index[1:], labelled.columns)
    return returns


def _as_floats(prices: pd.Series | pd.DataFrame | npt.ArrayLike) -> np.ndarray:
    if isinstance(prices, pd.DataFrame):
        for name, dtype in prices.dtypes.items():
            if dtype.kind in "mMb" or isinstance(dtype, pd.StringDtype):
                raise ValueError(f"prices must be numbers, but column {name!r} holds {dtype}")
    elif getattr(getattr(prices, "dtype", None), "kind", "f") in "mMb":
        raise ValueError("prices must be numbers, not times or booleans")
    try:
        if isinstance(prices, pd.Series | pd.DataFrame):
            return prices.to_numpy(dtype=float, na_value=np.nan)
        return np.ma.asarray(prices, dtype=float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"prices must be numbers: {error}") from error


def _refuse_bad_prices(values: np.ndarray, labelled: pd.Series | pd.DataFrame | None) -> None:
    bad = np.argwhere((values <= 0) | np.isinf(values))
    if len(bad) == 0:
        return
    row, *column = map(int, bad[0])
    where = f"row {row}" if labelled is None else f"row {row} ({labelled.index[row]})"
    if column:
        name = labelled.columns[column[0]] if isinstance(labelled, pd.DataFrame) else column[0]
        where += f" of column {name!r}"
    raise ValueError(
        f"prices must be positive and finite, but {where} is {values[tuple(bad[0])]:g} "
        f"({len(bad)} in all); set bad prices to NaN"
    )


def _refuse_unsorted_times(index: pd.Index) -> None:
    """Newest-first prices would give every return the wrong sign."""
    is_time = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if is_time and not index.is_monotonic_increasing:
        row = int(np.argmin(index[1:] >= index[:-1])) + 1
        raise ValueError(f"prices must run oldest first, but row {row} ({index[row]}) does not; sort them")


def looks_like_prices(values: np.ndarray) -> bool:
    """Whether a series, or any column of a table, is almost surely levels and not returns.

    That takes at least 20 values, all positive, which move little from row to row beside both their
    size and their spread. So gross returns near 1 and absolute returns are not taken for prices.
    """
    table = np.asarray(values, dtype=float)
    if table.ndim == 0 or table.size == 0:
        return False
    table = table[:_MOST_VALUES]
    return any(_is_level(column[np.isfinite(column)]) for column in table.reshape(len(table), -1).T)


def _is_level(values: np.ndarray) -> bool:
    if len(values) < _FEWEST_VALUES or values.min() <= 0:
        return False
    steps = np.diff(values)
    # Independent values have a mean squared step of twice their variance; a random walk has far less.
    return bool(np.mean(steps**2) < 0.7 * values.var() and np.mean(np.abs(steps)) < 0.2 * values.mean())

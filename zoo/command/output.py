"""Results as tables on standard output, or in a file."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from zoo.data.export import FORMATS, write_table
from zoo.data.saving import save


def check_destination(path: Path | None, *others: str) -> None:
    """Refuse a bad destination before the work, and not after it."""
    suffixes = others or ("nc", *FORMATS)
    if path is not None and path.suffix.lower().lstrip(".") not in suffixes:
        raise ValueError(f"--output must end in one of {', '.join(f'.{suffix}' for suffix in suffixes)}")
    if path is not None and not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist")


def along(result: xr.Dataset, dimension: str) -> pd.DataFrame:
    """One column for each number that varies along `dimension`, named like `x_mean`."""
    columns: dict[Any, Any] = {}
    for name, variable in result.items():
        if dimension in variable.dims and (dimension == "time" or variable.ndim == 1):
            others = [dim for dim in variable.dims if dim != dimension]
            values = variable.transpose(dimension, *others).to_numpy().reshape(variable.sizes[dimension], -1)
            labels = pd.MultiIndex.from_product([[name], *(variable[dim].to_numpy() for dim in others)])
            columns |= {"_".join(map(str, label)): column for label, column in zip(labels, values.T, strict=True)}
    return pd.DataFrame(columns, pd.Index(result[dimension].to_index().to_series(), name=dimension))


def deliver(result: Any, table: Callable[[], pd.DataFrame], path: Path | None, *, for_reading: bool = False) -> None:
    """NetCDF holds the whole result, and other formats its table."""
    if path is not None and path.suffix.lower() == ".nc":
        save(result, path)
    elif path is None and for_reading and sys.stdout.isatty():
        print(table().to_string(float_format="{:.5g}".format))
    else:
        write_table(table(), path or sys.stdout)
    if path is not None:
        print(f"wrote {path}", file=sys.stderr)

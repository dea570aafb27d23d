"""One Dataset as plain NetCDF and back.

Values are stored in the form that other programs read best. Whatever NetCDF would lose (types, time
zones, odd names, attributes) goes into a JSON attribute, the manifest, from which `restore` works.
"""

import json
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from zoo.data.tagged import from_json, objects, to_json, zone_name

MANIFEST = "filterzoo_manifest"

_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# Readers act on these attributes, so a copy of one would change the numbers that they show.
_ACTIVE_ATTRIBUTES = re.compile(
    r"_.*|filterzoo_.*|scale_factor|add_offset|missing_value|coordinates|dtype|calendar|bounds"
    r"|CLASS|NAME|DIMENSION_LIST|DIMENSION_LABELS|REFERENCE_LIST"
)
_UNSTORABLE_TEXT = re.compile("[\0\ud800-\udfff]")


def stored_name(name: Hashable) -> str:
    """A name that NetCDF accepts, and that no other name maps to: `EUR/USD` is `EUR%2FUSD`."""
    text = name if isinstance(name, str) else f"\0{name!r}"
    unsafe = r"[%/\x00-\x20\x7f]|^\W" if text != text.strip() else r"[%/\x00-\x1f\x7f]|^\W"
    return re.sub(unsafe, lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), text) or "%"


def flatten(dataset: xr.Dataset, name: Hashable = None) -> xr.Dataset:
    """A Dataset that NetCDF holds exactly, with a manifest."""
    entries, data, coords = [], dict[str, xr.Variable](), dict[str, xr.Variable]()
    for key, variable in dataset.variables.items():
        index = dataset.indexes.get(key)
        if isinstance(index, pd.MultiIndex) and key not in dataset.dims:
            index = index.get_level_values(key)
        entry = {
            "name": to_json(key),
            "dims": to_json(list(variable.dims)),
            "is_coord": key in dataset.coords,
        }
        try:
            entry["attrs"] = _attrs_to_json(variable.attrs)
            if isinstance(index, pd.MultiIndex):
                entries.append(entry | {"levels": to_json(list(index.names))})
                continue
            values, form, marks = _encode(variable, index)
        except ValueError as error:
            raise ValueError(f"variable {key!r}: {error}") from error
        # NetCDF lists coordinates in one attribute, with spaces between them.
        stored = stored_name(key)
        if entry["is_coord"] and key not in dataset.dims:
            stored = stored.replace(" ", "%20")
        entries.append(entry | {"stored": stored, "form": form, "indexed": key in dataset.xindexes})
        (coords if entry["is_coord"] else data)[stored] = xr.Variable(
            [stored_name(dim) for dim in variable.dims], values, _readable(variable.attrs) | marks
        )
    manifest = {"name": to_json(name), "attrs": _attrs_to_json(dataset.attrs), "variables": entries}
    return xr.Dataset(data, coords, _readable(dataset.attrs) | {MANIFEST: json.dumps(manifest)})


def restore(stored: xr.Dataset) -> tuple[xr.Dataset, Any]:
    """The Dataset and name that were flattened. `stored` must have been opened without decoding."""
    manifest = json.loads(stored.attrs[MANIFEST])
    data, coords = dict[Hashable, xr.Variable](), dict[Hashable, xr.Variable]()
    for entry in manifest["variables"]:
        if "stored" in entry:
            values = _decode(stored.variables[entry["stored"]].values, entry["form"])
            variable = xr.Variable(from_json(entry["dims"]), values, from_json(entry["attrs"]))
            if entry["form"]["dtype"] == "object" and variable.dtype != object:
                variable = xr.Variable(variable.dims, values, variable.attrs, fastpath=True)
            (coords if entry["is_coord"] else data)[from_json(entry["name"])] = variable
    dataset = xr.Dataset(data, coords, from_json(manifest["attrs"]))
    for entry in manifest["variables"]:
        if "levels" in entry:
            key, levels = from_json(entry["name"]), from_json(entry["levels"])
            index = pd.MultiIndex.from_arrays([coords[level].to_index() for level in levels], names=levels)
            dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(index, key))
            dataset.variables[key].attrs = from_json(entry["attrs"])
            for level in levels:
                dataset.variables[level].attrs = coords[level].attrs
    for entry in manifest["variables"]:
        key = from_json(entry["name"])
        if entry.get("indexed") and key not in dataset.xindexes:
            dataset = dataset.set_xindex([key])
        elif entry.get("indexed") is False and key in dataset.xindexes:
            dataset = dataset.drop_indexes([key])
    return dataset, from_json(manifest["name"])


def _attrs_to_json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    pairs = []
    for key, value in attrs.items():
        try:
            pairs.append([to_json(key), to_json(value)])
        except ValueError as error:
            raise ValueError(f"attribute {key!r}: {error}") from error
    return {"dict": pairs}


def _readable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Copies of attributes for other programs: text and numbers as they are, the rest as JSON."""
    copies = {}
    for key, value in attrs.items():
        if _ACTIVE_ATTRIBUTES.fullmatch(str(key)) or (key == "units" and "since" in str(value)):
            continue
        plain = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        exact = (
            isinstance(plain, float)
            or (type(plain) is int and abs(plain) < 2**63)
            or (isinstance(plain, str) and not _UNSTORABLE_TEXT.search(plain))
        )
        if not exact:
            try:
                plain = json.dumps(plain)
            except TypeError:
                plain = json.dumps(to_json(plain))
        copies[stored_name(key)] = plain
    return copies


def _encode(variable: xr.Variable, index: pd.Index | None) -> tuple[np.ndarray, dict[str, Any], dict[str, str]]:
    """Storable values, the form from which to restore them, and attributes that describe them."""
    dtype: Any = variable.dtype
    if index is not None and not isinstance(index.dtype, np.dtype) and dtype.kind != "U":
        dtype = index.dtype  # the variable may call it `object`
    form: dict[str, Any] = {"dtype": str(dtype)}
    if isinstance(dtype, np.dtype):
        values = variable.values
    else:
        labels = pd.Index(variable.data if index is None else index)
        if isinstance(dtype, pd.DatetimeTZDtype):
            form["zone"] = zone_name(dtype.tz)
            values = labels.tz_convert(None).to_numpy()
        elif isinstance(dtype, pd.PeriodDtype):
            values = labels.to_timestamp().to_numpy()
        else:
            values = labels.to_numpy(dtype=object)
        if isinstance(dtype, pd.CategoricalDtype):
            form |= {"categories": to_json(list(dtype.categories)), "ordered": dtype.ordered}
        form["pandas"] = True
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        form["freq"] = index.freqstr
    form["values"] = str(values.dtype)

    if values.dtype.kind in "mM":
        unit = _UNITS[np.datetime_data(values.dtype)[0]]
        marks = {"units": unit, "dtype": str(values.dtype)}
        if values.dtype.kind == "M":
            marks = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        return values.astype(np.int64), form, marks | ({"time_zone": form["zone"]} if "zone" in form else {})
    if values.dtype.kind in "biufc":
        return (values.astype(np.float32) if values.dtype == np.float16 else values), form, {}
    items = values.ravel().tolist()
    if not all(isinstance(item, str) and not _UNSTORABLE_TEXT.search(item) for item in items):
        items, form["json"] = [json.dumps(to_json(item)) for item in items], True
    return np.array(items, dtype=object if items else str).reshape(values.shape), form, {}


def _decode(stored: np.ndarray, form: dict[str, Any]) -> Any:
    if form.get("json"):
        stored = objects([from_json(json.loads(item)) for item in stored.ravel()]).reshape(stored.shape)
    values: Any = stored.astype(form["values"], copy=False)
    if "zone" in form:
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(form["zone"])
    elif "categories" in form:
        values = pd.CategoricalIndex(list(values), from_json(form["categories"]), form["ordered"])
    elif form["dtype"].startswith("period"):
        values = pd.DatetimeIndex(values).to_period(pd.PeriodDtype(form["dtype"]).freq)
    elif form.get("pandas"):
        values = pd.Index(values, dtype=form["dtype"])
    if "freq" in form:
        # A name does not hold a calendar's own holidays. The times are exact without it.
        with suppress(ValueError):
            values = type(pd.Index(values))(values, freq=form["freq"])
    return values

"""Save results as NetCDF that xarray and ArviZ open by themselves, and load them exactly."""

import json
import os
import platform
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import xarray as xr

from zoo.data.atomic import atomic_write
from zoo.data.netcdf import flatten, restore, stored_name

FORMAT_VERSION = 1

type Result = xr.Dataset | xr.DataArray | xr.DataTree

_PACKAGES = (
    "filterzoo",
    "pymc",
    "pytensor",
    "nutpie",
    "arviz",
    "numba",
    "numpy",
    "scipy",
    "pandas",
    "xarray",
)
# xarray's own name for the values of a DataArray that has none.
_UNNAMED = "__xarray_dataarray_variable__"
# The manifest does the decoding. Each decoder is named, since `open_groups` ignores `decode_cf=False`.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"), False
)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write `result` to `path`, which keeps its earlier content until the new file is complete.

    Attributes, such as `model` and `seed`, may be text, numbers, None, times, arrays, and lists,
    tuples or dicts of these. Anything else is refused, since the file holds no pickle.
    """
    if isinstance(result, xr.DataTree):
        kind = "DataTree"
        groups = {
            _group_path(node, result): flatten(node.to_dataset(inherit=node is result), node.name)
            for node in result.subtree
        }
    elif isinstance(result, xr.DataArray):
        kind = "DataArray"
        groups = {"/": flatten(result.to_dataset(name=_variable_name(result)), result.name)}
    elif isinstance(result, xr.Dataset):
        kind, groups = "Dataset", {"/": flatten(result)}
    else:
        raise ValueError(f"only an xarray Dataset, DataArray or DataTree can be saved, not {type(result).__name__}")
    groups["/"].attrs.update(filterzoo_format=FORMAT_VERSION, filterzoo_kind=kind, filterzoo_versions=_versions())
    with atomic_write(path) as temporary:
        for group, dataset in groups.items():
            dataset.to_netcdf(temporary, mode="w" if group == "/" else "a", group=group, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `save` wrote, wholly in memory and with the file closed."""
    file = Path(path).expanduser()
    file.open("rb").close()  # an absent or forbidden file gets Python's usual error, not HDF5's
    try:
        groups = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", **_UNDECODED)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{file} is not a saved result: it is damaged, or not NetCDF 4") from error
    try:
        _check_format(groups["/"].attrs.get("filterzoo_format"), file)
        try:
            return _assemble(groups)
        except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
            raise ValueError(f"{file} is damaged, or was changed after it was saved ({error!r})") from error
    finally:
        for dataset in groups.values():
            dataset.close()


def _check_format(version: object, file: Path) -> None:
    if not str(version).isdigit():
        raise ValueError(f"{file} was not written by zoo.save; open it with xarray.open_datatree")
    if int(str(version)) > FORMAT_VERSION:
        raise ValueError(
            f"{file} has format {version}, but this filterzoo reads up to format {FORMAT_VERSION}; upgrade filterzoo"
        )


def _assemble(groups: dict[str, xr.Dataset]) -> Result:
    root, name = restore(groups["/"])
    kind = groups["/"].attrs["filterzoo_kind"]
    if kind == "Dataset":
        return root
    if kind == "DataArray":
        (array,) = root.data_vars.values()
        array.name = name
        return array
    paths, nodes = {"": ""}, {"/": root}
    for group in sorted(groups, key=lambda group: group.count("/")):
        if group != "/":
            dataset, child = restore(groups[group])
            paths[group] = f"{paths[group.rpartition('/')[0]]}/{child}"
            nodes[paths[group]] = dataset
    return xr.DataTree.from_dict(nodes, name=name)


def _group_path(node: xr.DataTree, root: xr.DataTree) -> str:
    return "/" if node is root else "/" + "/".join(map(stored_name, node.relative_to(root).split("/")))


def _variable_name(array: xr.DataArray) -> str:
    usable = isinstance(array.name, str) and array.name not in array.coords and array.name not in array.dims
    return str(array.name) if usable else _UNNAMED


@cache
def _versions() -> str:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return json.dumps(versions)

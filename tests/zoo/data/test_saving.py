import datetime
import json
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from zoo.data.atomic import atomic_write
from zoo.data.saving import load, save

DAYS = pd.date_range("2024-03-09", periods=3)
INDEXES = {
    "range": pd.RangeIndex(3),
    "floats": pd.Index([0.0, 0.1, 0.1]),
    "days": DAYS,
    "seconds before 1678": pd.DatetimeIndex(np.array(["1500-01-01", "1600-01-01", "2024-01-01"], "M8[s]")),
    "daylight saving": DAYS.tz_localize("America/New_York"),
    "utc": DAYS.tz_localize("UTC"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30))),
    "tied nanoseconds": pd.to_datetime([1718838893621000001] * 2 + [1718838893621000002], utc=True),
    "missing time": pd.DatetimeIndex(["2024-01-01", None, "2024-01-03"]),
    "months": pd.period_range("2024-01", periods=3, freq="M"),
    "fiscal quarters": pd.period_range("2024Q1", periods=3, freq="Q-MAR"),
    "weeks": pd.period_range("2024-01-01", periods=3, freq="W-FRI"),
    "durations": pd.to_timedelta([0, 1, 10**15 + 1], unit="ns"),
    "text": pd.Index(["a", "", "Zürich/東京"]),
    "categories": pd.CategoricalIndex(["b", "a", "b"], ["c", "b", "a"], ordered=True),
    "numeric categories": pd.CategoricalIndex([3, 1, 3]),
    "booleans": pd.Index([True, False, True]),
    "dates": pd.Index(DAYS.date),
    "mixed": pd.Index([1, "1", None], dtype=object),
    "intervals": pd.interval_range(0, 3),
    "nullable": pd.Index([1, 2, 3], dtype="Int64"),
    "empty": DAYS[:0].tz_localize("UTC"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nc"


def round_trip(result, path):
    save(result, path)
    loaded = load(path)
    xr.testing.assert_identical(loaded, result)
    return loaded


def sample_result():
    """What the file of format 1 holds. Neither may ever change."""
    time = pd.date_range("2024-03-09", periods=3, tz="America/New_York", unit="us")
    return xr.Dataset(
        {
            "EUR/USD": (("time", "stat"), [[0.25, 1.0], [-0.5, 0.75], [np.nan, 0.5]], {"units": "percent"}),
            "resampled": ("time", [True, False, True]),
        },
        {"time": time, "stat": ["mean", "sd"], "month": pd.period_range("2024-01", periods=2, freq="M")},
        {
            "model": "Volatility(rho=0.97)",
            "seed": 2**100,
            "exact": False,
            "options": {"order": None, "at": (1,)},
        },
    )


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_every_kind_of_index_survives(index, path):
    result = xr.Dataset({"x": ("time", np.arange(len(index)) / 3)}, {"time": index})
    loaded = round_trip(result, path)
    pd.testing.assert_index_equal(loaded.indexes["time"], result.indexes["time"], exact="equiv")
    assert getattr(loaded.indexes["time"], "freq", None) == getattr(index, "freq", None)
    with xr.open_dataset(path, decode_times=xr.coders.CFDatetimeCoder(time_unit="s")) as plain:
        np.testing.assert_array_equal(plain["x"], result["x"])


def test_variables_keep_their_types(path):
    dtypes = [
        "bool",
        "int8",
        "uint64",
        "float16",
        "float32",
        "complex128",
        "U3",
        "S3",
        "O",
        "M8[ms]",
        "m8[s]",
    ]
    result = xr.Dataset({dtype: ("row", np.array([0, 1]).astype(dtype)) for dtype in dtypes})
    result = result.assign(scalar=1.5, word="a", zoned=("row", DAYS[:2].tz_localize("Asia/Tokyo")))
    assert round_trip(result, path).dtypes == result.dtypes


def test_attributes_keep_their_types(path):
    attrs = {
        "model": "Volatility(ρ=0.97)\n" * 10_000,
        "seed": 2**127 + 1,
        "none": None,
        "flag": True,
        "one": [1],
        "nested": {"a": [None, {"tuple": (1, 2.5)}], 3: -np.inf},
        "a/b": np.float32(0.1),
        "when": pd.Timestamp("2024-01-01 00:00:00.000000001", tz="Europe/London"),
        "array": np.eye(2),
        "empty": "",
        "scale_factor": 100,
        "units": "days since the crash",
    }
    loaded = round_trip(xr.Dataset({"x": ("row", [1.0], attrs)}, attrs=attrs), path)
    assert repr(loaded.attrs) == repr(loaded["x"].attrs) == repr(attrs)
    assert xr.load_dataset(path)["x"].item() == 1.0


def test_odd_names_survive(path):
    names = ["EUR/USD", "EUR%2FUSD", "", ".", " a ", "=1", "σ²", "a\nb", 3, "3", ("a", 1)]
    coords = {"bid/ask": [0], "a label": ("bid/ask", ["x"])}
    result = xr.Dataset({name: ("bid/ask", [at]) for at, name in enumerate(names)}, coords)
    assert list(round_trip(result, path).data_vars) == names


@pytest.mark.parametrize("name", [None, "x", "time", 0.25])
def test_a_data_array_stays_one(name, path):
    array = xr.DataArray([1.0, 2, 3], {"time": DAYS}, name=name, attrs={"seed": 1})
    assert round_trip(array, path).name == name
    assert xr.load_dataarray(path).values.tolist() == [1, 2, 3]


def test_stacked_and_selected_results_survive(path):
    result = sample_result()
    assert round_trip(result.stack(sample=["time", "stat"]), path).sizes["sample"] == 6
    assert round_trip(result.isel(time=0, stat=0, month=0), path).sizes == {}


def test_a_fit_survives_and_arviz_opens_it(path):
    import arviz

    draws = np.random.default_rng(0).normal(size=(2, 5))
    fit = arviz.from_dict({"posterior": {"rho": draws}, "sample_stats": {"diverging": draws > 1}})
    fit["observed_data"] = sample_result().rename({"EUR/USD": "y"})
    fit["observed_data/a 100%"] = xr.Dataset({"z": ("time", [1, 2, 3])})
    fit.attrs = {"model": "Volatility()", "seed": 1}
    assert list(round_trip(fit, path).children) == list(fit.children)
    with arviz.from_netcdf(path) as plain:
        np.testing.assert_array_equal(plain["posterior"]["rho"], draws)
        assert plain["sample_stats"]["diverging"].dtype == bool
    assert round_trip(fit["observed_data"].copy(), path).name == "observed_data"


def test_xarray_alone_sees_instants_and_provenance(path):
    result = sample_result()
    save(result, path)
    xr.testing.assert_identical(result, sample_result())
    plain = xr.load_dataset(path)
    assert plain.indexes["time"].tz_localize("UTC").tolist() == result.indexes["time"].tolist()
    assert plain.attrs["filterzoo_format"] == 1
    assert (plain.attrs["model"], plain.attrs["seed"]) == ("Volatility(rho=0.97)", str(2**100))
    assert json.loads(plain.attrs["filterzoo_versions"])["xarray"] == xr.__version__


def test_format_1_still_loads():
    xr.testing.assert_identical(load(Path(__file__).with_name("format_1.nc")), sample_result())


def test_a_newer_format_is_refused(path):
    save(sample_result(), path)
    with h5py.File(path, "r+") as file:
        file.attrs["filterzoo_format"] = 2
    with pytest.raises(ValueError, match=r"has format 2.*upgrade"):
        load(path)


def test_other_files_are_refused(path):
    with pytest.raises(FileNotFoundError):
        load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by zoo"):
        load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_what_would_need_a_pickle_is_refused(path):
    with pytest.raises(ValueError, match="attribute 'model': a function cannot be saved"):
        save(xr.Dataset(attrs={"model": round_trip}), path)
    with pytest.raises(ValueError, match="not float"):
        save(1.5, path)
    assert not path.exists()


KILLED_SAVE = """
import os, signal, sys
import xarray as xr
from zoo.data.saving import save

write = xr.Dataset.to_netcdf
def write_one_group_and_die(*args, **options):
    write(*args, **options)
    os.kill(os.getpid(), signal.SIGKILL)
xr.Dataset.to_netcdf = write_one_group_and_die
save(xr.DataTree.from_dict({"a": xr.Dataset({"x": 1})}), sys.argv[1])
"""


def test_a_killed_save_leaves_the_earlier_file_whole(path):
    save(sample_result(), path)
    process = subprocess.run([sys.executable, "-c", KILLED_SAVE, path], check=False)
    assert process.returncode == -signal.SIGKILL
    assert next(path.parent.glob(".partial-*")).stat().st_size > 0
    xr.testing.assert_identical(load(path), sample_result())


def test_a_failed_write_leaves_nothing_behind(path):
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_write(path) as temporary:
        temporary.write_text(str(1 / 0))
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_write_keeps_links_and_permissions(path):
    path.touch(mode=0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_an_absent_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        save(sample_result(), tmp_path / "absent" / "result.nc")

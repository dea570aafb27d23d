"""Containers, encodings and the size limit."""

import gzip
import subprocess
import sys
import tracemalloc
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from zoo.data.reading import read

TABLE = pd.DataFrame(
    {"Eröffnung": [1.234, None, 2.125], "size": [1.0, 2, 3]},
    pd.DatetimeIndex(["2024-01-02", "2024-01-02 09:30:00.5", "2024-01-03"], name="time"),
)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compression_is_found_from_content(tmp_path, suffix):
    TABLE.to_csv(tmp_path / f"t.csv.{suffix}")
    pd.testing.assert_frame_equal(read((tmp_path / f"t.csv.{suffix}").rename(tmp_path / "t")), TABLE)


def test_zstandard(tmp_path):
    (tmp_path / "t.zst").write_bytes(pa.compress(TABLE.to_csv().encode(), "zstd", asbytes=True))
    pd.testing.assert_frame_equal(read(tmp_path / "t.zst"), TABLE)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [(each, "Eröffnung") for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")]
    + [("cp1251", "Цена закрытия")],
)
def test_encodings(tmp_path, encoding, name):
    table = TABLE.rename(columns={"Eröffnung": name})
    table.to_csv(tmp_path / "t.csv", encoding=encoding)
    pd.testing.assert_frame_equal(read(tmp_path / "t.csv"), table)


def test_the_sheet_with_the_table_is_found(tmp_path):
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["From the bank"]}).to_excel(book, sheet_name="About", index=False)
        TABLE.to_excel(book, sheet_name="One", startrow=2, startcol=1)
    pd.testing.assert_frame_equal(read(path), TABLE)
    pd.testing.assert_frame_equal(read(path, decimal=","), TABLE)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * TABLE).to_excel(book, sheet_name="Two")
    with pytest.raises(ValueError, match=r"'One', 'Two'.*sheet="):
        read(path)
    pd.testing.assert_frame_equal(read(path, sheet="two"), 2 * TABLE)


def test_parquet_keeps_zones_and_has_symbols(tmp_path):
    table = TABLE.tz_localize("Asia/Tokyo")
    table.assign(symbol=pd.Categorical(["A", "A", "B"])).to_parquet(tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "t.parquet", symbol="A"), table[:2])


def test_the_limit_holds_before_memory_is_taken(tmp_path):
    content = b"1\n" * 10_000_000
    (tmp_path / "plain").write_bytes(content)
    (tmp_path / "gzip").write_bytes(gzip.compress(content, 1))
    for name, member in (("zip", "t.csv"), ("xlsx", "[Content_Types].xml")):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(member, content)
    pd.DataFrame({"x": 1.0}, range(2_500_000)).to_parquet(tmp_path / "parquet")
    import openpyxl  # noqa: F401  (so that its import is not counted below)

    for path in tmp_path.iterdir():
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=r"over the limit of 15,000,000 bytes.*max_bytes="):
                read(path, max_bytes=15_000_000)
            assert tracemalloc.get_traced_memory()[1] < 6_000_000
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"x\n1\n")[:-6], "cannot be unpacked"),
        (b"PK\x03\x04 cut short", "cannot be unpacked"),
        (b"PAR1 cut short", "not readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
    ],
    ids=["gzip", "zip", "parquet", "xls"],
)
def test_unreadable_files_are_named(tmp_path, content, message):
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "t")
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t")


def test_reading_imports_no_pymc():
    code = "import sys, zoo.data.reading; print({'pymc', 'pytensor', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"

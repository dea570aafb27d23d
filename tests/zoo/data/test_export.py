import csv
import io

import openpyxl
import pandas as pd
import pytest

from zoo.data.export import FORMATS, write_table
from zoo.data.reading import read

TABLE = pd.DataFrame(
    {"=1+1": [-1.5, 2.0], "+b": pd.Categorical(["-x", "@y"]), "mixed": [-3, "=A1"]},
    pd.Index(["=row", "plain"], name="@name"),
)


@pytest.mark.parametrize(("format", "separator"), [("csv", ","), ("tsv", "\t")])
def test_text_formats_mark_text_and_leave_numbers(format, separator):
    stream, before = io.StringIO(), TABLE.copy()
    write_table(TABLE, stream, format=format)
    assert list(csv.reader(stream.getvalue().splitlines(), delimiter=separator)) == [
        ["'@name", "'=1+1", "'+b", "mixed"],
        ["'=row", "-1.5", "'-x", "-3"],
        ["plain", "2.0", "'@y", "'=A1"],
    ]
    pd.testing.assert_frame_equal(TABLE, before)


def test_a_line_end_in_text_does_not_start_a_cell():
    stream = io.StringIO()
    write_table(pd.DataFrame({"a": ["x\r=1", "y\n=2"], "b": [1, 2]}), stream)
    rows = list(csv.reader(io.StringIO(stream.getvalue(), newline="")))
    assert rows[1:] == [["x\r=1", "1"], ["y\n=2", "2"]]


def test_a_workbook_holds_no_formula(tmp_path):
    write_table(TABLE, tmp_path / "t.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.iter_rows())
    assert [[cell.value for cell in row] for row in rows[:2]] == [
        ["@name", "=1+1", "+b", "mixed"],
        ["=row", -1.5, "-x", -3],
    ]
    assert ["".join(cell.data_type for cell in row) for row in rows] == ["ssss", "snsn", "snss"]


@pytest.mark.parametrize("format", FORMATS)
def test_a_written_table_reads_back(format, tmp_path):
    time = pd.date_range("2024-03-09", periods=3, tz="America/New_York", name="time")
    table = pd.DataFrame({"a": [-1.5, None, 0.125], "b": [1.0, 2, 3]}, time)
    write_table(table, tmp_path / f"t.{format}")
    pd.testing.assert_frame_equal(read(tmp_path / f"t.{format}", timezone="America/New_York"), table, check_freq=False)


def test_wrong_targets_are_refused(tmp_path):
    with pytest.raises(ValueError, match="the formats are csv"):
        write_table(TABLE, tmp_path / "t.doc")
    with pytest.raises(ValueError, match="binary"):
        write_table(TABLE, io.StringIO(), format="xlsx")

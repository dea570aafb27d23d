"""Tables spelt in many ways give the right numbers, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

from zoo.data.reading import read

NAN = np.nan
CLEAN = "date,close\n2024-01-12,1234.5\n2024-01-15,\n2024-01-16,-0.25\n"
EXPECTED = pd.Series(
    [1234.5, NAN, -0.25],
    pd.DatetimeIndex(["2024-01-12", "2024-01-15", "2024-01-16"], name="time"),
    name="close",
)
SAME = {
    "clean": CLEAN,
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Prices, daily\nExported,2025-02-17\nDecimals,2\n\n" + CLEAN,
    "units": CLEAN.replace("close\n", "close\n,USD\n"),
    "footers": CLEAN + "Total,1234.25\n\n1) Provisional, see notes, page 3\n,\n",
    "blank rows": CLEAN.replace("5\n", "5\n\n , \n", 1),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "row numbers": ",date,close\n0,2024-01-12,1234.5\n1,2024-01-15,\n2,2024-01-16,-0.25",
    "row labels of R": '"close"\n"2024-01-12" 1234.5\n"2024-01-15" NA\n"2024-01-16" -0.25',
    "german": "Datum;close\n16.01.2024;−0,25\n15.01.2024;.\n12.01.2024;1.234,5",
    "french": "date;close\n12/01/2024;1\u202f234,5\n15/01/2024;-\n16/01/2024;0,25-",
    "accounts": 'date, close\n1/12/24, "$1,234.50"\n1/15/24, N/A\n1/16/24, ($0.25)',
    "month names": 'date,close\n"Jan 12, 2024",1.2345e3\n15-Jan-24,null\n16 January 2024,-.25',
    "aligned": "  date    close\n20240112 1234.5\n\n20240115     NA \n20240116\t-0.25",
    "parts": "year,month,day,close\n2024,1,12,1234.5\n2024,1,15,\n2024,1,16,-0.25",
    "date last": "close,note,date\n1234.5,a,2024/1/12\n,b,2024/1/15\n-0.25,c,2024/1/16",
}


@pytest.fixture
def read_text(tmp_path):
    def write_and_read(text, *args, **options):
        (tmp_path / "data.csv").write_bytes(text.encode())
        return read(tmp_path / "data.csv", *args, **options)

    return write_and_read


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_spellings_of_one_table(read_text, text):
    pd.testing.assert_series_equal(read_text(text), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("2024-03-08 00:00-05:00|2024-03-11 00:00-04:00", "2024-03-08 05:00Z|2024-03-11 04:00Z"),
        ("2024-03-08 01:00:00 UTC|2024-03-08 02:00:00 UTC", "2024-03-08 01:00Z|2024-03-08 02:00Z"),
        ("1/13/2024 9:30 AM|1/13/2024 1:00:01.5 PM", "2024-01-13 09:30|2024-01-13 13:00:01.5"),
        ("2024-01-01T00:00:00.000000001|2024-01-02", "2024-01-01 00:00:00.000000001|2024-01-02"),
        ("1700000000|1700000000.25", "2023-11-14 22:13:20Z|2023-11-14 22:13:20.25Z"),
        ("1700000000000|1700000000001", "2023-11-14 22:13:20Z|2023-11-14 22:13:20.001Z"),
        ("1700000000000000000|1700000000000000001", "2023-11-14 22:13:20Z|2023-11-14 22:13:20.000000001Z"),
        ("202401020930|202401020931", "2024-01-02 09:30|2024-01-02 09:31"),
        ("192607|192608", "1926-07-01|1926-08-01"),
        ("2023-12|2024M01", "2023-12-01|2024-01-01"),
        ("2023Q4|2024-Q1", "2023-10-01|2024-01-01"),
        ("1/31/62|1/31/05", "1962-01-31|2005-01-31"),
    ],
)
def test_spellings_of_time(read_text, cells, expected):
    series = read_text("time,x\n" + "".join(f"{cell},1\n" for cell in cells.split("|")))
    assert series.index.tolist() == list(map(pd.Timestamp, expected.split("|")))


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("date,x\n01/02/2024,1\n02/01/2024,2", "row 2.*day_first=", {"day_first": True}, [2, 1]),
        ("date,x\n24/01/15,1\n24/01/16,2", "year may be first", {"time_format": "%y/%m/%d"}, [1, 2]),
        ("date,x\n45293,1\n45294,2", "time_format='excel'", {"time_format": "excel"}, [1, 2]),
        ('date,x\n2024-01-01,"1,234"', "row 2.*decimal=", {"decimal": "."}, [1234]),
        ("date;x\n2024-01-01;1.234", "row 2.*decimal=", {"decimal": ","}, [1234]),
        ("0,5\n1,25", "separator=", {"separator": ";"}, [0.5, 1.25]),
        ("date,x\n2024-01-01,?\n2024-01-02,2", r"row 2 of column 'x' holds '\?'", {"missing": "?"}, [NAN, 2]),
        ("date,x\n2024-01-01,inf\n2024-01-02,2", "row 2.*not finite", {"missing": "inf"}, [NAN, 2]),
        ("date,ticker,x\n2024-01-01,A,1\n2024-01-02,B,2", "'A', 'B'.*symbol=", {"symbol": "b"}, [2]),
        ("date,permno,x\n2024-01-01,7,1\n2024-01-02,8,2", "symbol=", {"symbol": "8"}, [2]),
        ("t,land,x\n1,de,1\n1,fr,2\n2,de,3\n2,fr,4", "'land'.*symbol=", {"symbol": "fr"}, [2, 4]),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n2024-01-01,1,2", "symbol=", {"symbol": "B"}, [2]),
        ("x,sold,paid\n1,2024-01-01,2024-01-02", "'sold', 'paid'.*time=", {"time": "paid"}, [1]),
        ("3,6\n1.5,2.5", "header_row=1 or", {"header_row": 1, "column": 6}, [2.5]),
        ("1600000000,2.5,1718838893880", "time=2", {"time": 2, "column": 1}, [2.5]),
        ("time,x\n23:59,1\n00:01,2\n00:02,3", "row 3.*another day", {"time": False}, [1, 2, 3]),
        ("time,x\n45293.5,1\n45293.6,2", "'number' to keep", {"time_format": "number"}, [1, 2]),
        ("Returns\nx\n1\n2", "row 2.*not a number", {"header_row": 2}, [1, 2]),
        ("date,x\n2024-01-01,1\nlater,2", "row 3.*data_rows=", {"data_rows": (2, 2)}, [1]),
        ("day,x\n1er janv. 2024,1\n2 janv. 2024,2", "time=False", {"time": False}, [1, 2]),
    ],
)
def test_doubt_is_refused_and_an_option_settles_it(read_text, text, message, options, values):
    with pytest.raises(ValueError, match=message):
        read_text(text)
    np.testing.assert_array_equal(read_text(text, **options), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,x\n", "no rows of data"),
        ("<!DOCTYPE html><p>1</p>", "web page"),
        ("date,x\n\n2024-01-01,1\n2024-01-02,12abc", "row 4 of column 'x' holds '12abc'"),
        ("x\noops\n1\n2", "row 2 of column 'x' holds 'oops'"),
        ("x\n1\n2\nabout 3", "row 4 of column 'x' holds 'about 3'"),
        ("date,x,symbol\n2024-01-01,1,\n2024-01-02,2,A", "row 2.*symbol is unknown"),
        ("date,x\noops,1\n2024-01-02,2\n2024-01-03,3", "row 2 of column 'date' holds 'oops'"),
        ("date,x\n2024-01-01,1\n2024-02-30,2", "row 3 of column 'date'"),
        ("date,x\n2024-01-01,1\n,2\n2024-01-03,3", "row 3 of column 'date' holds a missing"),
        ("date,x\n13/01/2024,1\n01/13/2024,2", "neither day nor month"),
        ("time,x\n2024-01-01 10:00Z,1\n2024-01-01 11:00,2", "row 3.*offset"),
        ("time,x\n1700000000000,1\n1700000000001,1\n1700000002,2", "row 4.*epoch"),
        ("date,x\n2024-01-01,1\n2024-01-02,2\n2024-01-03,1,234", "row 4 has 3 cells"),
        ("date,x\n2024-01-01,1,234.5\n2024-01-02,1,235.5", "header in row 1 has 2 cells"),
        ("date,x,y\n2024-01-01,1,2\n2024-01-02,1,2\n2024-01-03,1", "row 4 has 2 cells"),
        ('date,x,note\n2024-01-01,1,"a\n2024-01-02,2,b\n', "quotation mark"),
        ("date;x\n2024-01-01;1,5\n2024-01-02;2,5\n2024-01-03;2.5", "row 4.*decimal mark"),
        ("date,x\n2024-01-01,5%\n2024-01-02,0.05", "row 3.*scale"),
        ("date,x,x\n2024-01-01,1,2", "2 columns are called"),
        ("date,y\n2024-01-01,1", "no column 'x'; there are 'y'"),
    ],
)
def test_faults_are_named_in_one_line(read_text, text, message):
    with pytest.raises(ValueError, match=f"^data.csv: .*{message}.*$"):
        read_text(text, "x")


def test_columns_match_loosely_and_set_the_form(read_text):
    text = "Date, 3 Mo ,10 Yr,Note\n2024-01-01,1,2,a"
    assert list(read_text(text).columns) == ["3 Mo", "10 Yr"]
    assert read_text(text, " 3 MO").name == "3 Mo"
    assert read_text(text, ["10 yr"]).shape == (1, 1)
    assert read_text(text, maturities=True).iloc[0].to_dict() == {0.25: 1, 10: 2}
    assert read_text("date,3,6\n2024-01-01,1,2", 6).tolist() == [2]


@pytest.mark.parametrize("text", ["x\n0.5\n\n-1", "0.5\nNA\n-1", "x\n0,5\n\n-1,0", "x,y\n0.5,1\n\n,\n-1,1"])
def test_without_times_rows_are_counted_and_gaps_kept(read_text, text):
    series = pd.DataFrame(read_text(text)).iloc[:, 0]
    assert isinstance(series.index, pd.RangeIndex)
    np.testing.assert_array_equal(series, [0.5, NAN, -1])


def test_the_first_rows_are_neither_lost_nor_made_up(read_text):
    np.testing.assert_array_equal(read_text("NA\nNA\n1.5"), [NAN, NAN, 1.5])
    assert read_text(pd.Series([1.5, 2.5]).to_csv()).to_dict() == {0: 1.5, 1: 2.5}


def test_numbers_as_times_stay_numbers(read_text):
    assert read_text("t,x\n0,1\n0.5,2").index.tolist() == [0, 0.5]
    assert read_text("year,x\n1871,1\n1872,2").index.tolist() == [1871, 1872]


def test_tied_trades_keep_their_sequence(read_text):
    rows = [f"2024-01-02,09:30:0{second},{trade}" for trade, second in enumerate([0, 0, 1, 1, 1, 2])]
    for lines in (rows, rows[::-1], rows[2:] + rows[:2]):
        trades = read_text("\n".join(["date,time,price", *lines]))
        assert trades.tolist() == [0, 1, 2, 3, 4, 5]
        assert trades.index[-1] == pd.Timestamp("2024-01-02 09:30:02")
    assert read_text("\n".join(rows[::-1]), newest_first=False).tolist() == [1, 0, 4, 3, 2, 5]


def test_other_columns_settle_the_decimal_mark(read_text):
    assert read_text("t;size;price\n1;1.234;2,5", "size").tolist() == [1234]
    assert read_text("t;size;price\n1;1.234;2.5", "size").tolist() == [1.234]


def test_sentinels_match_by_value(read_text):
    np.testing.assert_array_equal(read_text("x\n-99.990\n1", missing=-99.99), [NAN, 1])


def test_timezone_places_or_converts(read_text):
    for cell in ("2024-07-01 09:30", "2024-07-01 13:30Z"):
        index = read_text(f"time,x\n{cell},1", timezone="America/New_York").index
        assert str(index[0]) == "2024-07-01 09:30:00-04:00"
    with pytest.raises(ValueError, match="skipped or repeated"):
        read_text("time,x\n2024-11-03 01:30,1", timezone="America/New_York")


@pytest.mark.parametrize(
    "options",
    [{"header_row": 0}, {"decimal": ";"}, {"separator": ", "}, {"time_format": "iso"}, {"data_rows": (3, 2)}],
)
def test_bad_options_are_named(read_text, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read_text(CLEAN, **options)

import numpy as np
import pandas as pd
import pytest

from zoo.data.reading import read

RAW = {
    "fred_DEXUSUK.csv": (None, 13_750),
    "ecb_eurofxref-hist.csv": ("usd", 3_626),
    "treasury_yield-curve-rates-1990-2024.csv": ("10 yr", 8_757),
    "treasury_daily-treasury-rates_2026.csv": ("1.5 Month", 161),
    "bundesbank_BBEX3.D.USD.EUR.BB.AC.000.csv": (None, 8_505),
    "boe_bank_rate.csv": (None, 5_788),
    "yfinance_3row_GSPC.csv": ("close", 3_919),
    "yfinance_history_tz_GSPC.csv": ("close", 8_621),
    "tsay_taq-cat-t-jan042010.txt": ("price", 34_684),
}


@pytest.mark.parametrize("name", RAW)
def test_downloads_read_without_options(real_data, name):
    column, rows = RAW[name]
    series = read(real_data / "raw" / name, column)
    assert series.shape == (rows,)
    assert isinstance(series.index, pd.DatetimeIndex)
    assert series.index.is_monotonic_increasing


def test_tidy_files_equal_what_pandas_reads(real_data):
    paths = sorted((real_data / "tidy").glob("*.csv"))
    assert len(paths) >= 9
    for path in paths:
        plain = pd.read_csv(path, index_col=0, parse_dates=True)
        expected = plain.select_dtypes("number").astype(float).rename_axis("time")
        pd.testing.assert_frame_equal(pd.DataFrame(read(path)), expected, check_exact=True)


def test_mixed_symbols_need_a_choice(real_data):
    path = real_data / "raw" / "binance_trades_stream.csv"
    with pytest.raises(ValueError, match=r"BTCUSDT.*symbol="):
        read(path, 3)
    assert sum(len(read(path, 3, symbol=f"{coin}usdt")) for coin in ("btc", "eth", "sol")) == 273


def test_sources_of_the_same_numbers_agree(real_data):
    raw, tidy = real_data / "raw", real_data / "tidy"
    pd.testing.assert_frame_equal(
        read(raw / "treasury_yield-curve-rates-1990-2024.csv", maturities=True),
        read(tidy / "yields_treasury_par_daily.csv", maturities=True),
    )
    trades = read(raw / "tsay_taq-cat-t-jan042010.txt")
    pd.testing.assert_frame_equal(trades, read(tidy / "trades_cat_2010-01-04.csv").iloc[: len(trades)])
    ecb = read(raw / "ecb_eurofxref-hist.csv", "USD")[:"2021"]
    np.testing.assert_array_equal(read(raw / "bundesbank_BBEX3.D.USD.EUR.BB.AC.000.csv")[ecb.index], ecb)
    assert read(raw / "fred_DEXUSUK.csv").isna().sum() == 531

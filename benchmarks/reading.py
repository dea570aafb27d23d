"""Time `read` beside `pandas.read_csv` on simulated trades: python -m benchmarks.reading [ROWS ...]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from zoo.data.reading import read


def write_trades(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    waits = random.integers(0, 20, rows).astype("timedelta64[ms]")
    trades = {
        "time": np.datetime64("2024-01-02T09:30") + waits.cumsum(),
        "price": (100 * np.exp(random.normal(0, 1e-4, rows).cumsum())).round(2),
        "size": random.integers(1, 5000, rows),
    }
    pyarrow.csv.write_csv(pa.table(trades), path)


def main(sizes: list[int]) -> None:
    print("      rows      MB  read, CPU s  ns a row  read_csv, CPU s  ratio")
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "trades.csv"
            write_trades(path, rows)
            start = time.process_time()
            ours = read(path)
            own_time = time.process_time() - start
            theirs = pd.read_csv(path, index_col="time", parse_dates=True, date_format="ISO8601")
            peer_time = time.process_time() - start - own_time
            pd.testing.assert_frame_equal(ours, theirs.astype(float))
            print(
                f"{rows:10,} {path.stat().st_size / 1e6:7.0f} {own_time:12.2f} {own_time / rows * 1e9:9.0f}"
                f" {peer_time:16.2f} {own_time / peer_time:6.2f}"
            )


if __name__ == "__main__":
    main([int(argument) for argument in sys.argv[1:]] or [1_000_000, 3_000_000, 10_000_000])

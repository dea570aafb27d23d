import os
from pathlib import Path

import numpy as np
import pytest

import zoo
from benchmarks.experiments.trades import MODEL, real_hour

FILE = Path(os.environ.get("FILTERZOO_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
FILE /= "tidy/trades_cat_2010-01-04.csv"


@pytest.mark.skipif(not FILE.exists(), reason="the real series are absent: set FILTERZOO_DATA to their folder")
@pytest.mark.filterwarnings("ignore::zoo.ReliabilityWarning")
def test_rao_blackwell_is_within_a_nat_on_a_real_hour():
    hour = real_hour(FILE)
    errors = np.array([zoo.loglik(MODEL, hour, "rao_blackwell", seed=seed) + 7083.300 for seed in range(6)])
    print(errors.round(2))
    assert np.abs(errors).mean() < 1

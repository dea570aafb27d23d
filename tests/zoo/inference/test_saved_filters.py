"""Filters saved by the first release resume in this one. The files in `saved/` are never written again.

`python -m tests.zoo.inference.test_saved_filters` writes those that are missing, for a new engine.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.specs import NoisyAR
from zoo.inference.engines import ENGINES, engine_class

FOLDER = Path(__file__).with_name("saved")
DATA = pd.Series([0.3, -0.2, np.nan, 0.9, 0.4, 1.1], [0, 0.1, 0.3, 0.35, 0.5, 0.8])


def model_for(method):
    return zoo.models.OrnsteinUhlenbeck(2, 0, 1, 0.7) if method in ("pde", "gauge") else NoisyAR(0.8, 0.6, 0.7)


def started(method):
    options = {"particles": 200} if engine_class(method).stochastic else {}
    online = zoo.OnlineFilter(model_for(method), method, seed=0, **options)
    online.update(DATA.iloc[:4], summary=False)
    return online


@pytest.mark.parametrize("method", ENGINES)
def test_a_saved_filter_goes_on_to_the_kalman_answer(method):
    online = zoo.OnlineFilter.load(FOLDER / f"{method}.nc", model_for(method))
    assert online.rows == 4
    online.update(DATA.iloc[4:], summary=False)
    exact = zoo.loglik(model_for(method), DATA, "kalman")
    allowed = 1e-4
    if engine_class(method).stochastic:
        allowed += 4.5 * np.std([zoo.loglik(model_for(method), DATA, method, particles=200, seed=s) for s in range(20)])
    assert online.log_likelihood == pytest.approx(exact, abs=allowed)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in ENGINES:
        if not (FOLDER / f"{name}.nc").exists():
            started(name).save(FOLDER / f"{name}.nc")

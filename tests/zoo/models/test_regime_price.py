import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import zoo
from zoo.models import RegimeSwitchingPrice

GENERATOR = np.array([[-3, 2, 1], [2, -2, 0], [1, 4, -5]])
SIGMA = np.array([0.1, 0.25, 0.5])


def test_the_likelihood_sums_over_the_regimes_that_fit_the_news():
    model = RegimeSwitchingPrice(SIGMA, GENERATOR, noise=2, start_sd=0.02, start_regime=[0.5, 0.3, 0.2])
    data = pd.DataFrame({"quote": [101, 97, 108], "changed": [0, 1, np.nan]}, [0, 0.1, 0.2])
    x, moves = np.linspace(4.4, 4.85, 601), linalg.expm(GENERATOR * 0.1)
    weights = stats.norm.pdf(data["quote"].to_numpy()[:, None], np.exp(x), 2) * (x[1] - x[0])
    kernels = [stats.norm.pdf(x[:, None], x - s**2 * 0.05, s * 0.1**0.5) for s in SIGMA]
    start = stats.norm.pdf(x, np.log(100), 0.02) * weights[0]
    total = sum(
        model.start_regime[i] * moves[i, j] * weights[2] @ kernels[j] @ (weights[1] * (kernels[i] @ start))
        for i, j in itertools.permutations(range(3), 2)
    )
    assert zoo.loglik(model, data, "grid") == pytest.approx(np.log(total), abs=1e-6)


def test_two_regimes_and_a_known_start_are_revealed_by_the_news():
    model = RegimeSwitchingPrice([0.15, 0.4], [[-4, 4], [8, -8]], noise=3, start_regime=[1, 0])
    truth = zoo.simulate(model, np.arange(105) / 52, seed=1)
    result = zoo.filter(model, truth["observed"].to_pandas())
    assert truth["regime"].std() > 0
    np.testing.assert_allclose(result["regime"].sel(stat="mean"), truth["regime"], atol=1e-9)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"sigma": 0.2}, "vector"),
        ({"generator": GENERATOR}, "2 by 2"),
        ({"generator": [[1, -1], [2, -2]]}, "negative rate"),
        ({"generator": [[-1, 2], [1, -2]]}, "sum to zero"),
        ({"start_regime": [0.5, 0.6]}, "sum to 1"),
    ],
)
def test_bad_fields_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        RegimeSwitchingPrice(**given)


def test_data_without_the_news_column_are_refused():
    with pytest.raises(ValueError, match="two columns"):
        zoo.filter(RegimeSwitchingPrice([0.15, 0.4], [[-1, 1], [2, -2]], 3), [100.0, 101.0])

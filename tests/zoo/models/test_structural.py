import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import zoo
from tests.dense import random_system, stat
from zoo.models import DynamicRegression, LinearGaussian, LocalLevel, LocalLinearTrend, OrnsteinUhlenbeck

NILE = zoo.datasets.nile()


def test_the_nile_has_its_reference_values():
    result = zoo.filter(LocalLevel(np.sqrt(15099), np.sqrt(1469.1)), NILE)
    assert result.log_likelihood == pytest.approx(-632.545625, abs=1e-6)
    assert stat(result, "level")[-1] == pytest.approx(798.370293, abs=1e-6)
    assert stat(result, "level", "sd")[-1] ** 2 == pytest.approx(4032.157942, abs=1e-6)


def test_maximize_finds_the_published_variances_of_the_nile():
    found = zoo.fitted(LocalLevel(), zoo.maximize(LocalLevel(), NILE, cores=1, progress=False))
    assert_allclose([found.noise_sd**2, found.level_sd**2], [15099, 1469.1], rtol=1e-3)


def test_the_trend_agrees_with_the_exact_diffuse_smoother_of_statsmodels():
    y = NILE.to_numpy(copy=True)
    y[[1, 2, 40, 41, 99]] = np.nan
    peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True).smooth([120.0**2, 30.0**2, 2.0**2])
    result = zoo.smooth(LocalLinearTrend(120, 30, 2), y)
    assert result.log_likelihood == pytest.approx(peer.llf_obs[4:].sum(), abs=1e-8)
    assert_allclose(stat(result, "slope"), peer.smoothed_state[1], atol=1e-7)
    assert_allclose(stat(result, "level", "sd") ** 2, peer.smoothed_state_cov[0, 0], rtol=1e-8)


def test_a_regression_that_does_not_drift_is_least_squares():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 40))
    x[:3] = 0.3  # The slope stays diffuse until the regressor varies.
    design = np.column_stack([np.ones(40), x])
    result = zoo.smooth(DynamicRegression("x", 0.7, (0, 0)), y, inputs={"x": x})
    assert list(result["coefficient"]) == ["intercept", "x"]
    assert_allclose(stat(result, "beta"), np.tile(np.linalg.lstsq(design, y)[0], (40, 1)))
    assert_allclose(stat(result, "beta", "sd")[0], 0.7 * np.sqrt(np.diag(np.linalg.inv(design.T @ design))))
    assert list(np.flatnonzero(result["log_predictive"] == 0)) == [0, 3]


def test_ornstein_uhlenbeck_is_exact_on_uneven_and_equal_times():
    times, y = np.array([0, 0.1, 0.1, 0.7, 5, 5.01, 300]), np.array([1, 1.4, 1.1, 0.2, 2, 2.2, -1])
    covariance = 2**2 / (2 * 0.8) * np.exp(-0.8 * np.abs(times[:, None] - times)) + 0.25 * np.eye(7)
    expected = stats.multivariate_normal(np.ones(7), covariance).logpdf(y)
    assert zoo.loglik(OrnsteinUhlenbeck(0.8, 1, 2, 0.5), pd.Series(y, times)) == pytest.approx(expected, abs=1e-11)


def test_times_out_of_order_name_the_row():
    with pytest.raises(ValueError, match="row 2"):
        zoo.loglik(OrnsteinUhlenbeck(0.8, 1, 2, 0.5), pd.Series([1.0, 2, 3], [0, 2, 1]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"matrix": np.eye(2)}, r"matrix needs the shape \(3, 3\)"),
        ({"noise_cov": [[1, 2], [2, 1]]}, "noise_cov must be symmetric and positive"),
        ({"noise_cov": [[1, 0.1], [0, 1]]}, "noise_cov must be symmetric and positive"),
        ({"diffuse": (True, False)}, "each of the 3 states"),
    ],
)
def test_matrices_that_do_not_fit_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        random_system(0, **changes)


def test_a_general_model_must_say_how_it_starts():
    with pytest.raises(ValueError, match="needs initial_cov, or diffuse=True"):
        LinearGaussian([[1]], [[1]], [[1]], [[1]])

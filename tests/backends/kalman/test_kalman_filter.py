import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import zoo
from backends.engine.base import Want
from tests.dense import Dense, data_with_gaps, random_system, stat
from zoo.inference.task import fixed_parameters, prepare

SINGULAR = np.outer([1.0, 0.5, -1], [1.0, 0.5, -1])
VARIANTS = {
    "proper": {},
    "diffuse": {"diffuse": True},
    "partly diffuse": {"diffuse": (True, False, True)},
    "no observation noise": {"noise_cov": np.zeros((2, 2))},
    "one shock to both series": {"noise_cov": SINGULAR[:2, :2]},
    "one shock to all states": {"state_cov": SINGULAR, "initial_cov": np.zeros((3, 3))},
    "diffuse with no observation noise": {"diffuse": True, "noise_cov": np.zeros((2, 2))},
}
variants = pytest.mark.parametrize("changes", VARIANTS.values(), ids=VARIANTS)


def smoother_pass(model, y, want):
    task = prepare(model, y)
    return task.engine.smooth(fixed_parameters(model, task.system), task.steps, 0, want)


@pytest.mark.parametrize(("seed", "states", "series"), [(0, 3, 2), (1, 3, 2), (2, 3, 2), (3, 1, 4), (4, 7, 1)])
def test_random_systems_with_gaps_agree_with_statsmodels(seed, states, series):
    model, y = random_system(seed, states, series), data_with_gaps(seed, 200, series)
    peer = KalmanSmoother(series, states, tolerance=0)
    peer.bind(y.copy())
    peer["transition"], peer["design"], peer["selection"] = model.matrix, model.design, np.eye(states)
    peer["state_cov"], peer["obs_cov"] = model.state_cov, model.noise_cov
    peer["state_intercept"], peer["obs_intercept"] = model.state_offset, model.offset
    peer.initialize_known(model.initial_mean, model.initial_cov)
    expected, filtered, smoothed = peer.smooth(), zoo.filter(model, y), zoo.smooth(model, y)
    assert (filtered.method, filtered.accuracy) == ("kalman", "exact")
    assert zoo.loglik(model, y) == pytest.approx(expected.llf, abs=1e-8)
    assert_allclose(filtered["log_predictive"], expected.llf_obs, atol=1e-8)
    for result, kind in ((filtered, "filtered"), (smoothed, "smoothed")):
        assert_allclose(stat(result, "x"), getattr(expected, f"{kind}_state").T, atol=1e-8)
        assert_allclose(stat(result, "x", "sd") ** 2, np.diagonal(getattr(expected, f"{kind}_state_cov")), atol=1e-8)


@variants
@pytest.mark.parametrize("seed", range(3))
def test_filter_and_smoother_agree_with_a_dense_gaussian(changes, seed):
    model, y = random_system(seed, **changes), data_with_gaps(seed)
    dense, smoothed, filtered = Dense(model, y), zoo.smooth(model, y), zoo.filter(model, y)
    assert zoo.loglik(model, y) == pytest.approx(dense.loglik, rel=1e-8)
    assert_allclose(stat(smoothed, "x"), dense.mean, atol=1e-7)
    assert_allclose(stat(smoothed, "x", "sd"), dense.sd, atol=1e-6)
    assert_allclose(stat(filtered, "x")[9], Dense(model, y[:10]).mean[-1], atol=1e-7)
    assert_allclose(stat(smoothed, "x", "q95"), stats.norm.ppf(0.95) * dense.sd + dense.mean, atol=1e-5)


@variants
def test_leave_one_out_terms_agree_with_a_dense_gaussian(changes):
    model, y = random_system(1, **changes), data_with_gaps(1, 12)
    without = [Dense(model, np.where(np.arange(12)[:, None] == t, np.nan, y)).log_marginal for t in range(12)]
    terms = smoother_pass(model, y, Want.LEAVE_ONE_OUT).leave_one_out
    assert_allclose(terms, Dense(model, y).log_marginal - np.array(without), atol=1e-7)


@variants
def test_drawn_paths_have_the_joint_law(changes):
    model, y, count = random_system(2, **changes), data_with_gaps(2, 8), 20_000
    dense = Dense(model, y)
    paths = zoo.draw_paths(model, y, count, seed=1)["x"].to_numpy().reshape(-1, count)
    sd = dense.sd.ravel()
    assert np.all(np.abs(paths.mean(axis=1) - dense.mean.ravel()) <= 4.5 * sd / np.sqrt(count) + 1e-7)
    error = np.sqrt((dense.covariance**2 + np.outer(sd, sd) ** 2) / count)
    assert np.all(np.abs(np.cov(paths) - dense.covariance) <= 4.5 * error + 1e-7)


@variants
@pytest.mark.parametrize("units", [(1e-6, 1e-6, 1e-6), (1e6, 1e6, 1e6), (1e-6, 1, 1e6)], ids=str)
def test_answers_do_not_depend_on_units(changes, units):
    model, y, x_unit, y_unit = random_system(3, **changes), data_with_gaps(3), np.array(units), units[0]
    scaled = model.replace(
        matrix=model.matrix * x_unit[:, None] / x_unit,
        design=model.design * y_unit / x_unit,
        noise_cov=model.noise_cov * y_unit**2,
        offset=model.offset * y_unit,
        **{name: getattr(model, name) * np.outer(x_unit, x_unit) for name in ("state_cov", "initial_cov")},
        **{name: getattr(model, name) * x_unit for name in ("state_offset", "initial_mean")},
    )
    plain, other = zoo.smooth(model, y), zoo.smooth(scaled, y * y_unit)
    counted = np.isfinite(y).sum() - np.broadcast_to(model.diffuse, 3).sum()
    assert other.log_likelihood + counted * np.log(y_unit) == pytest.approx(plain.log_likelihood, rel=1e-9)
    assert_allclose(other["x"] / x_unit[:, None], plain["x"], atol=1e-6)


def test_probability_transforms_are_those_of_the_one_step_forecasts():
    model, y = random_system(0), data_with_gaps(0)
    ahead = zoo.forecast(model, y[:5], 1)
    expected = stats.norm.cdf(y[5], stat(ahead, "observed")[0], stat(ahead, "observed", "sd")[0])
    assert np.isfinite(expected).any()
    assert_allclose(smoother_pass(model, y, Want.PIT).pit[5], np.column_stack([expected] * 2))


def test_a_state_that_the_data_have_not_placed_is_reported_as_unknown():
    model = zoo.models.LocalLinearTrend(1, 1, 1)
    filtered = zoo.filter(model, [np.nan, 3.0, 4.0])
    assert_allclose(stat(filtered, "level"), [np.nan, 3, 4])
    assert_allclose(stat(filtered, "slope", "sd"), [np.inf, np.inf, 2])
    assert filtered.log_likelihood == zoo.loglik(model, [np.nan] * 3) == 0
    assert np.isinf(stat(zoo.smooth(model, [np.nan, 3.0]), "level", "sd")[0])
    with pytest.raises(ValueError, match="leave a diffuse state unknown"):
        zoo.draw_paths(model, [3.0])


def test_an_observation_that_the_model_rules_out_is_an_error_that_names_the_row():
    model = zoo.models.LocalLevel(0, 0)
    assert zoo.loglik(model, [2.0, 2.0, 2.0]) == 0
    with pytest.raises(ValueError, match=r"row 2.*no variance"):
        zoo.loglik(model, [2.0, 2.0, 2.5])


def test_a_huge_initial_variance_approaches_the_diffuse_start():
    y, eye = data_with_gaps(5), np.eye(3)
    vague = zoo.filter(random_system(5, initial_cov=1e9 * eye), y)
    assert_allclose(vague["x"][6:], zoo.filter(random_system(5, diffuse=True), y)["x"][6:], atol=1e-4)


def test_rows_cut_into_several_calls_give_the_same_answer():
    model, y = random_system(0, diffuse=True), data_with_gaps(0)
    online = zoo.OnlineFilter(model)
    for part in (y[:2], y[2:3], y[3:]):
        online.update(part)
    assert online.log_likelihood == pytest.approx(zoo.loglik(model, y), rel=1e-14)


def test_an_engine_that_does_not_apply_says_why_and_names_those_that_do():
    with pytest.raises(ValueError, match=r"because the initial law is not Gaussian.*apply: .*particle.*moment"):
        zoo.loglik(zoo.models.DynamicPoisson(5, 0.9, 1), [3, 4], "kalman")

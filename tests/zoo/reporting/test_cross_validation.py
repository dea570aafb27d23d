import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import zoo
from zoo import diagnostics
from zoo.reporting.diagnostics.cross_validation import error_of_sum

ROWS = 40


class Noisy(zoo.Model):
    mu = zoo.Param(pm.Normal.dist(0, 2))
    rho = zoo.Param(0.8)

    def initial(self):
        return {"x": pm.Normal.dist(0, 1 / pm.math.sqrt(1 - self.rho**2))}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(self.rho * state.x, 1)}

    def observation(self, state, step):
        return pm.Normal.dist(self.mu + state.x, 0.7)


@pytest.fixture(scope="module")
def data():
    values = zoo.simulate(Noisy(mu=1.0), ROWS, seed=1)["observed"].values.copy()
    values[5] = np.nan
    return values


@pytest.fixture(scope="module")
def fit(data):
    return zoo.fit(Noisy(), data, draws=500, chains=2, seed=1, cores=1, progress=False)


def covariance(data, prior_variance):
    rows = np.flatnonzero(~np.isnan(data))
    return 0.8 ** abs(rows[:, None] - rows) / (1 - 0.8**2) + 0.7**2 * np.eye(len(rows)) + prior_variance


def dense_leave_one_out(errors, matrix):
    precision = np.linalg.inv(matrix)
    return stats.norm.logpdf(errors @ precision / np.diag(precision), 0, np.diag(precision) ** -0.5)


@pytest.mark.parametrize(("method", "tolerance"), [("kalman", 1e-9), ("grid", 1e-5)])
def test_leave_one_out_terms_equal_a_dense_gaussians(data, fit, method, tolerance):
    found = diagnostics.with_log_likelihood(Noisy(), data, fit, method, thin=100)
    errors = data[~np.isnan(data)] - found["posterior"]["mu"].values[..., None]
    expected = dense_leave_one_out(errors, covariance(data, 0))
    np.testing.assert_allclose(found["log_likelihood"]["observed"], expected, atol=tolerance)
    assert 5 not in found["log_likelihood"]["time"]
    assert "log_likelihood" not in fit.children


def test_leave_one_out_under_a_diffuse_start_equals_a_dense_gaussian_of_the_changes(fit):
    flow = zoo.datasets.nile().to_numpy()[:20]
    one = xr.DataTree.from_dict({"posterior": fit["posterior"].to_dataset().isel(chain=[0], draw=[0])})
    found = diagnostics.with_log_likelihood(zoo.models.LocalLevel(120.0, 40.0), flow, one)
    change = np.diff(np.eye(20), axis=0)
    precision = change.T @ np.linalg.solve(120**2 * change @ change.T + 40**2 * np.eye(19), change)
    expected = stats.norm.logpdf(precision @ flow / np.diag(precision), 0, np.diag(precision) ** -0.5)
    np.testing.assert_allclose(found["log_likelihood"]["observed"].squeeze(), expected)


def test_arviz_loo_gives_the_exact_answer_and_compare_ranks(data, fit):
    right = diagnostics.with_log_likelihood(Noisy(), data, fit)
    exact = dense_leave_one_out(data[~np.isnan(data)], covariance(data, 4))
    terms = right["log_likelihood"]["observed"]
    mcse = float(terms.sum("time").std() / np.sqrt(az.ess(fit)["mu"]))
    assert az.loo(right).elpd == pytest.approx(exact.sum(), abs=4 * mcse)
    other = zoo.fit(Noisy(rho=-0.5), data, draws=500, chains=2, seed=1, cores=1, progress=False)
    wrong = diagnostics.with_log_likelihood(Noisy(rho=-0.5), data, other, thin=2)
    assert az.compare({"wrong": wrong, "right": right}).index[0] == "right"


def test_leave_one_out_is_refused_where_it_would_be_wrong(data, fit):
    with pytest.raises(ValueError, match="leave_future_out"):
        diagnostics.with_log_likelihood(zoo.models.LeverageVolatility(), data, fit)
    with pytest.raises(ValueError, match="no leave-one-out terms"):
        diagnostics.with_log_likelihood(Noisy(), data, fit, "particle", particles=256)


def test_leave_future_out_agrees_with_the_closed_form_and_with_refits(data):
    def marginal(rows):
        return stats.multivariate_normal(cov=covariance(data[:rows], 4)).logpdf(data[:rows][~np.isnan(data[:rows])])

    found = diagnostics.leave_future_out(Noisy(), data, start=4, seed=1, cores=1, progress=False)
    mcse = float(found["mcse"])
    assert np.isnan(found["log_predictive"].sel(time=5))
    exact = np.diff([marginal(rows) for rows in range(4, ROWS + 1)])
    np.testing.assert_allclose(found["log_predictive"].fillna(0), exact, atol=4 * mcse)
    assert found["score"] == pytest.approx(exact.sum(), abs=4 * mcse)
    blocks = diagnostics.leave_future_out(Noisy(), data, start=4, horizon=3, seed=1, cores=1, progress=False)
    assert blocks["log_predictive"].sel(time=20) == pytest.approx(marginal(23) - marginal(20), abs=4 * mcse)

    before, after = (zoo.evidence(Noisy(), data[:rows], seed=2, cores=1, progress=False) for rows in (10, 11))
    error = np.linalg.norm([mcse, before["mcse"], after["mcse"]])
    refitted = float(after["log_evidence"] - before["log_evidence"])
    assert found["log_predictive"].sel(time=10) == pytest.approx(refitted, abs=4 * error)


def test_the_error_of_a_sum_equals_statsmodels_newey_west():
    from statsmodels.api import OLS

    terms = np.convolve(np.random.default_rng(0).normal(size=102), np.ones(3), "valid")
    mean = OLS(terms, np.ones(100)).fit(cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": False})
    assert error_of_sum(terms) == pytest.approx(100 * mean.bse[0])

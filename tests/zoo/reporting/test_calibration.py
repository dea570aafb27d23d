import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.structural import UnobservedComponents

import zoo
from zoo import diagnostics

VOLATILE = zoo.models.StochasticVolatility(rho=0.97, sigma=0.3, gamma=0.0)
LEVEL = zoo.models.LocalLevel(noise_sd=120.0, level_sd=40.0)


class Counts(zoo.Model):
    def initial(self):
        return {"x": pm.Normal.dist(0, 0.5)}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(0.8 * state.x, 0.3)}

    def observation(self, state, step):
        return pm.Poisson.dist(pt.exp(state.x))


class Pair(zoo.Model):
    def observation(self, state, step):
        return pm.MvNormal.dist([0.0, 1.0], [[1.0, 0.5], [0.5, 4.0]])


@pytest.fixture(scope="module")
def returns():
    return zoo.simulate(VOLATILE, 2000, seed=1)["observed"].to_series()


@pytest.fixture(scope="module")
def nile_forecasts():
    flow = zoo.datasets.nile().to_numpy(copy=True)
    flow[40] = np.nan
    found = UnobservedComponents(flow, "llevel", use_exact_diffuse=True).filter([120.0**2, 40.0**2])
    return flow, stats.norm(found.forecasts[0], np.sqrt(found.forecasts_error_cov[0, 0]))


def test_transforms_equal_statsmodels_forecast_probabilities(nile_forecasts):
    flow, forecasts = nile_forecasts
    pit = diagnostics.pit(LEVEL, flow)
    assert np.flatnonzero(pit.isnull()).tolist() == [0, 40]
    np.testing.assert_allclose(pit[1:], forecasts.cdf(flow)[1:], rtol=1e-7)


def test_transforms_are_uniform_and_independent_under_the_true_model(returns):
    pit = diagnostics.pit(VOLATILE, returns, seed=1)
    assert stats.kstest(pit, "uniform").pvalue > 0.001
    assert diagnostics.uniformity(pit)["p_value"] > 0.001
    assert (diagnostics.autocorrelation(pit)["p_value"] > 0.001).all()
    held = diagnostics.coverage(pit)
    assert (abs(held["coverage"] - held["level"]) < 3.5 * held["se"]).all()


def test_transforms_show_a_wrong_model(returns):
    pit = diagnostics.pit(zoo.models.ConstantVolatility(gamma=np.log(returns.var())), returns, seed=1)
    shape = diagnostics.uniformity(pit)
    assert shape["p_value"] < 1e-12
    assert shape["component"].sel(departure="tails") > 5
    assert diagnostics.autocorrelation(pit)["p_value"].sel(of="squares") < 1e-12


def test_transforms_of_counts_are_randomised_to_uniform():
    counts = zoo.simulate(Counts(), 2000, seed=2)
    pit = diagnostics.pit(Counts(), counts, seed=3)
    assert stats.kstest(pit, "uniform").pvalue > 0.001
    np.testing.assert_array_equal(pit, diagnostics.pit(Counts(), counts, seed=3))
    assert (pit != diagnostics.pit(Counts(), counts, seed=4)).all()


def test_the_smooth_test_has_its_nominal_size():
    samples = np.random.default_rng(0).random((300, 200))
    assert stats.kstest([float(diagnostics.uniformity(u)["p_value"]) for u in samples], "uniform").pvalue > 0.001


def test_ljung_box_equals_statsmodels():
    residuals = np.random.default_rng(0).normal(size=300)
    found = diagnostics.autocorrelation(stats.norm.cdf(residuals), lags=7)
    for of, series in (("residuals", residuals), ("squares", residuals**2)):
        np.testing.assert_allclose(found["p_value"].sel(of=of), acorr_ljungbox(series, [7])["lb_pvalue"].item())


def test_several_series_are_tested_apart():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["right", "wrong"])
    p_values = diagnostics.uniformity(diagnostics.pit(Pair(), table))["p_value"]
    assert p_values.sel(series="wrong") < 1e-12 < 0.001 < p_values.sel(series="right")


def test_values_that_are_not_probabilities_are_refused():
    with pytest.raises(ValueError, match="expected probabilities"):
        diagnostics.coverage([0.2, 1.7])
    with pytest.raises(ValueError, match="between 0 and 1"):
        diagnostics.coverage([0.2], [90])


def test_value_at_risk_equals_the_gaussian_quantile_within_its_error(nile_forecasts):
    flow, forecasts = nile_forecasts
    risk = diagnostics.value_at_risk(LEVEL, flow, level=0.95, seed=1)
    assert np.flatnonzero(risk["value_at_risk"].isnull()).tolist() == [0]
    errors = ((risk["value_at_risk"] + forecasts.ppf(0.05)) / risk["mcse"])[1:]
    assert abs(errors.mean()) < 0.4
    assert 0.7 < errors.std() < 1.4
    shortfall = forecasts.std() * stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05 - forecasts.mean()
    assert (abs(risk["expected_shortfall"] - shortfall) < 6 * risk["mcse"])[1:].all()
    assert diagnostics.backtest(risk)["rows"] == 98


def test_value_at_risk_reads_the_row_before():
    class Momentum(zoo.Model):
        def observation(self, state, step):
            return pm.Normal.dist(0.5 * step.previous, 1)

    risk = diagnostics.value_at_risk(Momentum(), [4.0, -6.0, 0.0], seed=1)
    assert (abs(risk["value_at_risk"] - (stats.norm.ppf(0.99) - np.array([0, 2, -3]))) < 4 * risk["mcse"]).all()


def test_a_portfolio_takes_weights_by_name():
    table = pd.DataFrame({"a": [1.0, -9.0], "b": [0.0, 1.0]})
    risk = diagnostics.value_at_risk(Pair(), table, weights={"b": -1, "a": 2}, seed=1)
    assert (abs(risk["value_at_risk"] - (1 + np.sqrt(6) * stats.norm.ppf(0.99))) < 4 * risk["mcse"]).all()
    assert risk["breach"].values.tolist() == [False, True]
    with pytest.raises(ValueError, match="one for each series"):
        diagnostics.value_at_risk(Pair(), table)


def test_breaches_are_the_rows_with_small_transforms(returns):
    risk = diagnostics.value_at_risk(VOLATILE, returns[:100], level=0.9, seed=1)
    pit = diagnostics.pit(VOLATILE, returns[:100])
    clear = abs(pit - 0.1) > 4 * np.sqrt(0.09 / 20_000)
    np.testing.assert_array_equal(risk["breach"][clear], pit[clear] < 0.1)


def test_the_backtest_equals_likelihood_ratios_from_scipy():
    losses = np.zeros(500)
    losses[[10, 11, 12, 13, 200, 201, 350, 351, 420]] = 50
    found = diagnostics.backtest(diagnostics.value_at_risk(zoo.models.ConstantVolatility(0.0), -losses, seed=1))
    assert (found["breaches"], found["expected"]) == (9, pytest.approx(5))
    rate = stats.power_divergence([491, 9], [495, 5], lambda_="log-likelihood")
    runs = stats.chi2_contingency([[486, 4], [4, 5]], correction=False, lambda_="log-likelihood")
    both = stats.chi2.sf(rate.statistic + runs.statistic, 2)
    np.testing.assert_allclose(found["p_value"], [rate.pvalue, runs.pvalue, both])


def test_the_predictive_check_sees_clustering_that_constant_volatility_lacks(returns):
    def check(model):
        return diagnostics.predictive_check(diagnostics.posterior_predictive(model, returns, seed=1))

    wrong = check(zoo.models.ConstantVolatility(gamma=np.log(returns.var())))
    assert (wrong["p_value"].sel(statistic=["kurtosis", "autocorrelation of squares"]) == 2 / 201).all()
    np.testing.assert_allclose(wrong["observed"].sel(statistic="kurtosis"), stats.kurtosis(returns, fisher=False))
    assert (check(VOLATILE)["p_value"] > 2 / 201).all()


def test_the_prior_predictive_follows_the_prior_and_keeps_the_gaps():
    data = np.append(np.nan, np.ones(1999))
    model = zoo.models.ConstantVolatility(gamma=pm.Normal.dist(1, 2))
    simulated = diagnostics.prior_predictive(model, data, draws=300, seed=1)["prior_predictive"]["observed"]
    assert simulated.isel(time=0).isnull().all()
    assert stats.kstest(np.log(simulated.var("time")).values[0], stats.norm(1, 2).cdf).pvalue > 0.001
    with pytest.raises(ValueError, match="improper"):
        diagnostics.prior_predictive(model.replace(gamma=pm.Flat.dist()), data)


def test_a_diffuse_model_is_checked_on_changes():
    replicated = diagnostics.posterior_predictive(LEVEL, zoo.datasets.nile(), seed=1)
    assert np.allclose(replicated["posterior_predictive"]["observed"].isel(time=0), 1120)
    check = diagnostics.predictive_check(replicated).sel(statistic="sd")
    assert check["q05"] < np.hypot(40, 120 * np.sqrt(2)) < check["q95"]

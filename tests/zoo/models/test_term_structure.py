import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zoo
from tests.dense import stat
from zoo.inference.problem import Problem
from zoo.models import CIRTermStructure

ONE = CIRTermStructure(1, 0.5, 0.04, 0.1, -0.1, 0.002, maturities=(1, 5, 30))
TWO = CIRTermStructure(2, (0.7, 0.05), (0.04, 0.02), (0.1, 0.05), (-0.15, -0.04), 0.003)


def test_bonds_have_their_reference_values():
    phi, psi = np.array([[0.99125454937, 0.86876586808, 0.26189927614], [0.82307562171, 2.1280363087, 2.4263994598]])
    curve = zoo.finance.yield_curve(ONE, 0.03, [1, 5, 30])
    assert_allclose(curve, [0.033476185169, 0.040904541223, 0.047086242504], atol=1e-12, rtol=0)
    for x in (0, 0.03):
        assert_allclose(zoo.finance.bond_prices(ONE, x, ["1 Yr", "m60", 30]), phi * np.exp(-psi * x), rtol=1e-10)


def test_a_tiny_sigma_gives_the_deterministic_curve():
    expected = 0.05 + (0.03 - 0.05) * -np.expm1(-0.4 * 5) / (0.4 * 5)
    assert zoo.finance.yield_curve(ONE.replace(sigma=1e-7), 0.03, 5).item() == pytest.approx(expected, rel=1e-7)


def test_the_prediction_has_the_moments_of_eq_17():
    class Started(CIRTermStructure):
        def initial(self):
            return {"x": pm.Normal.dist(0.03, np.sqrt(1e-5), shape=1)}

    result = zoo.filter(Started(1, 0.5, 0.04, 0.1, -0.1, 0.002), pd.DataFrame({1: [np.nan] * 2}), "moment")
    assert stat(result, "x")[1] == pytest.approx(0.033934693403, abs=1e-12)
    assert stat(result, "x", "sd")[1] ** 2 == pytest.approx(2.0879677423e-4, abs=1e-14)


def by_the_paper(model, yields):
    """Eqs. 17 and 18 as matrices, with the positive part."""
    k, theta, variance = model.k, model.theta, model.sigma**2
    mean, covariance, total, means = theta, np.diag(theta * variance / (2 * k)), 0.0, []
    for dt, (_, row) in zip(np.diff(yields.index, prepend=yields.index[0]), yields.iterrows(), strict=True):
        decay = np.exp(-k * dt)
        noise = variance * (1 - decay) / k * (mean * decay + theta * (1 - decay) / 2)
        mean, covariance = theta + decay * (mean - theta), np.outer(decay, decay) * covariance + np.diag(noise)
        intercept, slopes = model.loadings(row.dropna().index)
        error = row.dropna().to_numpy() - intercept - slopes @ mean
        joint = slopes @ covariance @ slopes.T + np.diag(model.delta[row.notna()] ** 2)
        gain = covariance @ slopes.T @ np.linalg.inv(joint)
        total += stats.multivariate_normal(cov=joint).logpdf(error)
        mean, covariance = np.maximum(mean + gain @ error, 0), covariance - gain @ slopes @ covariance
        means.append(mean)
    return total, np.array(means)


@pytest.mark.filterwarnings("ignore:.*outside its range")
def test_the_quasi_likelihood_is_the_papers_recursion_as_maturities_come_and_go():
    model = TWO.replace(delta=(0.003, 0.001, 0.002), maturities=(0.5, 2, 10))
    times = np.cumsum(np.random.default_rng(0).exponential(0.2, 40))
    yields = zoo.simulate(model, times, seed=1)["observed"].to_pandas() - 0.035
    yields.iloc[:10, 2] = yields.iloc[25:, 0] = np.nan
    (total, means), result = by_the_paper(model, yields), zoo.filter(model, yields, "moment")
    assert (means == 0).any()
    assert result.accuracy == "approximate"
    assert result.log_likelihood == pytest.approx(total, abs=1e-8)
    assert_allclose(stat(result, "x"), means, atol=1e-12)
    assert_allclose(stat(result, "curve"), zoo.finance.yield_curve(model, result, yields.columns), atol=1e-12)
    assert result["x"].min() == 0


def test_yields_that_need_a_negative_factor_get_a_warning():
    yields = pd.DataFrame([[0.033, 0.041, 0.047], [0.0, 0.0, 0.0]], columns=[1, 5, 30])
    for verb in (zoo.filter, zoo.smooth):
        with pytest.warns(zoo.ReliabilityWarning, match=r"at row 1.*outside its range"):
            assert stat(verb(ONE, yields, "moment"), "x")[-1] == 0


def test_the_yields_of_diebold_and_li_have_their_reference_likelihood(real_data):
    yields = zoo.read(real_data / "tidy" / "yields_diebold_li_monthly.csv") / 100
    assert zoo.loglik(TWO, yields, "moment") == pytest.approx(26817.215933, abs=1e-6)


def test_the_samplers_coordinates_keep_the_prior_and_the_order_of_the_factors():
    class Unsheared(CIRTermStructure):
        _ridges = ()

    found = []
    for kind in (CIRTermStructure, Unsheared):
        space = Problem.of(kind(2), pd.DataFrame({1: [0.04]}), "moment", {}).space
        points = space.draw(200, np.random.default_rng(1))
        found.append((points, *space(np.zeros(9), points)))
    (points, theta, log_prior), (plain, *expected) = found
    assert_allclose(theta, expected[0], atol=1e-12)
    assert_allclose(log_prior, expected[1])
    assert_allclose(points[:, 6:8] - plain[:, 6:8], theta[:, :2])
    assert (theta[:, 0] > theta[:, 1]).all()


def test_percentages_get_a_warning():
    with pytest.warns(zoo.ReliabilityWarning, match="look like percentages"):
        zoo.loglik(ONE, pd.DataFrame([[3.3, 4.1, 4.7]], columns=[1, 5, 30]), "moment")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: zoo.loglik(TWO, np.full((3, 2), 0.04), "moment"), "no maturities"),
        (lambda: zoo.loglik(TWO, pd.DataFrame({"short": [0.04]}), "moment"), "'short' is not a maturity"),
        (lambda: zoo.loglik(TWO.replace(delta=(0.1, 0.2)), pd.DataFrame({1: [0.04]}), "moment"), "delta"),
        (lambda: TWO.replace(k=(1, 2, 3)), "k"),
        (lambda: CIRTermStructure(0), "factors must be a whole number"),
        (lambda: zoo.finance.yield_curve(TWO, [0.03, -0.01], 1), "none of them negative"),
        (lambda: zoo.finance.yield_curve(TWO, [0.03, 0.01], 0), "positive numbers of years"),
        (lambda: zoo.finance.bond_prices(CIRTermStructure(), 0.03, 1), "see zoo.fitted"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()

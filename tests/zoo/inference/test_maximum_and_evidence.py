import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import zoo
from tests.posteriors import EXACT, MODEL, QUIET, Y, kalman, quadrature
from tests.specs import NoisyAR, within_error


def maximum(y):
    def loss(theta):
        return -kalman(*theta, y)[0]

    found = optimize.minimize(loss, [0.5, 0.5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    return found.x, np.sqrt(np.diag(np.linalg.inv(approx_hess(found.x, loss)))), -found.fun


def table(result):
    return result[["phi", "shock"]].to_dataarray().to_numpy().T


def test_the_maximum_and_its_errors_agree_with_scipy():
    estimate, se, value = maximum(Y)
    result = zoo.maximize(MODEL, Y, **QUIET)
    np.testing.assert_allclose(table(result)[0], estimate, atol=1e-4)
    np.testing.assert_allclose(table(result)[1], se, rtol=0.01)
    assert result.attrs["log_likelihood"] == pytest.approx(value, abs=1e-6)
    assert result.attrs["converged"]
    assert zoo.loglik(zoo.fitted(MODEL, result), Y) == pytest.approx(value, abs=1e-6)


def test_iterated_filtering_finds_the_same_maximum():
    y = zoo.simulate(NoisyAR(0.8, 0.5, 0.5), 200, seed=1)["observed"].to_numpy()
    estimate, se, value = maximum(y)
    result = zoo.maximize(MODEL, y, "particle", **QUIET)
    assert result.attrs["optimizer"] == "iterated filtering"
    assert result.attrs["converged"]
    # Convergence promises half a standard error.
    assert np.all(np.abs(table(result)[0] - estimate) < se / 2)
    np.testing.assert_allclose(table(result)[1], se, rtol=0.25)
    at_estimate = kalman(*table(result)[0], y)[0]
    assert abs(result.attrs["log_likelihood"] - at_estimate) < 4.5 * result.attrs["log_likelihood_mcse"]
    assert at_estimate > value - 0.25


def test_a_maximum_on_the_edge_has_no_standard_error():
    with pytest.warns(zoo.ReliabilityWarning, match="no standard error for shock"):
        result = zoo.maximize(MODEL.replace(phi=0.9), np.resize([0.3, -0.3], 40), **QUIET)
    assert result["shock"].sel(stat="estimate") < 0.01


class Counts(zoo.Model):
    rate = zoo.Param(pm.Gamma.dist(2, 1))

    def observation(self, state, step):
        return zoo.Moments(self.rate, self.rate)


def test_a_quasi_likelihood_is_labelled_and_has_sandwich_errors():
    y = np.random.default_rng(1).negative_binomial(2, 0.4, 200).astype(float)
    result = zoo.maximize(Counts(), y, **QUIET)
    rate = (np.sqrt(1 + 4 * np.mean(y**2)) - 1) / 2

    def terms(theta):
        return stats.norm.logpdf(y, theta[0], np.sqrt(theta[0]))

    bread = approx_hess(np.array([rate]), lambda theta: terms(theta).sum()).item()
    se = np.linalg.norm(approx_fprime(np.array([rate]), terms, centered=True)) / -bread
    np.testing.assert_allclose(result["rate"], [rate, se], rtol=2e-3)
    assert result.attrs["standard_errors"] == "sandwich"
    for labelled in (result, zoo.evidence(Counts(), y, seed=1, **QUIET), zoo.fit(Counts(), y, seed=1, **QUIET)):
        assert (labelled.attrs["likelihood"], labelled.attrs["accuracy"]) == ("quasi", "approximate")


@pytest.mark.parametrize("method", ["kalman", "particle"])
def test_the_evidence_is_unbiased_and_its_error_honest(method):
    results = [zoo.evidence(MODEL, Y, seed=seed, method=method, **QUIET) for seed in range(16)]
    misses, errors = np.array([[r["log_evidence"] - EXACT.log_evidence, r["mcse"]] for r in results]).T
    assert within_error(np.exp(misses), 1)
    assert 1e-4 < stats.chi2(len(results)).cdf(np.sum((misses / errors) ** 2)) < 1 - 1e-4


def test_sequential_evidence_and_parameters_follow_the_data():
    result = zoo.evidence(MODEL, Y, seed=1, sequential=True, draws=512, **QUIET)
    # Its error is estimated from eight islands.
    reach = stats.t(7).isf(1e-4) * float(result["mcse"])
    assert result["mcse"] < 0.25
    for rows in (10, len(Y)):
        exact = quadrature(Y[:rows])
        assert abs(result["log_predictive"][:rows].sum() - exact.log_evidence) < reach
        for name, (mean, sd) in exact.parameters.items():
            assert abs(result[name].sel(stat="mean")[rows - 1] - mean) < 4.5 * sd / np.sqrt(512 / 4)
    assert result["log_predictive"].sum() == pytest.approx(float(result["log_evidence"]))


def test_a_fit_guides_the_evidence():
    result = zoo.evidence(MODEL, Y, seed=1, posterior=zoo.fit(MODEL, Y, seed=1, **QUIET), **QUIET)
    assert abs(result["log_evidence"] - EXACT.log_evidence) < 4.5 * result["mcse"]


def test_without_open_parameters_the_evidence_is_the_likelihood():
    result = zoo.evidence(NoisyAR(0.8, 0.5, 0.5), Y, **QUIET)
    assert (float(result["log_evidence"]), float(result["mcse"])) == pytest.approx((kalman(0.8, 0.5)[0], 0))


def test_an_improper_prior_is_refused():
    with pytest.raises(ValueError, match="prior of shock is improper"):
        zoo.evidence(MODEL.replace(shock=pm.HalfFlat.dist()), Y, **QUIET)


class Bounded(zoo.Model):
    level = zoo.Param(pm.Normal.dist(0, 1), support=(0, np.inf))

    def observation(self, state, step):
        return pm.Normal.dist(self.level, 1.0)


def test_a_prior_that_spills_over_the_support_is_truncated_to_it():
    y = np.array([0.9, 0.2, 1.4])
    spill, cut = (zoo.evidence(Bounded(prior), y, seed=1, **QUIET) for prior in (None, pm.HalfNormal.dist(1)))
    assert abs(spill["log_evidence"] - cut["log_evidence"]) < 4.5 * np.hypot(spill["mcse"], cut["mcse"])

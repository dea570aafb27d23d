"""The quasi-likelihoods: their maxima, posteriors and standard errors, and their distance from the exact filter."""

from contextlib import nullcontext

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import zoo
from tests.dense import stat
from tests.specs import within_error
from zoo.models import CIRTermStructure, DynamicDuration, DynamicPoisson

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")
QUIET = {"cores": 1, "progress": False}


@pytest.mark.parametrize("factors", [1, 2, 3])
def test_maximize_and_fit_converge_on_real_yields(factors, real_data):
    """With three factors the best quasi-likelihood leans on negative ones, and both verbs must say so."""
    yields, model = zoo.read(real_data / "tidy" / "yields_diebold_li_monthly.csv") / 100, CIRTermStructure(factors)

    def expected_warning():
        return pytest.warns(zoo.ReliabilityWarning, match="outside its range") if factors == 3 else nullcontext()

    with expected_warning():
        best = zoo.maximize(model, yields, "moment", **QUIET)
    with expected_warning():
        fit = zoo.fit(model, yields, method="moment", seed=1, **QUIET)
    assert best.converged
    assert best.standard_errors == "sandwich"
    assert np.isfinite(best.to_dataarray()).all()
    assert max(values.max() for values in az.rhat(fit).to_dataset().values()) < 1.01
    assert (np.diff(best["k"].sel(stat="estimate")) < 0).all()
    assert (fit.posterior["k"].diff("factor") < 0).all()
    assert zoo.loglik(zoo.fitted(model, best), yields, "moment") == pytest.approx(best.log_likelihood, abs=1e-6)
    assert zoo.loglik(zoo.fitted(model, fit), yields, "moment") < best.log_likelihood


def test_sandwich_errors_match_the_scatter_of_estimates():
    """Exponential waits are far from Gaussian, so the observed information alone would not do."""
    truth, model = DynamicDuration(1, 0.8, 0.3), DynamicDuration(phi=0.8, sd=0.3, dispersion=pm.LogNormal.dist(0, 1))
    fits = [
        zoo.maximize(model, zoo.simulate(truth, 2000, seed=seed), "moment", starts=1, **QUIET) for seed in range(120)
    ]
    estimates, errors = np.moveaxis([fit.to_dataarray() for fit in fits], -1, 0)
    assert within_error(estimates, [1, 1])
    assert_allclose(np.sqrt(np.mean(errors**2, axis=0)), estimates.std(axis=0, ddof=1), rtol=3.5 / np.sqrt(2 * 120))


@pytest.mark.parametrize(("ratio", "farthest"), [(4, 0.1), (0.5, 1)])
def test_the_cir_projection_against_the_grid_and_particles(ratio, farthest):
    model = CIRTermStructure(1, 0.5, ratio * 0.01, 0.1, -0.1, 0.004, maturities=(0.25, 2, 10))
    yields = zoo.simulate(model, np.arange(60) / 12, seed=1)
    exact, noisy = zoo.filter(model, yields, "grid"), zoo.filter(model, yields, "particle", particles=20_000, seed=1)
    assert abs(noisy.log_likelihood - exact.log_likelihood) < 4 * noisy.log_likelihood_mcse < 0.6
    error = (stat(zoo.filter(model, yields, "moment"), "x") - stat(exact, "x")) / stat(exact, "x", "sd")
    assert 0 < np.sqrt(np.mean(error**2)) < farthest


@pytest.mark.parametrize(
    ("model", "reference"),
    [
        (DynamicPoisson(5, 0.95, np.sqrt(2)), (0.7531, 0.7318, 0.7518)),
        (DynamicPoisson(0.5, 0.95, np.sqrt(0.1)), (0.04659, 0.04712, 0.04619)),
        (DynamicDuration(1, 0.95, np.sqrt(0.2)), (0.1051, 0.0998, 0.1038)),
    ],
    ids=["counts", "rare counts", "durations"],
)
def test_the_estimating_function_is_nearly_as_good_as_the_exact_filter(model, reference):
    """The references, from one run of 50,000 steps: squared error, mean variance, and the exact filter's error."""
    simulated = zoo.simulate(model, 500_000, seed=1)
    linear, truth = zoo.filter(model, simulated, "moment"), simulated["theta"].to_numpy()
    terms = np.column_stack([(stat(linear, "theta") - truth) ** 2, stat(linear, "theta", "sd") ** 2])
    batches = terms.reshape(100, -1, 2).mean(axis=1)
    error = batches.std(axis=0, ddof=1) * np.sqrt(1 / 100 + 1 / 10)
    assert np.all(np.abs(batches.mean(axis=0) - reference[:2]) < 3.5 * error)
    # The exact mean is the conditional one, so the excess error is the squared distance from it.
    exact = stat(zoo.filter(model, simulated["observed"][:2000], "grid"), "theta")
    excess = np.mean((stat(linear, "theta")[:2000] - exact) ** 2)
    assert 0 < excess < 0.03 * reference[2]
    assert abs(batches[:, 0].mean() - excess - reference[2]) < 3.5 * error[0]

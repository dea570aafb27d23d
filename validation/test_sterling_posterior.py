"""Every route to the posterior of the volatility model on the sterling series, against quadrature."""

import warnings

import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from tests.posteriors import QUIET

MODEL = zoo.models.StochasticVolatility()
#: The mean and the deviation, each with half a unit of its last digit.
QUADRATURE = {"rho": (0.9780, 0.0108, 5e-5), "sigma": (0.1575, 0.0315, 5e-5), "gamma": (-0.877, None, 5e-4)}
LOG_EVIDENCE = -926.25


@pytest.fixture(scope="module")
def returns(real_data):
    y = pd.read_csv(real_data / "tidy" / "gbpusd_1981_1985_returns.csv").iloc[:, 1].to_numpy()
    return y - y.mean()


def check(fit, names=tuple(QUADRATURE)):
    """The deviation of gamma is left out: its tail is so long that chains misjudge their own error."""
    for name, (mean, sd, rounding) in zip(names, QUADRATURE.values(), strict=True):
        draws = fit["posterior"][name].to_numpy()
        print(f"{name} {draws.mean():.4f} ({draws.std():.4f}), {float(arviz.ess(draws)):.0f} effective", end="; ")
        assert arviz.ess(draws) > 80
        assert abs(draws.mean() - mean) < 4.5 * arviz.mcse(draws) + rounding
        assert sd is None or abs(draws.std() - sd) < 4.5 * arviz.mcse(draws, method="sd") + rounding


class Typed(zoo.Model):
    level = zoo.Param(pm.Normal.dist(0, 10))
    memory = zoo.Param(2 * pm.Beta.dist(20, 1.5) - 1)
    wobble = zoo.Param(pt.sqrt(pm.InverseGamma.dist(2.5, 0.025)))

    def initial(self):
        return {"h": pm.Normal.dist(0, self.wobble / pt.sqrt(1 - self.memory**2))}

    def transition(self, state, step):
        return {"h": pm.Normal.dist(state.h * self.memory, self.wobble)}

    def observation(self, state, step):
        return pm.Normal.dist(0, pt.exp(0.5 * state.h + 0.5 * self.level))


@pytest.mark.parametrize(("model", "names"), [(MODEL, tuple(QUADRATURE)), (Typed(), ("memory", "wobble", "level"))])
def test_the_defaults(model, names, returns):
    with warnings.catch_warnings(action="error", category=zoo.ReliabilityWarning):
        fit = zoo.fit(model, returns, draws=5000, seed=1, **QUIET)
    assert (fit.attrs["method"], fit.attrs["sampler"]) == ("grid", "independence")
    check(fit, names)
    assert all(arviz.rhat(fit["posterior"][name].to_numpy()) < 1.01 for name in names)


def test_the_deviation_of_gamma_over_twenty_long_runs(returns):
    """Independent fits give the error that one fit's chains misjudge."""
    fits = (zoo.fit(MODEL, returns, draws=25_000, seed=seed, **QUIET) for seed in range(20))
    variances = np.array([float(fit["posterior"]["gamma"].var()) for fit in fits])
    deviation = np.sqrt(variances.mean())
    error = stats.sem(variances) / (2 * deviation)
    print(f"gamma's deviation {deviation:.4f} ± {error:.4f}")
    assert abs(deviation - 0.35) < 4.5 * error + 0.005


def test_the_squeeze_changes_no_draw(returns):
    lazy, full = (zoo.fit(MODEL, returns, draws=1500, seed=2, sampler=s, **QUIET) for s in ("auto", "independence"))
    assert lazy["posterior"].identical(full["posterior"])
    check(full)


@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize(
    ("sampler", "method", "draws"),
    [
        ("nuts", "grid", 250),
        ("metropolis", "grid", 1000),
        ("pseudo_marginal", "particle", 1000),
        ("correlated", "particle", 600),
        ("particle_gibbs", "particle", 1500),
        ("smc2", "particle", 150),
    ],
)
def test_each_other_sampler(sampler, method, draws, returns):
    fit = zoo.fit(MODEL, returns, draws=draws, chains=2, seed=1, sampler=sampler, method=method, **QUIET)
    print({key: value for key, value in fit.attrs.items() if key != "model"})
    check(fit)


def test_augmentation_collapses_and_says_so(returns):
    with pytest.warns(zoo.ReliabilityWarning, match="collapsed"):
        fit = zoo.fit(MODEL, returns, chains=2, seed=1, sampler="augmentation", **QUIET)
    print(f"{fit.attrs['distinct']:.0f} effective values")


@pytest.mark.parametrize(("states", "draws"), [("marginal", 300), ("latent", 1000)])
def test_the_pymc_models(states, draws, returns):
    model = zoo.to_pymc(MODEL, returns, states)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    check(pm.sample(draws, tune=300, model=model, nuts_sampler="nutpie", var_names=list(QUADRATURE), **options))


def test_the_step_method_in_two_processes_beside_another(returns):
    with zoo.to_pymc(MODEL, returns, method="particle") as model:
        pm.Normal("echo", model["gamma"], 1)
        fit = pm.sample(600, tune=200, chains=2, cores=2, random_seed=1, progressbar=False)
    check(fit)
    noise = (fit["posterior"]["echo"] - fit["posterior"]["gamma"]).to_numpy()
    assert abs(noise.std() - 1) < 4.5 * arviz.mcse(noise, method="sd")


def test_the_evidence_by_particles(returns):
    result = zoo.evidence(MODEL, returns, seed=1, method="particle", **QUIET)
    print(f"{float(result['log_evidence']):.3f}, mcse {float(result['mcse']):.3f}")
    assert abs(result["log_evidence"] - LOG_EVIDENCE) < 4.5 * result["mcse"] <= 0.45


def test_the_evidence_and_its_error_over_twenty_seeds(returns):
    results = [zoo.evidence(MODEL, returns, seed=seed, **QUIET) for seed in range(20)]
    values, errors = np.array([[result["log_evidence"], result["mcse"]] for result in results]).T
    stated = np.sqrt(np.mean(errors**2))
    print(f"mean {values.mean():.3f}, spread {values.std(ddof=1):.4f}, stated {stated:.4f}")
    assert abs(values.mean() - LOG_EVIDENCE) < 0.005 + 4.5 * stated / np.sqrt(20)
    assert np.abs(values - LOG_EVIDENCE).max() < 0.1
    assert 1e-3 < stats.chi2(19).cdf(19 * values.var(ddof=1) / stated**2) < 1 - 1e-3

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import zoo
from backends.sampling import choice
from tests.posteriors import EXACT, MODEL, QUIET, Y, assert_agrees, kalman, quadrature
from tests.specs import NoisyAR

# Short chains pass an R-hat of 1.01 only by luck. Their errors are checked against quadrature instead.
pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")


@pytest.mark.parametrize(
    ("sampler", "method", "engine", "draws"),
    [
        ("independence", "auto", "kalman", 2000),
        ("nuts", "auto", "kalman", 400),
        ("metropolis", "auto", "kalman", 700),
        ("smc2", "auto", "kalman", 200),
        ("smc2", "particle", "particle", 200),
        ("pseudo_marginal", "auto", "particle", 1000),
        ("correlated", "auto", "particle", 500),
        ("particle_gibbs", "auto", "particle", 200),
        ("augmentation", "auto", "particle", 200),
    ],
)
def test_each_sampler_finds_the_quadrature_posterior(sampler, method, engine, draws):
    fit = zoo.fit(MODEL, Y, draws=draws, chains=2, seed=1, sampler=sampler, method=method, **QUIET)
    assert (fit.attrs["sampler"], fit.attrs["method"], fit.attrs["likelihood"]) == (sampler, engine, "full")
    assert set(fit.children) == {"posterior", "sample_stats", "observed_data"}
    assert dict(fit["posterior"].sizes) == {"chain": 2, "draw": draws}
    assert_agrees(fit, EXACT.parameters)


def test_the_squeeze_spares_evaluations_and_changes_no_draw():
    lazy, full = (zoo.fit(MODEL, Y, draws=2500, seed=2, sampler=name, **QUIET) for name in ("auto", "independence"))
    xr.testing.assert_identical(lazy["posterior"], full["posterior"])
    assert full.attrs["evaluations"] > 10_000 > 2 * lazy.attrs["evaluations"]
    np.testing.assert_allclose(lazy["sample_stats"]["lp"], full["sample_stats"]["lp"], atol=0.1)


def test_auto_goes_to_nuts_when_acceptance_is_poor(monkeypatch):
    monkeypatch.setattr(choice, "_POOR", 1.0)
    assert zoo.fit(MODEL, Y, draws=200, chains=1, seed=1, **QUIET).attrs["sampler"] == "nuts"


def test_a_fit_survives_saving(tmp_path):
    fit = zoo.fit(MODEL, Y, draws=200, seed=1, **QUIET)
    for result in (fit, zoo.maximize(MODEL, Y, **QUIET), zoo.evidence(MODEL, Y, seed=1, **QUIET)):
        zoo.save(result, tmp_path / "result.nc")
        xr.testing.assert_identical(zoo.load(tmp_path / "result.nc"), result)


class Mean(zoo.Model):
    level = zoo.Param(pm.Normal.dist(0, [1.0, 2.0]))

    def observation(self, state, step):
        return pm.Normal.dist(self.level, 1.0)

    def coords(self):
        return {"level": ("side", ["bid", "ask"])}


def test_a_vector_has_its_conjugate_posterior_and_its_labels():
    y = np.random.default_rng(1).normal([1, -2], 1, (5, 2))
    level = zoo.fit(Mean(), y, seed=1, **QUIET)["posterior"]["level"]
    variances = 1 / (5 + 1 / np.array([1, 4]))
    expected = zip(y.sum(axis=0) * variances, np.sqrt(variances), strict=True)
    assert_agrees({"posterior": level.to_dataset("side")}, dict(zip(["bid", "ask"], expected, strict=True)))


class Ceiling(zoo.Model):
    top = zoo.Param(pm.Pareto.dist(2, 0.1))

    def observation(self, state, step):
        return pm.Uniform.dist(0, self.top)


@pytest.mark.parametrize("sampler", ["auto", "metropolis"])
def test_a_likelihood_of_zero_is_a_rejection(sampler):
    y = np.random.default_rng(1).uniform(0, 0.3, 12)
    fit = zoo.fit(Ceiling(), y, draws=500, seed=1, sampler=sampler, **QUIET)
    exact = stats.pareto(2 + len(y), scale=y.max())
    assert fit["posterior"]["top"].min() >= y.max()
    assert np.isfinite(fit["sample_stats"]["lp"]).all()
    assert_agrees(fit, {"top": (exact.mean(), exact.std())})


def test_data_that_no_parameter_allows_is_explained():
    with pytest.raises(ValueError, match=r"zero at every starting point.*row 1"):
        zoo.fit(Ceiling(), np.array([0.05, -1.0]), seed=1, **QUIET)


class Mirrored(zoo.Model):
    root = zoo.Param(pm.Normal.dist(0.3, 1))

    def observation(self, state, step):
        return pm.Normal.dist(pt.sqr(self.root), 0.3)


@pytest.mark.parametrize("seed", range(4))
def test_two_peaks_get_their_shares(seed):
    y, nodes = np.array([1.1, 0.8, 1.2, 0.9]), np.linspace(-3, 3, 6001)
    density = stats.norm.pdf(nodes, 0.3) * stats.norm.pdf(y[:, None], nodes**2, 0.3).prod(axis=0)
    share = density[nodes > 0].sum() / density.sum()
    positive = (zoo.fit(Mirrored(), y, seed=seed, **QUIET)["posterior"].to_dataset() > 0).astype(float)
    assert abs(positive["root"].mean() - share) < 4.5 * np.sqrt(share * (1 - share) / 2000)


def test_an_improper_prior_can_be_fitted():
    fit = zoo.fit(MODEL.replace(shock=pm.HalfFlat.dist()), Y, seed=1, **QUIET)
    assert_agrees(fit, quadrature(tilt=lambda phi, shock: shock**2 / 2).parameters)


def test_stuck_chains_warn_with_the_remedy():
    with pytest.warns(zoo.ReliabilityWarning) as caught:
        fit = zoo.fit(
            MODEL, np.tile(Y, 8), draws=300, seed=1, method="particle", particles=3, proposal="bootstrap", tune=40,
            sampler="independence", thin=1, **QUIET,
        )  # fmt: skip
    said = "\n".join(str(warning.message) for warning in caught)
    assert said == fit.attrs["warnings"]
    assert "stuck at one point" in said
    assert "try particles=" in said


def test_a_poor_r_hat_warns_with_the_remedy():
    with pytest.warns(zoo.ReliabilityWarning, match=r"R-hat is 1\.\d+ for (phi|shock); raise draws="):
        zoo.fit(MODEL, Y, draws=20, chains=2, seed=1, sampler="particle_gibbs", thin=1, **QUIET)


@pytest.mark.filterwarnings("ignore:chain . was stuck")
def test_augmentation_warns_when_its_particles_collapse():
    with pytest.warns(zoo.ReliabilityWarning, match="have collapsed.*sampler='smc2'"):
        zoo.fit(
            MODEL, np.tile(Y, 10), draws=100, seed=1, sampler="augmentation", method="particle", particles=500, **QUIET
        )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (NoisyAR(0.5, 1, 1), {}, "no open parameter"),
        (MODEL, {"sampler": "nutz"}, "nuts"),
        (MODEL, {"draws": 0}, "draws must be a whole number"),
        (MODEL, {"draws": 10**9}, "ask for fewer"),
        (MODEL, {"sampler": "nuts", "method": "particle"}, "gives no gradient"),
        (MODEL, {"sampler": "correlated", "method": "kalman"}, "needs particles"),
        (MODEL.replace(shock=pm.HalfFlat.dist()), {"sampler": "smc2"}, "shock is improper"),
        (MODEL.replace(shock=1 + pm.Poisson.dist(1)), {}, "'shock'.*discrete"),
    ],
)
def test_bad_requests_name_the_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        zoo.fit(model, Y, seed=1, **QUIET, **options)


@pytest.fixture(scope="module")
def fit():
    return zoo.fit(MODEL, Y, seed=1, **QUIET)


class TestWithAPosterior:
    DRAWS = 600

    def check(self, found, means, variances, extra=0.0):
        """Against the mixture of normal laws over the quadrature nodes."""
        mean, spread = EXACT.moments(means)
        second, second_spread = EXACT.moments(variances + (means - mean) ** 2)
        cdf = stats.norm.cdf(float(found.sel(stat="q95")), means, np.sqrt(variances))
        reach = 4.5 / np.sqrt(self.DRAWS)
        assert abs(found.sel(stat="mean") - mean) < reach * spread + extra * np.sqrt(second)
        assert abs(found.sel(stat="sd") ** 2 - second) < reach * second_spread + 2 * extra * second
        assert abs(EXACT.moments(cdf)[0] - 0.95) < reach * EXACT.moments(cdf)[1] + extra / 4

    def test_filter(self, fit):
        found = zoo.filter(MODEL, Y, posterior=fit, draws=self.DRAWS)
        self.check(found["x"][-1], *kalman(EXACT.phi, EXACT.shock)[1:])

    def test_smooth(self, fit):
        # The stationary process is reversible, so its first smoothed state is the last filtered one backwards.
        found = zoo.smooth(MODEL, Y, posterior=fit, draws=self.DRAWS)
        self.check(found["x"][0], *kalman(EXACT.phi, EXACT.shock, Y[::-1])[1:])

    def test_forecast(self, fit):
        found = zoo.forecast(MODEL, Y, 3, posterior=fit, draws=self.DRAWS, paths=200_000, seed=1)
        _, means, variances = kalman(EXACT.phi, EXACT.shock, np.append(Y, [np.nan] * 3))
        self.check(found["x"][-1], means, variances, extra=4.5 / np.sqrt(200_000))

    def test_the_fit_of_another_model_is_refused(self, fit):
        with pytest.raises(ValueError, match="has no 'noise'"):
            zoo.filter(NoisyAR(), Y, posterior=fit)

    def test_fitted_fixes_the_posterior_means(self, fit):
        assert zoo.fitted(MODEL, fit).phi == pytest.approx(float(fit["posterior"]["phi"].mean()))

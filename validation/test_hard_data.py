"""Hard but ordinary data gives the right answer, or a message that names the cause."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import zoo
from zoo.models import LocalLevel, StochasticVolatility

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")
DETERMINISTIC = ["kalman", "moment", "extended", "unscented", "grid", "projection"]
RANDOM = ["particle"]
VOLATILITY = StochasticVolatility(0.97, 0.16, -0.9)


class Walk(zoo.Model):
    """A unit root in noise, with a proper start so that every engine applies."""

    unit = zoo.Param(1.0)
    level = zoo.Param(0.0)

    def initial(self):
        return {"x": pm.Normal.dist(self.level, 2 * self.unit)}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(state.x, 0.5 * self.unit)}

    def observation(self, state, step):
        return pm.Normal.dist(state.x, self.unit)


def dense_walk(y):
    rows = np.flatnonzero(~np.isnan(y))
    covariance = 4 + 0.25 * np.minimum.outer(rows, rows) + np.eye(len(rows))
    return stats.multivariate_normal(cov=covariance).logpdf(y[rows]) if len(rows) else 0.0


def fine_grid(y, model=VOLATILITY, low=-60, high=12):
    x = np.linspace(low, high, int((high - low) * 12))
    move = stats.norm(model.rho * x, model.sigma).pdf(x[:, None]) * (x[1] - x[0])
    mass, total = stats.norm(0, model.sigma / np.sqrt(1 - model.rho**2)).pdf(x) * (x[1] - x[0]), 0.0
    for value in y:
        if not np.isnan(value):
            mass = mass * stats.norm.pdf(value, 0, np.exp((x + model.gamma) / 2))
        total += np.log(mass.sum())
        mass = move @ (mass / mass.sum())
    return total


def walk(rows, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum(0.5 * rng.normal(size=rows)) + rng.normal(size=rows)


def gapped(y, *spans):
    y = y.copy()
    for span in spans:
        y[span] = np.nan
    return y


WALKS = {
    "unit root": walk(1000),
    "one row": walk(1),
    "all missing": np.full(20, np.nan),
    "long gap": gapped(walk(600), slice(50, 550)),
    "missing at both ends": gapped(walk(100), slice(30), slice(70, None)),
    "zeros": np.zeros(300),
}


def agrees(model, y, method, expected):
    if method in DETERMINISTIC:
        return zoo.loglik(model, y, method) == pytest.approx(expected, abs=1e-5)
    ratios = np.exp([zoo.loglik(model, y, method, seed=seed, particles=2000) - expected for seed in range(30)])
    return abs(ratios.mean() - 1) <= 4.5 * stats.sem(ratios) + 1e-9


@pytest.mark.parametrize("method", DETERMINISTIC + RANDOM)
@pytest.mark.parametrize("y", WALKS.values(), ids=WALKS)
def test_awkward_series(y, method):
    assert agrees(Walk(), y, method, dense_walk(y))
    result = zoo.filter(Walk(), y, method, seed=0)
    assert np.isfinite(result["x"]).all()
    assert (result["log_predictive"][np.isnan(y)] == 0).all()


@pytest.mark.parametrize("method", ["kalman", "grid", "particle"])
@pytest.mark.parametrize("y", WALKS.values(), ids=WALKS)
def test_awkward_series_are_smoothed(y, method):
    rows, seen = np.arange(len(y)), ~np.isnan(y)
    prior = 4 + 0.25 * np.minimum.outer(rows, rows)
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + np.eye(seen.sum()), prior[seen]).T
    mean, sd = gain @ y[seen], np.sqrt(np.diag(prior - gain @ prior[seen]))
    runs = [zoo.smooth(Walk(), y, method, seed=seed)["x"] for seed in range(8 if method in RANDOM else 1)]
    errors = np.array([(run.sel(stat="mean") - mean) / sd for run in runs])
    # The mean of independent runs has one eighth of their variance, unless they share a bias.
    allowed = 2.5 * np.sqrt(errors.var(axis=0, ddof=1).mean() / 8) if method in RANDOM else 1e-6
    assert len(y) == 1 or np.sqrt(np.mean(errors.mean(axis=0) ** 2)) < allowed
    assert np.abs(errors[:, 0]).max() < (0.1 if method in RANDOM else 1e-6)


@pytest.mark.parametrize("method", DETERMINISTIC + RANDOM)
@pytest.mark.parametrize(("unit", "level"), [(1e-8, 0), (1e-4, 0), (1e4, 0), (1e8, 0), (1, 1e8), (1e-8, 1e-2)])
def test_units_and_levels(unit, level, method):
    y = walk(50)
    assert agrees(Walk(unit, level), level + unit * y, method, dense_walk(y) - 50 * np.log(unit))


@pytest.mark.parametrize("method", ["grid", "particle"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_volatility_in_any_unit(unit, method):
    y = zoo.simulate(VOLATILITY, 100, seed=0)["observed"].to_numpy()
    model = VOLATILITY.replace(gamma=-0.9 + 2 * np.log(unit))
    assert agrees(model, unit * y, method, fine_grid(y, low=-12) - 100 * np.log(unit))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_local_level_is_estimated_in_any_unit(unit):
    y = walk(200)
    plain, scaled = (zoo.maximize(LocalLevel(), y * factor)["noise_sd"] / factor for factor in (1, unit))
    np.testing.assert_allclose(scaled, plain, rtol=1e-3)


def test_one_return_against_quadrature():
    sd = 0.16 / np.sqrt(1 - 0.97**2)
    exact = integrate.quad(lambda x: stats.norm.pdf(x, 0, sd) * stats.norm.pdf(1.5, 0, np.exp((x - 0.9) / 2)), -9, 9)
    assert zoo.loglik(VOLATILITY, [1.5]) == pytest.approx(np.log(exact[0]), abs=1e-7)


@pytest.mark.parametrize("method", ["grid", "projection", "particle"])
@pytest.mark.parametrize("zeros", [30, 300])
def test_a_run_of_zero_returns_is_right_or_flagged(zeros, method):
    """Zeros drag the log variance far down, from where the next ordinary return is all but impossible."""
    y = zoo.simulate(VOLATILITY, zeros + 60, seed=0)["observed"].to_numpy().copy()
    y[30:-30] = 0
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = zoo.loglik(VOLATILITY, y, method, seed=0)
    if caught:
        assert method != "grid"
        assert "at row" in str(caught[0].message)
    else:
        assert found == pytest.approx(fine_grid(y), abs=1e-4 if method == "grid" else 1)


def test_a_unit_root_has_no_stationary_start():
    with pytest.raises(ValueError, match="rho"):
        zoo.loglik(StochasticVolatility(1.0, 0.16, 0), [0.1, 0.2])


def test_a_million_rows_of_a_local_level():
    y = walk(10**6)
    peer = UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    expected = peer.loglikeobs([1, 0.25])[1:].sum()
    assert zoo.loglik(LocalLevel(1, 0.5), y) == pytest.approx(expected, rel=1e-9)


def test_a_million_returns():
    """The filter forgets, so its last terms are those of a fine grid that starts a little before them."""
    y = zoo.simulate(VOLATILITY, 10**6, seed=0)["observed"].to_numpy()
    last = zoo.loglik(VOLATILITY, y) - zoo.loglik(VOLATILITY, y[:-100])
    assert last == pytest.approx(fine_grid(y[-700:], low=-12) - fine_grid(y[-700:-100], low=-12), abs=1e-5)


@pytest.mark.parametrize("verb", [zoo.fit, zoo.maximize, zoo.evidence])
def test_inference_on_no_data_says_so(verb):
    with pytest.raises((ValueError, zoo.ReliabilityWarning), match=r"missing|no observ"):
        verb(StochasticVolatility(), np.full(20, np.nan))

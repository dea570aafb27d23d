import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import zoo
from zoo.models import ConstantVolatility, LocalLevel, LocalLinearTrend, StochasticVolatility
from zoo.reporting.scale import verdict

QUIET = {"seed": 1, "cores": 1, "progress": False}


class Mean(zoo.Model):
    mu = zoo.Param(pm.Normal.dist(0, 1))

    def observation(self, state, step):
        return pm.Normal.dist(self.mu, 1)


class Counted(zoo.Model):
    def observation(self, state, step):
        return pm.Poisson.dist(2.0)


def running_evidence(y, prior_sd):
    """Of Mean, by its conjugate prior."""
    seen = ~np.isnan(y)
    count, total, squares = np.cumsum(seen), np.nancumsum(y), np.nancumsum(y**2)
    shrink = 1 + count * prior_sd**2
    return -(count * np.log(2 * np.pi) + np.log(shrink) + squares - prior_sd**2 * total**2 / shrink) / 2


@pytest.fixture(scope="module")
def data():
    values = np.random.default_rng(0).normal(0.4, 1, 100)
    values[[0, 30]] = np.nan
    return pd.Series(values, pd.date_range("2020", periods=100, tz="Europe/London"), name="excess")


@pytest.fixture(scope="module")
def comparison(data):
    return zoo.compare({"zero": Mean(0.0), "vague": Mean(pm.Normal.dist(0, 30)), "near": Mean()}, data, **QUIET)


def test_evidence_bayes_factors_and_probabilities_equal_the_closed_form(data, comparison):
    exact = np.array([running_evidence(data.values, sd) for sd in (1, 0, 30)])
    exact = exact[np.argsort(-exact[:, -1])]
    assert comparison["model"][0] == "near"
    assert (abs(comparison["log_evidence"] - exact[:, -1]) <= 4 * comparison["mcse"] + 1e-9).all()
    assert comparison["mcse"].sel(model="zero") == 0 < comparison["mcse"].max() < 0.05
    factors = exact - exact[0]
    assert (abs(comparison["log_bayes_factor"] - factors[:, -1]) <= 4 * comparison["log_bayes_factor_mcse"]).all()
    np.testing.assert_allclose(np.log(comparison["bayes_factor"]), comparison["log_bayes_factor"])
    np.testing.assert_allclose(comparison["probability"], comparison["bayes_factor"] / comparison["bayes_factor"].sum())
    # No row's error may pass sqrt(1 / 80), the least number of effective draws that is accepted.
    np.testing.assert_allclose(comparison["running_log_bayes_factor"], factors, atol=4 * np.sqrt(2 / 80))
    np.testing.assert_allclose(comparison["running_log_bayes_factor"][:, -1], comparison["log_bayes_factor"])
    assert (comparison["log_predictive"].isel(time=[0, 30]) == 0).all()


def test_scores_leave_out_the_training_rows_and_so_forgive_a_vague_prior(data, comparison):
    for name, sd in {"near": 1, "vague": 30, "zero": 0}.items():
        exact = running_evidence(data.values, sd)
        assert comparison["score"].sel(model=name) == pytest.approx(exact[-1] - exact[19], abs=4 * np.sqrt(2 / 80))
    terms = stats.norm.logpdf(data[20:].dropna())
    assert comparison["score_se"].sel(model="zero") == pytest.approx(terms.std() * np.sqrt(len(terms)), rel=0.3)
    assert comparison["verdict"].sel(model="vague") == "strong"
    assert set(comparison["score_verdict"].sel(model=["near", "vague"]).values) == {"best", "undecided"}


def test_the_posterior_in_a_comparison_is_the_conjugate_one(data, comparison):
    found, sd = comparison["estimate"].sel(model="near", parameter="mu"), 99**-0.5
    law = stats.norm(data.sum() / 99, sd)
    np.testing.assert_allclose(found, [law.mean(), sd, *law.ppf([0.05, 0.5, 0.95])], atol=4 * 2.1 * sd / np.sqrt(400))


@pytest.mark.slow
def test_the_running_evidence_follows_a_posterior_that_jumps():
    y = np.random.default_rng(1).normal(size=200) + 3 * (np.arange(200) >= 120)
    y[60] = 40
    found = zoo.diagnostics.leave_future_out(Mean(), y, start=0, **QUIET)
    np.testing.assert_allclose(found["log_predictive"].cumsum(), running_evidence(y, 1), atol=4 / np.sqrt(80))


@pytest.mark.parametrize(
    ("factor", "error", "words"),
    [
        (2.9, 0, "not worth more than a bare mention"),
        (3.1, 0, "positive"),
        (11.9, 0, "positive"),
        (12.1, 0, "strong"),
        (1 / 149, 0, "strong"),
        (151, 0.1, "decisive"),
        (151, 3, "undecided"),
        (151, np.nan, "undecided"),
        (1, 0, "undecided"),
    ],
)
def test_the_verbal_scale(factor, error, words):
    assert verdict(np.log(factor), error) == words


def test_one_model_by_two_methods_is_undecided():
    model = StochasticVolatility(0.9, 0.3, 0.0)
    returns = zoo.simulate(model, 100, seed=1)["observed"].values
    found = zoo.compare({"a": model, "b": model}, returns, {"b": "particle"}, particles={"b": 512}, **QUIET)
    assert found["verdict"].values.tolist() == ["best", "undecided"]
    assert found["method"].sel(model=["a", "b"]).values.tolist() == ["grid", "particle"]


def test_open_parameters_under_particles_give_the_closed_form(data):
    models, rows = {"near": Mean(), "zero": Mean(0.0)}, data[:15]
    found = zoo.compare(models, rows, {"near": "particle"}, particles={"near": 64}, draws=256, **QUIET).sel(
        model="near"
    )
    assert found["log_evidence"] == pytest.approx(running_evidence(rows.values, 1)[-1], abs=4 * float(found["mcse"]))
    assert found["estimate"].sel(parameter="mu", stat="mean") == pytest.approx(
        rows.sum() / 15, abs=4 / np.sqrt(15 * 64)
    )


def test_a_comparison_survives_saving(comparison, tmp_path):
    zoo.save(comparison, tmp_path / "comparison.nc")
    loaded = zoo.load(tmp_path / "comparison.nc")
    xr.testing.assert_equal(loaded, comparison)
    pages = [zoo.report(one, tmp_path / f"{i}.html").read_text() for i, one in enumerate((comparison, loaded))]
    assert pages[0] == pages[1]


@pytest.mark.slow
def test_stochastic_volatility_wins_decisively_on_oil():
    from arch.data import wti

    returns = zoo.log_returns(wti.load()["DCOILWTICO"].dropna()["2014":"2015"], percent=True)
    models = {"constant": ConstantVolatility(), "stochastic": StochasticVolatility()}
    found = zoo.compare(models, returns - returns.mean(), draws=300, **QUIET).sel(model="constant")
    assert (found["verdict"], found["score_verdict"]) == ("decisive", "worse")


def test_stochastic_volatility_does_not_win_on_constant_volatility():
    models = {"constant": ConstantVolatility(), "stochastic": StochasticVolatility()}
    found = zoo.compare(models, np.random.default_rng(0).normal(size=500), draws=300, **QUIET)
    assert found["model"][0] == "constant"


def test_the_grids_quick_terms_equal_its_filters():
    from zoo.inference.task import fixed_parameters, prepare

    model = StochasticVolatility(0.95, 0.3, 0.0)
    returns = zoo.simulate(model, 100, seed=2)["observed"].values.copy()
    returns[[0, 50]] = np.nan
    task = prepare(model, returns)
    terms = task.engine.likelihood(task.steps).terms(fixed_parameters(model, task.system))
    np.testing.assert_allclose(terms, zoo.filter(model, returns)["log_predictive"], atol=1e-5)


ROWS = pd.Series([1.0, 3.0, 2.0, 1.0, 4.0, 2.0])


@pytest.mark.parametrize(
    ("first", "second", "other", "reason"),
    [
        (Mean(), Mean(), ROWS[1:], "other data: 6 rows of 1 series, and 5 of 1"),
        (Mean(), Mean(), ROWS.set_axis(range(1, 7)), "other times"),
        (Mean(), Mean(), ROWS.mask(ROWS == 4), "row 4 is missing for one of them only"),
        (Mean(), Mean(), np.log(ROWS**2), "transformed or rescaled"),
        (Mean(), Counted(), ROWS, "the first gives a density, and the second probabilities of whole numbers"),
        (Mean(), LocalLevel(), ROWS, "row 0 counts for the first only"),
        (LocalLinearTrend(), LocalLevel(), ROWS, "row 1 counts for the second only"),
    ],
)
def test_likelihoods_of_different_things_are_refused(first, second, other, reason):
    with pytest.raises(ValueError, match=f"'a' and 'b' cannot be ranked, because .*{reason}"):
        zoo.compare({"a": first, "b": second}, {"a": ROWS, "b": other}, **QUIET)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (zoo.models.OrnsteinUhlenbeck(), "ticks of 0.01, and the second a density"),
        (zoo.models.Trades(intensity=1.0), "only the second has the times of the rows in its likelihood"),
    ],
)
def test_tick_probabilities_are_ranked_only_against_their_like(other, reason):
    with pytest.raises(ValueError, match=reason):
        zoo.compare({"a": zoo.models.Trades(), "b": other}, 50 + ROWS / 100, **QUIET)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([Mean(), Mean()], {}, "a dict by name"),
        ({"a": Mean()}, {}, "at least two"),
        ({"a": Mean(0.0), "b": Mean(pm.Flat.dist())}, {}, "model 'b': the prior of mu is improper"),
        ({"a": Mean(), "b": Mean()}, {"draws": {"c": 100}}, "'c', which is not one of the models"),
        ({"a": Mean(), "b": Mean()}, {"draws": 3}, "at least 32"),
        ({"a": Mean(), "b": Mean()}, {"start": 6}, "only 6 rows"),
        ({"a": Mean(), "b": Mean()}, {"checkpoint": "run.npz"}, "a checkpoint of its own"),
    ],
)
def test_mistakes_are_named(models, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        zoo.compare(models, ROWS, **QUIET, **options)


def test_every_warning_names_its_model_and_is_kept_for_the_report():
    returns = np.random.default_rng(1).normal(0, 0.6, 40)
    returns[30] = -25
    models = {"moving": StochasticVolatility(0.975, 0.16, -0.9), "constant": ConstantVolatility(1.0)}
    with pytest.warns(zoo.ReliabilityWarning, match="row 30") as caught:
        result = zoo.compare(models, returns, {"moving": "particle"}, particles={"moving": 200}, **QUIET)
    given = [str(item.message) for item in caught]
    assert all(text.startswith("moving: ") for text in given)
    assert result.attrs["warnings"].splitlines() == given

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import zoo
from zoo import diagnostics, plot

LEVEL = zoo.models.LocalLevel(noise_sd=120.0, level_sd=40.0)
NILE = zoo.datasets.nile()


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="svg")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def extent(band):
    heights = band.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_states_are_overlaid_with_their_bands(ax):
    filtered, smoothed = zoo.filter(LEVEL, NILE), zoo.smooth(LEVEL, NILE)
    assert plot.states(filtered, label="_first", ax=ax) is ax
    plot.states(smoothed, "level", label=r"$\broken$", ax=ax)
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [NILE.index, smoothed["level"].sel(stat="mean")])
    level = smoothed["level"]
    assert extent(ax.collections[1]) == (level.sel(stat="q05").min(), level.sel(stat="q95").max())
    assert legend(ax) == ["_first", r"$\broken$"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        plot.states(filtered, "levl", ax=ax)


def test_a_forecast_follows_its_history(ax):
    ahead = zoo.forecast(LEVEL, NILE, 5)
    plot.forecast(ahead, NILE, ax=ax)
    assert ax.lines[-1].get_xdata().tolist() == list(range(1971, 1976))
    assert extent(ax.collections[0])[1] == ahead["observed"].sel(stat="q95").max()


def test_a_long_series_is_thinned_without_losing_a_spike(ax):
    values = np.zeros(100_000)
    values[[12_345, 77_777]] = 9, -7
    plot.data(values, ax=ax)
    drawn = dict(ax.lines[0].get_xydata())
    assert len(drawn) < 2100
    assert (drawn[12_345], drawn[77_777]) == (9, -7)


@pytest.mark.parametrize("step", ["ms", "s", "17s", "7min", "h", "D", "W", "YS"])
@pytest.mark.filterwarnings("error")
def test_dates_of_any_spacing_get_distinct_ticks(ax, step):
    plot.data(pd.Series(np.arange(9.0), pd.date_range("2020-03-02 09:30", periods=9, freq=step)), ax=ax)
    ticks = [text.get_text() for text in ax.get_xticklabels()]
    assert len(set(ticks)) == len(ticks) >= 2


def test_a_density_is_darkest_at_the_filters_centre(ax):
    model = zoo.models.StochasticVolatility(0.95, 0.3, 0.0)
    filtered = zoo.filter(model, zoo.simulate(model, 50, seed=1), density=True)
    mesh = plot.density(filtered, ax=ax).collections[0]
    darkest = mesh.get_coordinates()[mesh.get_array().argmax(axis=0), 0, 1]
    assert (abs(darkest - filtered["x"].sel(stat="q50")) < filtered["x"].sel(stat="sd") / 2).all()
    with pytest.raises(ValueError, match="density=True"):
        plot.density(zoo.filter(LEVEL, NILE), ax=ax)


def test_yield_curves_are_drawn_by_maturity(ax):
    yields = pd.DataFrame([[0.03, 0.01], [0.04, 0.02]], pd.to_datetime(["2020-01-31", "2020-02-28"]), ["10 Yr", "3 Mo"])
    plot.yield_curves(yields, yields + 0.001, times=["2020-02-28"], ax=ax)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[0.02, 0.04], [0.021, 0.041]])
    assert ax.lines[0].get_xdata().tolist() == [0.25, 10]
    assert legend(ax) == ["2020-02-28"]


def test_clustering_counts_the_last_ticks(ax):
    plot.clustering([50.0, 51.0, 50.125, 49.5], tick=1 / 8, ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [0.5, 0.25, 0, 0, 0.25, 0, 0, 0]
    with pytest.raises(ValueError, match=r"no multiple of 0\.01"):
        plot.clustering([50.005], ax=ax)


def test_transforms_are_drawn_as_a_density(ax):
    plot.pit([0.1, 0.2, 0.3, 0.9, np.nan], bins=2, ax=ax)
    assert [bar.get_height() for bar in ax.patches[:2]] == [1.5, 0.5]


def test_autocorrelations_are_drawn_for_residuals_and_squares(ax):
    found = diagnostics.autocorrelation(diagnostics.pit(LEVEL, NILE), lags=4)
    plot.autocorrelation(found, ax=ax)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches[1:]], found["autocorrelation"].values.ravel())


def test_breaches_of_value_at_risk_are_marked(ax):
    risk = diagnostics.value_at_risk(zoo.models.ConstantVolatility(0.0), [0.1, -5.0, 5.0], seed=1)
    assert plot.value_at_risk(risk, ax=ax).collections[0].get_offsets().tolist() == [[1, 5]]


def test_bayes_factors_may_be_drawn_against_any_model(ax):
    models = {"wide": zoo.models.ConstantVolatility(np.log(4)), "narrow": zoo.models.ConstantVolatility(0.0)}
    returns = np.array([3.0, -1.0, 2.0])
    plot.bayes_factors(zoo.compare(models, returns), against="narrow", ax=ax)
    expected = np.cumsum(stats.norm.logpdf(returns, 0, 2) - stats.norm.logpdf(returns))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)


@pytest.fixture(scope="module")
def fit():
    draws = np.random.default_rng(0).normal(2, 1, (2, 400))
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"gamma": (("chain", "draw"), draws)})})


def test_the_prior_is_drawn_from_its_formula(ax, fit):
    prior = plot.prior_posterior(zoo.models.ConstantVolatility(), fit, "gamma", ax=ax).lines[-1]
    np.testing.assert_allclose(prior.get_ydata(), stats.norm.pdf(prior.get_xdata(), 0, 10))
    assert legend(ax) == ["posterior", "prior"]


def test_a_trace_has_one_line_a_chain(ax, fit):
    plot.trace(fit, "gamma", ax=ax)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], fit["posterior"]["gamma"])

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from backends.engine.base import Want
from backends.smc.conditional import ConditionalFilter
from backends.smc.correlated import CorrelatedLikelihood
from tests.specs import NoisyAR, dense_ar, within_error
from zoo.inference.task import fixed_parameters, prepare

MODEL = NoisyAR(0.8, 0.6, 0.7)
Y = np.array([np.nan, 0.4, -0.9, -1.6, np.nan, 0.3, 1.9, 1.1, 0.2, -0.5, 0.8, 1.3])
LOGLIK, MEAN, SD = dense_ar(MODEL, Y)
STERLING = zoo.models.StochasticVolatility(0.975, 0.16, -0.9)


class Proposing(NoisyAR):
    def proposal(self, state, step, observed):
        return {"x": pm.StudentT.dist(5, mu=(self.phi * state.x + observed) / 2, sigma=0.5)}


class Disguised(NoisyAR):
    """The same law, written so that analysis cannot see that it is linear."""

    def observation(self, state, step):
        return pm.Normal.dist(pt.log(pt.exp(state.x) + 1e-300), self.noise)


def prepared(model, data=Y, **options):
    task = prepare(model, data, "particle", **options)
    return task, fixed_parameters(model, task.system)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *(
            (NoisyAR, {"proposal": "bootstrap", "resampling": s})
            for s in ("systematic", "stratified", "multinomial", "residual")
        ),
        (NoisyAR, {}),
        (NoisyAR, {"auxiliary": True, "threshold": 1}),
        (Disguised, {"auxiliary": True}),
        (Disguised, {"proposal": "guided"}),
        (Proposing, {}),
    ],
)
def test_the_likelihood_itself_is_unbiased(kind, options):
    task, theta = prepared(kind(0.8, 0.6, 0.7), particles=16, **options)
    value = task.engine.likelihood(task.steps).value
    assert within_error([np.exp(value(theta, key) - LOGLIK) for key in range(6000)], 1)


def test_guiding_lowers_the_variance_where_the_observation_is_sharp():
    def spread(kind, proposal):
        task, theta = prepared(kind(0.8, 0.6, 0.1), particles=64, proposal=proposal)
        return np.std([task.engine.likelihood(task.steps).value(theta, key) for key in range(200)])

    assert max(spread(NoisyAR, "auto"), spread(Disguised, "guided")) < spread(NoisyAR, "bootstrap") / 5


def test_filter_smoother_and_pit_match_the_dense_gaussian():
    run = {"method": "particle", "particles": 4000, "proposal": "bootstrap"}
    last = [zoo.filter(MODEL, Y, seed=seed, **run)["x"][-1] for seed in range(20)]
    assert within_error(last, [MEAN[-1], SD[-1], *stats.norm.ppf([0.05, 0.5, 0.95], MEAN[-1], SD[-1])])
    smoothed = [zoo.smooth(MODEL, Y, seed=seed, **run)["x"].sel(stat=["mean", "sd"]).T for seed in range(20)]
    assert within_error(smoothed, [MEAN, SD])
    task, theta = prepared(MODEL, particles=4000)
    _, mean, sd = dense_ar(MODEL, np.append(Y[:-1], np.nan))
    chances = [task.engine.advance(theta, None, task.steps, key, Want.PIT)[1].pit[-1, 0] for key in range(20)]
    assert within_error(chances, stats.norm.cdf(Y[-1], mean[-1], np.hypot(sd[-1], MODEL.noise)))


def test_the_stated_error_matches_the_spread_over_seeds():
    y = zoo.simulate(STERLING, 400, seed=1)
    runs = [zoo.filter(STERLING, y, "particle", particles=500, seed=seed).attrs for seed in range(60)]
    stated = np.mean([run["log_likelihood_mcse"] ** 2 for run in runs])
    ratio = np.var([run["log_likelihood"] for run in runs], ddof=1) / stated
    assert stats.chi2.ppf(1e-4, 59) < 59 * ratio < stats.chi2.isf(1e-4, 59)


def test_sterling_agrees_with_the_grid_value_and_a_crash_warns(real_data):
    y = pd.read_csv(real_data / "tidy" / "gbpusd_1981_1985_returns.csv", index_col=0)["return_pct"]
    y -= y.mean()
    assert within_error(np.exp([zoo.loglik(STERLING, y, "particle", seed=s) + 918.737637 for s in range(12)]), 1)
    y.iloc[500] = -25
    with pytest.warns(zoo.ReliabilityWarning, match=rf"row 500 \({y.index[500]}\).*collapsed.*more particles"):
        zoo.loglik(STERLING, y, "particle", seed=1)


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual"])
def test_threads_do_not_change_the_answer(resampling):
    run = {"method": "particle", "particles": 40_002, "seed": 1, "threshold": 0.9, "resampling": resampling}
    one, three = (zoo.filter(STERLING, Y, threads=threads, **run) for threads in (1, 3))
    assert one.identical(three)
    assert zoo.loglik(STERLING, Y, threads=2, **run) == one.attrs["log_likelihood"]
    assert one.attrs["log_likelihood"] == pytest.approx(zoo.loglik(STERLING, Y), abs=4.5 * one.log_likelihood_mcse)


def test_memory_of_loglik_does_not_grow_with_the_rows():
    def peak(rows):
        y = pd.Series(np.random.default_rng(0).normal(0, 0.6, rows))
        tracemalloc.start()
        zoo.loglik(STERLING, y, "particle", particles=64, seed=1, threshold=0.9)
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    peak(10)
    assert peak(400_000) < 1.2 * peak(40_000)


@pytest.mark.parametrize("scale", [1e-100, 1e-8, 1e8])
def test_any_scale_of_data(scale):
    run = {"method": "particle", "particles": 200, "seed": 1, "proposal": "bootstrap"}
    scaled = zoo.loglik(NoisyAR(0.8, 0.6 * scale, 0.7 * scale), Y * scale, **run)
    assert scaled + 10 * np.log(scale) == pytest.approx(zoo.loglik(MODEL, Y, **run), abs=1e-8)


def test_an_impossible_row_is_an_error_to_users_and_zero_likelihood_to_samplers():
    class Bounded(NoisyAR):
        def observation(self, state, step):
            return pm.Uniform.dist(state.x - 3, state.x + 3)

    model, y = Bounded(0.8, 0.6, 0.7), [0, 1, 500, 0]
    with pytest.raises(ValueError, match=r"row 2.*impossible at every particle"):
        zoo.loglik(model, y, "particle")
    task, theta = prepared(model, y)
    assert task.engine.likelihood(task.steps).value(theta, 0) == -np.inf
    assert task.engine.likelihood(task.steps).value(theta * np.nan, 0) == -np.inf


def test_particles_that_leave_the_models_domain_are_reported():
    class Rooted(NoisyAR):
        def observation(self, state, step):
            return pm.Normal.dist(pt.sqrt(state.x), self.noise)

    with pytest.warns(zoo.ReliabilityWarning, match=r"row 1.*undefined"):
        zoo.loglik(Rooted(0.8, 0.6, 0.7), Y, "particle", seed=1)


def test_limits_are_refused_before_memory_is_taken():
    with pytest.raises(ValueError, match="over the limit"):
        zoo.loglik(MODEL, Y, "particle", particles=10**11)
    with pytest.raises(ValueError, match="kept for 100,000 steps"):
        zoo.smooth(MODEL, np.zeros(100_000), "particle", particles=10**6)
    with pytest.raises(ValueError, match="particles must be a whole number"):
        zoo.loglik(MODEL, Y, "particle", particles=0)


def test_the_correlated_likelihood_is_unbiased_and_follows_its_noise():
    task, theta = prepared(MODEL, particles=16, proposal="bootstrap")
    estimate, rng = CorrelatedLikelihood(task.engine, task.steps), np.random.default_rng(0)
    noise, fresh = rng.normal(size=(2, 6000, *estimate.noise_shape))
    first, near = (np.array([estimate(theta, z) for z in each]) for each in (noise, 0.995 * noise + 0.0999 * fresh))
    assert within_error(np.exp(first - LOGLIK), 1)
    assert np.corrcoef(first, near)[0, 1] > 0.9


def test_the_conditional_filter_keeps_the_smoothing_law():
    task, theta = prepared(MODEL)
    sampler, paths = ConditionalFilter(task.system, task.steps, 4), [None]
    for key in range(12_100):
        paths.append(sampler.sweep(theta, paths[-1], key))
    batches = np.array(paths[101:])[..., 0].reshape(30, 400, -1)
    assert within_error(batches.mean(axis=1), MEAN)
    assert within_error(((batches - MEAN) ** 2).mean(axis=1), SD**2)
    x = paths[-1][:, 0]
    prior = stats.norm.logpdf(x[0], 0, 1) + stats.norm.logpdf(x[1:], 0.8 * x[:-1], 0.6).sum()
    assert sampler.log_joint(theta, paths[-1]) == pytest.approx(prior + np.nansum(stats.norm.logpdf(Y, x, 0.7)))

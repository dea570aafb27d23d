from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import zoo
from backends.smc.rao_blackwell_split import split
from tests.specs import NoisyAR, dense_ar, within_error
from zoo.spec.trace import trace

METHOD = "rao_blackwell"
SHOCKS, NOISE = np.array([0.3, 2.0]), np.array([[0.25, 0.1], [0.1, 0.5]])
Y = np.array([[0.3, 0.5], [0.1, np.nan], [2.9, 4.0], [np.nan, np.nan], [3.1, 2.2], [2.0, 2.4]])


class Switching(zoo.Model):
    """A level and a slope, whose shocks a chain scales, read twice with correlated noise."""

    def initial(self):
        return {"regime": pm.Bernoulli.dist(0.3), "level": pm.Normal.dist(0, 1), "slope": pm.Normal.dist(0, 0.5)}

    def transition(self, state, step):
        regime = pm.Bernoulli.dist(pt.switch(state.regime, 0.6, 0.2))
        level = state.level + state.slope + pt.as_tensor(SHOCKS)[regime] * pm.Normal.dist()
        return {"regime": regime, "level": level, "slope": 0.8 * state.slope}

    def observation(self, state, step):
        return pm.MvNormal.dist(pt.stack([state.level, state.level + state.regime]), NOISE)


SWITCHING = Switching()


@pytest.fixture(scope="module")
def enumerated():
    """The log-likelihood, and the smoothed means and deviations, over every path of the chain."""
    n, seen = len(Y), ~np.isnan(Y.ravel())
    slopes, logs, means, squares = 0.5 * 0.8 ** np.arange(n), [], [], []
    for path in map(np.array, product([0, 1], repeat=n)):
        ones = np.append(0.3, np.where(path[:-1], 0.6, 0.2))
        level = np.column_stack([np.tri(n) * np.append(1, SHOCKS[path[1:]]), np.cumsum(slopes) - slopes])
        states = np.vstack([level, np.column_stack([np.zeros((n, n)), slopes])])
        read, error = np.repeat(level, 2, axis=0)[seen], (Y - np.outer(path, [0, 1])).ravel()[seen]
        joint = read @ read.T + np.kron(np.eye(n), NOISE)[np.ix_(seen, seen)]
        gain = np.linalg.solve(joint, read @ states.T).T
        logs.append(stats.bernoulli.logpmf(path, ones).sum() + stats.multivariate_normal(cov=joint).logpdf(error))
        means.append(np.append(path, gain @ error))
        squares.append(means[-1] ** 2 + np.append(0 * path, np.diag((states - gain @ read) @ states.T)))
    mean, square = (special.softmax(logs) @ np.array(own) for own in (means, squares))
    return special.logsumexp(logs), mean.reshape(3, n), np.sqrt(square - mean**2).reshape(3, n)


def stat(result, name):
    return np.array([result[state].sel(stat=name) for state in ("regime", "level", "slope")])


def test_a_linear_model_gives_the_kalman_answer_with_two_particles():
    model, y = NoisyAR(0.8, 0.5, 0.7), np.array([0.3, np.nan, -1.2, 0.4, 2.0])
    assert zoo.loglik(model, y, METHOD, particles=2, seed=1) == pytest.approx(dense_ar(model, y)[0], abs=1e-9)


def test_the_linear_states_are_found_and_auto_uses_them():
    assert split(trace(SWITCHING)).linear == (1, 2)
    assert zoo.filter(SWITCHING, Y, seed=1, particles=500).attrs["method"] == METHOD


@pytest.mark.filterwarnings("ignore::zoo.ReliabilityWarning")
@pytest.mark.parametrize("auxiliary", [False, True])
def test_the_likelihood_itself_is_unbiased_with_four_particles(enumerated, auxiliary):
    logs = [zoo.loglik(SWITCHING, Y, METHOD, particles=4, auxiliary=auxiliary, seed=seed) for seed in range(400)]
    assert within_error(np.exp(np.array(logs) - enumerated[0]), 1)
    assert not within_error(logs, enumerated[0])


def test_the_last_filter_and_the_smoother_match_enumeration(enumerated):
    _, mean, sd = enumerated
    filtered = [zoo.filter(SWITCHING, Y, METHOD, particles=4000, seed=seed) for seed in range(12)]
    smoothed = [zoo.smooth(SWITCHING, Y, METHOD, particles=10_000, seed=seed) for seed in range(12)]
    for name, expected in (("mean", mean), ("sd", sd)):
        assert within_error([stat(result, name)[:, -1] for result in filtered], expected[:, -1])
        assert within_error([stat(result, name)[1:] for result in smoothed], expected[1:])
    assert within_error([stat(result, "mean")[0] for result in smoothed], mean[0])


def test_whole_paths_obey_a_transition_without_noise():
    slope = zoo.draw_paths(SWITCHING, Y, 30, method=METHOD, particles=400, seed=1)["slope"].transpose("time", ...)
    assert len(np.unique(slope[0])) == 30
    np.testing.assert_allclose(slope[1:], 0.8 * slope[:-1], atol=1e-7)


class Rounded(zoo.Model):
    def initial(self):
        return {"x": pm.Normal.dist(0, 1)}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(0.9 * state.x, 0.4)}

    def observation(self, state, step):
        return zoo.Binned(state.x, 0.2, period=2, moves={(1, 0): 0.3})


ROUNDED = np.array([0, 1, 0, np.nan, 2, 2, 1, 0, 0, -1.0])


@pytest.fixture(scope="module")
def by_quadrature():
    x = np.linspace(-6, 6, 601)

    def chance(y):
        own, above = (stats.norm.cdf(k + 0.5, x, 0.2) - stats.norm.cdf(k - 0.5, x, 0.2) for k in (y, y + 1))
        return 1 + 0 * x if np.isnan(y) else 0.7 * own if y % 2 else own + 0.3 * above

    move = stats.norm.pdf(x, 0.9 * x[:, None], 0.4) * 0.02
    forward, backward = [stats.norm.pdf(x) * 0.02 * chance(ROUNDED[0])], [1 + 0 * x]
    for y, later in zip(ROUNDED[1:], ROUNDED[:0:-1], strict=True):
        forward.append(forward[-1] @ move * chance(y))
        backward.insert(0, move @ (chance(later) * backward[0]))
    return np.log(forward[-1].sum()), np.multiply(forward, backward) @ x / forward[-1].sum()


@pytest.mark.filterwarnings("ignore::zoo.ReliabilityWarning")
@pytest.mark.parametrize("binned", ["sampled", "guided"])
@pytest.mark.slow
def test_a_binned_reading_is_unbiased_and_smoothed(by_quadrature, binned):
    model, (expected, mean) = Rounded(), by_quadrature
    logs = [zoo.loglik(model, ROUNDED, METHOD, particles=8, binned=binned, seed=seed) for seed in range(400)]
    assert within_error(np.exp(np.array(logs) - expected), 1)
    smoothed = [zoo.smooth(model, ROUNDED, METHOD, binned=binned, seed=seed)["x"][:, 0] for seed in range(12)]
    assert within_error(smoothed, mean)


def test_matching_is_the_moment_filter_and_says_that_it_is_approximate():
    result = zoo.filter(Rounded(), ROUNDED, METHOD, particles=2, binned="matched", seed=1)
    assert result.attrs["accuracy"] == "approximate"
    assert result.attrs["log_likelihood"] == pytest.approx(zoo.loglik(Rounded(), ROUNDED, "moment"), abs=1e-9)


def test_it_refuses_what_it_cannot_serve():
    with pytest.raises(ValueError, match="no state is linear"):
        zoo.loglik(zoo.models.StochasticVolatility(0.9, 0.2, 0), Y[:, 0], METHOD)
    with pytest.raises(ValueError, match="one binned series"):
        zoo.loglik(SWITCHING, Y, METHOD, binned="matched")
    with pytest.raises(ValueError, match="GiB"):
        zoo.smooth(SWITCHING, np.tile(Y, (10**5, 1)), METHOD, particles=10**6)


def test_auto_prefers_the_optimal_proposal_where_a_nonlinear_state_is_read_too():
    class Driven(zoo.Model):
        read = zoo.Setting()

        def initial(self):
            return {"x": pm.Normal.dist(0, 1, shape=3)}

        def transition(self, state, step):
            return {"x": pm.Normal.dist(0.5 * state.x + pt.sin(state.x[0]), 1)}

        def observation(self, state, step):
            return pm.Normal.dist(state.x[self.read], 0.1)

    assert [next(iter(zoo.explain(Driven(read)).engines)) for read in (0, 1)] == ["particle", METHOD]
    assert next(iter(zoo.explain(Driven(slice(0, 2))).engines)) == "particle"

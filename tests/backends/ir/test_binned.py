import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import zoo
from backends.codegen.kernel import compile_kernel
from backends.ir.binned import binned_pit, binned_update, latent_law, sole_binned
from backends.ir.expr import symbols
from backends.ir.graph import evaluate
from backends.ir.intervals import Intervals, tail_quantile
from zoo.spec.trace import trace

MOVES = {(1, 0): 0.1, (1, 2): 0.2, (3, 2): 0.15, (2, 4): 0.3}


def observing(law):
    class Reading(zoo.Model):
        def initial(self):
            return {"x": pm.Normal.dist(0.3, 1)}

        def transition(self, state, step):
            return {"x": pm.Normal.dist(state.x, 0.5)}

        def observation(self, state, step):
            return law(state.x)

    return Reading()


def at(system, exprs, y, **more):
    row = [np.nan] * system.layout.width
    row[system.layout.spans["y"].start] = y
    return evaluate(exprs, {"row": row, **more})


@pytest.fixture(scope="module")
def clustered():
    return trace(observing(lambda x: zoo.Binned(x, 0.8, 0.5, period=4, moves=MOVES)))


def reported(rounded):
    """The law of the report, from a matrix of single moves. Ticks run from -40 to 40."""
    move = np.zeros((81, 81))
    for (start, end), chance in MOVES.items():
        for tick in range(start, 76, 4):
            move[tick, tick + end - start] = chance
    return rounded @ np.linalg.inv(np.eye(81) - move) * (1 - move.sum(axis=1))


TICKS = np.arange(-40, 41)


def test_probabilities_and_cdf_follow_the_chain_of_moves(clustered):
    expected = reported(np.diff(stats.norm.cdf((np.arange(-40, 42) - 0.5) * 0.5, 0.3, 0.8)))
    found = np.exp(at(clustered, clustered.log_observation, TICKS * 0.5, state=[0.3]))
    np.testing.assert_allclose(found, expected, atol=1e-15)
    cdf = at(clustered, clustered.observation.cdf(clustered.y), TICKS * 0.5, state=[0.3])[0]
    np.testing.assert_allclose(cdf, np.cumsum(expected), atol=1e-14)
    m, v = symbols("given", 2)
    below, at_most = at(clustered, binned_pit(clustered, m, v), TICKS * 0.5, given=[0.3, 0.64])
    np.testing.assert_allclose(at_most - below, expected, atol=1e-14)


def test_draws_have_those_probabilities():
    model = observing(lambda x: zoo.Binned(x, 0.8, 0.5, period=4, moves=MOVES))
    draws = zoo.simulate(model, 1, paths=200_000, seed=1)["observed"].values.ravel()
    expected = reported(np.diff(stats.norm.cdf((np.arange(-40, 42) - 0.5) * 0.5, 0.3, np.hypot(1, 0.8))))
    counts = np.bincount(np.rint(draws * 2).astype(int) + 40, minlength=81)
    common = expected > 1e-4
    assert stats.chisquare(counts[common], 200_000 * expected[common], sum_check=False).pvalue > 1e-3


@pytest.mark.parametrize("tick", [-3, 0, 1, 2, 8])
def test_update_and_latent_draws_match_quadrature(clustered, tick):
    weights = np.array([reported(row)[tick + 40] for row in np.eye(81)])

    def moment(k):
        cells = zip(TICKS[weights > 0] * 0.5, weights[weights > 0], strict=True)
        return sum(
            w * integrate.quad(lambda u: u**k * stats.norm.pdf(u, 0.3, 0.7), c - 0.25, c + 0.25)[0] for c, w in cells
        )

    mass, mean = moment(0), moment(1) / moment(0)
    variance = moment(2) / mass - mean**2
    m, v, level = symbols("given", 3)
    found = at(clustered, binned_update(clustered, m, v), tick * 0.5, given=[0.3, 0.49])
    np.testing.assert_allclose(found, [np.log(mass), mean, variance], rtol=1e-7)
    source = sole_binned(clustered.observation)
    z = Intervals.point(*source.given(clustered.y[0], m, v, lambda own: own.tail_at(level))[1:])
    draws = 0.3 + 0.7 * at(clustered, z, tick * 0.5, given=[0.3, 0.7, (np.arange(100_000) + 0.5) / 100_000])
    np.testing.assert_allclose([draws.mean(), draws.var()], [mean, variance], atol=2e-5)


def test_far_tails_stay_finite_in_compiled_code():
    system = trace(observing(lambda x: zoo.Binned(x, 1.0)))
    x = np.array([-1e5, -300.0, -40.0, 0.2, 40.0, 1e5])
    found = compile_kernel(system.log_observation, [system.y], system.x)([0.0], lanes=x[None])[0]
    near, far = special.log_ndtr(0.5 - np.abs(x)), special.log_ndtr(-0.5 - np.abs(x))
    np.testing.assert_allclose(found, near + np.log1p(-np.exp(far - near)), rtol=1e-12)


def test_a_move_of_no_chance_does_not_hide_the_tail():
    class Idle(zoo.Model):
        chance = zoo.Param(0.0)

        def observation(self, state, step):
            return zoo.Binned(1.0, 0.001, period=2, moves={(1, 0): self.chance})

    system = trace(Idle())
    assert at(system, system.log_observation, 0.0, param=[0.0]) == pytest.approx(special.log_ndtr(-500))


def test_tail_quantile():
    z = np.array([0, 1e-3, 0.5, 2, 8, 40, 1e3])
    found = evaluate(tail_quantile(symbols("given", 1)[0]), {"given": [special.log_ndtr(-z)]})
    np.testing.assert_allclose(found, z, atol=1e-9)


@pytest.mark.parametrize(
    ("law", "y", "edges"),
    [
        (lambda x: pt.round(pm.Normal.dist(x, 2)), 1.0, (0.5, 1.5)),
        (lambda x: pt.floor(pm.Normal.dist(x, 2)), 1.0, (1, 2)),
        (lambda x: pt.ceil(pm.Normal.dist(x, 2) * 10) / 10, 0.7, (0.6, 0.7)),
        (lambda x: 0.25 * pt.round(pm.Normal.dist(x, 2) / 0.25), 0.75, (0.625, 0.875)),
    ],
)
def test_a_rounded_normal_is_recognised(law, y, edges):
    system = trace(observing(law))
    assert latent_law(system).is_gaussian
    expected = np.diff(stats.norm.cdf(edges, 0.3, 2))[0]
    assert np.exp(at(system, system.log_observation, y, state=[0.3])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"tick": 0}, "tick must be"),
        ({"period": 2, "moves": {(0, 1): 0.1, (1, 2): 0.1}}, "circle"),
        ({"period": 2, "moves": {(2, 1): 0.1}}, "must start"),
        ({"period": 2, "moves": {(1, 0): 0.6, (1, 2): 0.6}}, "more than 1"),
    ],
)
def test_bad_rules_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        zoo.simulate(observing(lambda x: zoo.Binned(x, 1, **arguments)), 2)

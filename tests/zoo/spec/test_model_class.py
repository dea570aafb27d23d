import math
import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import zoo
from backends.codegen import machine
from tests.specs import NoisyAR
from zoo.spec.trace import trace

KNOWN = NoisyAR(0.8, 0.6, 0.7)


class Doubled(zoo.Model):
    inner = zoo.Setting(NoisyAR())
    gain = zoo.Param(2.0)

    def initial(self):
        return self.inner.initial()

    def transition(self, state, step):
        return self.inner.transition(state, step)

    def observation(self, state, step):
        return self.gain * self.inner.observation(state, step)


def test_a_model_is_immutable_and_replace_gives_a_copy():
    with pytest.raises(AttributeError, match="replace"):
        KNOWN.phi = 0.1
    assert KNOWN.replace(phi=0.1).parameters == {"phi": 0.1, "shock": 0.6, "noise": 0.7}
    assert KNOWN.phi == 0.8


def test_an_array_is_copied_and_frozen():
    given = np.ones(2)
    model = Doubled(gain=given)
    given[0] = 5
    assert model.gain.tolist() == [1, 1]
    assert not pickle.loads(pickle.dumps(model)).gain.flags.writeable


def test_pickling_keeps_priors_and_results():
    assert (
        repr(pickle.loads(pickle.dumps(NoisyAR(0.5)))) == "NoisyAR(phi=0.5, shock~HalfNormal(1), noise~HalfNormal(1))"
    )
    simulated = zoo.simulate(KNOWN, 5, seed=1)
    assert zoo.simulate(pickle.loads(pickle.dumps(KNOWN)), 5, seed=1).identical(simulated)


def test_a_components_parameters_join_the_models():
    model = Doubled().replace(inner_phi=0.8, inner_shock=0.6, inner_noise=0.7)
    assert list(model.parameters) == ["gain", "inner_phi", "inner_shock", "inner_noise"]
    np.testing.assert_allclose(zoo.simulate(model, 5, seed=1).observed, 2 * zoo.simulate(KNOWN, 5, seed=1).observed)


@pytest.mark.parametrize("method", ["kalman", "grid", "particle"])
def test_new_values_and_data_never_recompile(method, monkeypatch):
    zoo.filter(KNOWN, [0.1, 0.2, 0.3], method, seed=1)
    monkeypatch.setattr(machine, "load", lambda *_: pytest.fail("a kernel was compiled"))
    assert trace(NoisyAR(0.1, 2, 3)) is trace(KNOWN)
    zoo.filter(NoisyAR(0.1, 2, 3), [1.0, np.nan, 3, 4, 5], method, seed=2)


def test_users_names_stay_out_of_generated_code(monkeypatch):
    name, texts, load = 'evil"; call void @abort()', [], machine.load
    monkeypatch.setattr(machine, "load", lambda text, externals: texts.append(text) or load(text, externals))

    class Odd(zoo.Model):
        def initial(self):
            return {name: pm.Normal.dist(0, 1.2345)}

        def transition(self, state, step):
            return {name: pm.Normal.dist(state[name], 1)}

        def observation(self, state, step):
            return pm.Normal.dist(state[name], 1)

    assert name in zoo.simulate(Odd(), 3, seed=1)
    assert texts
    assert not any("evil" in text for text in texts)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"phi": 1.5}, "'phi'.*1.5.*outside the support.*-1 and 1"),
        ({"noise": -1}, "'noise'.*outside the support"),
        ({"noise": math.nan}, "'noise'.*finite"),
        ({"noise": "big"}, "'noise'.*number or a distribution"),
        ({"nose": 1}, "no parameter 'nose'. Did you mean 'noise'.*phi, shock, noise"),
        ({"time_unit": "days"}, "Did you mean 'day'"),
    ],
)
def test_a_bad_value_names_the_parameter(values, message):
    with pytest.raises(ValueError, match=message):
        NoisyAR(**values)


def test_open_parameters_and_impossible_laws_are_named():
    with pytest.raises(ValueError, match=r"no value for shock, noise.*zoo\.fit"):
        zoo.loglik(NoisyAR(0.5), [1.0])
    with pytest.raises(ValueError, match="negative at noise=-1"):
        zoo.loglik(type("Loose", (NoisyAR,), {"noise": zoo.Param()})(0.5, 1, -1), [1.0])
    with pytest.raises(ValueError, match=r"phi=1\.0"):
        zoo.loglik(NoisyAR(1.0, 1, 1), [1.0])
    with pytest.raises(TypeError, match=r"call it, as in NoisyAR\(\)"):
        zoo.loglik(NoisyAR, [1.0])


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("observation", lambda m, state, step: pm.Normal.dist(state.y, 1), "no state 'y'.*Valid names: x"),
        ("observation", lambda m, state, step: pm.Normal.dist(state.x, m.nois), "no parameter 'nois'. Did you mean"),
        ("observation", lambda m, state, step: pm.Normal("y", state.x, 1), r"write laws with \.dist"),
        ("observation", lambda m, state, step: pm.Normal.dist(math.exp(state.x), 1), "use pt.exp"),
        ("observation", lambda m, state, step: pm.Normal.dist(step.rate, 1), r"step\.input\('rate'\)"),
        ("observation", lambda m, state, step: None, "must be a PyMC distribution"),
        ("observation", lambda m, state, step: pm.Normal.dist(0, 1, shape=(2, 2)), "number or a vector"),
        ("observation", lambda m, state, step: state.x + step.brownian("W"), "only inside a zoo.Increment"),
        ("observation", lambda m, state, step: pm.Normal.dist(pt.dscalar("stray"), 1), "stray is neither"),
        ("transition", lambda m, state, step: {"X": state.x}, "no state 'X'"),
        ("transition", lambda m, state, step: {}, "leaves out the state 'x'"),
        ("transition", lambda m, state, step: state.x, "must return a dict"),
        ("transition", lambda m, state, step: {"x": pm.Normal.dist(state.x, 1, shape=3)}, r"shape \(3,\).*\(\)"),
        ("transition", lambda m, state, step: {"x": zoo.Increment(state.x + step.dt)}, "exactly one factor"),
        ("transition", lambda m, state, step: {"x": zoo.Increment(step.dt * step.brownian("W"))}, "exactly one factor"),
        ("derived", lambda m, state, step: {"time": state.x}, "results keep for themselves"),
        ("derived", lambda m, state, step: {"z": pm.Normal.dist(state.x, 1)}, "'z' is random"),
    ],
)
def test_a_mistake_in_a_spec_is_told_in_the_users_terms(method, body, message):
    with pytest.raises(ValueError, match=f"Mistaken: .*{message}"):
        zoo.explain(type("Mistaken", (NoisyAR,), {method: body})())

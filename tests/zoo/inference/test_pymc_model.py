import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.blocking import DictToArrayBijection, RaveledVars
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import zoo
from tests.posteriors import MODEL, NOISE, Y, assert_agrees, kalman, quadrature
from tests.specs import NoisyAR

SAMPLE = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def somewhere(model):
    rng = np.random.default_rng(1)
    start = model.initial_point()
    return {name: x + rng.normal(0, 0.3, x.shape) if x.dtype.kind == "f" else x for name, x in start.items()}


def evaluate(model, point, *names):
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")(point)


def check_gradient(model):
    point = somewhere(model)
    flat, layout = DictToArrayBijection.map({var.name: point[var.name] for var in model.continuous_value_vars})
    logp = model.compile_logp()
    expected = approx_fprime(
        flat, lambda x: logp(DictToArrayBijection.rmap(RaveledVars(x, layout), point)), centered=True
    )
    np.testing.assert_allclose(model.compile_dlogp()(point), expected, rtol=1e-5, atol=1e-6)


def test_the_marginal_model_holds_the_likelihood_and_can_be_pickled(interpreted):
    model = cloudpickle.loads(cloudpickle.dumps(zoo.to_pymc(MODEL, Y)))
    phi, shock, value = evaluate(model, somewhere(model), "phi", "shock", "log_likelihood")
    assert value == pytest.approx(kalman(phi, shock)[0])
    check_gradient(model)


def test_the_latent_model_is_the_non_centred_one(interpreted):
    model = zoo.to_pymc(MODEL, Y, "latent")
    point = somewhere(model)
    phi, shock, x, value = evaluate(model, point, "phi", "shock", "x", "log_density")
    assert x[0] == pytest.approx(point["initial_noise"].item() * shock / np.sqrt(1 - phi**2))
    np.testing.assert_allclose(x[1:], phi * x[:-1] + shock * point["step_noise"][:, 0])
    assert value == pytest.approx(np.nansum(stats.norm.logpdf(Y, x, NOISE)))
    check_gradient(model)


class Mixed(zoo.Model):
    scale = zoo.Param(pm.HalfNormal.dist(1))

    def initial(self):
        return {"x": pm.Normal.dist(0, 1), "on": pm.Bernoulli.dist(0.5)}

    def transition(self, state, step):
        return {"x": pm.StudentT.dist(4, mu=state.x, sigma=self.scale), "on": pm.Bernoulli.dist(0.2 + 0.5 * state.on)}

    def observation(self, state, step):
        return pm.Normal.dist(state.x + state.on, 1)


def test_other_laws_keep_their_densities(interpreted):
    y = Y[:5]
    model = zoo.to_pymc(Mixed(0.4), y, "latent")
    point = somewhere(model)
    point |= {name: np.array([1, 1, 0, 1]) for name in point if name.startswith("step_choice")}
    x, on = evaluate(model, point, "x", "on")
    path = stats.norm.logpdf(x[0]) + stats.t.logpdf(np.diff(x) / 0.4, 4).sum()
    chain = np.log(0.5) + stats.bernoulli.logpmf(on[1:], 0.2 + 0.5 * on[:-1]).sum()
    assert model.compile_logp()(point) == pytest.approx(path + chain + stats.norm.logpdf(y, x + on).sum())


class Reverting(zoo.Model):
    rate = zoo.Param(pt.sqrt(pm.Gamma.dist(2, 1)))

    def initial(self):
        return {"x": pm.Normal.dist(0, 1)}

    def transition(self, state, step):
        return {"x": zoo.Increment(-self.rate * state.x * step.dt + step.brownian("W"))}

    def observation(self, state, step):
        return pm.Normal.dist(state.x, 0.5)


def test_the_latent_gradient_passes_through_an_exact_discretisation(interpreted):
    model = zoo.to_pymc(Reverting(), pd.Series(Y[:5], [0, 0.1, 0.5, 0.6, 2.0]), "latent")
    assert [variable.name for variable in model.free_RVs] == ["rate_base", "initial_noise", "step_noise"]
    check_gradient(model)


def test_two_series_share_a_parameter_inside_one_model(interpreted):
    with pm.Model() as model:
        typical = pm.HalfNormal("typical", 1)
        for name, y in {"first": Y[:20], "second": Y[20:]}.items():
            with pm.Model(name):
                zoo.to_pymc(NoisyAR(shock=pm.LogNormal.dist(pt.log(typical), 0.2), noise=NOISE), y)
    point = somewhere(model)
    typical, *values = evaluate(model, point, "typical", "first::phi", "first::shock", "second::phi", "second::shock")
    expected = stats.halfnorm.logpdf(typical)
    for (phi, shock), y in zip(np.reshape(values, (2, 2)), (Y[:20], Y[20:]), strict=True):
        expected += kalman(phi, shock, y)[0] + np.log(0.5) + stats.lognorm.logpdf(shock, 0.2, scale=typical)
    assert model.compile_logp(jacobian=False)(point) == pytest.approx(expected)


def extended(model):
    """With a further reading of `phi`, and the posterior that results."""
    with model:
        pm.Normal("survey", model["phi"], 0.2, observed=0.2)
    return model, quadrature(tilt=lambda phi, shock: stats.norm.logpdf(0.2, phi, 0.2)).parameters


@pytest.mark.slow
def test_an_extended_model_is_sampled_by_nutpie():
    model, expected = extended(zoo.to_pymc(MODEL, Y))
    assert_agrees(pm.sample(500, tune=300, model=model, nuts_sampler="nutpie", **SAMPLE), expected)


@pytest.mark.slow
def test_an_extended_particle_model_is_sampled_by_the_step_method(interpreted):
    model, expected = extended(zoo.to_pymc(MODEL, Y, method="particle"))
    fit = pm.sample(250, tune=100, model=model, **SAMPLE)
    assert set(fit["sample_stats"].data_vars) == {"acceptance_rate"}
    assert_agrees(fit, expected)


def test_an_unknown_form_lists_the_known_ones():
    with pytest.raises(ValueError, match="marginal"):
        zoo.to_pymc(MODEL, Y, "hidden")

"""Seeded random specs: the kernels' densities are PyMC's, and their draws follow PyMC's distribution functions."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import symbols
from zoo.spec.trace import trace

SPECS, DRAWS = 60, 4000
UNARY = [
    pt.tanh, pt.sin, pt.cos, pt.arctan, pt.abs, pt.sigmoid, pt.softplus, pt.erf, pt.erfc, pt.arcsinh, pt.neg,
    lambda a: pt.exp(-(a**2)), lambda a: pt.log1p(a**2), lambda a: pt.sqrt(1 + a**2), lambda a: pt.expm1(pt.tanh(a)),
    lambda a: pt.gammaln(1 + abs(a)), lambda a: pt.clip(a, -1, 0.5), lambda a: (0.5 + abs(a)) ** 0.3,
]  # fmt: skip
BINARY = [
    pt.add, pt.sub, pt.mul, pt.maximum, pt.minimum, pt.logaddexp, lambda a, b: a / (1 + b**2),
    lambda a, b: pt.switch(a > 0.1, b, a), lambda a, b: pt.dot(pt.stack([a, b]), [0.3, -0.7]),
]  # fmt: skip
#: Each takes a real location and two positive numbers.
FAMILIES = [
    lambda m, s, t: pm.Normal.dist(m, s),
    lambda m, s, t: pm.StudentT.dist(1 + t, mu=m, sigma=s),
    lambda m, s, t: pm.Laplace.dist(m, s),
    lambda m, s, t: pm.Logistic.dist(m, s),
    lambda m, s, t: pm.Cauchy.dist(m, s),
    lambda m, s, t: pm.Gumbel.dist(m, s),
    lambda m, s, t: pm.LogNormal.dist(m, s),
    lambda m, s, t: pm.HalfNormal.dist(s),
    lambda m, s, t: pm.Exponential.dist(s),
    lambda m, s, t: pm.Gamma.dist(s, t),
    lambda m, s, t: pm.InverseGamma.dist(s, t),
    lambda m, s, t: pm.Weibull.dist(s, t),
    lambda m, s, t: pm.Beta.dist(0.5 + s, 0.5 + t),
    lambda m, s, t: pm.Uniform.dist(m - s, m + t),
    lambda m, s, t: pm.TruncatedNormal.dist(m, s, lower=m - t, upper=m + 1),
    lambda m, s, t: m + s * pm.StudentT.dist(4),
    lambda m, s, t: pm.Poisson.dist(10 * s),
    lambda m, s, t: pm.NegativeBinomial.dist(mu=3 * s, alpha=t),
    lambda m, s, t: pm.Binomial.dist(25, pt.sigmoid(m)),
    lambda m, s, t: pm.Bernoulli.dist(pt.sigmoid(m)),
]


def expression(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))] * round(rng.normal(), 2)
    if rng.random() < 0.5:
        return UNARY[rng.integers(len(UNARY))](expression(rng, leaves, depth - 1))
    return BINARY[rng.integers(len(BINARY))](*(expression(rng, leaves, depth - 1) for _ in range(2)))


def random_law(seed, x, theta):
    rng = np.random.default_rng(seed)
    m, s, t = (expression(rng, [x[0], x[1], theta[0], theta[1]], 3) for _ in range(3))
    return FAMILIES[seed % len(FAMILIES)](m, pt.exp(pt.tanh(s)), pt.exp(pt.tanh(t)))


class Random(zoo.Model):
    seed = zoo.Setting()
    theta = zoo.Param([0.7, -1.2])

    def initial(self):
        return {"x": pm.Normal.dist(0, 1, shape=2)}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(state.x, 1)}

    def observation(self, state, step):
        return random_law(self.seed, state.x, self.theta)


@pytest.mark.parametrize("seed", range(SPECS))
def test_a_random_spec_has_pymcs_density_and_draws_from_it(seed):
    system, rng = trace(Random(seed)), np.random.default_rng(seed)
    law, theta, states = system.observation, np.array([0.7, -1.2]), rng.normal(size=(2, DRAWS))
    point, shared = symbols("point", 1), system.context[:1]
    (draws,) = compile_kernel(law.draw, shared, system.x)(theta, lanes=states, key=seed)
    (found,) = compile_kernel(law.log_density(point), shared, [system.x, point])(theta, lanes=[*states, draws])

    x, y = pt.dvector(), pt.dscalar()
    reference = random_law(seed, x, pt.as_tensor(theta))
    step = int(reference.dtype.startswith("int"))
    outputs = [pm.logp(reference, y), pm.logcdf(reference, y), pm.logcdf(reference, y - step)]
    xs, ys = pt.dmatrix(), pt.dvector()
    vectorised = pytensor.graph.vectorize_graph(outputs, {x: xs, y: ys})
    oracle = pytensor.function([xs, ys], vectorised, mode="FAST_COMPILE", on_unused_input="ignore")
    expected, upper, lower = oracle(states.T, draws)

    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
    transformed = np.exp(lower) + rng.random(DRAWS) * (np.exp(upper) - np.exp(lower))
    assert stats.kstest(transformed, "uniform").pvalue > 0.01 / SPECS

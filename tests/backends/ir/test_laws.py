import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import symbols
from backends.ir.graph import evaluate
from backends.ir.priors import prior_law

LAWS = {
    "normal": (pm.Normal.dist(1, 2), stats.norm(1, 2)),
    "shifted t": (1 + 2 * pm.StudentT.dist(9), stats.t(9, 1, 2)),
    "small gamma": (pm.Gamma.dist(0.4, 2), stats.gamma(0.4, scale=0.5)),
    "gamma": (pm.Gamma.dist(30, 2), stats.gamma(30, scale=0.5)),
    "beta": (pm.Beta.dist(2, 5), stats.beta(2, 5)),
    "inverse gamma": (pm.InverseGamma.dist(9, 2), stats.invgamma(9, scale=2)),
    "lognormal": (pm.LogNormal.dist(0.2, 0.4), stats.lognorm(0.4, scale=np.exp(0.2))),
    "half normal": (pm.HalfNormal.dist(2), stats.halfnorm(scale=2)),
    "far tail": (pm.TruncatedNormal.dist(0, 1, lower=9, upper=12), stats.truncnorm(9, 12)),
    "uniform": (pm.Uniform.dist(-1, 3), stats.uniform(-1, 4)),
    "exponential": (pm.Exponential.dist(4), stats.expon(scale=0.25)),
    "laplace": (pm.Laplace.dist(1, 2), stats.laplace(1, 2)),
    "logistic": (pm.Logistic.dist(1, 2), stats.logistic(1, 2)),
    "cauchy": (pm.Cauchy.dist(1, 2), stats.cauchy(1, 2)),
    "weibull": (pm.Weibull.dist(1.5, 2), stats.weibull_min(1.5, scale=2)),
    "gumbel, by fallback": (pm.Gumbel.dist(1, 2), stats.gumbel_r(1, 2)),
    "noncentral": (zoo.NonCentralChiSquared(0.7, 5.0), stats.ncx2(0.7, 5)),
    "noncentral, high order": (zoo.NonCentralChiSquared(3000.0, 2.0), stats.ncx2(3000, 2)),
    "small poisson": (pm.Poisson.dist(2.5), stats.poisson(2.5)),
    "large poisson": (pm.Poisson.dist(40), stats.poisson(40)),
    "binomial": (pm.Binomial.dist(100, 0.3), stats.binom(100, 0.3)),
    "negative binomial": (pm.NegativeBinomial.dist(n=4, p=0.3), stats.nbinom(4, 0.3)),
    "bernoulli": (pm.Bernoulli.dist(0.3), stats.bernoulli(0.3)),
    "discrete uniform": (pm.DiscreteUniform.dist(2, 6), stats.randint(2, 7)),
    "categorical": (pm.Categorical.dist([0.2, 0.5, 0.3]), stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3]))),
}
POINT = symbols("point", 3)


@pytest.mark.parametrize(("graph", "oracle"), LAWS.values(), ids=LAWS)
def test_draws_density_moments_and_support_match_scipy(graph, oracle):
    law = prior_law(graph)
    draws = compile_kernel(law.draw)(count=20_000, key=1)[0]
    (discrete,) = law.discrete()
    assert discrete == hasattr(oracle, "pmf")
    upper = oracle.cdf(draws)
    spread = upper - np.random.default_rng(0).random(len(draws)) * (oracle.pmf(draws) if discrete else 0)
    assert stats.kstest(spread, "uniform").pvalue > 1e-4
    found = compile_kernel(law.log_density(POINT[:1]), [], POINT[:1])(lanes=draws[None, :50])[0]
    expected = oracle.logpmf(draws[:50]) if discrete else np.log(oracle.pdf(draws[:50]))
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    if law.has_moments:
        np.testing.assert_allclose(evaluate([law.mean[0], law.covariance[0, 0]], {}), [oracle.mean(), oracle.var()])
    low, high = law.support()[0]
    assert low <= oracle.support()[0]
    assert oracle.support()[1] <= high


def test_a_missing_component_of_a_multivariate_normal_is_integrated_out():
    covariance = np.array([[2, 0.5, -0.4], [0.5, 1, 0.2], [-0.4, 0.2, 3]])
    law = prior_law(pm.MvNormal.dist([1.0, 2, 3], covariance))
    found = evaluate(law.log_density(POINT, missing=True), {"point": [0.5, np.nan, 2]})
    assert found == pytest.approx(stats.multivariate_normal([1, 3], covariance[::2, ::2]).logpdf([0.5, 2]))
    assert evaluate(law.log_density(POINT, missing=True), {"point": [np.nan] * 3}) == 0
    draws = compile_kernel(law.draw)(count=100_000, key=2)
    np.testing.assert_allclose(np.cov(draws), covariance, atol=4.5 * 3 * np.sqrt(2 / 100_000))


def test_one_variable_used_twice_is_one_draw_and_two_alike_are_two():
    shared = pm.Normal.dist(0, 1)
    law = prior_law(pt.stack([shared, 2 * shared + pm.Normal.dist(0, 1), pm.Normal.dist(shared, 3)]))
    assert law.is_gaussian
    np.testing.assert_allclose(evaluate(law.covariance, {}), [[1, 2, 1], [2, 5, 2], [1, 2, 10]])
    assert prior_law(pt.stack([pm.Weibull.dist(2, 1), pm.Weibull.dist(2, 1)])).groups == [[0], [1]]


def test_a_mixture_has_pymcs_density_and_follows_it():
    law = prior_law(pm.NormalMixture.dist([0.3, 0.7], mu=[-2.0, 1.0], sigma=[1.0, 0.5]))
    parts = stats.norm(-2, 1), stats.norm(1, 0.5)
    assert not law.is_gaussian
    found = evaluate(law.log_density(POINT[:1]), {"point": [0.2]})
    assert found == pytest.approx(np.log(0.3 * parts[0].pdf(0.2) + 0.7 * parts[1].pdf(0.2)))
    draws = compile_kernel(law.draw)(count=20_000, key=3)[0]
    assert stats.kstest(draws, lambda x: 0.3 * parts[0].cdf(x) + 0.7 * parts[1].cdf(x)).pvalue > 1e-4

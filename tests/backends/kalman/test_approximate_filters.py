import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zoo
from tests.dense import data_with_gaps, random_system, stat
from tests.gradients import check_gradient
from tests.specs import NoisyAR

METHODS = ("extended", "unscented", "moment")
START, SHOCK = np.array([0.8, -0.3]), np.array([0.3, 0.2])
Y = np.array([1.4, 1.1, np.nan, 1.6, 1.2, 1.9, 1.3])


def move(x, push, xp):
    return xp.stack([0.9 * x[0] + 0.3 * x[1], 0.7 * x[1] + push * xp.sin(x[0] - x[1])])


def distance(x, xp):
    return xp.sqrt(1 + x[0] ** 2 + x[1] ** 2)


class Swing(zoo.Model):
    push = zoo.Param(0.4)
    noise = zoo.Param(0.25)

    def initial(self):
        return {"x": pm.Normal.dist(START, 0.5)}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(move(state.x, self.push, pt), SHOCK)}

    def observation(self, state, step):
        return pm.Normal.dist(distance(state.x, pt), self.noise)

    def derived(self, state, step):
        return {"growth": pt.exp(state.x[0] + state.x[1]), "total": state.x.sum()}


def transform(method, function, mean, covariance):
    """The textbook mean and covariance of function(x), and its covariance with x."""
    if method == "extended":
        slope = np.atleast_2d(function(mean[:, None] + 1e-30j * np.eye(2)).imag * 1e30)
        return np.atleast_1d(function(mean)), slope @ covariance @ slope.T, covariance @ slope.T
    if method == "unscented":
        points, weights = np.sqrt(3) * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]), np.array([2, 1, 1, 1, 1]) / 6
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        points, weights = np.reshape(np.meshgrid(nodes, nodes), (2, -1)), np.outer(weights, weights).ravel() / 2 / np.pi
    offsets = np.linalg.cholesky(covariance) @ points
    values = np.atleast_2d(function(mean[:, None] + offsets))
    centred = values - (values @ weights)[:, None]
    return values @ weights, centred * weights @ centred.T, offsets * weights @ centred.T


def by_the_book(method):
    mean, covariance, total, filtered, predicted = START, 0.25 * np.eye(2), 0.0, [], []
    for y in Y:
        if not np.isnan(y):
            level, variance, cross = transform(method, lambda x: distance(x, np), mean, covariance)
            variance = variance.item() + 0.25**2
            total += stats.norm.logpdf(y, level.item(), np.sqrt(variance))
            mean, covariance = mean + cross @ (y - level) / variance, covariance - cross @ cross.T / variance
        filtered.append(mean)
        mean, covariance, cross = transform(method, lambda x: move(x, 0.4, np), mean, covariance)
        covariance = covariance + np.diag(SHOCK**2)
        predicted.append((mean, cross @ np.linalg.inv(covariance)))
    smoothed = filtered.copy()
    for t in range(len(Y) - 2, -1, -1):
        smoothed[t] = filtered[t] + predicted[t][1] @ (smoothed[t + 1] - predicted[t][0])
    return total, filtered, smoothed


@pytest.mark.parametrize("method", METHODS)
def test_nonlinear_filters_and_smoothers_follow_the_textbook_recursions(method):
    total, filtered, smoothed = by_the_book(method)
    result = zoo.filter(Swing(), Y, method)
    assert result.accuracy == "approximate"
    assert result.log_likelihood == pytest.approx(total, abs=1e-10)
    assert_allclose(stat(result, "x"), filtered, atol=1e-10)
    assert_allclose(stat(zoo.smooth(Swing(), Y, method), "x"), smoothed, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_nonlinear_gradients_agree_with_finite_differences(method):
    check_gradient(Swing(), Y, {"method": method})


def test_a_nonlinear_derived_quantity_has_the_law_that_the_gaussian_implies():
    result = zoo.filter(Swing(), Y, "extended")
    law = stats.lognorm(stat(result, "total", "sd"), scale=np.exp(stat(result, "total")))
    expected = np.column_stack([law.mean(), law.std(), law.ppf(0.05), law.median(), law.ppf(0.95)])
    assert_allclose(result["growth"], expected, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_on_a_linear_model_each_is_the_kalman_filter(method):
    model, y = random_system(0, diffuse=True), data_with_gaps(0)
    result = zoo.smooth(model, y, method)
    assert result.accuracy == "exact"
    assert_allclose(result["x"], zoo.smooth(model, y, "kalman")["x"])


class TwoMoments(NoisyAR):
    def transition(self, state, step):
        return {"x": zoo.Moments(self.phi * state.x, self.shock**2)}

    def observation(self, state, step):
        return zoo.Moments(state.x, self.noise**2)


def test_a_spec_may_give_only_two_moments():
    partial, whole = TwoMoments(0.8, 0.5, 0.3), NoisyAR(0.8, 0.5, 0.3)
    result = zoo.filter(partial, Y)
    assert (result.method, result.accuracy) == ("moment", "approximate")
    assert result.log_likelihood == pytest.approx(zoo.loglik(whole, Y))
    assert_allclose(zoo.forecast(partial, Y, 3)["observed"], zoo.forecast(whole, Y, 3)["observed"])


@pytest.mark.parametrize("method", METHODS)
def test_volatility_is_refused_because_returns_are_uncorrelated_with_it(method):
    model = zoo.models.StochasticVolatility(0.5, 0.8, 0)
    with pytest.raises(ValueError, match=r"a linear update would learn nothing.*apply: grid"):
        zoo.loglik(model, Y - 1.4, method)
    # The gain of each of these filters is that covariance over a variance.
    drawn = zoo.simulate(model, 20_000, seed=1)
    products = (drawn["x"] * drawn["observed"]).to_numpy()
    assert abs(products.mean()) < 4 * stats.sem(products)


def test_a_nonlinear_model_may_not_start_diffuse():
    class Unplaced(Swing):
        def initial(self):
            return {"x": pm.Flat.dist(shape=2)}

    with pytest.raises(ValueError, match="needs a proper initial law"):
        zoo.loglik(Unplaced(), Y, "extended")

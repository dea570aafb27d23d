"""The projection filter against reference values, the grid, and a projection filter written plainly."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from backends.engine.base import Want
from backends.grid import projection_family as family
from tests.specs import NoisyAR, dense_ar
from zoo.inference.task import fixed_parameters, prepare
from zoo.models import NoisyDiffusion, StochasticVolatility, StudentTVolatility

pytestmark = pytest.mark.filterwarnings("error::zoo.ReliabilityWarning")

MODEL = StochasticVolatility(0.97, 0.16, 0)
FIVE = [0.5, -1.2, 0.1, 2.5, -0.3]
U = np.linspace(-10, 14, 2401)


@pytest.fixture(scope="module")
def returns():
    return zoo.simulate(MODEL, 200, seed=1)["observed"].to_numpy()


def projected(logs, order, newton=True):
    """The member, and its density on U."""
    member = np.empty(family.WIDTH)
    family.project(U, logs - logs.max(), -np.inf, order, newton, member)
    z = (U - member[family.CENTRE]) / member[family.SCALE]
    return member, np.exp(np.polynomial.polynomial.polyval(z, member[family.POLYNOMIAL :])) / member[family.SCALE]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"order": 2}, [-8.81288122, 0.30729493, 0.20115260, 1.19577145]),
        ({"order": 4}, [-8.82522778, 0.30911362, 0.20447170, 1.19779607]),
        ({"order": 4, "solver": "algebraic"}, [-8.83476128, 0.30773245, 0.20398005, 1.19690193]),
    ],
)
def test_five_point_reference_values(options, expected):
    result = zoo.filter(MODEL, FIVE, "projection", **options)
    (mean, sd), volatility = result["x"][-1, :2].values, result["volatility"][-1, 0].item()
    assert [result.attrs["log_likelihood"], mean, sd**2, volatility] == pytest.approx(expected, abs=1e-6)
    assert result.attrs["accuracy"] == "approximate"
    assert (result["projection_order"] == options["order"]).all()


def test_a_higher_order_is_nearer_the_exact_filter():
    results = [zoo.filter(MODEL, FIVE[:2], "projection", order=order) for order in (2, 4, 6)]
    errors = [abs(result.attrs["log_likelihood"] - zoo.loglik(MODEL, FIVE[:2], "grid")) for result in results]
    residuals = [result["projection_residual"][0].item() for result in results]
    assert errors[0] > 5 * errors[1] > 25 * errors[2]
    assert residuals[0] > 5 * residuals[1] > 25 * residuals[2] > 0


@pytest.mark.parametrize("newton", [True, False])
def test_a_member_of_the_family_is_recovered(newton):
    logs = np.polynomial.polynomial.polyval(U, [0, 0.3, 0.5, -0.2, -0.25])
    member, density = projected(logs, 4, newton)
    np.testing.assert_allclose(density, np.exp(logs) / np.trapezoid(np.exp(logs), U), atol=1e-9)
    assert member[family.RESIDUAL] < 1e-10


@pytest.mark.parametrize("order", [2, 4, 6])
def test_moments_are_matched_and_the_residual_is_the_divergence(order):
    logs = -(U**2) - U / 2 - np.exp(-U)
    exact = np.exp(logs) / np.trapezoid(np.exp(logs), U)
    member, density = projected(logs, order)
    powers, held = U ** np.arange(order + 1)[:, None], (density > 1e-200) & (exact > 1e-200)
    assert member[family.ORDER] == order
    np.testing.assert_allclose(np.trapezoid(powers * density, U), np.trapezoid(powers * exact, U), rtol=1e-8)
    assert member[family.RESIDUAL] == pytest.approx(stats.entropy(exact[held], density[held]), rel=1e-4)


def test_heavy_tails_have_no_quartic():
    member, density = projected(stats.logistic.logpdf(U, 2, 0.4), 4)
    assert (member[family.ORDER], member[family.FAILED]) == (2, 1)
    np.testing.assert_allclose(density, stats.norm.pdf(U, 2, stats.logistic.std(scale=0.4)), atol=1e-8)


def test_a_skewed_heavy_tail_keeps_three_moments():
    logs = np.logaddexp(stats.norm.logpdf(U), stats.norm.logpdf(U, 0.5, 1.6) - 2)
    exact = np.exp(logs) / np.trapezoid(np.exp(logs), U)
    (member, density), powers = projected(logs, 4), U ** np.arange(4)[:, None]
    assert (member[family.ORDER], member[family.FAILED]) == (3, 1)
    np.testing.assert_allclose(np.trapezoid(powers * density, U), np.trapezoid(powers * exact, U), rtol=1e-6)


def test_order_four_matches_the_grid_on_real_returns(real_data):
    y = pd.read_csv(real_data / "tidy" / "gbpusd_1981_1985_returns.csv").iloc[:, -1].to_numpy()
    model, y = StochasticVolatility(0.975, 0.16, -0.9), y - y.mean()
    with pytest.warns(zoo.ReliabilityWarning, match="fell back to order 3"):
        assert zoo.loglik(model, y, "projection") == pytest.approx(zoo.loglik(model, y, "grid"), abs=0.02)


@pytest.mark.parametrize("model", [StochasticVolatility(0.98, 0.13, -1.7), StudentTVolatility(0.99, 0.1, -1.8, 8)])
def test_order_four_matches_the_grid_on_exchange_rates(model):
    y = 100 * np.diff(np.log(zoo.datasets.exchange_rates()["USD"]))
    with pytest.warns(zoo.ReliabilityWarning, match="fell back to order 3"):
        assert zoo.loglik(model, y, "projection") == pytest.approx(zoo.loglik(model, y, "grid"), abs=0.02)


@pytest.mark.parametrize("solver", ["newton", "algebraic"])
@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize("odd", [[30.0], [0.0] * 30], ids=["a return of 30", "30 zeros"])
@pytest.mark.parametrize("before", [0, 50])
def test_odd_returns_give_a_finite_answer_and_a_warning(returns, odd, before, order, solver):
    y = np.concatenate([returns[:before], odd, returns[50:]])
    with pytest.warns(zoo.ReliabilityWarning):
        result = zoo.filter(MODEL, y, "projection", order=order, solver=solver, density=True)
    assert "fell back" in result.attrs["warnings"]
    assert result["projection_order"].min() < order
    assert all(np.isfinite(values).all() for values in result.values())
    np.testing.assert_allclose(result["x"][-1], zoo.filter(MODEL, y, "grid")["x"][-1], atol=0.02)


def test_order_two_is_a_plain_gaussian_filter_even_through_a_crash(returns):
    y, x = np.concatenate([returns[:20], [1e4], returns[20:40]]), np.linspace(-8, 30, 20_001)
    mean, variance, total = 0, 0.16**2 / (1 - 0.97**2), 0
    for value in y:
        mass = stats.norm.logpdf(x, mean, variance**0.5) + stats.norm.logpdf(value, 0, np.exp(x / 2))
        total += np.logaddexp.reduce(mass) + np.log(x[1] - x[0])
        mass = np.exp(mass - np.logaddexp.reduce(mass))
        mean, variance = 0.97 * mass @ x, 0.97**2 * mass @ (x - mass @ x) ** 2 + 0.16**2
    with pytest.warns(zoo.ReliabilityWarning, match="row 20.*far tail"):
        assert zoo.loglik(MODEL, y, "projection", order=2) == pytest.approx(total, abs=1e-5)


def test_a_linear_model_is_filtered_exactly():
    model = NoisyAR(0.8, 0.5, 0.3)
    y = zoo.simulate(model, 40, seed=1)["observed"].to_numpy().copy()
    y[[0, 7, 8, 39]] = np.nan
    assert zoo.loglik(model, y, "projection", order=6) == pytest.approx(dense_ar(model, y)[0], abs=1e-6)


def test_a_positive_state_from_a_known_start_is_projected_in_its_logarithm():
    class Variance(zoo.Model):
        def initial(self):
            return {"v": pt.constant(1.0)}

        def transition(self, state, step):
            return {"v": pm.LogNormal.dist(0.97 * pt.log(state.v), 0.16)}

        def observation(self, state, step):
            return pm.Normal.dist(0, pt.sqrt(state.v))

    ours, exact = (zoo.filter(Variance(), FIVE, method, density=True) for method in ("projection", "grid"))
    np.testing.assert_allclose(ours["v"], exact["v"], atol=1e-4)
    np.testing.assert_allclose(np.trapezoid(ours["v_density"], ours["v_value"])[1:], 1, atol=1e-3)
    assert ours["projection_order"].values.tolist() == [0, 4, 4, 4, 4]


def test_a_double_well_seen_as_a_path_needs_order_four():
    model = NoisyDiffusion(lambda x: x - x**3, 0.8, noise=2)
    y = zoo.simulate(model, np.arange(200) * 0.05, seed=1)["observed"].to_series()
    y.iloc[50:60] = np.nan
    exact = zoo.filter(model, y, "pde")["x"].sel(stat="mean")
    results = [zoo.filter(model, y, "projection", order=order) for order in (2, 4)]
    errors = [abs(result["x"].sel(stat="mean") - exact).max() for result in results]
    assert errors[1] < errors[0] / 10


def test_a_misfit_warns():
    class Squared(NoisyAR):
        def observation(self, state, step):
            return pm.Normal.dist(state.x**2, self.noise)

    with pytest.warns(zoo.ReliabilityWarning, match="two modes"):
        zoo.filter(Squared(0.5, 1, 0.5), [2.0], "projection", order=2)
    # The exact posterior is a quartic.
    assert zoo.filter(Squared(0.5, 1, 0.5), [2.0], "projection")["projection_residual"] < 1e-8


def test_chunks_transforms_and_draws(returns):
    want, passes = Want.SUMMARY | Want.PIT, {}
    for method in ("grid", "projection"):
        task = prepare(MODEL, returns, method)
        theta = fixed_parameters(task.model, task.system)
        last, passes[method] = task.engine.advance(theta, None, task.steps, 0, want)
    whole = passes["projection"]
    np.testing.assert_allclose(whole.pit, passes["grid"].pit, atol=1e-4)
    carry, head = task.engine.advance(theta, None, task.steps.rows(0, 77), 0, want)
    tail = task.engine.advance(theta, carry, task.steps.rows(77, 200), 0, want)[1]
    for name in ("log_predictive", "summary", "pit"):
        np.testing.assert_array_equal(np.concatenate([getattr(head, name), getattr(tail, name)]), getattr(whole, name))
    draws, (mean, sd) = task.engine.draw_states(theta, last, 4000, 1)[0], whole.summary[-1, 0, :2]
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / 4000**0.5)
    assert draws.std() == pytest.approx(sd, abs=4 * sd / 8000**0.5)


def test_refusals_say_why():
    for model, options, words in [
        (MODEL, {"order": 3}, "2, 4 or 6"),
        (MODEL, {"solver": "secant"}, "'newton' or 'algebraic'"),
        (zoo.models.ColouredNoise(1, 1, 1, 1), {}, "one state, and the model has 2.*kalman"),
    ]:
        with pytest.raises(ValueError, match=words):
            zoo.filter(model, FIVE, "projection", **options)
    with pytest.raises(ValueError, match="cannot smooth"):
        zoo.smooth(MODEL, FIVE, "projection")


def test_an_impossible_row_fails():
    class Positive(NoisyAR):
        def observation(self, state, step):
            return pm.LogNormal.dist(state.x, self.noise)

    with pytest.raises(ValueError, match=r"row 1.*zero or undefined"):
        zoo.filter(Positive(0.5, 1, 1), [np.nan, -1.0], "projection", order=2)

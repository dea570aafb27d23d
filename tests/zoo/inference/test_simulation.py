import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, linalg

import zoo
from tests.specs import NoisyAR, within_error


def test_one_seed_gives_one_answer_and_is_recorded():
    model = NoisyAR(0.8, 0.6, 0.7)
    first = zoo.simulate(model, 10)
    assert zoo.simulate(model, 10, seed=first.attrs["seed"]).identical(first)
    assert not zoo.simulate(model, 10).observed.equals(first.observed)


def test_a_linear_system_with_a_shared_driver_is_exact_over_long_steps():
    class Shared(zoo.Model):
        def initial(self):
            return {"x": 1.0}

        def transition(self, state, step):
            return {"x": zoo.Increment((0.5 - 2 * state.x) * step.dt + step.brownian("W"))}

        def observation(self, state, step):
            return zoo.Increment(3 * state.x * step.dt - 0.8 * step.brownian("W") + 0.4 * step.brownian("B"))

    drift, loadings = np.array([[-2, 0, 0.5], [3, 0, 0], [0, 0, 0]]), np.array([[1, 0], [-0.8, 0.4], [0, 0]])
    mean = (linalg.expm(3 * drift) @ [1, 0, 1])[:2]
    covariance = integrate.quad_vec(lambda t: (moved := linalg.expm(drift * t) @ loadings) @ moved.T, 0, 3)[0][:2, :2]
    paths = zoo.simulate(Shared(), [0, 0.4, 0.4, 3], seed=1, paths=40_000)
    errors = np.stack([paths.x[-1], paths.observed[-1]], axis=1) - mean
    assert paths.attrs["accuracy"] == "exact"
    assert (paths.observed[0] == 0).all()
    assert within_error(errors, 0)
    assert within_error(errors[:, :, None] * errors[:, None], covariance)


def test_a_jump_diffusion_is_substepped_and_says_so():
    class Jumping(zoo.Model):
        def initial(self):
            return {"s": 1.0}

        def transition(self, state, step):
            return {"s": zoo.Increment(state.s * (0.5 * step.dt + 0.2 * step.brownian("W") - 0.1 * step.jumps("N", 2)))}

        def observation(self, state, step):
            return pm.Normal.dist(state.s, 1)

    for options, steps in [({"substeps": 2}, 2), ({}, 10), ({"max_step": 0.02}, 50)]:
        paths = zoo.simulate(Jumping(), [0, 1], seed=1, paths=100_000, **options)
        assert paths.attrs["accuracy"] == "approximate"
        assert within_error(paths.s[-1], (1 + 0.3 / steps) ** steps)


def test_a_discrete_state_indexes_parameters():
    class Switching(zoo.Model):
        means = zoo.Param([0.0, 3.0])

        def initial(self):
            return {"z": pm.Categorical.dist([1.0, 0.0])}

        def transition(self, state, step):
            return {"z": pm.Categorical.dist(pt.as_tensor([[0.9, 0.1], [0.2, 0.8]])[state.z])}

        def observation(self, state, step):
            return pm.Normal.dist(self.means[state.z], 1)

    observed = zoo.simulate(Switching(), 4, seed=1, paths=50_000).observed
    assert within_error(observed.T, (1 - 0.7 ** np.arange(4)))


def test_leverage_is_the_correlation_of_todays_return_shock_with_tomorrows_volatility_shock():
    paths = zoo.simulate(zoo.models.LeverageVolatility(0.9, 0.3, -1, -0.6), 3, seed=1, paths=50_000)
    shock, move = (paths.observed / paths.volatility)[1].to_numpy(), (paths.x[2] - 0.9 * paths.x[1]).to_numpy() / 0.3
    assert within_error(np.stack([shock * move, move**2], axis=1), [-0.6, 1])


def test_what_cannot_be_simulated_says_why():
    class Vague(NoisyAR):
        def observation(self, state, step):
            return zoo.Moments(state.x, 1)

    with pytest.raises(ValueError, match="only a mean and a variance"):
        zoo.simulate(Vague(0.5, 1, 1), 3)
    with pytest.raises(ValueError, match="limit"):
        zoo.simulate(NoisyAR(0.5, 1, 1), 10**12)

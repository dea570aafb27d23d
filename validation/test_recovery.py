"""Models that are not in the zoo recover the parameters of simulated data, with default settings."""

import time
import warnings

import arviz
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import zoo


class TwoFactors(zoo.Model):
    slow = zoo.Param(pm.Beta.dist(40, 2))
    fast = zoo.Param(pm.Beta.dist(4, 4))
    slow_sd = zoo.Param(pm.Gamma.dist(2, 8))
    fast_sd = zoo.Param(pm.Gamma.dist(2, 4))
    level = zoo.Param(pm.Normal.dist(0, 3))

    def initial(self):
        return {
            "trend": pm.Normal.dist(0, self.slow_sd / pt.sqrt(1 - self.slow**2)),
            "burst": pm.Normal.dist(0, self.fast_sd / pt.sqrt(1 - self.fast**2)),
        }

    def transition(self, state, step):
        return {
            "trend": pm.Normal.dist(self.slow * state.trend, self.slow_sd),
            "burst": pm.Normal.dist(self.fast * state.burst, self.fast_sd),
        }

    def observation(self, state, step):
        return pm.Normal.dist(0, pt.exp((self.level + state.trend + state.burst) / 2))


class Lorenz(zoo.Model):
    """Euler steps of the ring of Lorenz (1996), with five states."""

    forcing = zoo.Param(pm.Normal.dist(4, 3))
    damping = zoo.Param(pm.LogNormal.dist(0, 0.5))
    shock = zoo.Param(pm.HalfNormal.dist(1))
    noise = zoo.Param(pm.HalfNormal.dist(1))

    def initial(self):
        return {"x": pm.Normal.dist(1, 1, shape=5)}

    def transition(self, state, step):
        x = state.x
        slope = (pt.roll(x, -1) - pt.roll(x, 2)) * pt.roll(x, 1) - self.damping * x + self.forcing
        return {"x": pm.Normal.dist(x + 0.02 * slope, self.shock)}

    def observation(self, state, step):
        return pm.Normal.dist(state.x, self.noise)


@pytest.mark.parametrize(
    ("known", "rows", "learnt"),
    [
        (TwoFactors(0.98, 0.5, 0.15, 0.7, -0.5), 500, ("slow_sd", "level")),
        (Lorenz(5, 1, 0.3, 0.2), 120, ("forcing", "damping", "shock", "noise")),
    ],
    ids=["two factors", "five states"],
)
def test_simulated_parameters_are_recovered(known, rows, learnt):
    model, start = type(known)(), time.process_time()
    with warnings.catch_warnings(action="error", category=zoo.ReliabilityWarning):
        fit = zoo.fit(model, zoo.simulate(known, rows, seed=1), seed=1, cores=1)
    print(f"{time.process_time() - start:.0f} CPU s", {key: fit.attrs[key] for key in fit.attrs if key != "model"})
    for name, truth in known.parameters.items():
        draws = fit["posterior"][name].to_numpy()
        print(f"{name} = {truth}: {draws.mean():.3f} ({draws.std():.3f}), {float(arviz.ess(draws)):.0f} effective")
        assert np.quantile(draws, 0.001) < truth < np.quantile(draws, 0.999)
        # A posterior that is only the prior would cover the truth too.
        assert (
            name not in learnt or draws.std() < pm.draw(model.parameters[name], 500, 1, mode="FAST_COMPILE").std() / 2
        )

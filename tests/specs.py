"""Small models that several test files share, with answers worked out by dense Gaussian algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import zoo


class NoisyAR(zoo.Model):
    phi = zoo.Param(pm.Uniform.dist(-1, 1))
    shock = zoo.Param(pm.HalfNormal.dist(1))
    noise = zoo.Param(pm.HalfNormal.dist(1))

    def initial(self):
        return {"x": pm.Normal.dist(0, self.shock / pt.sqrt(1 - self.phi**2))}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(self.phi * state.x, self.shock)}

    def observation(self, state, step):
        return pm.Normal.dist(state.x, self.noise)


def dense_ar(model, y):
    """The log-likelihood of a NoisyAR, and the mean and deviation of each state given all of y."""
    lags = np.abs(np.subtract.outer(np.arange(len(y)), np.arange(len(y))))
    prior = model.shock**2 / (1 - model.phi**2) * model.phi**lags
    seen = ~np.isnan(y)
    joint = prior[np.ix_(seen, seen)] + model.noise**2 * np.eye(seen.sum())
    gain = np.linalg.solve(joint, prior[seen]).T
    sd = np.sqrt(np.diag(prior - gain @ prior[seen]))
    return stats.multivariate_normal(cov=joint).logpdf(y[seen]), gain @ y[seen], sd


def within_error(estimates, expected, deviations=4.5):
    """Whether the mean of independent estimates is within its own standard error's reach of `expected`."""
    estimates = np.asarray(estimates)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    return bool(np.all(np.abs(estimates.mean(axis=0) - expected) <= deviations * error))

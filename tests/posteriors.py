"""A small posterior that is known by quadrature, and the checks of draws against it."""

from typing import NamedTuple

import arviz
import numpy as np
from scipy import stats
from scipy.special import logsumexp

from tests.specs import NoisyAR

QUIET = {"progress": False, "cores": 1}
NOISE = 0.5
MODEL = NoisyAR(noise=NOISE)


def _series():
    rng, x, y = np.random.default_rng(3), 0.0, []
    for _ in range(40):
        x = rng.normal(0.8 * x, 0.5)
        y.append(rng.normal(x, NOISE))
    y[7] = np.nan
    return np.array(y)


Y = _series()


def kalman(phi, shock, y=Y):
    """The log-likelihood, and the last state's mean and variance, at arrays of parameters."""
    mean, variance, total = 0.0, shock**2 / (1 - phi**2), 0.0
    for value in y:
        mean, variance = phi * mean, phi**2 * variance + shock**2
        if not np.isnan(value):
            spread = variance + NOISE**2
            total = total - (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * NOISE**2 / spread
    return total, mean, variance


class Quadrature(NamedTuple):
    phi: np.ndarray
    shock: np.ndarray
    weights: np.ndarray
    log_evidence: float

    def moments(self, values):
        mean = np.sum(self.weights * values)
        return mean, np.sqrt(np.sum(self.weights * (values - mean) ** 2))

    @property
    def parameters(self):
        return {"phi": self.moments(self.phi), "shock": self.moments(self.shock)}


def quadrature(y=Y, tilt=None, nodes=200):
    """The posterior of MODEL by the midpoint rule. `tilt(phi, shock)` is added to its log density."""
    middles = (np.arange(nodes) + 0.5) / nodes
    phi, shock = np.meshgrid(2 * middles - 1, 4 * middles)
    values = kalman(phi, shock, y)[0] + np.log(0.5) + stats.halfnorm.logpdf(shock) + (tilt(phi, shock) if tilt else 0)
    total = logsumexp(values)
    return Quadrature(phi, shock, np.exp(values - total), total + np.log(8 / nodes**2))


EXACT = quadrature()


def assert_agrees(fit, expected, rounding=0.0):
    """Each mean and deviation is within 4.5 Monte Carlo errors, which are themselves small enough to matter."""
    for name, (mean, sd) in expected.items():
        draws = fit["posterior"][name].to_numpy()
        errors = [float(arviz.mcse(draws, method=method)) for method in ("mean", "sd")]
        assert errors[0] < 0.12 * sd, name
        assert abs(draws.mean() - mean) < 4.5 * errors[0] + rounding * sd, name
        assert abs(draws.std() - sd) < 4.5 * errors[1] + rounding * sd, name

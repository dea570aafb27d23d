"""Random `LinearGaussian` models, and their answers from the joint law of all states and observations."""

import numpy as np
from scipy.linalg import block_diag

import zoo


def random_system(seed, states=3, series=2, **changes):
    rng = np.random.default_rng(seed)

    def covariance(size):
        root = rng.normal(size=(size, size + 2))
        return root @ root.T / size

    matrix = rng.normal(size=(states, states))
    fields = {
        "matrix": 0.9 * matrix / np.abs(np.linalg.eigvals(matrix)).max(),
        "design": rng.normal(size=(series, states)),
        "state_cov": covariance(states),
        "noise_cov": covariance(series),
        "initial_mean": rng.normal(size=states),
        "initial_cov": covariance(states),
        "state_offset": rng.normal(size=states),
        "offset": rng.normal(size=series),
    }
    return zoo.models.LinearGaussian(**fields | changes)


def data_with_gaps(seed, rows=25, series=2):
    """Single values are missing, and so are the first, a middle and the last row."""
    rng = np.random.default_rng(seed)
    y = 2 * rng.normal(size=(rows, series))
    y[rng.random(y.shape) < 0.2] = y[[0, rows // 2, -1]] = np.nan
    return y


class Dense:
    """Diffuse states are coefficients with a flat prior, found by generalised least squares."""

    def __init__(self, model, y):
        rows, n = len(y), len(model.matrix)
        diffuse, zero = np.broadcast_to(model.diffuse, n), np.zeros((n, n))
        powers = [np.linalg.matrix_power(model.matrix, k) for k in range(rows)]
        spread = np.block([[powers[t - s] if s <= t else zero for s in range(rows)] for t in range(rows)])
        shocks = block_diag(model.initial_cov * np.outer(~diffuse, ~diffuse), *[model.state_cov] * (rows - 1))
        mean = spread @ np.concatenate([model.initial_mean, *[model.state_offset] * (rows - 1)])
        prior, flat = spread @ shocks @ spread.T, spread[:, np.flatnonzero(diffuse)]
        seen = ~np.isnan(y).ravel()
        design = np.kron(np.eye(rows), model.design)[seen]
        joint = design @ prior @ design.T + np.kron(np.eye(rows), model.noise_cov)[np.ix_(seen, seen)]
        regressors, error = design @ flat, (y - model.offset).ravel()[seen] - design @ mean
        precision = np.linalg.inv(joint)
        information = regressors.T @ precision @ regressors
        estimate = np.linalg.solve(information, regressors.T @ precision @ error)
        error, gain = error - regressors @ estimate, prior @ design.T @ precision
        left = flat - gain @ regressors
        self.mean = (mean + flat @ estimate + gain @ error).reshape(rows, n)
        self.covariance = prior - gain @ design @ prior + left @ np.linalg.solve(information, left.T)
        self.sd = np.sqrt(np.diag(self.covariance).clip(min=0)).reshape(rows, n)
        determinants = np.linalg.slogdet(joint)[1] + np.linalg.slogdet(information)[1]
        constant = (len(error) - len(estimate)) * np.log(2 * np.pi)
        self.log_marginal = -(constant + determinants + error @ precision @ error) / 2
        #: Given the first values, which place the diffuse states.
        self.loglik = self.log_marginal + np.linalg.slogdet(regressors[: len(estimate)])[1]


def stat(result, name, which="mean"):
    return result[name].sel(stat=which).to_numpy()

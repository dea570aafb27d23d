"""The forward and backward recursions on one large fixed grid, in NumPy: the answer reached another way."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from zoo.inference.task import fixed_parameters, prepare


class Plain(NamedTuple):
    loglik: float
    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray


def plain(start, moves, likelihoods):
    """`moves[i, j]` is the chance of going from node i to j; it may be a function of the row. NaN is no data."""
    move, likelihoods = moves if callable(moves) else lambda t: moves, np.nan_to_num(likelihoods, nan=1)
    predicted, filtered, totals = np.empty_like(likelihoods), np.empty_like(likelihoods), np.empty(len(likelihoods))
    for t, likelihood in enumerate(likelihoods):
        predicted[t] = filtered[t - 1] @ move(t) if t else start
        totals[t] = predicted[t] @ likelihood
        filtered[t] = predicted[t] * likelihood / totals[t]
    smoothed, future = filtered.copy(), np.ones(len(start))
    for t in range(len(likelihoods) - 1, 0, -1):
        future = move(t) @ (future * likelihoods[t] / totals[t])
        smoothed[t - 1] *= future
    return Plain(np.log(totals).sum(), predicted, filtered, smoothed)


X = np.linspace(-9, 11, 401)


def volatility(y, rho, sigma, gamma, nu=None, leverage=0, x=X):
    h, scale = x[1] - x[0], np.exp((x + gamma) / 2)

    def move(t):
        link = leverage if np.isfinite(y[t - 1]) else 0
        mean, sd = rho * x + sigma * link * np.nan_to_num(y[t - 1]) / scale, sigma * np.sqrt(1 - link**2)
        return h / sd * np.exp(-0.5 * ((x - mean[:, None]) / sd) ** 2) / np.sqrt(2 * np.pi)

    law = stats.norm(0, scale) if nu is None else stats.t(nu, 0, scale)
    start = h * stats.norm.pdf(x, 0, sigma / np.sqrt(1 - rho**2))
    return plain(start, move if leverage else move(1), law.pdf(y[:, None]))


def stat(result, name, which="mean"):
    return result[name].sel(stat=which).to_numpy()


def prepared(model, data, **options):
    task = prepare(model, data, "grid", **options)
    return task.engine, fixed_parameters(task.model, task.system), task.steps


def with_gradient(likelihood, theta):
    (function, arguments), gradient = likelihood.gradient, np.zeros(len(theta))
    return function(np.array(theta, dtype=float), gradient, *arguments), gradient


def differences(function, theta, step=1e-5):
    shifts = np.diag(step * np.abs(theta))
    return np.array([(function(theta + s) - function(theta - s)) / (2 * s.sum()) for s in shifts])

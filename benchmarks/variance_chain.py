"""A deterministic stand-in for the likelihood of Trades with a random variance, to shape a proposal.

The variance becomes a Markov chain on a few levels, each with one Gaussian for the log value. It costs as much
as a few dozen particles and has no noise. Its error is not controlled, so it never enters a reported evidence.
"""

import numpy as np
from numba import njit
from scipy.linalg import expm
from scipy.special import exprel, softmax

from backends.codegen.calls import call, pointer
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import ONE, exp, sqrt, symbols
from backends.ir.functions import square
from backends.ir.intervals import Intervals

LEVELS = 40
_COUNT = np.arange(LEVELS)


def _diffusion(name, typical, sigma, kappa, rho=None, nu=None):
    """Variances that are evenly spaced where the diffusion is constant, the logs of their stationary masses, and
    the variance rate in units of the spacing.
    """
    if name == "Heston":
        step, shape = 0.16 * typical, 2 * rho * (sigma / kappa) ** 2
        variances = ((_COUNT + 0.5) * step) ** 2
        masses = 2 * shape * np.log(_COUNT + 1) + np.log1p(-((_COUNT / (_COUNT + 1)) ** (2 * shape)))
        return variances, masses - shape * variances / sigma**2, (kappa / (2 * step)) ** 2
    step, below = {"HullWhite": (0.33, 26), "LogOU": (0.3, 23), "GarchDiffusion": (0.27, 20)}[name]
    variances = typical**2 * np.exp((_COUNT - below) * step)
    logs = np.log(variances / sigma**2)
    if name == "LogOU":
        return variances, -rho * (logs / (2 * kappa)) ** 2, (2 * kappa / step) ** 2
    masses = 2 * (nu * logs if name == "HullWhite" else -rho * (np.exp(-logs) + logs)) / kappa**2 - logs
    return variances, masses, (kappa / step) ** 2


def chain(name, typical, sigma, **others):
    """The variance at each level, the chain's generator, and its first law. The levels surround `typical`²."""
    if name == "JumpVolatility":
        levels = sigma * (1 + others["width"] * ((_COUNT + 0.5) * 2 / LEVELS - 1))
        return levels**2, others["rate"] * (1 / LEVELS - np.eye(LEVELS)), np.full(LEVELS, 1 / LEVELS)
    variances, masses, rate = _diffusion(name, typical, sigma, **others)
    up, down = (rate / 2 / exprel(np.clip(sign * np.diff(masses), -60, 60)) for sign in (-1, 1))
    generator = np.diag(up, 1) + np.diag(down, -1)
    generator -= np.diag(generator.sum(axis=1))
    if name != "HullWhite":
        return variances, generator, softmax(masses)
    # Paths that leave are lost, since walls would lend this model the mean reversion that it lacks.
    generator[[0, -1], [0, -1]] -= down[0], up[-1]
    return variances, generator, softmax(-8 * np.log(variances / sigma**2) ** 2)


def typical_volatility(prices):
    return np.log(prices).resample("60s").last().diff().std() / np.sqrt(60)


def _reading():
    """A level's weight, mean and variance after a trade. `scale` is one over the weights' old total."""
    (low, high, noise, scale), (weight, mean, variance) = given, lanes = symbols("given", 4), symbols("lane", 3)
    inverse = 1 / sqrt(variance + noise)
    tick = Intervals([(low - mean) * inverse, (high - mean) * inverse], [ONE])
    (shift, share), gain = tick.moments, variance * inverse
    weight = weight * scale * exp(tick.log_mass)
    following = [weight, mean + gain * shift, variance - square(gain) * (1 - share)]
    return compile_kernel(following, [given], lanes, sums=[weight])


@njit(error_model="numpy", fastmath={"contract", "reassoc"})
def _filter(kernel, edges, noise, gaps, moves, state):
    size, log_likelihood = state.shape[1], 0.0
    given, total, mixed = np.array([0, 0, noise, 1.0]), np.ones(1), np.empty(state.shape)
    for t in range(len(gaps)):
        if gaps[t]:
            mixed[:] = 0
            for k in range(size):
                weight, mean = state[0, k], state[1, k] - edges[t, 0]
                second = weight * (state[2, k] + mean * mean)
                for j in range(size):
                    chance = moves[gaps[t], k, j]
                    mixed[0, j] += weight * chance
                    mixed[1, j] += weight * mean * chance
                    mixed[2, j] += second * chance + weight * moves[gaps[t], k, size + j]
            for j in range(size):
                if mixed[0, j] > 1e-200:
                    mean = mixed[1, j] / mixed[0, j]
                    state[1, j], state[2, j] = mean + edges[t, 0], mixed[2, j] / mixed[0, j] - mean * mean
                state[0, j] = mixed[0, j]
        given[0], given[1] = edges[t, 0], edges[t, 1]
        lanes = pointer(state, 0)
        call(kernel, pointer(given, 0), 0, 0, 0, lanes, lanes, pointer(total, 0), size, size, size, 0, 0)
        given[3] = 1 / total[0]
        log_likelihood += np.log(total[0])
    return log_likelihood


def stand_in(name, prices, tick=0.01, start_sd=0.01):
    """The log-likelihood as a function of epsilon and the value model's parameters. Gaps are in whole seconds."""
    edges = np.log((prices.to_numpy()[:, None] + [-tick / 2, tick / 2]) / prices.iloc[0])
    seconds = np.rint((prices.index - prices.index[0]).total_seconds().to_numpy()).astype(int)
    lengths, gaps = np.unique(np.diff(seconds, prepend=0), return_inverse=True)
    kernel, typical = _reading().address, typical_volatility(prices)

    def log_likelihood(epsilon, **parameters):
        variances, generator, first = chain(name, typical, **parameters)
        # Van Loan's block gives the chance of each move, and that chance times the variance's mean integral.
        second = expm(np.block([[generator, np.diag(variances)], [0 * generator, generator]]))
        moves = np.stack([np.linalg.matrix_power(second, length)[: len(first)] for length in lengths])
        state = np.stack([first, 0 * first, start_sd**2 + 0 * first])
        return _filter(kernel, edges, epsilon**2, gaps, np.maximum(moves, 0), state)

    return log_likelihood

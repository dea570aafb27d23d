"""pymc-extras: the graphs of its Kalman filters, compiled by numba with no PyMC model around them.

The convergent filter stops updating covariances once they settle. It takes minutes to compile, so the
other filters are not timed beside it, and the cold start uses the default one.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc_extras.statespace.filters import ConvergentFilter, StandardFilter

from benchmarks import workloads as w
from benchmarks.contestants import Idioms, Job


def _loglik(model: w.Linear, theta: pt.TensorVariable, kalman: type) -> pt.TensorVariable:
    ar, state_sd, noise_sd = model.split(theta)
    matrices = {
        "data": model.data(),
        "a0": np.zeros(model.states),
        "P0": model.start_sd**2 * np.eye(model.states),
        "c": np.zeros(model.states),
        "d": np.zeros(len(model.design)),
        "T": pt.diag(ar) if model.transition is None else model.transition,
        "Z": model.design,
        "R": model.selection,
        "H": pt.diag(noise_sd**2),
        "Q": pt.diag(state_sd**2),
    }
    # Its default jitter would change the answer.
    outputs = kalman(cov_jitter=0.0).build_graph(**{k: pt.as_tensor(v) for k, v in matrices.items()})
    return outputs[-1].sum()


def _score(model: w.Linear, kalman: type) -> Job:
    values = model.theta
    theta = pt.vector("theta", shape=values.shape)
    loglik = _loglik(model, theta, kalman)
    score = pytensor.function([theta], [loglik, pt.grad(loglik, theta)], mode="NUMBA", trust_input=True)
    return lambda seed: np.append(*score(values))


def kalman_trend() -> Idioms:
    return {"convergent filter": _score(w.TREND, ConvergentFilter)}


def kalman_yields() -> Idioms:
    return {"convergent filter": _score(w.YIELDS, ConvergentFilter)}


def kalman_seasonal() -> Idioms:
    return {"convergent filter": _score(w.SEASONAL, ConvergentFilter)}


def cold_start() -> float:
    theta = pt.vector("theta", shape=w.TREND.theta.shape)
    return float(pytensor.function([theta], _loglik(w.TREND, theta, StandardFilter))(w.TREND.theta))

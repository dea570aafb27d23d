"""statsmodels: `loglike` and its complex-step `score`, with the steady-state shortcut left on."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from benchmarks import workloads as w
from benchmarks.contestants import Idioms, Job


class Model(MLEModel):
    def __init__(self, endog: np.ndarray, linear: w.Linear, **options: Any) -> None:
        super().__init__(endog, k_states=linear.states, k_posdef=len(linear.state_sd), **options)
        self.linear = linear
        self["design"], self["selection"] = linear.design, linear.selection
        if linear.transition is not None:
            self["transition"] = linear.transition
        if "initialization" not in options:
            self.ssm.initialize_known(np.zeros(linear.states), linear.start_sd**2 * np.eye(linear.states))

    @property
    def start_params(self) -> np.ndarray:
        return self.linear.theta

    def clone(self, endog: np.ndarray, exog: None = None, **options: Any) -> "Model":
        return Model(endog, self.linear, **options)

    def update(self, params: np.ndarray, **options: Any) -> None:
        ar, state_sd, noise_sd = self.linear.split(super().update(params, **options))
        if len(ar):
            self["transition"] = np.diag(ar)
        self["state_cov"], self["obs_cov"] = np.diag(state_sd**2), np.diag(noise_sd**2)


def _score(linear: w.Linear, **flags: bool) -> Job:
    model, theta = Model(linear.data(), linear), linear.theta
    model.ssm.set_filter_method(**flags)
    return lambda seed: np.append(model.loglike(theta), model.score(theta))


def _filters(linear: w.Linear) -> Idioms:
    return {"conventional": _score(linear), "univariate": _score(linear, filter_univariate=True)}


def kalman_trend() -> Idioms:
    return _filters(w.TREND)


def kalman_yields() -> Idioms:
    # The collapsed filter is no faster here, and its gradient is off in the fifth digit.
    return _filters(w.YIELDS)


def kalman_seasonal() -> Idioms:
    return _filters(w.SEASONAL)


def online_kalman() -> Job:
    y = w.LEVEL.data()

    def job(seed: int) -> float:
        result = Model(y[:1], w.LEVEL).filter(w.LEVEL.theta, cov_type="none")
        total = result.llf
        for t in range(1, len(y)):
            result = result.extend(y[t : t + 1])
            total += result.llf
        return total

    return job

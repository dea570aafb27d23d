"""filterzoo, through its verbs. Gradients come from the compiled likelihood that the samplers call."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import zoo
from benchmarks import workloads as w
from benchmarks.contestants import Job
from zoo.inference.task import fixed_parameters, prepare


class Ring(zoo.Model):
    def initial(self) -> Any:
        return {"x": pm.Normal.dist(0, w.RING_START, shape=w.RING_STATES)}

    def transition(self, state: Any, step: Any) -> Any:
        pushed = w.RING_RHO * state.x + w.RING_PUSH * pt.tanh(pt.roll(state.x, -1))
        return {"x": pm.Normal.dist(pushed, w.RING_SIGMA)}

    def observation(self, state: Any, step: Any) -> Any:
        return pm.Normal.dist(0, pt.exp((state.x.sum() + w.GAMMA) / 2))


class Linear(zoo.Model):
    work = zoo.Setting()
    theta = zoo.Param()

    def initial(self) -> Any:
        return {"x": pm.Normal.dist(0, self.work.start_sd, shape=self.work.states)}

    def transition(self, state: Any, step: Any) -> Any:
        ar, state_sd, _ = self.work.split(self.theta)
        mean = ar * state.x if self.work.transition is None else pt.dot(self.work.transition, state.x)
        return {"x": mean + pt.dot(self.work.selection, pm.Normal.dist(0, state_sd))}

    def observation(self, state: Any, step: Any) -> Any:
        return pm.Normal.dist(pt.dot(self.work.design, state.x), self.work.split(self.theta)[2])


def _volatility() -> Any:
    return zoo.models.StochasticVolatility(w.RHO, w.SIGMA, w.GAMMA)


def _bootstrap(model: Any, data: np.ndarray, particles: int = w.PARTICLES, threads: int = 1) -> Job:
    return lambda seed: zoo.loglik(model, data, "particle", seed=seed, particles=particles, threads=threads)


def bootstrap() -> Job:
    return _bootstrap(_volatility(), w.returns())


def bootstrap_five() -> Job:
    return _bootstrap(Ring(), w.ring_returns())


def _million(count: int) -> Job:
    job = _bootstrap(_volatility(), w.returns()[:200], 10**6, count)
    return lambda seed: job(1)


def one_thread() -> Job:
    return _million(1)


def threads() -> Job:
    return _million(2)


def _score(work: w.Linear) -> Job:
    task = prepare(Linear(work, work.theta), work.data(), "kalman")
    theta = fixed_parameters(task.model, task.system)
    function, arguments = task.engine.likelihood(task.steps).gradient

    def job(seed: int) -> np.ndarray:
        result = np.empty(len(theta) + 1)
        result[0] = function(theta, result[1:], *arguments)
        return result

    return job


def kalman_trend() -> Job:
    return _score(w.TREND)


def kalman_yields() -> Job:
    return _score(w.YIELDS)


def kalman_seasonal() -> Job:
    return _score(w.SEASONAL)


def _fit(**options: Any) -> Job:
    model, data = zoo.models.StochasticVolatility(), w.returns()

    def job(seed: int) -> dict[str, np.ndarray]:
        draws = zoo.fit(model, data, seed=seed, cores=1, progress=False, **options).posterior
        return {name: draws[name].to_numpy() for name in ("rho", "sigma", "gamma")}

    job(0)  # compiles
    return job


def posterior() -> Job:
    return _fit(draws=25_000)


def pmmh() -> Job:
    return _fit(sampler="pseudo_marginal", draws=1000, chains=4)


def cold_start() -> float:
    return zoo.loglik(Linear(w.TREND, w.TREND.theta), w.TREND.data())


warm_start = cold_start


def _online(model: Any, data: np.ndarray, **options: Any) -> dict[str, Job]:
    def run(seed: int, summary: bool) -> float:
        online = zoo.OnlineFilter(model, seed=seed, **options)
        for row in data:
            online.update(row, summary=summary)
        return online.log_likelihood

    return {"likelihood only": lambda seed: run(seed, False), "with a Dataset": lambda seed: run(seed, True)}


def online_kalman() -> dict[str, Job]:
    return _online(Linear(w.LEVEL, w.LEVEL.theta), w.LEVEL.data()[:, 0])


def online_particle() -> dict[str, Job]:
    return _online(_volatility(), w.returns(), method="particle", particles=w.ONLINE_PARTICLES)

"""particles, through `FeynmanKac` classes: they avoid the scipy.stats calls of its `StateSpaceModel`."""

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models

from benchmarks import workloads as w
from benchmarks.contestants import Job

LOG_2PI = np.log(2 * np.pi)
OPTIONS = {"resampling": "systematic", "ESSrmin": 0.5, "collect": "off"}
rng = np.random.Generator(np.random.SFC64(0))  # faster than the legacy generator that particles calls


def _seed(seed: int) -> None:
    rng.bit_generator.state = np.random.SFC64(seed).state
    np.random.seed(seed)  # noqa: NPY002 (particles resamples with the global generator)


def _log_density(y: float, log_variance: np.ndarray) -> np.ndarray:
    return -0.5 * (LOG_2PI + log_variance + y * y * np.exp(-log_variance))


class Volatility(particles.FeynmanKac):
    def __init__(self, ssm: dict[str, float], data: np.ndarray) -> None:
        self.rho, self.sigma, self.gamma = ssm["rho"], np.sqrt(ssm["variance"]), ssm["gamma"]
        self.data, self.T = data, len(data)

    def M0(self, N: int) -> np.ndarray:
        return self.sigma / np.sqrt(1 - self.rho**2) * rng.standard_normal(N)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return self.rho * xp + self.sigma * rng.standard_normal(len(xp))

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _log_density(self.data[t], x + self.gamma)


class Ring(particles.FeynmanKac):
    def __init__(self, data: np.ndarray) -> None:
        self.data, self.T = data, len(data)
        # Products with these beat np.roll and a sum over the short axis.
        self.ones = np.ones(w.RING_STATES)
        self.push = w.RING_PUSH * np.roll(np.eye(w.RING_STATES), -1, axis=1)

    def M0(self, N: int) -> np.ndarray:
        return w.RING_START * rng.standard_normal((N, w.RING_STATES))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        x = rng.standard_normal(xp.shape)
        x *= w.RING_SIGMA
        x += w.RING_RHO * xp
        x += np.tanh(xp) @ self.push
        return x

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _log_density(self.data[t], x @ self.ones + w.GAMMA)


def _volatility() -> Volatility:
    return Volatility({"rho": w.RHO, "variance": w.SIGMA**2, "gamma": w.GAMMA}, w.returns())


def _loglik(model: particles.FeynmanKac, count: int) -> Job:
    def job(seed: int) -> float:
        _seed(seed)
        smc = particles.SMC(fk=model, N=count, **OPTIONS)
        for _ in range(model.T):
            next(smc)
        return smc.logLt

    return job


def bootstrap() -> dict[str, Job]:
    declared = state_space_models.StochVol(mu=w.GAMMA, rho=w.RHO, sigma=w.SIGMA)
    return {
        "hand-written NumPy": _loglik(_volatility(), w.PARTICLES),
        "declared model": _loglik(state_space_models.Bootstrap(ssm=declared, data=w.returns()), w.PARTICLES),
    }


def bootstrap_five() -> Job:
    return _loglik(Ring(w.ring_returns()), w.PARTICLES)


def online_particle() -> Job:
    return _loglik(_volatility(), w.ONLINE_PARTICLES)


def pmmh() -> Job:
    iterations, warm_up = 1000, 100
    data = w.returns()
    prior = distributions.StructDist(
        {
            "gamma": distributions.Normal(*w.GAMMA_NORMAL),
            "rho": distributions.LinearD(distributions.Beta(*w.RHO_BETA), a=2.0, b=-1.0),
            "variance": distributions.InvGamma(*w.VARIANCE_INVERSE_GAMMA),
        }
    )
    # A run this short could not adapt, so it is given a good start and a random walk of the right shape.
    scale = np.array([0.3, 0.011, 0.01])
    walk = 1.5 * np.outer(scale, scale) * np.array([[1, 0, 0], [0, 1, -0.65], [0, -0.65, 1]])
    _loglik(_volatility(), w.PMMH_PARTICLES)(0)  # compiles the resampler

    def job(seed: int) -> dict[str, np.ndarray]:
        _seed(seed)
        sampler = mcmc.PMMH(
            niter=iterations,
            ssm_cls=dict,
            fk_cls=Volatility,
            prior=prior,
            data=data,
            Nx=w.PMMH_PARTICLES,
            smc_options=OPTIONS,
            theta0=np.array([(w.GAMMA, w.RHO, w.SIGMA**2)], dtype=prior.dtype),
            adaptive=False,
            rw_cov=walk,
        )
        sampler.run()
        draws = sampler.chain.theta[None, warm_up:]
        return {"rho": draws["rho"], "sigma": np.sqrt(draws["variance"]), "gamma": draws["gamma"]}

    return job

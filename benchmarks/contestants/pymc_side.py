"""Plain PyMC: the volatility model with non-centred latent states, sampled by nutpie."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks import workloads as w
from benchmarks.contestants import Job

NAMES = ("rho", "sigma", "gamma")


def _scan(shocks: pt.TensorVariable, rho: pt.TensorVariable) -> pt.TensorVariable:
    """The autoregression as PyMC's users usually write it."""
    return pytensor.scan(
        lambda shock, x, rho: rho * x + shock,
        sequences=shocks,
        outputs_info=pt.zeros(()),
        non_sequences=rho,
        return_updates=False,
    )


def _doubling(shocks: pt.TensorVariable, rho: pt.TensorVariable) -> pt.TensorVariable:
    """The same sums from a few vector operations, each of which doubles the lags included."""
    x, lag = shocks, 1
    while lag < w.RETURN_ROWS:
        x = pt.inc_subtensor(x[lag:], rho * x[:-lag])
        rho, lag = rho**2, 2 * lag
    return x


def _model(y: np.ndarray, recursion: Callable) -> pm.Model:
    with pm.Model() as model:
        rho = pm.Deterministic("rho", 2 * pm.Beta("half", *w.RHO_BETA) - 1)
        sigma = pm.Deterministic("sigma", pt.sqrt(pm.InverseGamma("variance", *w.VARIANCE_INVERSE_GAMMA)))
        gamma = pm.Normal("gamma", *w.GAMMA_NORMAL)
        shocks = sigma * pm.Normal("shocks", shape=len(y))
        x = recursion(pt.set_subtensor(shocks[0], shocks[0] / pt.sqrt(1 - rho**2)), rho)
        pm.Normal("y", 0, pt.exp((x + gamma) / 2), observed=y)
    return model


def _sampler(recursion: Callable, chains: int) -> Job:
    import nutpie  # here, so that `warm_start` times the import of PyMC alone

    compiled = nutpie.compile_pymc_model(_model(w.returns(), recursion), var_names=NAMES)

    def job(seed: int) -> dict[str, np.ndarray]:
        fit = nutpie.sample(compiled, draws=1000, chains=chains, cores=1, seed=seed, progress_bar=False)
        return {name: fit.posterior[name].values for name in NAMES}

    return job


def posterior() -> Job:
    return _sampler(_scan, chains=1)  # one chain already takes some twenty seconds


def posterior_doubling() -> Job:
    return _sampler(_doubling, chains=4)


def warm_start() -> None:
    """Importing this module was the work."""

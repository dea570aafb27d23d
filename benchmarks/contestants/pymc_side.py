"""Plain PyMC: the volatility model with non-centred latent states, sampled by nutpie."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks import workloads as w
from benchmarks.contestants import Job

NAMES = ("rho", "sigma", "gamma")


def _model(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        rho = pm.Deterministic("rho", 2 * pm.Beta("half", *w.RHO_BETA) - 1)
        sigma = pm.Deterministic("sigma", pt.sqrt(pm.InverseGamma("variance", *w.VARIANCE_INVERSE_GAMMA)))
        gamma = pm.Normal("gamma", *w.GAMMA_NORMAL)
        shocks = sigma * pm.Normal("shocks", shape=len(y))
        first = shocks[0] / pt.sqrt(1 - rho**2)
        rest = pytensor.scan(
            lambda shock, x, rho: rho * x + shock,
            sequences=shocks[1:],
            outputs_info=first,
            non_sequences=rho,
            return_updates=False,
        )
        x = pt.concatenate([first[None], rest])
        pm.Normal("y", 0, pt.exp((x + gamma) / 2), observed=y)
    return model


def posterior() -> Job:
    import nutpie  # here, so that `warm_start` times the import of PyMC alone

    compiled = nutpie.compile_pymc_model(_model(w.returns()), var_names=NAMES)

    def job(seed: int) -> dict[str, np.ndarray]:
        fit = nutpie.sample(compiled, draws=1000, chains=4, cores=1, seed=seed, progress_bar=False)
        return {name: fit.posterior[name].values for name in NAMES}

    return job


def warm_start() -> None:
    """Importing this module was the work."""

"""dynamax: `lgssm_filter` and its derivative under `jax.jit`."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

from benchmarks import workloads as w
from benchmarks.contestants import Idioms, Job


def _score(model: w.Linear, forward: bool = False, diagonal: bool = False) -> Job:
    def loglik(theta: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        ar, state_sd, noise_sd = model.split(theta)
        params = make_lgssm_params(
            initial_mean=jnp.zeros(model.states),
            initial_cov=model.start_sd**2 * jnp.eye(model.states),
            dynamics_weights=jnp.diag(ar) if model.transition is None else jnp.asarray(model.transition),
            dynamics_cov=(model.selection * state_sd**2) @ model.selection.T,
            emissions_weights=jnp.asarray(model.design),
            emissions_cov=noise_sd**2 if diagonal else jnp.diag(noise_sd**2),
        )
        value = lgssm_filter(params, y).marginal_loglik
        return value, value

    @jax.jit
    def score(theta: jax.Array, y: jax.Array) -> jax.Array:
        gradient, value = (jax.jacfwd if forward else jax.grad)(loglik, has_aux=True)(theta, y)
        return jnp.append(value, gradient)

    theta, y = jnp.asarray(model.theta), jnp.asarray(model.data())
    return lambda seed: np.asarray(score(theta, y))


def kalman_trend() -> Idioms:
    return {"reverse mode": _score(w.TREND), "forward mode": _score(w.TREND, forward=True)}


def kalman_yields() -> Idioms:
    return {"full noise": _score(w.YIELDS), "diagonal noise": _score(w.YIELDS, diagonal=True)}


def kalman_seasonal() -> Idioms:
    return {"reverse mode": _score(w.SEASONAL), "forward mode": _score(w.SEASONAL, forward=True)}

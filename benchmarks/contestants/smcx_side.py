"""smcx: the whole filter under `jax.jit`, keeping no history."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import smcx

from benchmarks import workloads as w
from benchmarks.contestants import Job


def _loglik(data: np.ndarray, states: int, start_sd: float, mean: Callable, sd: float) -> Job:
    def initial(key: jax.Array, count: int) -> jax.Array:
        return start_sd * jax.random.normal(key, (count, states))

    def transition(key: jax.Array, x: jax.Array) -> jax.Array:
        return mean(x) + sd * jax.random.normal(key, x.shape)

    def log_density(y: jax.Array, x: jax.Array) -> jax.Array:
        log_variance = x.sum() + w.GAMMA
        return -0.5 * (np.log(2 * np.pi) + log_variance + y[0] ** 2 * jnp.exp(-log_variance))

    @jax.jit
    def loglik(key: jax.Array, y: jax.Array) -> jax.Array:
        # Systematic resampling below half the particles is its default.
        return smcx.bootstrap_filter(
            key, initial, transition, log_density, y, w.PARTICLES, store_history=False
        ).marginal_loglik

    y = jnp.asarray(data)
    return lambda seed: float(loglik(jax.random.key(seed), y))


def bootstrap() -> Job:
    return _loglik(w.returns(), 1, w.SIGMA / np.sqrt(1 - w.RHO**2), lambda x: w.RHO * x, w.SIGMA)


def bootstrap_five() -> Job:
    def mean(x: jax.Array) -> jax.Array:
        return w.RING_RHO * x + w.RING_PUSH * jnp.tanh(jnp.roll(x, -1))

    return _loglik(w.ring_returns(), w.RING_STATES, w.RING_START, mean, w.RING_SIGMA)

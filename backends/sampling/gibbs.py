"""Particle Gibbs with ancestor sampling: the path given the parameters, and the parameters given the path.

A long path all but fixes the parameters of its own law. So where its steps are Gaussian, the parameters
are also moved with the innovations held fixed (Yu and Meng 2011).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from backends.ir.errors import Unsupported
from backends.ir.graph import depends
from backends.sampling.chains import Draws, run_chains
from backends.sampling.innovations import Innovations
from backends.sampling.run import Arrays
from backends.sampling.target import Target
from backends.sampling.warmup import Warm
from backends.smc.conditional import ConditionalFilter

PARTICLES = 16
_TUNING_SWEEPS = 300
_FIRST_PATH_PARTICLES = 500


def conditional_filter(target: Target, particles: int) -> ConditionalFilter:
    system = target.engine.system
    fixed = [system.initial.value[i] for i in range(system.size) if not system.initial.part([i]).sources]
    opened = [system.context[0][slot.span] for slot in target.space.slots]
    if not system.size or depends(fixed, opened):
        raise Unsupported("a state starts at a value that the parameters fix" if system.size else "there is no state")
    return ConditionalFilter(system, target.steps, particles)


def _scan(
    target: Target, density: Callable[[np.ndarray], float], point: np.ndarray, strides: np.ndarray, gain: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:  # fmt: skip
    """A Metropolis step in each coordinate. The strides adapt in place, at the rate `gain`."""

    def log_posterior(point: np.ndarray) -> float:
        mapped = target.space.at(target.fixed, point)
        return mapped[0] + density(mapped[1:]) if mapped[0] > -math.inf else -math.inf

    value, taken = log_posterior(point), 0
    for k in range(len(point)):
        moved = point.copy()
        # Steps of nearly one length waste fewer proposals than normal ones (Yang and Rodríguez 2013).
        moved[k] += strides[k] * rng.uniform(0.5, 1.5) * (1 if rng.random() < 0.5 else -1)
        new = log_posterior(moved)
        if take := bool(new - value > -rng.standard_exponential()):
            point, value, taken = moved, new, taken + 1
        strides[k] *= math.exp(gain * (take - 0.33))
    return point, taken / len(point)


def sample(warm: Warm, particles: int, draws: int, chains: int, thin: int) -> Draws:
    target, run, system = warm.target, warm.target.run, warm.target.engine.system
    conditional = conditional_filter(target, particles)
    gaussian = system.initial.is_gaussian and system.transition.is_gaussian
    innovations = Innovations(system, target.steps) if gaussian else None
    tune = -(-_TUNING_SWEEPS // thin)

    def advance(state: Arrays, index: int, chain: int) -> Arrays:
        rng, rate = run.rng("gibbs", index, chain), 0.0
        point, path, strides = state["point"][chain], state["path"][chain], state["strides"][chain].copy()
        theta = target.space.at(target.fixed, point)[1:]
        for sweep in range(index * thin, (index + 1) * thin):
            gain = 2 / (sweep + 4) ** 0.6 if index < tune else 0.0
            path = conditional.sweep(theta, path, int(rng.integers(2**63)))
            point, taken = _scan(target, partial(conditional.log_joint, path=path), point, strides[0], gain, rng)
            theta, rate = target.space.at(target.fixed, point)[1:], rate + taken / thin
            if innovations is not None:
                walk = partial(innovations.path, noise=innovations.of(theta, path))
                point, _ = _scan(target, lambda theta, walk=walk: walk(theta)[1], point, strides[1], gain, rng)  # type: ignore[misc]
                theta = target.space.at(target.fixed, point)[1:]
                path = walk(theta)[0]
        value = target.space.at(target.fixed, point)[0] + conditional.log_joint(theta, path)
        return {"point": point, "path": path, "strides": strides, "lp": value, "acceptance_rate": np.array(rate)}

    def step(state: Arrays, index: int) -> Arrays:
        parts = run.map(lambda chain: advance(state, index, chain), range(chains))
        return {key: np.stack([part[key] for part in parts]) for key in state}

    rng = run.rng("gibbs")
    points = warm.adapted.resample(chains, rng)[0]
    wide = conditional_filter(
        target, int(np.clip(1e7 / len(target.steps), particles, max(particles, _FIRST_PATH_PARTICLES)))
    )
    start = {
        "point": points,
        "path": np.stack([wide.sweep(theta, None, int(rng.integers(2**63))) for theta in target.thetas(points)]),
        "strides": np.tile(np.diag(warm.adapted.proposal.main.factor), (chains, 2, 1)),
        "lp": np.zeros(chains),
        "acceptance_rate": np.zeros(chains),
    }
    result = run_chains(run, start, step, tune, draws)
    result.settings |= {"particles": particles, "thin": thin}
    return result

"""Correlated pseudo-marginal Metropolis-Hastings (Deligiannidis, Doucet and Pitt 2018).

The particles' noise is part of the chain, and moves only a little at a time. The errors of the old and
the new likelihood then nearly cancel in their ratio, so far fewer particles will do.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from backends.ir.errors import Unsupported
from backends.sampling.chains import Draws
from backends.sampling.metropolis import alternate
from backends.sampling.noisy import Resize, particles_of
from backends.sampling.run import Arrays
from backends.sampling.target import Target
from backends.sampling.warmup import Warm
from backends.smc.correlated import CorrelatedLikelihood
from backends.smc.engine import MAX_BYTES, Particle

#: Tried in turn. Beyond the last, the noise takes too many moves to be renewed.
_CORRELATIONS = (0.0, 0.7, 0.9, 0.95, 0.98)
#: The largest standard deviation of the error in the log of the acceptance ratio.
_WANTED_ERROR = 1.2
_PILOT = 32


def renewed(noise: np.ndarray, correlation: float, rng: np.random.Generator) -> np.ndarray:
    fresh = rng.standard_normal(noise.shape)
    fresh *= math.sqrt(1 - correlation**2)
    fresh += correlation * noise
    return fresh


def estimator(target: Target, copies: int) -> CorrelatedLikelihood:
    if not isinstance(target.engine, Particle):
        raise Unsupported(f"method {target.engine.name!r} cannot reuse its noise")
    likelihood = CorrelatedLikelihood(target.engine, target.steps)
    if (size := 24 * copies * math.prod(likelihood.noise_shape)) > MAX_BYTES:
        raise Unsupported(f"the noise of {target.engine.particles:,} particles would take {size >> 30} GiB")
    return likelihood


def _ratio_error(target: Target, thetas: np.ndarray, correlation: float) -> float:
    likelihood = estimator(target, target.run.cores)

    def difference(trial: int) -> float:
        rng = target.run.rng("pilot", trial)
        noise = rng.standard_normal(likelihood.noise_shape)
        return likelihood(thetas[1], renewed(noise, correlation, rng)) - likelihood(thetas[0], noise)

    target.run.tick()
    error = float(np.std(target.run.map(difference, range(_PILOT)), ddof=1))
    return error if math.isfinite(error) else math.inf


def tuned(warm: Warm, resize: Resize) -> tuple[Target, float]:
    """The target with the fewest particles, and then the lowest correlation, that keep the ratio's error small."""
    target, plain = warm.target, particles_of(warm.target)
    target.run.stage("Choosing the particles")
    # Two points a typical move apart, since a change of theta also changes which particles survive.
    offset = np.resize([0.7, -0.7], target.size)
    thetas = target.thetas(warm.adapted.proposal.main.from_normal(np.array([offset, -offset])))
    for count in sorted({16 * math.ceil(plain / share / 16) for share in (32, 16, 8, 4, 2, 1)}) if resize else [plain]:
        target = replace(target, engine=resize(count)) if resize else target
        if _ratio_error(target, thetas, _CORRELATIONS[-1]) <= _WANTED_ERROR:
            break
    fits = (value for value in _CORRELATIONS[:-1] if _ratio_error(target, thetas, value) <= _WANTED_ERROR)
    return target, next(fits, _CORRELATIONS[-1])


def sample(warm: Warm, resize: Resize, draws: int, chains: int, thin: int) -> Draws:
    target, correlation = tuned(warm, resize)
    likelihood, run = estimator(target, chains), target.run

    def assess(state: Arrays, points: np.ndarray, rng: np.random.Generator) -> Arrays:
        thetas, prior = target.space(target.fixed, points)
        noise, streams = np.empty_like(state["noise"]), rng.spawn(chains)

        def value(chain: int) -> float:
            noise[chain] = renewed(state["noise"][chain], correlation, streams[chain])
            return likelihood(thetas[chain], noise[chain]) if prior[chain] > -np.inf else -np.inf

        return {"lp": np.nan_to_num(prior + run.map(value, range(chains)), nan=-np.inf, neginf=-np.inf), "noise": noise}

    rng = run.rng("correlated")
    points = warm.adapted.resample(chains, rng)[0]
    start = assess({"noise": rng.standard_normal((chains, *likelihood.noise_shape))}, points, rng) | {"point": points}
    burn_in, period = math.ceil(50 + 8 / (1 - correlation)), 5 if warm.adapted.acceptance > 0.25 else 2
    result = alternate(target, warm.adapted.proposal, start, assess, burn_in, draws, thin, period)
    result.settings |= {"particles": particles_of(target), "correlation": correlation}
    return result

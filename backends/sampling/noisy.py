"""Finding the peak of a posterior whose likelihood is estimated by particles, and how many of them it needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from backends.engine.base import Engine
from backends.sampling.curvature import curvature, fit_stencil, principal_axes
from backends.sampling.modes import Peak, reach, starts
from backends.sampling.target import Target

#: The engine with a given number of particles. None where the user has fixed that number.
type Resize = Callable[[int], Engine] | None

FIRST_PARTICLES = 256
#: Fewer would save little time, and give estimates with long tails.
_FEWEST_PARTICLES = 64
#: The standard deviation of the log-likelihood that is aimed at (Pitt, Silva, Giordani and Kohn 2012).
WANTED_NOISE = 0.9
#: A number of particles that is chosen stays within this many particle-steps, or else at FIRST_PARTICLES.
_MOST_WORK = 3e7
_FEWEST_ROWS = 500
_NEWTON_STEPS = 25
_LEAST_BEND = 0.15


def particles_of(target: Target) -> int:
    return target.engine.particles  # type: ignore[attr-defined]


def repeated(target: Target, point: np.ndarray, count: int, rng: np.random.Generator) -> tuple[float, float]:
    """The mean and standard deviation of the positive estimates. Each estimate of zero adds to the latter."""
    values = target(np.tile(point, (count, 1)), rng)
    found = values[values > -np.inf]
    if not len(found):
        return -math.inf, math.inf
    return float(found.mean()), math.sqrt(found.var() * count / (count - 1) + count / len(found) - 1)


def _repeats(target: Target) -> int:
    return int(np.clip(2e7 / (particles_of(target) * len(target.steps)), 8, 48))


def with_enough_particles(
    target: Target, resize: Resize, point: np.ndarray, wanted: float = WANTED_NOISE
) -> tuple[Target, float]:
    """The target with about the `wanted` noise at a point, and the noise that it has there."""
    rng, most = target.run.rng("particles"), max(_MOST_WORK / len(target.steps), FIRST_PARTICLES)
    for attempt in range(5):
        noise, count = repeated(target, point, _repeats(target), rng)[1], particles_of(target)
        needed = np.clip(count * np.clip((noise / wanted) ** 2, 1 / 4, 8), _FEWEST_PARTICLES, most)
        if resize is None or attempt == 4 or 0.6 < needed / count < 1.25:
            break
        target = replace(target, engine=resize(16 * math.ceil(needed / 16)))
    return target, noise


def climb(target: Target, origin: Peak) -> Peak:
    """Newton's method, on differences so wide that the density falls by several times its noise."""
    rng = target.run.rng("climb")
    density, limit = partial(target, rng=rng), reach(target)
    point, value, axes, settled = origin.point, origin.value, origin.axes, False
    for attempt in range(_NEWTON_STEPS):
        level, noise = repeated(target, point, 5, rng)
        if level == -math.inf:
            break
        value, fall = level, max(1.0, 4 * noise, 1e-7 * abs(level))
        stencil = fit_stencil(density, point, value, axes * math.sqrt(2 * fall), fall, limit)
        bend = curvature(density, point, value, stencil)
        # A cross term that noise could explain is dropped.
        belief = np.clip(1 - 2 * noise**2 / np.maximum(bend**2, 1e-300), np.eye(len(bend)), 1)
        local = principal_axes(np.eye(len(bend)), bend * belief, _LEAST_BEND * 2 * fall)
        axes, slope = stencil.axes @ local, stencil.slope @ local
        step = axes @ slope
        step /= max(1, np.max(np.abs(step) / limit))
        if slope @ slope < max(2.0, len(point) / 4) and attempt:
            point, settled = point + step / 2, True
            break
        tried = point + np.array([0.1, 0.3, 1, 2, 5])[:, None] * step
        values = density(tried)
        if values.max() > value:
            point = tried[values.argmax()]
        if settled and values.max() < value + 2 * noise + 0.5:
            break
        settled = bool(values.max() < value + 2 * noise + 0.5)
    return Peak(point, value, axes, settled)


def locate(target: Target, resize: Resize, origin: Peak | None = None) -> tuple[Target, Peak, float]:
    """The target with its particles chosen, its peak, and the noise there.

    The long way from the prior is made on the first few rows, and then on four times as many at a time.
    """
    if origin is None:
        counts = [target.rows]
        while counts[0] >= 4 * _FEWEST_ROWS:
            counts.insert(0, counts[0] // 4)
        first = target.first_rows(counts[0])
        origin = max((climb(first, start) for start in starts(first, 2)), key=lambda peak: peak.value)
        for count in counts[1:]:
            origin = climb(target.first_rows(count), origin._replace(axes=origin.axes / 2))
        before = particles_of(target)
        target, noise = with_enough_particles(target, resize, origin.point)
        # Too few particles favour parameters that are easy to filter.
        if particles_of(target) < 3 * before:
            return target, origin, noise
        origin = climb(target, origin)
    target, noise = with_enough_particles(target, resize, origin.point)
    return target, origin, noise

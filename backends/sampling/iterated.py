"""The maximum of a likelihood that only particles can estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from backends.ir.errors import Unsupported
from backends.sampling import noisy
from backends.sampling.augmentation import Augmented
from backends.sampling.maximum import Maximum, jacobian_at
from backends.sampling.modes import Peak
from backends.sampling.target import Target

#: How far a parameter drifts in one pass over the data, in posterior standard deviations: first and last.
_DRIFTS = (4.0, 0.7)
_PASSES, _AVERAGED = 40, 15
_POINTS_A_COEFFICIENT = 20


def iterated_filtering(target: Target, peak: Peak) -> np.ndarray:
    """IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015): filters whose parameters drift less at each pass."""
    engine = Augmented(target, max(4000, 4 * noisy.particles_of(target)), drifting=True)
    rng, spread = target.run.rng("iterated"), np.linalg.norm(peak.axes, axis=1)
    swarm = peak.point + rng.standard_normal((engine.particles, target.size)) @ peak.axes.T
    centres: list[np.ndarray] = []
    target.run.stage("Iterated filtering", _PASSES)
    for drift in np.geomspace(*_DRIFTS, _PASSES):
        swarm = engine.sweep(swarm, drift * spread / np.sqrt(len(target.steps)), rng)
        centres.append(swarm.mean(axis=0))
        target.run.tick(len(centres))
    return np.mean(centres[-_AVERAGED:], axis=0)


def _quadratic(target: Target, point: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and curvature along `axes`, by least squares on estimates around a point."""
    rng, size = target.run.rng("quadratic"), target.size
    i, j = np.tril_indices(size)
    half = rng.uniform(-1.3, 1.3, (_POINTS_A_COEFFICIENT * (len(i) + size + 1) // 2, size))
    z = np.vstack([half, -half])
    values = np.concatenate([target(point + part @ axes.T, rng) for part in np.array_split(z, len(i))])
    found = values > -np.inf
    design = np.hstack([np.ones((len(z), 1)), z, z[:, i] * z[:, j]])
    coefficients, bend = np.linalg.lstsq(design[found], values[found])[0], np.zeros((size, size))
    bend[i, j] = -coefficients[1 + size :]
    return coefficients[1 : 1 + size], bend + bend.T


def maximize(posterior: Target, resize: noisy.Resize) -> Maximum:
    """Where particles cannot carry the parameters, Newton's method on fitted quadratics takes the place of IF2."""
    posterior.run.stage("Finding the peak")
    posterior, peak, _ = noisy.locate(posterior, resize)
    target = replace(posterior, prior_weight=0.0)
    try:
        point, optimizer = iterated_filtering(target, peak), "iterated filtering"
    except Unsupported:
        point, optimizer = noisy.climb(target, peak).point, "newton"
    target.run.stage("Measuring the curvature")
    target, axes = noisy.with_enough_particles(target, resize, point, noisy.WANTED_NOISE / 3)[0], peak.axes
    for attempt in range(4):
        slope, bend = _quadratic(target, point, axes)
        values, vectors = np.linalg.eigh(bend)
        local = vectors / np.sqrt(np.maximum(values, 0.25))
        axes, slope = axes @ local, slope @ local
        # Within half a standard error of the top, on axes that suit the likelihood.
        if converged := bool(attempt and slope @ slope < 0.25 and values.min() > 0.25):
            break
        if attempt < 3 and slope @ slope >= 0.25:
            point = point + axes @ slope / max(1, np.linalg.norm(slope) / 2)
    loadings = jacobian_at(target, point, np.linalg.norm(axes, axis=1)) @ axes
    se = np.linalg.norm(loadings, axis=1)
    se[np.linalg.norm(loadings[:, values < 0.25], axis=1) > 0.3 * se] = np.nan
    level, noise = noisy.repeated(target, point, 16, target.run.rng("value"))
    details = {"optimizer": optimizer, "particles": noisy.particles_of(target), "log_likelihood_mcse": noise / 4}
    # The log of an unbiased estimate is low by half its variance.
    return Maximum(target.thetas(point[None])[0], se, level + noise**2 / 2, converged, details)

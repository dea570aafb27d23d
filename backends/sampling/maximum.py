"""The maximum of a likelihood, and the covariance of the estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from backends.engine.base import Want
from backends.sampling.curvature import Density, Stencil, curvature, fit_stencil, principal_axes
from backends.sampling.modes import Peak, find_peaks, reach, starts
from backends.sampling.target import Target

#: How far the log-likelihood falls over the differences that give its curvature.
_FALL = 0.004
_TOLERANCE = 1e-6


class Maximum(NamedTuple):
    theta: np.ndarray
    #: NaN for a parameter that is on the edge of its range, or that the data do not determine.
    se: np.ndarray
    log_likelihood: float
    converged: bool
    #: What else to record, by name.
    details: dict[str, Any]


def maximize(posterior: Target, count: int, *, sandwich: bool) -> Maximum:
    """The priors give the parameters' ranges and the starting points, and no weight."""
    target = replace(posterior, prior_weight=0.0)
    posterior.run.stage("Climbing")
    # A likelihood is flat towards a variance of zero. The posterior is not, so its peaks are safer starts.
    origins = starts(posterior, count)
    peaks = find_peaks(target, [*find_peaks(posterior, origins), origins[0]], _TOLERANCE)
    best = peaks[0]
    se = standard_errors(target, best, _FALL, sandwich=sandwich)
    return Maximum(target.thetas(best.point[None])[0], se, best.value, best.converged, {"optimizer": "quasi-newton"})


def standard_errors(target: Target, peak: Peak, fall: float, *, sandwich: bool) -> np.ndarray:
    """From the observed information or, with `sandwich`, from that and the rows' scores (White 1982)."""
    density, limit = partial(target, rng=target.run.rng("curvature")), reach(target)
    point, value = peak.point, peak.value
    # A coordinate along which the likelihood never falls is running to a bound, or is idle. It is held fixed.
    wide = max(fall, 0.02)
    scan = fit_stencil(density, point, value, np.diag(np.linalg.norm(peak.axes, axis=1)), wide, limit)
    stuck = ~(np.maximum(scan.up, scan.down) < -wide / 20) | ~np.isfinite(scan.up + scan.down)
    stuck &= _is_level_or_walled(density, point, value, scan, wide)
    axes, se = scan.axes[:, ~stuck] * np.sqrt(fall / wide), np.full(len(target.fixed), np.nan)
    if not axes.size:
        return se
    for _ in range(2):  # The second pass is along the principal axes, where correlations cost no digits.
        stencil = fit_stencil(density, point, value, axes, fall, limit)
        bend = curvature(density, point, value, stencil)
        axes = principal_axes(stencil.axes, bend / (2 * fall), 1e-4)
    values, vectors = np.linalg.eigh(bend)
    firm = values > 0.02 * fall
    inverse = vectors[:, firm] / values[firm] @ vectors[:, firm].T
    if sandwich:
        scores = _row_scores(target, point, stencil.axes / 10) * 10
        inverse = inverse @ scores @ scores.T @ inverse
    loadings = jacobian_at(target, point, np.diag(scan.axes)) @ stencil.axes
    se = np.sqrt(np.einsum("ij,jk,ik->i", loadings, inverse, loadings))
    undetermined = np.linalg.norm(loadings @ vectors[:, ~firm], axis=1) > 0.3 * se
    return np.where(undetermined | (se == 0), np.nan, se)


def _is_level_or_walled(density: Density, point: np.ndarray, value: float, scan: Stencil, fall: float) -> np.ndarray:
    """Whether a far longer step uphill still loses nothing, or a short one already leaves the support."""
    uphill = scan.axes * np.where(scan.up > scan.down, 1, -1)
    far = density(point + 6 * uphill.T) - value
    return (far > -fall / 2) | ~np.isfinite(scan.up + scan.down)


def jacobian_at(target: Target, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """[theta, coordinate], by differences much shorter than `scales`."""
    steps = np.diag(1e-3 * scales)
    return (target.thetas(point + steps) - target.thetas(point - steps)).T / (2e-3 * scales)


def _row_scores(target: Target, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """[axis, step]"""

    def terms(theta: np.ndarray) -> np.ndarray:
        return target.engine.advance(theta, None, target.steps, 0, Want.NOTHING)[1].log_predictive

    up, down = (np.array([terms(theta) for theta in target.thetas(point + side * axes.T)]) for side in (1, -1))
    return (up - down) / 2

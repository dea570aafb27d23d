"""Finding the peaks of a log density from several starts."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from backends.sampling.curvature import curvature, fit_stencil, principal_axes, probe
from backends.sampling.target import Target

#: Peaks whose log mass is this far below the largest are dropped.
NEGLIGIBLE = 10.0
_RESTARTS = 30
_OTHER_BASINS = 2
#: Starting points are ranked on at least this many of the first rows.
_GLIMPSED_ROWS = 50
_DIFFERENCE = 3e-3
_BOUNDED_REACH = 3.0


class Impossible(ValueError):
    """No point that was tried has a positive density. `point` is one of them."""

    def __init__(self, point: np.ndarray) -> None:
        super().__init__("the likelihood is zero at every starting point")
        self.point = point


class Peak(NamedTuple):
    point: np.ndarray
    value: float
    #: A square root of the covariance of the Gaussian that matches the peak.
    axes: np.ndarray
    converged: bool = True

    @property
    def log_mass(self) -> float:
        return self.value + float(np.linalg.slogdet(self.axes)[1])

    def covers(self, point: np.ndarray, value: float) -> bool:
        """Whether a climb that has come to this point is bound for this peak."""
        distance = np.sum(np.linalg.solve(self.axes, point - self.point) ** 2)
        return bool(distance < 4 and self.value - 3 < value < self.value + 0.01)


def reach(target: Target) -> np.ndarray:
    """The longest useful step in each coordinate. A transformed one is a logarithm or the like."""
    return np.where(target.space.bounded, _BOUNDED_REACH, 1e30)


def starts(target: Target, count: int) -> list[Peak]:
    """The prior's centre and some of its draws, those of highest density first, and a few from other basins."""
    rng = target.run.rng("starts")
    draws = target.space.draw(2048, rng)
    low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    axes = np.diag(np.where(high > low, high - low, 1.0) / 1.35)
    # Short first steps are soon stretched, while long ones reach values that are slow to filter.
    axes /= 1 if target.noisy else np.sqrt(target.rows)
    # Draws far out in a vague prior are slow to filter and teach little, so they come last.
    near = centre + (draws - centre) / 2
    glimpse = target.first_rows(min(target.rows, max(target.rows // 16, _GLIMPSED_ROWS)))
    for points in (np.vstack([centre, near[: 8 * count]]), draws[:64], draws[64:512]):
        glimpsed = glimpse(points, rng)
        order = [i for i in np.argsort(-glimpsed) if glimpsed[i] > -np.inf]
        for at in range(0, len(order), count):
            apart = [] if target.noisy else _across_valleys(glimpse, points, glimpsed, order[at:], rng)
            chosen = points[list(dict.fromkeys([*order[at : at + count], *apart]))]
            values = target(chosen, rng)
            if best := [i for i in np.argsort(-values) if values[i] > -np.inf]:
                return [Peak(chosen[i], values[i], axes, False) for i in best]
    raise Impossible(centre)


def _across_valleys(
    target: Target, points: np.ndarray, values: np.ndarray, order: list[int], rng: np.random.Generator
) -> list[int]:
    """The best few points in `order` that a dip in the density parts from the first, and from each other."""
    found, left = order[:1], np.array(order[1:], dtype=int)
    while len(left) and len(found) <= _OTHER_BASINS:
        way = points[found[-1]] - points[left]
        dipped = np.minimum(*(target(points[left] + share * way, rng) for share in (0.3, 0.6))) < values[left] - 0.5
        found, left = [*found, *left[dipped][:1]], left[dipped][1:]
    return found[1:]


def find_peaks(target: Target, origins: list[Peak], tolerance: float = 0.02) -> list[Peak]:
    """The distinct peaks above some starting points, highest first."""
    peaks: list[Peak] = []
    for origin in origins:
        peak = climb(target, origin, peaks, tolerance)
        if peak is not None:
            peaks = [peak, *(old for old in peaks if not peak.covers(old.point, old.value))]
    return sorted(peaks, key=lambda peak: -peak.value)


def climb(target: Target, origin: Peak, known: list[Peak], tolerance: float) -> Peak | None:
    """Quasi-Newton ascent, rescaled and restarted until it gains under `tolerance`. None if the peak is known."""
    density = partial(target, rng=target.run.rng("climb"))
    point, axes, limit = origin.point, origin.axes, reach(target)
    value, settled = float(density(point[None])[0]), False

    def is_known(point: np.ndarray, value: float) -> bool:
        return any(peak.covers(point, value) for peak in known)

    if value == -np.inf:
        return None
    for attempt in range(_RESTARTS):
        # Far from the peak the density may be so low that a fall of one half is lost in its rounding.
        fall = max(0.5, 1e-7 * abs(value))
        stencil = fit_stencil(density, point, value, axes, fall, limit)
        axes = stencil.axes
        if attempt:
            axes = principal_axes(axes, curvature(density, point, value, stencil) / (2 * fall), 0.02)
            axes /= np.maximum(1, np.max(np.abs(axes) / limit[:, None], axis=0))
        if settled:
            break
        point, gained = _ascend(target, point, value, axes, 2 * fall, tolerance, is_known)
        value += gained
        if is_known(point, value):
            return None
        settled = gained < tolerance
        if settled and attempt:
            break
    return Peak(point, value, axes, settled)


def _ascend(
    target: Target, origin: np.ndarray, level: float, axes: np.ndarray, unit: float, tolerance: float, stop: Any
) -> tuple[np.ndarray, float]:
    density = partial(target, rng=target.run.rng("climb"))
    best: list[Any] = [origin, 0.0]

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        point = origin + axes @ z
        if target.has_gradient:
            both = target.run.journal("density")(point, 1 + len(z), lambda: target.with_gradient(point))
            value, slope = both[0], both[1:] @ axes
            target.run.tick()
        else:
            value = density(point[None])[0]
            if value > -np.inf:
                slope = probe(density, point, value, _DIFFERENCE * axes).slope / _DIFFERENCE
        if value == -np.inf:  # The line search needs a finite value to step back from.
            return 1.0 + float(z @ z), 2 * z
        if value - level > best[1]:
            best[:] = point, value - level
        return (level - value) / unit, -slope / unit

    def callback(intermediate_result: Any) -> None:
        if stop(best[0], level + best[1]):
            raise StopIteration

    options = {"maxiter": 20 + 5 * len(origin), "maxcor": 30, "gtol": np.sqrt(tolerance) / 10, "ftol": 1e-12}
    minimize(loss, np.zeros(len(origin)), jac=True, method="L-BFGS-B", callback=callback, options=options)
    return best[0], best[1]

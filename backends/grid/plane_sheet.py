"""A log density on a rectangle of even nodes, and the search for a rectangle that holds and resolves one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backends.grid.forward import IMPOSSIBLE

#: A sheet reaches this far below the peak of its log density, and is cut off at the second figure.
DEPTH, FLOOR = 32.0, 600.0
#: A density is resolved at these mean second and eighth differences of its logarithm.
_CURVATURE, _ROUGHNESS = 0.9, 3e-4
_POINTS = 8
_OTHERS = np.array([np.delete(np.arange(_POINTS), k) for k in range(_POINTS)])
_LAGRANGE = 1 / np.prod(np.arange(_POINTS)[:, None] - _OTHERS, axis=1)

TOO_LARGE = (
    "the grid would be too large, since the density has a jump, a corner or a thin ridge, or the steps are very "
    "small beside it; raise max_nodes, or use method='particle'"
)


class NoSheetError(Exception):
    """The message is that of a fatal trouble."""


class Frame(NamedTuple):
    """A pair of each. An axis whose ends are NaN has one node: a known start."""

    low: np.ndarray
    high: np.ndarray
    h: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return np.floor(np.fmax((self.high - self.low) / self.h, 0) + 1e-9) + 1

    @property
    def axes(self) -> list[np.ndarray]:
        return [low + h * np.arange(count) for low, h, count in zip(self.low, self.h, self.counts, strict=True)]

    @property
    def points(self) -> np.ndarray:
        """[coordinate, node], the second coordinate changing fastest."""
        first, second = self.axes
        return np.array([np.repeat(first, len(second)), np.tile(second, len(first))])

    def spaced(self, h: np.ndarray) -> Frame:
        return self._replace(h=np.where(np.isnan(self.low), 1.0, h))

    def check(self, most: int, total: int) -> None:
        if not (self.counts.max() <= most and self.counts.prod() <= total):
            raise NoSheetError(TOO_LARGE)


class Sheet(NamedTuple):
    frame: Frame
    log: np.ndarray
    #: The share of the density that came by way of the rim of an earlier sheet.
    taint: np.ndarray

    def log_at(self, frame: Frame) -> np.ndarray:
        """By polynomials through the nearest nodes. Beyond the sheet there is no mass."""
        log = self.log
        for place in self._places(frame):
            log = _interpolated(log, place).T
        return log

    def taint_at(self, frame: Frame) -> np.ndarray:
        near = [
            np.fmin(np.fmax(np.rint(p), 0), n - 1).astype(int)
            for p, n in zip(self._places(frame), self.log.shape, strict=True)
        ]
        return self.taint[near[0]][:, near[1]]

    def _places(self, frame: Frame) -> list[np.ndarray]:
        return [(nodes - low) / h for nodes, low, h in zip(frame.axes, self.frame.low, self.frame.h, strict=True)]

    def core(self, depth: float) -> Frame:
        first, last = _hull(self.log, self.log.max() - depth)
        return Frame(self.frame.low + first * self.frame.h, self.frame.low + last * self.frame.h, self.frame.h)


def _interpolated(log: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    n = len(log)
    if n == 1:
        return log
    cell = np.clip(place.astype(int), 0, n - 2)
    first = np.clip(cell - _POINTS // 2 + 1, 0, n - _POINTS)
    weights = np.zeros((len(place), n))
    rows, columns = np.arange(len(place))[:, None], first[:, None] + np.arange(_POINTS)
    weights[rows, columns] = np.prod((place - first)[:, None, None] - _OTHERS, axis=2) * _LAGRANGE
    # A polynomial overshoots beside a cliff.
    found = np.minimum(weights @ log, np.maximum(log[cell], log[cell + 1]) + 1)
    found[(place < -1e-6) | (place > n - 1 + 1e-6)] = -FLOOR
    return found


def _hull(log: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """On each axis, the nodes just outside those at which `log` reaches `level`, or else the ends."""
    inside = [np.flatnonzero(log.max(axis=other) >= level) for other in (1, 0)]
    first, last = np.array([(nodes[0] - 1, nodes[-1] + 1) for nodes in inside]).T
    return np.maximum(first, 0), np.minimum(last, np.array(log.shape) - 1)


def _differences(log: np.ndarray, mass: np.ndarray) -> tuple[float, float]:
    """The mean sizes of the second and eighth differences along the first axis."""
    if len(log) == 1:
        return 0.0, 0.0
    if len(log) <= _POINTS:
        return 4 * _CURVATURE, 0.0
    second = np.diff(log, 2, axis=0)
    eighth = np.diff(second, _POINTS - 2, axis=0)
    ends = np.abs(second[0]) @ mass[0] + np.abs(second[-1]) @ mass[-1]
    return np.vdot(np.abs(second), mass[1:-1]) + ends, np.vdot(np.abs(eighth), mass[_POINTS // 2 : -_POINTS // 2])


def settle(
    evaluate: Callable[[Frame], tuple[np.ndarray, np.ndarray]], frame: Frame, bounds: np.ndarray, most: int
) -> tuple[Sheet, float]:
    """A normalised sheet and its log mass. `evaluate` gives the log density and the taint on a frame.

    The search starts from `frame`, and keeps within `bounds[end, axis]`.
    """
    misses = 0
    for _ in range(40):
        frame = Frame(np.maximum(frame.low, bounds[0]), np.minimum(frame.high, bounds[1]), frame.h)
        frame.check(most, 32 * most)
        (low, high, h), (log, taint) = frame, evaluate(frame)
        top, span = log.max(), high - low
        if not math.isfinite(top):
            if (misses := misses + 1) > 2:
                raise NoSheetError(IMPOSSIBLE)
            frame = Frame(low - span, high + span, h).spaced(span / 32)
            continue
        log = np.maximum(log - top, -FLOOR)
        mass = np.exp(log)
        total = mass.sum()
        curvature, roughness = np.array([_differences(log, mass), _differences(log.T, mass.T)]).T / total
        # A ridge may rise this far between the nodes.
        level = -DEPTH - min(np.sqrt(curvature).sum() ** 2 / 8, FLOOR / 2)
        first, last = _hull(log, level)
        left = (np.array([log[0].max(), log[:, 0].max()]) >= level) & (low - h > bounds[0])
        right = (np.array([log[-1].max(), log[:, -1].max()]) >= level) & (high + h < bounds[1])
        frame = Frame(low + first * h, low + last * h, h)
        excess = np.maximum(np.sqrt(curvature / _CURVATURE), (roughness / _ROUGHNESS) ** (1 / _POINTS))
        excess = np.where((last > first) & (last - first < _POINTS), np.maximum(excess, 2), excess)
        if left.any() or right.any():
            low, high = frame.low - left * span / 3, frame.high + right * span / 3
            frame = Frame(low, high, h).spaced(np.fmax(h, (high - low) / np.maximum(log.shape, 64) / 1.5))
        elif excess.max() > 1:
            frame = frame.spaced(h / np.where(excess > 1, np.minimum(1.1 * excess, 3), 1))
        else:
            kept, scale = np.s_[first[0] : last[0] + 1, first[1] : last[1] + 1], math.log(total * h.prod())
            return Sheet(frame, log[kept] - scale, taint[kept]), float(top) + scale
    raise NoSheetError(TOO_LARGE)

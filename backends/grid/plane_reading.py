"""What is read off a sheet: summaries, probability integral transforms, densities and draws."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from backends.engine.base import STATS, Density
from backends.grid import summary
from backends.grid.plane_sheet import Frame, Sheet
from backends.grid.plane_step import Step
from backends.grid.reading import DENSITY_NODES, has_jumps
from backends.grid.space import Space
from backends.ir.expr import exp
from backends.ir.graph import depends, evaluate

_DEPTH, _MOST_FINE_NODES, _SHIFTS = 22.0, 400, 8


def _finer(sheet: Sheet, h: np.ndarray) -> tuple[Frame, np.ndarray]:
    core = sheet.core(_DEPTH)
    frame = core.spaced(np.fmax(h, np.minimum(core.h, (core.high - core.low) / _MOST_FINE_NODES)))
    return frame, np.exp(sheet.log_at(frame))


@cache
def _axes_read(space: Space) -> tuple[list[list[bool]], int]:
    """Whether each quantity reads each state, and how finely a cell is cut."""
    reads = [[depends(item, x) for x in space.system.x] for item in space.system.quantities]
    return reads, 16 if has_jumps(space) else 4


def summaries(step: Step, sheet: Sheet) -> np.ndarray:
    reads, split = _axes_read(step.space)
    frame, mass = _finer(sheet, sheet.frame.h / split)
    out = np.empty((len(reads), len(STATS)))
    for q, (values, (first, second)) in enumerate(zip(step.on(frame, "quantities"), reads, strict=True)):
        if first and second:
            # Quantiles take the values as linear along the first axis, so let that be the steeper and the finer.
            turn = np.ptp(values[len(mass) // 2]) / mass.shape[1] > np.ptp(values[:, mass.shape[1] // 2]) / len(mass)
            across, weights = _finer(sheet, sheet.frame.h / np.roll([3 * split, split / 2], int(turn)))
            values = step.on(across, "quantities")[q]
            weights, values = (weights.T, values.T) if turn else (weights, values)
            out[q] = summary.summaries(weights.ravel(), values.reshape(1, -1), weights.shape[1])[0]
        else:
            out[q] = summary.summaries(mass.sum(axis=int(first)), (values.T if first else values)[:1])[0]
    return out


def transforms(step: Step, predicted: Sheet, filtered: Sheet) -> np.ndarray:
    """The distribution function is as sharp as the likelihood, which the filtered sheet resolves."""
    frame, mass = _finer(predicted, np.minimum(predicted.frame.h, filtered.frame.h))
    return ((step.on(frame, "probabilities") * mass).sum(axis=(1, 2)) / mass.sum()).reshape(-1, 2)


def densities(space: Space, theta: np.ndarray, sheet: Sheet) -> dict[int, Density]:
    """Of each state, at one step. One that is known has NaN."""
    found, point, core = {}, space.point("own"), sheet.core(_DEPTH)
    for k, axis in enumerate(space.axes):
        frame = core.spaced(np.where(np.arange(2) == k, (core.high - core.low) / (DENSITY_NODES - 1), core.h))
        u = np.resize(frame.axes[k], DENSITY_NODES)
        x, slope = evaluate([space.states(point)[k], exp(axis.log_slope(point[k]))], {"own": [u, u], "param": theta})
        marginal = np.exp(sheet.log_at(frame)).sum(axis=1 - k) * frame.h[1 - k]
        found[k] = Density(x[None], np.where(np.isnan(u), np.nan, marginal / slope)[None])
    return found


def shifted(
    sheet: Sheet, h: np.ndarray, count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Groups of draws, each with the points and log density of randomly shifted nodes.

    The trapezoid sum is the same however the nodes are shifted, so one picked by its weight is an exact draw.
    """
    core = sheet.core(_DEPTH).spaced(np.minimum(h, sheet.frame.h))
    for group in np.array_split(np.arange(count), min(count, max(_SHIFTS, count // 64))):
        frame = core._replace(low=core.low + rng.random(2) * core.h)
        yield group, frame.points, sheet.log_at(frame).ravel()


def pick(log: np.ndarray, uniforms: np.ndarray | float) -> np.ndarray:
    below = np.exp(log - log.max()).cumsum()
    return np.asarray(np.searchsorted(below, uniforms * below[-1]))

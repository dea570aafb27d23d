"""Resampling. A scheme says where each particle's offspring end; the ancestors follow from that."""

import math

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import uniform

SCHEMES = ("systematic", "stratified", "multinomial", "residual")
SYSTEMATIC, STRATIFIED, MULTINOMIAL, RESIDUAL = range(4)


@jit
def points_below(level: float, count: int, offset: float) -> int:
    """How many of the points offset, offset + 1, ... up to `count` lie below `level`."""
    return min(count, int(level + (1 - offset)))


@jit
def strata_below(level: float, count: int, key: int) -> int:
    """As `points_below`, where each unit interval holds its point at a place of its own."""
    return points_below(level, count, uniform(key, int(level)))


@jit
def lattice_ancestors(
    weights: np.ndarray, start: int, stop: int, low: float, high: float, scale: float, stratified: bool, key: int,
    ancestors: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Systematic or stratified offspring of particles `start` to `stop`, whose cumulative weights run from
    `low` to `high`. Returns the range of `ancestors` that they fill, so that blocks can work apart.
    """
    count, offset = len(ancestors), uniform(key, 0)
    first = strata_below(low * scale, count, key) if stratified else points_below(low * scale, count, offset)
    last = strata_below(high * scale, count, key) if stratified else points_below(high * scale, count, offset)
    if stop == len(weights):
        last = count
    own, given = ancestors[first:last], weights[start:stop]
    for k in range(len(own)):
        own[k] = 0
    # Each particle marks where its offspring begin; one with none is overwritten by the next.
    level, at = low * scale, 0
    for i in range(len(given)):
        if at >= len(own):
            break
        own[np.uint64(at)] = start + i
        level += given[i] * scale
        at = (strata_below(level, count, key) if stratified else int(level + (1 - offset))) - first
    latest = 0
    for k in range(len(own)):
        latest = max(latest, own[k])
        own[k] = latest
    return first, last


@jit
def random_ancestors(weights: np.ndarray, total: float, residual: bool, key: int, ancestors: np.ndarray) -> None:
    """Multinomial offspring, in order. With `residual`, each particle first gets the whole part of its due."""
    count, scale = len(ancestors), len(ancestors) / total
    left, mass, last = count, 0.0, 0
    for i in range(len(weights)):
        sure = int(weights[i] * scale) if residual else 0
        left -= sure
        mass += weights[i] * scale - sure
        last = i if weights[i] > 0 else last
    # Sorted uniforms, as the running sums of exponential spacings.
    span = 0.0
    for k in range(left + 1):
        span -= math.log(uniform(key, k))
    point, level, drawn, filled = -math.log(uniform(key, 0)), 0.0, 0, 0
    for i in range(last + 1):
        copies = int(weights[i] * scale) if residual else 0
        level += weights[i] * scale - copies
        while drawn < left and (point * mass < level * span or i == last):
            drawn += 1
            copies += 1
            point -= math.log(uniform(key, drawn))
        for _ in range(min(copies, count - filled)):
            ancestors[filled] = i
            filled += 1


@jit
def gather(source: np.ndarray, ancestors: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(ancestors)):
        target[k] = source[np.uint64(ancestors[k])]


def resample(weights: np.ndarray, count: int, key: int, scheme: str = "multinomial") -> np.ndarray:
    """`count` ancestors, in order."""
    ancestors, total = np.empty(count, dtype=np.int64), float(weights.sum())
    if scheme in ("systematic", "stratified"):
        lattice_ancestors(weights, 0, len(weights), 0.0, total, count / total, scheme == "stratified", key, ancestors)
    else:
        random_ancestors(weights, total, scheme == "residual", key, ancestors)
    return ancestors

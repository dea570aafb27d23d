"""A law as an affine map plus noise, given a Gaussian state. The engines differ only in how they find it.

Expressions here read the state's mean as `system.x`, and its covariance as `covariance_of(system)`.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from backends.ir.calculus import jacobian
from backends.ir.expr import ONE, Expr, as_exprs, rebuild, select, sqrt, symbols
from backends.ir.functions import all_of, total
from backends.ir.graph import degree, dependents, free_symbols, substitute, topological
from backends.ir.law import Law
from backends.ir.linalg import dot, ldl, matmul, sandwich, solve_upper, zeros
from backends.ir.structure import state_support
from backends.ir.system import System

#: Points [point, dimension] and weights that stand for a standard normal vector of the given dimension.
type Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]


class Affine(NamedTuple):
    """offset + slope @ x, plus noise of this covariance."""

    offset: np.ndarray
    slope: np.ndarray
    noise: np.ndarray


def covariance_of(system: System) -> np.ndarray:
    n = system.size
    square = symbols("covariance", n * n).reshape(n, n)
    return np.where(np.tri(n, dtype=bool), square, square.T)


def sigma_points(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The unscented transform with n + kappa = 3, or kappa = 0 where that would make a weight negative."""
    spread = max(3, dimension)
    points = math.sqrt(spread) * np.concatenate([np.zeros((1, dimension)), *np.eye(dimension) * [[[1]], [[-1]]]])
    weights = np.array([1 - dimension / spread, *[0.5 / spread] * (2 * dimension)])
    return points[weights > 0], weights[weights > 0]


def hermite_points(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss-Hermite product rule where that is affordable."""
    if dimension > 2:
        return sigma_points(dimension)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9 if dimension == 1 else 5)
    picks = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)))
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)


def _factors(item: Expr) -> Counter[Expr]:
    if item.op not in ("mul", "div"):
        return Counter({item: 1})
    powers, other = map(_factors, item.args)
    (powers.update if item.op == "mul" else powers.subtract)(other)
    return powers


def moments_of(law: Law, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance, with common factors cancelled: a Gamma law's shape times scale is its mean."""
    roots = [law.mean, law.covariance]
    if degree(roots, x) <= 2:
        return law.mean, law.covariance
    moving = dependents(topological(roots), x)

    def cancelled(item: Expr) -> Expr:
        return math.prod((factor**power for factor, power in _factors(item).items()), start=ONE)

    done: dict[Expr, Expr] = {}
    for item in topological(roots):
        done[item] = rebuild(item, tuple(done[arg] for arg in item.args))
        if item in moving and item.op in ("mul", "div"):
            done[item] = cancelled(done[item])
    mean, covariance = (np.vectorize(done.get, otypes=[object])(part) for part in roots)
    return mean, covariance


@cache
def _bounds(system: System) -> tuple[list[tuple[float, float]], Expr]:
    """The state's support, and the condition under which it holds: that certain parameters are not negative."""
    read = system.initial.inputs | system.transition.inputs
    assumed = {item: (0.0, math.inf) for item in system.context[0] if item in read}
    bounds = state_support(system, assumed)
    if not np.isfinite(bounds).any() or state_support(system) == bounds:
        return bounds, ONE
    for item in list(assumed):
        fewer = {other: span for other, span in assumed.items() if other is not item}
        if state_support(system, fewer) == bounds:
            assumed = fewer
    return bounds, all_of(item >= 0 for item in assumed)


def within_support(system: System, x: np.ndarray) -> np.ndarray:
    bounds, holds = _bounds(system)
    clipped = x.copy()
    for i, (low, high) in enumerate(bounds):
        for bound, beyond in ((low, x[i] < low), (high, x[i] > high)):
            if math.isfinite(bound):
                # Arithmetic, since a select would put a guard on every adjoint that comes before it.
                clipped[i] = clipped[i] * ~(beyond & holds) + bound * (beyond & holds)
    return clipped


def linearise(system: System, law: Law, rule: Rule | None) -> Affine:
    """The tangent at the mean without a rule. With one, the least-squares line and the expected noise."""
    x, covariance = system.x, covariance_of(system)
    mean, noise = moments_of(law, x)
    curved = [] if degree(mean, x) <= 1 else [i for i, entry in enumerate(mean) if degree(entry, x) > 1]
    offset, slope = substitute(mean, x, np.zeros(len(x))), jacobian(mean, x)
    level = mean[curved]
    if rule is not None:
        noise = _expected(system, noise, rule)
        if curved:
            level, slope[curved], scatter = _regression(system, mean[curved], covariance, rule)
            noise[np.ix_(curved, curved)] += scatter
    if curved:
        offset[curved] = level - matmul(slope[curved], x)
    return Affine(offset, slope, noise)


class _Cloud(NamedTuple):
    """Some expressions at a rule's points, which are spread over just the states that they read."""

    values: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    read: list[int]
    lower: np.ndarray
    sds: np.ndarray


def _cloud(system: System, exprs: np.ndarray, rule: Rule) -> _Cloud:
    x, used = system.x, free_symbols(exprs)
    read = [i for i, item in enumerate(x) if item in used]
    points, weights = map(as_exprs, rule(len(read)))
    lower, pivots = ldl(covariance_of(system)[np.ix_(read, read)])
    sds = as_exprs([select(pivot > 0, sqrt(pivot), 0) for pivot in pivots])
    values = []
    for point in points:
        moved = x.copy()
        moved[read] += matmul(lower, sds * point)
        values.append(substitute(exprs, x, within_support(system, moved)))
    return _Cloud(np.stack(values), points, weights, read, lower, sds)


def _expected(system: System, exprs: np.ndarray, rule: Rule) -> np.ndarray:
    """Up to degree two the expectation needs only the state's two moments, whatever its law."""
    x, result = system.x, exprs.copy()
    if degree(exprs, x) <= 1:
        return result
    for at, entry in np.ndenumerate(exprs):
        order = degree(entry, x)
        if order == 2:
            result[at] = entry + dot(jacobian(jacobian(entry, x), x).flat, covariance_of(system).flat) / 2
        elif order > 2:
            cloud = _cloud(system, as_exprs([entry]), rule)
            result[at] = dot(cloud.weights, cloud.values[:, 0])
    return result


def _regression(
    system: System, exprs: np.ndarray, covariance: np.ndarray, rule: Rule
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of `exprs`, their slope on the state, and the covariance of what the slope leaves."""
    values, points, weights, read, lower, sds = _cloud(system, exprs, rule)
    level = as_exprs([total(weights * column) for column in values.T])
    standard = matmul((values - level).T * weights, points)
    slope = zeros(len(exprs), len(covariance))
    for row, loadings in zip(slope, standard, strict=True):
        scaled = as_exprs([select(sd > 0, loading / sd, 0) for loading, sd in zip(loadings, sds, strict=True)])
        row[read] = solve_upper(lower.T, scaled)
    residuals = (values - level).T - matmul(standard, points.T)
    return level, slope, sandwich(residuals, np.where(np.eye(len(weights), dtype=bool), weights, zeros()))

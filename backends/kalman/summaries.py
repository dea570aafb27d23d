"""What Gaussian states say about the reported quantities and the observations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from backends.engine.base import LEVELS, STATS
from backends.ir.calculus import jacobian
from backends.ir.expr import Expr, as_exprs, symbols
from backends.ir.graph import degree, dependents, evaluate, flat, substitute, topological
from backends.ir.system import System, width
from backends.kalman.algebra import CANCELLED
from backends.kalman.linearise import Affine, within_support

_Z = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
#: About how many numbers one intermediate array may hold.
_CHUNK = 1 << 19


@dataclass(frozen=True)
class Beliefs:
    """Gaussian states, [step, mean and covariance and directions, state], with what the steps' expressions read."""

    states: np.ndarray
    theta: np.ndarray
    rows: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.states[:, 0]

    @property
    def covariance(self) -> np.ndarray:
        return self.states[:, 1 : 1 + self.states.shape[2]]

    @property
    def directions(self) -> np.ndarray:
        return self.states[:, 1 + self.states.shape[2] :]

    def chunks(self, numbers_a_step: int) -> Iterator[Beliefs]:
        count = max(1, _CHUNK // max(1, numbers_a_step))
        for at in range(0, len(self.rows), count):
            yield Beliefs(self.states[at : at + count], self.theta, self.rows[at : at + count])

    def evaluate(self, exprs: np.ndarray, **more: Any) -> np.ndarray:
        """The expressions at each step, which is the first axis."""
        count = len(self.rows)
        if not exprs.size:
            return np.empty((count, *exprs.shape))
        covariance = self.covariance.reshape(count, -1).T
        known = {"param": self.theta, "row": self.rows.T, "state": self.mean.T, "covariance": covariance}
        values = evaluate(exprs, known | more).reshape(*exprs.shape, -1)
        return np.moveaxis(np.broadcast_to(values, (*exprs.shape, count)), -1, 0)

    def image(self, offset: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of affine expressions: NaN and infinite where the state is still diffuse."""
        loadings = self.evaluate(slope)
        mean = self.evaluate(offset) + np.einsum("tij,tj->ti", loadings, self.mean)
        variance = np.einsum("tij,tij->ti", loadings @ self.covariance, loadings).clip(min=0)
        seen, size = (np.einsum("tij,tkj->tik", f(loadings), f(self.directions)) for f in (np.positive, np.abs))
        unknown = (np.abs(seen) > CANCELLED * size).any(axis=2)
        return np.where(unknown, np.nan, mean), np.where(unknown, np.inf, variance)


def gaussian_stats(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    stats = np.empty((*mean.shape, len(STATS)))
    stats[..., 0], stats[..., 1] = mean, np.sqrt(variance)
    with np.errstate(invalid="ignore"):
        stats[..., 2:] = np.where(np.isnan(mean), 0, mean)[..., None] + stats[..., 1:2] * _Z
    return stats


def predictive(observation: Affine, beliefs: Beliefs) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mean and variance, [step, series], from predicted states."""
    means, variances = [], []
    for part in beliefs.chunks(observation.slope.size):
        mean, variance = part.image(observation.offset, observation.slope)
        means.append(mean)
        variances.append(variance + part.evaluate(np.diagonal(observation.noise)))
    return np.concatenate(means), np.concatenate(variances)


def clipped(system: System, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
    """`states` has the components along its first axis."""
    bounded = _bounded(system)
    return states if bounded is None else evaluate(bounded, {"param": theta, "state": states})


@cache
def _bounded(system: System) -> np.ndarray | None:
    bounded = within_support(system, system.x)
    return None if flat(bounded) == flat(system.x) else bounded


@dataclass(frozen=True, eq=False)
class _Derived:
    """Quantities as functions of "inner" symbols, which stand for affine expressions of the state."""

    positions: list[int]
    outer: np.ndarray | None
    offset: np.ndarray
    slope: np.ndarray


@cache
def _derived(system: System) -> list[_Derived]:
    x, values, own = system.x, system.derived_values, width(system.states)

    def group(positions: list[int], outer: np.ndarray | None, inner: Any) -> _Derived:
        parts = substitute(inner, x, np.zeros(len(x))), jacobian(inner, x)
        return _Derived([own + i for i in positions], outer, *parts)

    affine = [i for i, value in enumerate(values) if degree(value, x) <= 1]
    groups = [group(affine, None, values[affine])] if affine else []
    for i in sorted(set(range(len(values))) - set(affine)):
        inner = _affine_parts(values[i], x)
        groups.append(group([i], substitute([values[i]], inner, symbols("inner", len(inner))), inner))
    return groups


def _affine_parts(value: Expr, x: np.ndarray) -> np.ndarray:
    """The largest affine subexpressions, or the one state that they all read."""
    order = topological(value)
    moving = dependents(order, x)
    read = [item for item in x if item in set(order)]
    curved = {item for item in order if item in moving and degree(item, x) > 1}
    parts = dict.fromkeys(a for item in order if item in curved for a in item.args if a in moving - curved)
    return as_exprs(read if len(read) < len(parts) else list(parts))


@cache
def _normal_points(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points [dimension, point] and weights for moments. The last 399 or more, equally likely, give quantiles."""
    from scipy.special import ndtri

    if dimension == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(48)
        return np.concatenate([nodes, ndtri(np.arange(1, 400) / 400)])[None], weights / weights.sum()
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dimension, scramble=False).random_base2(12).T + 2.0**-13), np.full(4096, 2.0**-12)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Lower factors of a stack of positive semi-definite matrices."""
    lower = np.zeros_like(covariance)
    for j in range(covariance.shape[-1]):
        column = covariance[:, j:, j] - np.einsum("tik,tk->ti", lower[:, j:, :j], lower[:, j, :j])
        kept = column[:, :1] > 1e-14 * covariance[:, j, j, None]
        lower[:, j:, j] = column / np.sqrt(np.where(kept, column[:, :1], np.inf))
    return lower


def _nonlinear_stats(group: _Derived, beliefs: Beliefs) -> np.ndarray:
    """By quadrature. Quantiles are exact for a monotone function of one affine expression."""
    points, weights = _normal_points(len(group.offset))
    loadings, mean = beliefs.evaluate(group.slope), beliefs.image(group.offset, group.slope)[0]
    inner = mean[..., None] + square_root(loadings @ beliefs.covariance @ loadings.mT) @ points
    known = {"param": beliefs.theta, "row": beliefs.rows.T[..., None], "inner": inner.swapaxes(0, 1)}
    values = evaluate(group.outer, known)[0]
    weighted, even = values[:, : len(weights)], values[:, len(weights) % points.shape[1] :]
    level = weighted @ weights
    sd = np.sqrt((weighted - level[:, None]) ** 2 @ weights)
    return np.column_stack([level, sd, np.quantile(even, LEVELS, axis=1, method="weibull").T])[:, None]


def summarise(system: System, beliefs: Beliefs) -> np.ndarray:
    """[step, System.quantities, STATS]. A state's quantiles are kept within its support."""
    own = width(system.states)
    unknown = beliefs.directions.any(axis=1)
    variance = np.where(unknown, np.inf, np.diagonal(beliefs.covariance, axis1=1, axis2=2).clip(min=0))
    states = gaussian_stats(np.where(unknown, np.nan, beliefs.mean), variance)
    located = [k for k, name in enumerate(STATS) if name != "sd"]
    if _bounded(system) is not None:
        states[..., located] = clipped(system, beliefs.theta, states[..., located].swapaxes(0, 1)).swapaxes(0, 1)
    summary = np.empty((len(states), len(system.quantities), len(STATS)))
    summary[:, :own] = states[:, :own]
    for group in _derived(system):
        if group.outer is None:
            parts = [
                gaussian_stats(*part.image(group.offset, group.slope)) for part in beliefs.chunks(group.slope.size)
            ]
        else:
            parts = [
                _nonlinear_stats(group, part) for part in beliefs.chunks(_normal_points(len(group.offset))[0].size)
            ]
        summary[:, group.positions] = np.concatenate(parts)
    return summary

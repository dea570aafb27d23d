"""One particle's Kalman filter, as expressions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from backends.ir.binned import BinnedSource, sole_binned
from backends.ir.calculus import jacobian
from backends.ir.expr import ONE, ZERO, Expr, as_expr, as_exprs, log, select, sqrt, symbol, symbols
from backends.ir.functions import LOG_2PI, isnan, maximum, normal_cdf, square
from backends.ir.graph import depends, substitute
from backends.ir.intervals import Intervals
from backends.ir.law import Law, masked_covariance
from backends.ir.linalg import dot, ldl, matmul, sandwich, solve_lower, solve_upper, zeros
from backends.ir.system import System
from backends.smc.rao_blackwell_split import Split

#: Noise that the filter adds is numbered from here, clear of the model's own.
OWN_NOISE = 2 * 10**6
choose: Any = np.frompyfunc(select, 3, 1)


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian law of the whole state, whose sampled components have a variance of structural zero."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def in_lanes(cls, system: System, split: Split) -> Belief:
        covariance = zeros(system.size, system.size)
        for (i, j), lane in zip(_pairs(split), symbols("covariance", len(_pairs(split))), strict=True):
            covariance[i, j] = covariance[j, i] = lane
        return cls(system.x, covariance)

    def lanes(self, split: Split) -> np.ndarray:
        return as_exprs([*self.mean, *(self.covariance[pair] for pair in _pairs(split))])

    def where(self, condition: Expr, otherwise: Belief) -> Belief:
        test = as_exprs([condition])
        return Belief(choose(test, self.mean, otherwise.mean), choose(test, self.covariance, otherwise.covariance))

    def variance_along(self, loading: np.ndarray) -> Expr:
        return dot(loading, matmul(self.covariance, loading))

    def given(self, loading: np.ndarray, noise: Expr, error: Expr, left: Expr = ZERO) -> Belief:
        """After learning that loading · state, plus noise of that variance, is `error` above its mean.

        `left` is the variance that remains of that reading. Joseph's form survives a vague prior.
        """
        cross = matmul(self.covariance, loading)
        spread = dot(loading, cross) + noise
        gain = cross * select(spread > 0, 1 / spread, 0)
        reduced = self.covariance - np.outer(gain, cross)
        rest = matmul(reduced, loading) - gain * (noise + left)
        lower = reduced - np.outer(rest, gain)
        return Belief(self.mean + gain * error, np.where(np.tri(len(gain), dtype=bool), lower, lower.T))


def _pairs(split: Split) -> list[tuple[int, int]]:
    return [(i, j) for i in split.linear for j in split.linear if j <= i]


def loadings(system: System, split: Split, values: Any) -> np.ndarray:
    """The slopes of `values` in the linear states, with zero for the others."""
    values = as_exprs(values)
    slopes = zeros(*values.shape, system.size)
    slopes[..., list(split.linear)] = jacobian(values, system.x[list(split.linear)])
    return slopes


def _skips_ties(system: System) -> bool:
    return system.continuous and not system.layout.increments


def _linear_move(system: System, split: Split, *, first: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Given the sampled noise: the next state's mean, its slopes in the old state, and the covariance added."""
    law = system.initial if first else system.transition
    own = [source for source in law.sources if source.symbols[0] in split.kept]
    noise = as_exprs([item for source in own for item in source.symbols])
    # The Gaussian part alone, as a law whose other sources count as given.
    gaussian = Law(law.value, tuple(own))
    parts = np.column_stack([substitute(law.value, noise, 0), loadings(system, split, law.value), gaussian.covariance])
    parts = Law(parts.ravel(), law.pool).draw.reshape(parts.shape)
    # At tied times nothing moves, and saying so once lets the kernel skip the whole prediction.
    if _skips_ties(system) and not first:
        safe = select(system.dt > 0, system.dt, ONE)
        parts = substitute(parts, [safe, system.dt > 0], [safe, ONE])
    return parts[:, 0], parts[:, 1 : 1 + system.size], parts[:, 1 + system.size :]


def predict(system: System, split: Split, *, first: bool) -> Belief:
    """The belief after a move, with the sampled states drawn from their law given the particle's past."""
    before, (mean, slopes, added) = Belief.in_lanes(system, split), _linear_move(system, split, first=first)
    belief = Belief(mean, sandwich(slopes, before.covariance) + added)
    for i, unit in enumerate(as_exprs(np.eye(system.size))):
        if i not in split.linear and belief.covariance[i, i] is not ZERO:
            shock = sqrt(maximum(belief.covariance[i, i], 0)) * symbol("normal", OWN_NOISE + i)
            belief = belief.given(unit, ZERO, shock)
            belief.covariance[i, :] = belief.covariance[:, i] = ZERO
    return belief.where(system.dt > 0, before) if _skips_ties(system) and not first else belief


def centred_draw(covariance: np.ndarray, first_noise: int) -> np.ndarray:
    lower, pivots = ldl(covariance)
    return matmul(lower, symbols("normal", len(pivots), first_noise) * as_exprs([sqrt(maximum(p, 0)) for p in pivots]))


def step_back(system: System, split: Split, following: np.ndarray) -> np.ndarray:
    """A draw of the state before a move, given the particle, the move's sampled noise and the state after it.

    A draw from the belief is moved on, and then corrected by how far it missed (Matheron's rule).
    """
    before, (mean, slopes, added) = Belief.in_lanes(system, split), _linear_move(system, split, first=False)
    deviation, spread = centred_draw(before.covariance, 2 * OWN_NOISE), sandwich(slopes, before.covariance) + added
    missed = following - mean - matmul(slopes, deviation) - centred_draw(added, 3 * OWN_NOISE)
    lower, pivots = ldl(spread)
    scaled = as_exprs([select(p > 0, e / p, 0) for e, p in zip(solve_lower(lower, missed), pivots, strict=True)])
    draw = before.mean + deviation + matmul(before.covariance, matmul(slopes.T, solve_upper(lower.T, scaled)))
    return np.asarray(choose(as_exprs([system.dt > 0]), draw, following) if _skips_ties(system) else draw)


def update(system: System, split: Split, belief: Belief, *, matched: bool) -> tuple[Belief, Expr]:
    """The belief given the row, and the row's log density. `matched` fits a Gaussian to a binned reading."""
    law = system.observation
    if not depends(list(law.inputs), list(split.kept)):
        return belief, as_expr(substitute(system.log_observation, system.x, belief.mean))
    if binned := sole_binned(law):
        return _binned_update(system, split, belief, binned, matched=matched)
    seen = as_exprs([~isnan(y) for y in system.y])
    centre, slopes, noise = _gaussian_reading(system, split, belief)
    lower, pivots = ldl(masked_covariance(noise, seen))
    rows = solve_lower(lower, choose(seen[:, None], np.column_stack([system.y - centre, slopes]), ZERO))
    start, log_density = belief.mean, ZERO
    for present, (surprise, *loading), own in zip(seen, rows, pivots, strict=True):
        slope = as_exprs(loading)
        error, spread = surprise - dot(slope, belief.mean - start), belief.variance_along(slope) + own
        log_density -= select(present, (error * error / spread + log(spread) + LOG_2PI) / 2, 0)
        belief = belief.given(slope, own, error)
    return belief, log_density


def _gaussian_reading(system: System, split: Split, belief: Belief) -> list[np.ndarray]:
    law = system.observation
    parts = law.mean, loadings(system, split, law.mean), law.covariance
    return [substitute(part, system.x, belief.mean) for part in parts]


def _latent(system: System, split: Split, belief: Belief, source: BinnedSource) -> tuple[Expr, Expr, np.ndarray, Expr]:
    """The binned quantity's mean and sd, its loading on the state, and the variance of its own noise."""
    mean, noise = substitute([source.centre, square(source.scale)], system.x, belief.mean)
    loading = substitute(loadings(system, split, source.centre), system.x, belief.mean)
    return mean, sqrt(belief.variance_along(loading) + noise), loading, noise


def _binned_update(
    system: System, split: Split, belief: Belief, source: BinnedSource, *, matched: bool
) -> tuple[Belief, Expr]:
    """Given the quantity that was binned the state is Gaussian, so it is drawn from its law given the row."""
    mean, sd, loading, noise = _latent(system, split, belief, source)
    y, level = system.y[0], symbol("uniform", OWN_NOISE)
    source = replace(source, extra=as_expr(substitute(source.extra, system.x, belief.mean)))
    log_mass, *read = source.given(y, mean, sd, lambda own: own.moments if matched else own.tail_at(level))
    shift, share = read if matched else (Intervals.point(*read), ZERO)
    # A particle that cannot give the row has no weight, and must not be taken for a broken one.
    usable = ~isnan(y) & (log_mass > -np.inf)
    error, left = select(usable, sd * shift, 0), select(usable, share, 1) * square(sd)
    return belief.given(loading, noise, error, left), select(isnan(y), 0, log_mass)


def chances(system: System, split: Split, belief: Belief) -> np.ndarray:
    """[series, 2]: the predictive probabilities of a value below, and of one at most, that observed."""
    law, y = system.observation, system.y
    if not depends(list(law.inputs), list(split.kept)):
        return substitute(system.observation_bracket, system.x, belief.mean)
    if binned := sole_binned(law):
        mean, sd, _, _ = _latent(system, split, belief, binned)
        return as_exprs([[binned.cdf(value, mean, sd) for value in (y[0] - binned.tick, y[0])]])
    centre, slopes, noise = _gaussian_reading(system, split, belief)
    spreads = np.diagonal(sandwich(slopes, belief.covariance) + noise)
    return as_exprs([[normal_cdf(e / sqrt(v))] * 2 for e, v in zip(y - centre, spreads, strict=True)])

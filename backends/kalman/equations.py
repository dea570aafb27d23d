"""One step of a Gaussian filter as expressions: start, move, read, finish."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backends.ir.binned import binned_update, latent_law
from backends.ir.expr import ZERO, Expr, as_exprs, select
from backends.ir.functions import isnan
from backends.ir.graph import depends
from backends.ir.linalg import dot, is_diagonal, ldl, matmul, solve_lower, zeros
from backends.ir.system import System
from backends.kalman.linearise import Affine, Rule, covariance_of, linearise, within_support


@dataclass(frozen=True, eq=False)
class Equations:
    """`rule` takes expectations of nonlinear terms; without one, they are evaluated at the mean."""

    system: System
    rule: Rule | None

    @cached_property
    def belief(self) -> np.ndarray:
        """The symbols of the mean, stacked on those of the covariance."""
        return np.concatenate([self.system.x[None], covariance_of(self.system)])

    @cached_property
    def start(self) -> np.ndarray:
        """The mean, the covariance, and then one row for each diffuse direction."""
        law = self.system.initial
        return np.concatenate([law.mean[None], law.covariance, law.diffuse.T])

    @cached_property
    def move(self) -> Affine:
        return linearise(self.system, self.system.transition, self.rule)

    @cached_property
    def binned(self) -> bool:
        return latent_law(self.system) is not None

    @cached_property
    def observation(self) -> Affine:
        """Of a binned observation, the quantity that was binned."""
        return linearise(self.system, latent_law(self.system) or self.system.observation, self.rule)

    @cached_property
    def read(self) -> np.ndarray:
        """One row a series: its slope, value, offset and variance, with the series' noises made independent."""
        y, (offset, slope, noise) = self.system.y, self.observation
        if self.binned:
            return zeros(0, self.system.size + 3)
        variances = np.diagonal(noise)
        if not is_diagonal(noise):
            masked = noise.copy()
            for i, j in zip(*np.tril_indices(len(y), -1), strict=True):
                masked[i, j] = masked[j, i] = select(isnan(y[i]) | isnan(y[j]), 0, noise[i, j])
            lower, variances = ldl(masked)
            known = as_exprs([select(isnan(value), 0, value) for value in y])
            offset = known - solve_lower(lower, known - offset)
            slope = solve_lower(lower, slope) if slope.size else slope
        return np.column_stack([slope, y, offset, variances])

    @cached_property
    def finish(self) -> tuple[np.ndarray, Expr]:
        """The belief that the step hands on, and a term to add to its log-likelihood."""
        if self.is_linear:
            return self.belief, ZERO
        mean, covariance, term = self._given_bin() if self.binned else (self.belief[0], self.belief[1:], ZERO)
        return np.concatenate([within_support(self.system, mean)[None], covariance]), term

    def _given_bin(self) -> tuple[np.ndarray, np.ndarray, Expr]:
        """The state's exact mean and covariance given the bin, were it Gaussian before: assumed-density filtering."""
        mean, covariance = self.belief[0], self.belief[1:]
        offset, slope, noise = (part[0] for part in self.observation)
        shared = matmul(covariance, slope)
        level, variance = offset + dot(slope, mean), dot(slope, shared) + noise[0]
        term, new_level, new_variance = binned_update(self.system, level, variance)
        gain = shared * (1 / variance)
        changed = covariance + np.outer(gain * (new_variance - variance), gain)
        return mean + gain * (new_level - level), np.where(np.tri(len(mean), dtype=bool), changed, changed.T), term

    @cached_property
    def is_linear(self) -> bool:
        """Whether the matrices are the same whatever the filter believes."""
        return not self.binned and not depends([self.move, self.observation], self.belief)

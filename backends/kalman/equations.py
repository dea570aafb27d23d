"""One step of a Gaussian filter as expressions: start, move, read, finish."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backends.ir.expr import ZERO, Expr, as_exprs, select
from backends.ir.functions import isnan
from backends.ir.graph import depends
from backends.ir.linalg import is_diagonal, ldl, solve_lower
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
    def observation(self) -> Affine:
        return linearise(self.system, self.system.observation, self.rule)

    @cached_property
    def read(self) -> np.ndarray:
        """One row a series: its slope, value, offset and variance, with the series' noises made independent."""
        y, (offset, slope, noise) = self.system.y, self.observation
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
        return np.concatenate([within_support(self.system, self.system.x)[None], self.belief[1:]]), ZERO

    @cached_property
    def is_linear(self) -> bool:
        """Whether the matrices are the same whatever the filter believes."""
        return not depends([self.move, self.observation], self.belief)

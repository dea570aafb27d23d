"""A polynomial that brackets a smooth log-likelihood, so that most accept-or-reject decisions need no filter.

The bracket is an empirical one: a large multiple of the fit's own error, which widens whenever an exact value
comes near its edge.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import chdtri

from backends.sampling.proposal import Adapted
from backends.sampling.target import Target

_MOST_TERMS, _HIGHEST_DEGREE, _POINTS_A_TERM, _MOST_POINTS = 260, 8, 3, 3000
#: The share of a normal law that lies outside the region where the polynomial is trusted.
_OUTSIDE = 1e-4
#: The bracket's half width: in standard errors of prediction, and in the worst error that has been seen.
_STANDARD_ERRORS, _WORST_ERRORS = 12.0, 2.0
#: A larger standard error would settle too few decisions to pay for itself.
_LARGEST_ERROR = 0.03
_BLOCK, _SKETCH = 1024, 32


def _terms(x: np.ndarray, degree: int) -> np.ndarray:
    """[monomial, point]"""
    rows: dict[tuple[int, ...], int] = {(): 0}
    result = np.ones((math.comb(x.shape[1] + degree, degree), len(x)))
    columns = np.ascontiguousarray(x.T) / 3
    for order in range(1, degree + 1):
        for factors in combinations_with_replacement(range(x.shape[1]), order):
            rows[factors] = len(rows)
            np.multiply(result[rows[factors[:-1]]], columns[factors[-1]], out=result[rows[factors]])
    return result


def _growth(x: np.ndarray, degree: int) -> np.ndarray:
    """How a polynomial's error is taken to grow away from the centre: as the first term that it leaves out."""
    return (1 + np.mean(x * x, axis=1) / 4) ** ((degree + 1) / 2)


class Squeeze:
    """In the whitened coordinates of the proposal's main peak. It learns from each exact value."""

    def __init__(self, target: Target, adapted: Adapted) -> None:
        self._target, self._flow = target, adapted.proposal.main
        self._radius, self._degree, self.multiple = chdtri(target.size, _OUTSIDE), 0, _STANDARD_ERRORS
        self._known = [(adapted.points, adapted.values)]

    def _fit(self) -> None:
        target, self._degree = self._target, 0
        points, values = (np.concatenate(column)[:_MOST_POINTS] for column in zip(*self._known, strict=True))
        prior = target.log_prior(points)
        inside = self._inside(points) & (prior > -np.inf)
        x, y = self._flow.whiten(points[inside]), values[inside] - prior[inside]
        most = min(len(y) / _POINTS_A_TERM, _MOST_TERMS)
        degree = max(k for k in range(_HIGHEST_DEGREE + 1) if not k or math.comb(target.size + k, k) <= most)
        # A likelihood that is zero somewhere has a wall, which no polynomial follows.
        if degree < 3 or not np.isfinite(y).all():
            return
        growth, self._level = _growth(x, degree), y.mean()
        terms, y = (_terms(x, degree) / growth).T, (y - self._level) / growth
        basis, triangle = np.linalg.qr(terms)
        inverse = np.linalg.inv(triangle).T
        self._coefficients = y @ basis @ inverse
        # A point's leverage is needed only roughly, so a few random directions stand for all.
        self._spread = target.run.rng("squeeze").normal(0, _SKETCH**-0.5, (_SKETCH, len(inverse))) @ inverse
        residuals = y - terms @ self._coefficients
        rounding = 1e-7 + 1e-12 * abs(self._level)
        self._error = math.sqrt(residuals @ residuals / (len(y) - len(triangle))) + rounding
        self._degree = degree if self._error < _LARGEST_ERROR else 0

    def _inside(self, points: np.ndarray) -> np.ndarray:
        return np.sum(self._flow.to_normal(points)[0] ** 2, axis=1) < self._radius

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's log density, and its standard error, which is infinite where nothing is known."""
        values, errors = np.zeros(len(points)), np.full(len(points), np.inf)
        self._fit()
        if not self._degree:
            return values, errors
        prior = self._target.log_prior(points)
        inside = np.flatnonzero(self._inside(points) & (prior > -np.inf))
        x = self._flow.whiten(points[inside])
        growth = _growth(x, self._degree)
        for span in (slice(start, start + _BLOCK) for start in range(0, len(inside), _BLOCK)):
            own, terms = inside[span], _terms(x[span], self._degree)
            values[own] = prior[own] + self._level + self._coefficients @ terms
            reach = self._spread @ terms
            errors[own] = self._error * np.sqrt(growth[span] ** 2 + np.einsum("ij,ij->j", reach, reach))
        return values, np.where(errors < _LARGEST_ERROR, errors, np.inf)

    def learn(self, points: np.ndarray, exact: np.ndarray, predicted: np.ndarray, errors: np.ndarray) -> None:
        self._known.append((points, exact))
        foreseen = np.isfinite(errors)
        worst = np.max(np.abs(exact - predicted)[foreseen] / errors[foreseen], initial=0)
        self.multiple = min(max(self.multiple, _WORST_ERRORS * float(worst)), 1e100)

"""A small triangular transport map from a standard normal vector to one peak of a posterior.

After whitening, each coordinate has a location and a log scale that depend on those before it, and a
sinh-arcsinh shape (Jones and Pewsey 2009). That follows the funnels, bends and skews of posteriors
of variances and persistences. The map is fitted to values of the density, and not only to draws, so
a few hundred points are enough.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_SATURATION = 4.0
#: The precision of the normal prior on each coefficient, in units of one point.
_RIDGE = 0.5
_ITERATIONS = 12


def _features(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the locations and for the log scales. They grow at most linearly, so the far tails stay tame."""
    one, held = np.ones((len(x), 1)), _SATURATION * np.tanh(x / _SATURATION)
    return np.hstack([one, x, np.hypot(2, x) - 2.2]), np.hstack([one, held / 2, np.hypot(2, held) - 2.2])


def _pattern(size: int, budget: float) -> np.ndarray:
    """Which coefficients to fit: the richest choice with at most `budget` of them, or else a Gaussian."""
    before, one = np.tri(size, k=-1), np.ones((size, 1))
    for bent, scaled, both, shaped in ((1, 1, 1, 1), (1, 1, 0, 1), (0, 0, 0, 1), (0, 0, 0, 0)):
        blocks = [one, before, bent * before, one, scaled * before, both * before, *[shaped * one] * 2]
        pattern = np.hstack(blocks).astype(bool)
        if pattern.sum() <= budget:
            break
    return pattern


@dataclass(frozen=True)
class Flow:
    centre: np.ndarray
    #: Lower triangular.
    factor: np.ndarray
    #: For each coordinate: the weights of the two sets of features, the skew, and the log of the tail weight.
    coefficients: np.ndarray

    @classmethod
    def gaussian(cls, centre: np.ndarray, axes: np.ndarray) -> Flow:
        """The law with covariance `axes @ axes.T`, which is never formed, since that squares its condition."""
        factor = np.linalg.qr(axes.T, mode="r").T
        return cls(centre, factor * np.sign(np.diag(factor)), np.zeros((len(centre), 4 * len(centre) + 4)))

    @property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        c, width = self.coefficients, 2 * len(self.centre) + 1
        return c[:, :width], c[:, width:-2], c[:, -2], np.exp(c[:, -1])

    def whiten(self, points: np.ndarray) -> np.ndarray:
        scale = np.diag(self.factor)
        return (points - self.centre) / scale @ np.linalg.inv(self.factor / scale[:, None]).T

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        location, scale, skew, tail = self._parts
        residual, x = np.sinh((np.arcsinh(z) + skew) / tail), np.zeros_like(z)
        for k in range(z.shape[1]):
            first, second = _features(x)
            x[:, k] = first @ location[k] + residual[:, k] * np.exp(second @ scale[k])
        return self.centre + x @ self.factor.T

    def to_normal(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal vectors, and the log of the map's Jacobian determinant."""
        x = self.whiten(points)
        _, _, angle, log_slope = self._inverse(x, _features(x))
        return np.sinh(angle), log_slope - np.log(np.diag(self.factor)).sum()

    def _inverse(self, x: np.ndarray, features: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        location, scale, skew, tail = self._parts
        log_scale = features[1] @ scale.T
        residual = (x - features[0] @ location.T) * np.exp(-log_scale)
        angle = np.clip(tail * np.arcsinh(residual) - skew, -300, 300)
        log_slope = np.log(tail * np.cosh(angle) / np.hypot(1, residual)) - log_scale
        return log_scale, residual, angle, log_slope.sum(axis=1)

    def fitted(self, points: np.ndarray, weights: np.ndarray, log_source: np.ndarray | None, budget: float) -> Flow:
        """The map closest to the law of weighted points, in the Kullback-Leibler divergence from that law.

        `weights` have mean one. `log_source` is the density that the points were drawn from, if it is known.
        It gives a control variate, with which the fit has no sampling error where the map can be exact.
        """
        size, x = len(self.centre), self.whiten(points)
        features, pattern = _features(x), _pattern(size, budget)
        constant = np.log(np.diag(self.factor)).sum() + size / 2 * np.log(2 * np.pi)

        def assess(flow: Flow) -> tuple[float, np.ndarray, tuple[np.ndarray, ...]]:
            parts = flow._inverse(x, features)
            log_density = parts[3] - np.sum(np.sinh(parts[2]) ** 2, axis=1) / 2 - constant
            own = np.zeros(len(x)) if log_source is None else np.exp(log_density - log_source)
            # The floor keeps one stray point, which the proposal's tail will cover, from ruling the fit.
            fit = weights @ np.maximum(log_density + constant, -size - 50)
            return own.sum() - fit + _RIDGE * np.sum(flow.coefficients**2) / 2, own, parts

        flow, damping = self, 1.0
        loss, own, parts = assess(flow)
        for _ in range(_ITERATIONS):
            scores = flow._scores(features, parts, pattern)
            scores[np.sum(np.sinh(parts[2]) ** 2, axis=1) > 2 * size + 100] = 0
            gradient = (weights - own) @ scores - _RIDGE * flow.coefficients[pattern]
            scores *= np.sqrt(weights if log_source is None else (weights + own) / 2)[:, None]
            information, gain = scores.T @ scores, 0.0
            while damping < 1e8 and not gain:
                moved = flow.coefficients.copy()
                moved[pattern] += np.linalg.solve(information + (_RIDGE + damping) * np.eye(len(gradient)), gradient)
                trial = replace(flow, coefficients=moved)
                outcome = assess(trial)
                if outcome[0] < loss:
                    flow, gain, (loss, own, parts) = trial, loss - outcome[0], outcome
                damping *= 0.2 if gain else 10
            if gain < 2e-4 * len(x):
                break
        return flow

    def _scores(
        self, features: tuple[np.ndarray, ...], parts: tuple[np.ndarray, ...], pattern: np.ndarray
    ) -> np.ndarray:
        """The derivatives of each point's log density by the coefficients in `pattern`."""
        (log_scale, residual, angle, _), tail = parts, self._parts[3]
        by_angle = np.tanh(angle) - np.sinh(angle) * np.cosh(angle)
        by_residual = by_angle * tail / np.hypot(1, residual) - residual / (1 + residual**2)
        by_tail = by_angle * tail * np.arcsinh(residual) + 1
        outer = np.hstack([-by_residual * np.exp(-log_scale), -by_residual * residual - 1, -by_angle, by_tail])
        inner = np.hstack([*features, np.ones((len(angle), 2))])
        width = features[0].shape[1]
        block = np.repeat(np.arange(4), [width, width, 1, 1])
        coordinate, column = np.nonzero(pattern)
        return outer[:, block[column] * len(tail) + coordinate] * inner[:, column]

"""The local shape of a log density, by differences whose steps are set by how far the density falls.

No step is absolute, so parameters of any scale are served alike, and a large fall sees through noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

type Density = Callable[[np.ndarray], np.ndarray]

_ATTEMPTS = 24
_MOST_STRETCH = 100.0


class Stencil(NamedTuple):
    """The columns of `axes` are steps from a point; `up` and `down` are the changes in log density."""

    axes: np.ndarray
    up: np.ndarray
    down: np.ndarray

    @property
    def fall(self) -> np.ndarray:
        """Half the second difference. Beside a wall, the change on the open side stands for it."""
        both = np.isfinite(self.up) & np.isfinite(self.down)
        return np.where(both, -(self.up + self.down) / 2, np.abs(np.maximum(self.up, self.down)))

    @property
    def slope(self) -> np.ndarray:
        """Beside a wall, only a rise on the open side counts."""
        up, down = (np.where(np.isfinite(side), side, 0) for side in (self.up, self.down))
        both = np.isfinite(self.up) & np.isfinite(self.down)
        return np.where(both, (up - down) / 2, np.maximum(up, 0) - np.maximum(down, 0))


def probe(density: Density, point: np.ndarray, value: float, axes: np.ndarray) -> Stencil:
    up, down = np.split(density(np.concatenate([point + axes.T, point - axes.T])) - value, 2)
    return Stencil(axes, up, down)


def fit_stencil(
    density: Density, point: np.ndarray, value: float, axes: np.ndarray, fall: float, reach: np.ndarray
) -> Stencil:
    """Stretch each axis until the density falls by about `fall` along it, or a coordinate moves by `reach`."""
    size = axes.shape[1]
    longest = 1 / np.max(np.abs(axes) / reach[:, None], axis=0)
    length, short, long = np.minimum(1, longest), np.zeros(size), np.full(size, np.inf)
    result, left = Stencil(axes.copy(), np.zeros(size), np.zeros(size)), np.arange(size)
    for _ in range(_ATTEMPTS):
        tried = probe(density, point, value, axes[:, left] * length[left])
        result.axes[:, left], result.up[left], result.down[left] = tried
        ratio = np.clip(np.abs(result.fall) / fall, _MOST_STRETCH**-2, _MOST_STRETCH**2)
        short, long = np.where(ratio < 1, length, short), np.where(ratio < 1, long, length)
        settled = (ratio < 3) & ((ratio > 1 / 3) | (length >= longest)) | (long < 1.3 * short)
        left = left[~settled[left]]
        if not len(left):
            break
        guess = np.minimum(length / np.sqrt(ratio), longest)
        inside = (guess > 1.1 * short) & (guess < long / 1.1) | (short == 0) | np.isinf(long)
        length[left] = np.where(inside, guess, np.sqrt(short * np.where(inside, 1, long)))[left]
    return result


def curvature(density: Density, point: np.ndarray, value: float, stencil: Stencil) -> np.ndarray:
    """Minus the Hessian, in units of the stencil's axes."""
    fall = np.nan_to_num(stencil.fall, posinf=1.0)
    result = np.diag(2 * fall)
    i, j = np.tril_indices(len(fall), -1)
    if len(i):
        diagonal = probe(density, point, value, stencil.axes[:, i] + stencil.axes[:, j])
        clear = np.isfinite(stencil.up + stencil.down)
        clear = clear[i] & clear[j] & np.isfinite(diagonal.up + diagonal.down)
        result[i, j] = result[j, i] = np.where(clear, diagonal.fall - fall[i] - fall[j], 0)
    return result


def principal_axes(axes: np.ndarray, bend: np.ndarray, least: float) -> np.ndarray:
    """A square root of the inverse of `bend`, a curvature along `axes`, which is taken to be at least `least`."""
    values, vectors = np.linalg.eigh(bend)
    return axes @ vectors / np.sqrt(np.maximum(np.abs(values), least))

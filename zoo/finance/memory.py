"""The least-squares estimators of memory (Inoue, Nakano and Anh 2006, section 5).

They match variances over a few lags, and so need evenly spaced rows. `zoo.maximize` is more precise, takes
any times, and gives standard errors.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from zoo.data.axes import as_clock, as_table, elapsed
from zoo.models.memory import MemoryNoise, MemoryOU
from zoo.warning import warn

__all__ = ["least_squares_memory", "least_squares_memory_ou", "memory_variance"]

#: Rates are sought within this factor of one a row.
_REACH = 1e4
#: Two estimates of a rate that differ by more than this factor are not of the same minimum.
_NEAR = 3


def _fading(rate: Any) -> Any:
    """(1 - exp(-rate)) / rate, which is 1 at zero."""
    from scipy.special import exprel

    return exprel(-rate)


def _variance(lag: np.ndarray, p: float, q: float, theta: float, sigma: float) -> np.ndarray:
    rate = p + q
    share = p * (p + 2 * q) / (rate * (theta + rate))
    mixed = np.exp(-(theta + min(theta, rate)) * lag) * _fading(abs(theta - rate) * lag)
    return sigma**2 * ((1 - share) * _fading(2 * theta * lag) + share * mixed)


def _variogram(lag: np.ndarray, p: float, q: float, theta: float, sigma: float) -> np.ndarray:
    """The variance of x(t + lag) - x(t), over the lag."""
    rate = p + q
    mixed = np.exp(-min(theta, rate) * lag) * _fading(abs(theta - rate) * lag)
    return sigma**2 * ((q**2 + theta * rate) * _fading(theta * lag) + p * (p + 2 * q) * mixed) / (rate * (theta + rate))


def memory_variance(model: MemoryNoise | MemoryOU, lags: Any) -> np.ndarray:
    """The variance of x(t + lag) - exp(-theta lag) x(t), over the lag: the paper's H, or its U where theta is 0."""
    values = [model.p, model.q, model.theta if isinstance(model, MemoryOU) else 0.0, model.sigma]
    if not all(isinstance(value, float) for value in values):
        raise ValueError("the model's parameters must be numbers; see zoo.fitted")
    return _variance(np.asarray(lags, dtype=float), *values)


def _even_path(data: Any, lags: int, time_unit: str) -> tuple[np.ndarray, float]:
    table = as_table(data)
    if not isinstance(lags, int | np.integer) or lags < 4:
        raise ValueError(f"lags must be a whole number of at least 4, not {lags!r}")
    path = table.to_numpy()[:, 0]
    if table.shape[1] != 1 or np.isnan(path).any() or len(path) < lags + 2 or not np.ptp(np.diff(path)):
        raise ValueError(f"least squares needs one varying series of at least {lags + 2} rows, with none missing")
    clock = as_clock(table.index)
    dt = elapsed(clock, time_unit, clock[0], clock[0])[1][1:]
    if not dt.min() > 0 or np.ptp(dt) > 1e-6 * dt.min():
        raise ValueError("least squares needs evenly spaced times; pass the values alone, or use zoo.maximize")
    return path, float(dt.mean())


def _sample_variance(path: np.ndarray, lags: int) -> Callable[[float], np.ndarray]:
    """The paper's h at a given theta, in time units of one row."""
    steps = np.arange(1, lags + 1)
    # In terms of the change, which keeps its digits when the path wanders far.
    moments = np.array([np.cov(path[j:] - path[:-j], path[:-j]) for j in steps])

    def at(theta: float) -> np.ndarray:
        pull = -np.expm1(-theta * steps)
        return (moments[:, 0, 0] + 2 * pull * moments[:, 0, 1] + pull**2 * moments[:, 1, 1]) / steps

    return at


def _descend(misfit: Callable[[np.ndarray], np.ndarray], starts: Iterable[np.ndarray]) -> np.ndarray:
    from scipy.optimize import least_squares

    limit = np.log(_REACH)
    logs = np.log(list(starts)).clip(-limit, limit)
    fits = [least_squares(lambda u: misfit(np.exp(u)), start, bounds=(-limit, limit), gtol=1e-12) for start in logs]
    return np.exp(min(fits, key=lambda fit: fit.cost).x)


def _minimise(misfit: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The best `count` rates, from the best few points of a lattice."""
    lattice = np.array(list(itertools.product(*(np.geomspace(0.005, 3, 8) * 1.2**k for k in range(count)))))
    rates = _descend(misfit, sorted(lattice, key=lambda rates: np.sum(misfit(rates) ** 2))[:4])
    if np.abs(np.log(rates)).max() > 0.9 * np.log(_REACH):
        warn("a rate ran to the edge of its range, so these lags do not determine the memory")
    return rates


def _best_scale(shape: np.ndarray, sample: np.ndarray) -> float:
    return float(shape @ sample / (shape @ shape))


def least_squares_memory(
    data: Any, lags: int = 30, *, sigma: float | None = 1.0, time_unit: str = "year"
) -> MemoryNoise:
    """The `MemoryNoise` whose variances best match the path's (eq. 5.1). With `sigma=None` that is fitted too."""
    path, dt = _even_path(data, lags, time_unit)
    if sigma is not None and not sigma > 0:
        raise ValueError(f"sigma must be positive or None, not {sigma!r}")
    steps, sample = np.arange(1.0, lags + 1), _sample_variance(path, lags)(0)

    def fitted(rates: np.ndarray) -> tuple[np.ndarray, float]:
        shape = _variance(steps, rates[0] - rates[1], rates[1], 0, 1)
        scale = _best_scale(shape, sample) if sigma is None else sigma**2 * dt
        return (scale * shape - sample) / sample[0], scale

    rates = _minimise(lambda rates: fitted(rates)[0], 2)
    (rate, q), drift = rates / dt, (path[-1] - path[0]) / (dt * (len(path) - 1))
    return MemoryNoise(rate - q, q, np.sqrt(fitted(rates)[1] / dt), drift, time_unit=time_unit)


def least_squares_memory_ou(data: Any, lags: int = 30, *, time_unit: str = "year") -> MemoryOU:
    """The `MemoryOU` whose variances best match the path's (Proposition 5.1), with theta <= p + q.

    Its `twin()` has the same law, so the data cannot prefer either. The paper's objective also falls to zero as
    theta grows, whatever the data. So this is its local minimum beside the best match to the variogram.
    """
    path, dt = _even_path(data, lags, time_unit)
    steps, sample_at = np.arange(1.0, lags + 1), _sample_variance(path, lags)
    variogram = sample_at(0)

    def fitted(rates: np.ndarray, *, plain: bool) -> tuple[np.ndarray, float]:
        shape = (_variogram if plain else _variance)(steps, rates[0] - rates[1], rates[1], rates[2], 1)
        sample = variogram if plain else sample_at(rates[2])
        scale = _best_scale(shape, sample)
        return (scale * shape - sample) / variogram[0], scale

    start = _minimise(lambda rates: fitted(rates, plain=True)[0], 3)
    start = start if start[2] <= start[0] else start[::-1]
    rates = _descend(lambda rates: fitted(rates, plain=False)[0], [start])
    if lost := bool(np.abs(np.log(rates / start)).max() > np.log(_NEAR)):
        warn("the paper's objective has no minimum near the variogram's best match, which is given; use zoo.maximize")
        rates = start
    rate, q, theta = rates / dt
    return MemoryOU(rate - q, q, theta, np.sqrt(fitted(rates, plain=lost)[1] / dt), time_unit=time_unit).ordered()

"""European claims on a regime-switching price, with no interest (Brigo and Hanzon 1998, section 4)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from zoo.models.regime_price import RegimeSwitchingPrice
from zoo.spec.fields import is_prior

__all__ = ["call", "claim_value", "put"]

type Payoff = Callable[[np.ndarray], np.ndarray]

#: Nodes to a standard deviation of the calmest regime's return, and deviations of the wildest's to each side.
_FINENESS, _REACH = 256, 9
_FEWEST_A_DEVIATION, _MOST_NODES = 16, 2**18
#: Beyond this standard deviation of the log return, rounding error in a payoff that grows would show.
_WILDEST = 2.0


def _checked(strike: Any) -> float:
    if np.ndim(strike) or np.asarray(strike).dtype.kind not in "iuf" or not 0 <= strike < math.inf:
        raise ValueError(f"strike must be one finite number, not negative, and is {strike!r}")
    return float(strike)


def call(strike: float) -> Payoff:
    """The payoff of a call, as a function of the price at maturity."""
    strike = _checked(strike)
    return lambda price: np.maximum(price - strike, 0)


def put(strike: float) -> Payoff:
    """The payoff of a put, as a function of the price at maturity."""
    strike = _checked(strike)
    return lambda price: np.maximum(strike - price, 0)


def dynamics(model: RegimeSwitchingPrice) -> tuple[np.ndarray, np.ndarray]:
    """Each regime's volatility, and the generator with its diagonal."""
    if not isinstance(model, RegimeSwitchingPrice):
        raise TypeError(f"the model must be a RegimeSwitchingPrice, not {type(model).__name__}")
    if is_prior(model.sigma) or is_prior(model.generator):
        raise ValueError("pricing needs numbers for sigma and generator; give them, or use zoo.fitted")
    if not (model.sigma > 0).all():
        raise ValueError("pricing needs a positive sigma in every regime")
    return model.sigma, model.generator - np.diag(model.generator.sum(axis=1))


def _paid(payoff: Payoff, prices: np.ndarray) -> np.ndarray:
    if not callable(payoff):
        raise TypeError(f"payoff must be a function of the price, such as zoo.finance.call(100), not {payoff!r}")
    paid = np.broadcast_to(np.asarray(payoff(prices), dtype=float), prices.shape)
    if not np.isfinite(paid).all():
        raise ValueError(f"the payoff is not finite at the price {prices[~np.isfinite(paid)][0]:g}")
    return paid


def solve(model: RegimeSwitchingPrice, payoff: Payoff, prices: np.ndarray, maturity: float) -> np.ndarray:
    """[value and delta, regime, price].

    In the log price the pricing equations have constant coefficients, so each Fourier mode is solved exactly.
    """
    from scipy import fft, linalg

    sigma, generator = dynamics(model)
    if not (np.isfinite(prices).all() and (prices > 0).all() and prices.size):
        raise ValueError("prices must be positive and finite")
    if not 0 <= maturity < math.inf:
        raise ValueError(f"the time to maturity must not be negative, and is {maturity!r}")
    if maturity == 0:
        slope = (_paid(payoff, prices * (1 + 1e-6)) - _paid(payoff, prices * (1 - 1e-6))) / (2e-6 * prices)
        return np.repeat(np.array([_paid(payoff, prices), slope])[:, None], len(sigma), axis=1)
    logs, calm, wild = np.log(prices), sigma.min() * math.sqrt(maturity), sigma.max() * math.sqrt(maturity)
    if wild > _WILDEST:
        raise ValueError(
            f"the log return to maturity has a standard deviation of up to {wild:.3g}, and pricing is accurate "
            f"up to {_WILDEST:g}; sigma is a fraction for each {model.time_unit}, not a percentage"
        )
    reach = _REACH * wild + wild**2 / 2
    length = np.ptp(logs) + 2 * reach
    if 4 * reach * _FEWEST_A_DEVIATION > _MOST_NODES * calm:
        raise ValueError("the regimes' volatilities are too unequal to price; keep them within a factor of 400")
    if length * _FINENESS > _MOST_NODES * calm and np.ptp(logs) > 2 * reach:
        result, lower = np.empty((2, len(sigma), len(prices))), logs <= (logs.min() + logs.max()) / 2
        for half in (lower, ~lower):
            result[:, :, half] = solve(model, payoff, prices[half], maturity)
        return result
    count = fft.next_fast_len(min(math.ceil(length / calm * _FINENESS), _MOST_NODES), real=True)
    nodes = logs.min() - reach + length / count * np.arange(count)
    waves = 2 * np.pi / length * np.arange(math.ceil(_REACH / calm * length / (2 * np.pi)))
    decay = np.multiply.outer(waves * (waves + 1j), np.diag(sigma**2 / 2))
    modes = (
        linalg.expm(maturity * (generator - decay)).sum(axis=2).T * fft.rfft(_paid(payoff, np.exp(nodes)))[: len(waves)]
    )
    curves = fft.irfft(np.concatenate([modes, 1j * waves * modes]), count)
    value, slope = np.array([np.interp(logs, nodes, curve) for curve in curves]).reshape(2, len(sigma), -1)
    return np.array([value, slope / prices])


def claim_value(model: RegimeSwitchingPrice, payoff: Payoff, price: Any, maturity: float) -> xr.Dataset:
    """The `value` and `delta` of a claim over `regime`, and over `price` if several are given.

    `payoff` is any function of the final price that grows no faster than a power, such as `call(100)`.
    `maturity` is the time left, in the model's unit. The delta is the hedge of one who sees price and regime.
    """
    prices = np.asarray(price, dtype=float)
    if prices.ndim > 1:
        raise ValueError("price must be a number or a vector")
    value, delta = solve(model, payoff, prices.ravel(), maturity)
    dims, coords = ("regime", "price"), {"regime": np.arange(len(value)), "price": prices.ravel()}
    result = xr.Dataset({"value": (dims, value), "delta": (dims, delta)}, coords, {"maturity": maturity})
    return result if prices.ndim else result.isel(price=0)

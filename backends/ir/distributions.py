"""Random variables that PyMC lacks."""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from backends.ir.binned_rule import Bins


class MomentsRV(RandomVariable):
    """Known only by its mean and variance, so it has neither draws nor a density."""

    name = "moments"
    signature = "(),()->()"
    dtype = "floatX"


class BinnedRV(RandomVariable):
    """A Gaussian mean and sd, and the chances of the moves in `bins`."""

    name = "binned"
    signature = "(),(),(k)->()"
    dtype = "floatX"
    __props__ = (*RandomVariable.__props__, "bins")

    def __init__(self, bins: Bins, **traits: Any) -> None:
        super().__init__(**traits)
        self.bins = bins


class NonCentralChiSquaredRV(RandomVariable):
    name = "noncentral_chi_squared"
    signature = "(),()->()"
    dtype = "floatX"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, df: Any, shift: Any, size: Any) -> Any:
        return rng.noncentral_chisquare(df, shift, size)


def _debye_polynomials(count: int) -> list[list[float]]:
    """For k from 1, the coefficients of u_k(t) / t^k in powers of t^2."""
    t, u, found = np.polynomial.Polynomial([0, 1]), np.polynomial.Polynomial([1]), []
    for k in range(1, count + 1):
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
        found.append(u.coef[k::2].tolist())
    return found


_DEBYE = _debye_polynomials(6)


@_logprob.register(NonCentralChiSquaredRV)
def _noncentral_logp(op: Any, values: Any, rng: Any, size: Any, df: Any, shift: Any, **kwargs: Any) -> Any:
    (x,) = values
    # The Bessel function by its power series near the origin, and by Debye's expansion elsewhere. Both are good
    # to 1e-9 where they meet, and run on whole vector registers.
    order = df / 2 - 1
    near, power, quarter = order**2 + shift * x < 625, 1.0, pt.minimum(shift * x, 625) / 4
    for k in range(36, 0, -1):
        power = 1 + power * quarter * (1 / (k * (k + order)))
    series = order * pt.log(x / 2) - pt.gammaln(df / 2) + pt.log(power)
    radius = pt.sqrt(pt.maximum(order**2 + shift * x, 625))
    inverse, terms = 1 / radius, 0.0
    for coefficients in _DEBYE[::-1]:
        terms = inverse * (terms + reduce(lambda sum_, c: sum_ * (order * inverse) ** 2 + c, coefficients[::-1]))
    debye = radius + order * pt.log(x / (order + radius)) + pt.log((1 + terms) ** 2 * inverse / (2 * np.pi)) / 2
    twice = pt.switch(near, series, debye) - (x + shift) / 2
    return check_parameters(pt.switch(x > 0, twice - np.log(2), -np.inf), df > 0, shift >= 0, msg="df > 0, shift >= 0")

"""Random variables that PyMC lacks."""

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


@_logprob.register(NonCentralChiSquaredRV)
def _noncentral_logp(op: Any, values: Any, rng: Any, size: Any, df: Any, shift: Any, **kwargs: Any) -> Any:
    (x,) = values
    order, z = df / 2 - 1, pt.sqrt(shift * x)
    scaled_bessel = pt.ive(order, z)
    bessel_form = order / 2 * pt.log(x / shift) - (pt.sqrt(x) - pt.sqrt(shift)) ** 2 / 2 + pt.log(scaled_bessel)
    # Where the Bessel function underflows its order is large, and Debye's expansion is accurate.
    radius = pt.sqrt(order**2 + z**2)
    t = order / radius
    series = 1 + (3 - 5 * t**2) / (24 * radius) + (81 - 462 * t**2 + 385 * t**4) / (1152 * radius**2)
    debye = (
        radius + order * pt.log(x / (order + radius)) - (x + shift + pt.log(2 * np.pi * radius)) / 2 + pt.log(series)
    )
    central = order * pt.log(x / 2) - (x + shift) / 2 - pt.gammaln(df / 2)
    twice = pt.switch(z < 1e-8, central, pt.switch(scaled_bessel > 1e-290, bessel_form, debye))
    return check_parameters(pt.switch(x > 0, twice - np.log(2), -np.inf), df > 0, shift >= 0, msg="df > 0, shift >= 0")

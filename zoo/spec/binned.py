"""The law of a Gaussian quantity that is reported on a grid."""

import math
from collections.abc import Mapping
from graphlib import CycleError
from numbers import Integral, Real
from typing import Any

import pytensor.tensor as pt

from backends.ir.binned_rule import Bins
from backends.ir.distributions import BinnedRV
from backends.ir.errors import SpecError

LONGEST_PERIOD = 200


def Binned(
    mean: Any,
    sd: Any,
    tick: float = 1.0,
    *,
    log: bool = False,
    period: int = 1,
    moves: Mapping[tuple[int, int], Any] | None = None,
) -> Any:
    """Normal(mean, sd), or with `log=True` its exponential, rounded to the nearest multiple of `tick`.

    `moves` makes some ticks more popular. Counted in ticks from a multiple of `period`, a value at `start`
    goes to `end` with chance `moves[start, end]`, and may then move on from there. So
    `period=2, moves={(1, 0): 0.1, (1, 2): 0.1}` reports a fifth of odd ticks as an even neighbour.
    """
    if not isinstance(tick, Real) or not 0 < float(tick) < math.inf:
        raise SpecError(f"tick must be a positive number, and cannot be a parameter; it is {tick!r}")
    if not isinstance(period, Integral) or not 1 <= period <= LONGEST_PERIOD:
        raise SpecError(f"period must be a whole number from 1 to {LONGEST_PERIOD}, not {period!r}")
    places: dict[Any, int] = {}
    table = []
    for (start, end), chance in (moves or {}).items():
        if start not in range(period) or end not in range(-period, 2 * period):
            raise SpecError(
                f"the move {start, end} must start from 0 to {period - 1}, and end within a period of those"
            )
        table.append((int(start), int(end), places.setdefault(chance, len(places))))
    bins = Bins(float(tick), bool(log), int(period), tuple(table))
    try:
        _ = bins.order
    except CycleError:
        raise SpecError("the moves go round in a circle; they must lead to ticks where values stay") from None
    chances = pt.stack([pt.as_tensor(chance, dtype="float64") for chance in places or [0.0]])
    return BinnedRV(bins)(mean, sd, chances, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]

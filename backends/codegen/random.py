"""Counter-based random numbers: a draw is a hash of its key, its slot and its lane.

No generator state is carried, so any lane can be computed by any thread in any order.
"""

from typing import Any

import numpy as np

from backends.ir.expr import Expr, node
from backends.ir.graph import substitute, topological
from backends.ir.sources import NOISE_KINDS

#: The increment and the mixing rounds of SplitMix64 (Steele, Lea and Flood 2014).
GOLDEN = 0x9E3779B97F4A7C15
ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
LAST_SHIFT = 31


def uniform(slot: int) -> Expr:
    """One of 2^52 equally spaced values, strictly between 0 and 1."""
    return node("random", value=slot)


def normal_pair(slot: int) -> tuple[Expr, Expr]:
    """Two independent standard normals."""
    return node("gaussian", value=(slot, 0)), node("gaussian", value=(slot, 1))


def noise_symbols(exprs: Any) -> list[Expr]:
    """The standard noise that `exprs` use, in a fixed order."""
    found = [item for item in topological(exprs) if item.op == "symbol" and item.value[0] in NOISE_KINDS]
    return sorted(found, key=lambda item: item.value)


def with_counters(exprs: Any, supplied: set[Expr]) -> np.ndarray:
    """Replace the noise symbols that the caller does not supply by counter-based draws."""
    wanted = [item for item in noise_symbols(exprs) if item not in supplied]
    normals = [item for item in wanted if item.value[0] == "normal"]
    others = [item for item in wanted if item.value[0] != "normal"]
    draws = [normal_pair(k - k % 2)[k % 2] for k in range(len(normals))]
    draws += [uniform(len(normals) + 1 + k) for k in range(len(others))]
    return substitute(exprs, normals + others, draws)

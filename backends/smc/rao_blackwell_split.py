"""Which states are linear and Gaussian once the others, and some of the noise, have been sampled."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from backends.ir.binned import sole_binned
from backends.ir.expr import Expr
from backends.ir.graph import flat, free_symbols, topological
from backends.ir.law import Law
from backends.ir.system import System


@dataclass(frozen=True)
class Split:
    #: Positions in the state.
    linear: tuple[int, ...]
    #: Those states' symbols, and the symbols of the Gaussian sources that are integrated out with them.
    kept: frozenset[Expr]


def _first_offenders(exprs: Any, kept: set[Expr]) -> set[Expr]:
    """Members of `kept` that stop `exprs` being affine in it. A product is blamed only when all else is well."""
    reads: dict[Expr, frozenset[Expr]] = {}
    found: set[Expr] = set()
    product: frozenset[Expr] = frozenset()
    for item in topological(exprs):
        parts = [reads[arg] for arg in item.args]
        reads[item] = frozenset({item} & kept).union(*parts)
        if item.op == "mul":
            if all(parts) and not product:
                product = min(parts, key=lambda part: (len(part), min(symbol.value for symbol in part)[0] == "source"))
        elif item.op in ("div", "select"):
            found |= parts[1 if item.op == "div" else 0]
        elif item.args and item.op not in ("add", "sub", "neg"):
            found |= reads[item]
    return found or set(product)


def _observed_parts(system: System) -> tuple[Any, Any]:
    """What of the observation may be affine in linear states, and what must be free of them."""
    law = system.observation
    if binned := sole_binned(law):
        return binned.centre, [*binned.params[1:]]
    return (law.mean, law.covariance) if law.is_gaussian else ([], list(law.inputs))


def _needless(system: System, kept: set[Expr]) -> set[Expr]:
    """States that no kept noise reaches, and noise that is simpler to sample since a sampled state needs it."""
    states, found = set(system.x), set[Expr]()
    for law in (system.initial, system.transition):
        for x, value in zip(system.x, law.value, strict=True):
            read = free_symbols(value) & kept
            if x not in kept and read.isdisjoint(states):
                found |= read
    reached = kept - states
    while True:
        more = {
            x
            for i, x in enumerate(system.x)
            if x in kept - reached and not reached.isdisjoint(free_symbols(_origin(system, i)))
        }
        if not more:
            return found or kept - reached
        reached |= more


def _origin(system: System, i: int) -> list[Expr]:
    """Where a state gets its uncertainty: from its start too, if nothing is added to it later."""
    move: Law = system.transition.part([i])
    return [*move.value, *([] if move.sources else [system.initial.value[i]])]


@lru_cache(maxsize=256)
def split(system: System) -> Split:
    laws = system.initial, system.transition
    sources = [source for law in laws for source in law.sources]
    gaussian = [set(source.symbols) for source in sources if source.name == "normal"]
    affine, free = _observed_parts(system)
    kept = set(system.x).union(*gaussian) - free_symbols([free, *(source.params for source in sources)])
    values = flat([affine, *(law.value for law in laws)])
    while dropped := _first_offenders(values, kept) or _needless(system, kept):
        kept -= dropped.union(*(own for own in gaussian if not own.isdisjoint(dropped)))
    return Split(tuple(i for i, x in enumerate(system.x) if x in kept), frozenset(kept))

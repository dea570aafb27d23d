"""The independent random variables from which a law is built."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from backends.ir.expr import Expr, as_exprs, symbol, symbols
from backends.ir.linalg import cholesky, matmul

#: Symbol kinds of the standard noise that draws are written in. A "seed" is a uniform that a rejection
#: sampler expands into a stream, so the draw does not vary smoothly with it.
NOISE_KINDS = ("normal", "uniform", "seed")


@dataclass(frozen=True, eq=False)
class Source:
    """A random variable or vector, standing in a law's value as `symbols`.

    `name` is PyTensor's name for the family, and `params` its parameters. A Gaussian source has mean zero.
    `draw`, `mean` and `covariance` are None where the family has none.
    """

    name: str
    symbols: np.ndarray
    params: tuple[Expr, ...]
    draw: np.ndarray | None
    mean: np.ndarray | None
    covariance: np.ndarray | None
    support: tuple[float, float] = (-math.inf, math.inf)
    discrete: bool = False
    #: Where it is positive, every value is a multiple of it.
    tick: float = 0.0


@dataclass
class Noise:
    """Hands out fresh symbols while a model is lowered, and keeps the sources made from them."""

    sources: list[Source] = field(default_factory=list)
    #: Conditions that the laws' parameters must meet, each with its words.
    checks: dict[Expr, str] = field(default_factory=dict)
    drawn: dict[Any, Any] = field(default_factory=dict)
    _counts: dict[str, int] = field(default_factory=dict)

    def fresh(self, kind: str) -> Expr:
        self._counts[kind] = self._counts.get(kind, 0) + 1
        return symbol(kind, self._counts[kind] - 1)

    def add(
        self, name: str, params: Any, draw: Any, mean: Any, covariance: Any, size: int = 1, **traits: Any
    ) -> np.ndarray:
        """Record a source, and return the symbols that stand for it."""

        def shaped(values: Any, *shape: int) -> np.ndarray | None:
            return None if values is None else as_exprs(values).reshape(shape)

        own = symbols("source", size, sum(len(source.symbols) for source in self.sources))
        moments = shaped(mean, size), shaped(covariance, size, size)
        self.sources.append(Source(name, own, tuple(as_exprs(params).flat), shaped(draw, size), *moments, **traits))
        return own

    def gaussian(self, covariance: Any, factor: np.ndarray | None = None) -> np.ndarray:
        """A centred Gaussian vector. `factor` is a square root of the covariance, if one is at hand."""
        covariance = np.atleast_2d(as_exprs(covariance))
        size = len(covariance)
        standard = as_exprs([self.fresh("normal") for _ in range(size)])
        draw = matmul(cholesky(covariance) if factor is None else factor, standard)
        return self.add("normal", covariance, draw, np.zeros(size), covariance, size)

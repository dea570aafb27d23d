"""The traced model that every engine reads.

Its expressions are over these kinds of symbol:

- "param": the flat parameter vector, `theta`;
- "row": one step's dt, time, data and inputs, as `Layout` places them;
- "table": exact discretisations of linear blocks, worked out for each distinct step;
- "state": the state before the move in `transition`, and the current state everywhere else.

A continuous-time model is here already cut into steps. `sde` keeps its equations as they were written.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from backends.ir.expr import Expr, symbol, symbols
from backends.ir.graph import flat, free_symbols, serialise, topological
from backends.ir.law import Law


@dataclass(frozen=True)
class Slot:
    """Where a named array lies in a flat vector."""

    name: str
    shape: tuple[int, ...]
    start: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)


def pack(shapes: dict[str, tuple[int, ...]], start: int = 0) -> tuple[Slot, ...]:
    slots = []
    for name, shape in shapes.items():
        slots.append(Slot(name, shape, start))
        start += slots[-1].size
    return tuple(slots)


def width(slots: tuple[Slot, ...]) -> int:
    return sum(slot.size for slot in slots)


#: Columns of a step that every model has: the time since the step before, and the time at its end.
DT, TIME = 0, 1


@dataclass(frozen=True)
class Layout:
    """The columns of a step. After DT and TIME come these, the first four with one column a series:

    - "y": the observation, or its increment since it was last seen; NaN where missing;
    - "previous": the observation in the row before, NaN where there is none;
    - "gap": for increments, the time since the series was last seen. With `gaps`, that time at the end of
      the step; "previous" is then the value last seen, and with `origin` the first value counts as missing;
    - "restart": for increments, 1 if the series was seen at the start of this step;
    - "input": the exogenous inputs, placed by `inputs`.

    Those that the model does not use have no columns.
    """

    series: int
    previous: bool = False
    increments: bool = False
    inputs: tuple[Slot, ...] = ()
    gaps: bool = False
    origin: bool = False

    @cached_property
    def spans(self) -> dict[str, slice]:
        sizes = {"y": 1, "previous": self.previous, "gap": self.increments or self.gaps, "restart": self.increments}
        shapes: dict[str, tuple[int, ...]] = {name: (self.series * used,) for name, used in sizes.items()}
        return {slot.name: slot.span for slot in pack(shapes | {"input": (width(self.inputs),)}, start=2)}

    @property
    def width(self) -> int:
        return self.spans["input"].stop

    def __getitem__(self, name: str) -> np.ndarray:
        return symbols("row", self.width)[self.spans[name]]


@dataclass(frozen=True, eq=False)
class SDE:
    """d(z) = drift dt + loadings dW + jumps, where z is the state and then any observed increments.

    `equations` says which components were written this way; the rows of the others are zero.
    `jumps` is in terms of sources, one Poisson count over the step for each kind of jump.
    """

    equations: tuple[int, ...]
    drift: np.ndarray
    loadings: np.ndarray
    jumps: np.ndarray


@dataclass(frozen=True, eq=False)
class LinearBlock:
    """dz = (matrix z + offset) dt + noise of covariance `rate` dt, to be solved exactly over each step.

    From "table" symbol `start` on lie the transition matrix, the shift, the noise covariance and a lower
    factor of it, each in row order.
    """

    matrix: np.ndarray
    offset: np.ndarray
    rate: np.ndarray
    start: int

    @property
    def width(self) -> int:
        return len(self.offset) * (3 * len(self.offset) + 1)


@dataclass(frozen=True, eq=False)
class System:
    params: tuple[Slot, ...]
    #: The user's states. Past them the vector may hold running integrals of an observed increment.
    states: tuple[Slot, ...]
    derived: tuple[Slot, ...]
    observed_shape: tuple[int, ...]
    layout: Layout
    initial: Law
    #: In continuous time, a step with dt = 0 leaves the state as it is, and has no density.
    transition: Law
    observation: Law
    derived_values: np.ndarray
    continuous: bool = False
    sde: SDE | None = None
    blocks: tuple[LinearBlock, ...] = ()
    #: Whether `transition` is an Euler step, so that rows must be cut into substeps.
    substepped: bool = False
    #: In words, where the laws only approximate the model. Rows are cut into substeps if the user asks.
    approximations: tuple[str, ...] = ()
    #: Whether the model deals with a missing previous observation itself.
    guards_previous: bool = False
    #: The user's guess at the next state given the old one and the observation, for guided particles.
    proposal: Law | None = None
    checks: dict[Expr, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.transition)

    @cached_property
    def x(self) -> np.ndarray:
        return symbols("state", self.size)

    @cached_property
    def y(self) -> np.ndarray:
        return self.layout["y"]

    @property
    def dt(self) -> Expr:
        return symbol("row", DT)

    @cached_property
    def context(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameter, row and table symbols: the first three shared vectors of a kernel."""
        sizes = {
            "param": width(self.params),
            "row": self.layout.width,
            "table": sum(b.width for b in self.blocks),
        }
        param, row, table = (symbols(kind, size) for kind, size in sizes.items())
        return param, row, table

    @cached_property
    def quantities(self) -> np.ndarray:
        """What a filter reports: the user's states and then the derived values, as `reported` names them."""
        return np.concatenate([self.x[: width(self.states)], self.derived_values])

    @cached_property
    def reported(self) -> tuple[Slot, ...]:
        return pack({slot.name: slot.shape for slot in (*self.states, *self.derived)})

    @cached_property
    def log_observation(self) -> Expr:
        """log p(y | x) over the series that are present; zero if none is."""
        return self.observation.log_density(self.y, missing=True)

    @cached_property
    def observation_bracket(self) -> np.ndarray:
        """[series, 2]: given the state, the chances of a value below y, and of one at most y."""
        below = self.y - self.observation.spacing
        return np.stack([self.observation.cdf(below), self.observation.cdf(self.y)], axis=1)

    @property
    def _laws(self) -> list[Law]:
        return [law for law in (self.initial, self.transition, self.observation, self.proposal) if law is not None]

    @cached_property
    def _parts(self) -> list[Expr]:
        laws = self._laws
        sources = [
            (source.params, () if source.draw is None else source.draw) for law in laws for source in law.sources
        ]
        blocks = [(block.matrix, block.offset, block.rate) for block in self.blocks]
        return flat([[law.value for law in laws], sources, blocks, self.derived_values])

    @cached_property
    def used(self) -> set[Expr]:
        return free_symbols(self._parts)

    @cached_property
    def fallbacks(self) -> list[str]:
        """Operations that the code generator does not know, and leaves to PyTensor."""
        foreign = [item.value[0] for item in topological(self._parts) if item.op == "foreign"]
        return sorted({item.fallback for item in foreign if item.fallback})

    @cached_property
    def equations(self) -> str:
        """As `fingerprint`, but as text that can be compared across processes."""
        return f"{self.fingerprint[:-1]}\n{serialise(self.fingerprint[-1])}"

    @cached_property
    def fingerprint(self) -> tuple[object, ...]:
        """Equal for two traces of the same equations."""
        families = tuple(source.name for law in self._laws for source in law.sources)
        shapes = (self.params, self.states, self.derived, self.observed_shape, self.layout)
        flags = (self.continuous, self.approximations, self.guards_previous, self.sde is None)
        return (*shapes, *flags, families, tuple(self._parts))

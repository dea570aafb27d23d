"""The parts of a report's page. Their text is plain: the template escapes all of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

type Draw = Callable[[Any], object]


@dataclass
class Text:
    kind: ClassVar[str] = "text"
    words: str


@dataclass
class Heading(Text):
    kind = "heading"


@dataclass
class Code(Text):
    kind = "code"


@dataclass
class Table:
    """The first cell of a row names it. Columns in `wordy` hold words, and the others numbers."""

    kind: ClassVar[str] = "table"
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    wordy: Sequence[int] = ()
    #: The rows to which the eye should go.
    flagged: Sequence[int] = ()


@dataclass
class Chart:
    """A plot as wide as the page. `draw` takes the axes."""

    kind: ClassVar[str] = "chart"
    draw: Draw
    caption: str


@dataclass
class Panels:
    """Small plots side by side."""

    kind: ClassVar[str] = "panels"
    draws: Sequence[Draw]
    caption: str

    @property
    def size(self) -> str:
        """Whichever leaves no hole in a short row."""
        return "half" if len(self.draws) in (1, 2, 4) else "third"


type Block = Text | Table | Chart | Panels


class KeyFigure(NamedTuple):
    label: str
    value: str
    note: str = ""


@dataclass
class Page:
    kind: str
    title: str
    subtitle: str
    #: The first is the headline.
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    key_figures: list[KeyFigure] = field(default_factory=list)
    sections: dict[str, list[Block]] = field(default_factory=dict)

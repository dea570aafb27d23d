"""What the analysis found in a model, and which engines follow from it."""

from __future__ import annotations

from dataclasses import dataclass

from backends.ir.structure import describe
from zoo.inference.engines import ENGINES, accuracy_of, applicable, choose, obstacle
from zoo.spec.model import Model
from zoo.spec.trace import trace


@dataclass(frozen=True)
class Explanation:
    """`engines` maps each engine that applies, best first, to its accuracy; `refused` maps the rest to why."""

    model: str
    structure: tuple[str, ...]
    engines: dict[str, str]
    refused: dict[str, str]

    def __repr__(self) -> str:
        pad = max(map(len, ENGINES)) + 2
        lines = [
            self.model,
            "",
            "Structure",
            *(f"  {fact}" for fact in self.structure),
            "",
            "Engines that apply",
        ]
        for position, (name, accuracy) in enumerate(self.engines.items()):
            lines.append(f"  {name:{pad}}{accuracy}{'  (auto)' * (position == 0)}")
        lines += ["", "Engines that do not", *(f"  {name:{pad}}{why}" for name, why in self.refused.items())]
        return "\n".join(lines)

    def __contains__(self, text: str) -> bool:
        return text in repr(self)


def explain(model: Model) -> Explanation:
    """The structure found in a model, each engine that applies, and why the others do not."""
    system = trace(model)
    engines = {name: accuracy_of(choose(system, name, {})) for name in applicable(system)}
    refused = {name: reason for name in ENGINES if (reason := obstacle(name, system))}
    return Explanation(repr(model), tuple(describe(system)), engines, refused)

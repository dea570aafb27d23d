"""Groups of flags that several commands share. Importing this file imports no numerical library."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import zoo

Switch = Annotated[bool, Parameter(negative="")]
Texts = Annotated[list[str] | None, Parameter(negative="")]


@Parameter(name="*", group="Reading")
@dataclass
class Reading:
    column: Texts = None
    "A column of the file, by heading or, without headings, by number. Repeat it for several."
    symbol: str | None = None
    "The instrument to keep, where the file holds several."
    returns: Switch = False
    "Turn prices into log returns, in percent."
    demean: Switch = False
    "Take off the mean."
    scale: float = 1.0
    "Multiply the values, say by 0.01 for yields in percent."
    input: Texts = None
    "A column that the model reads as an exogenous input. Repeat it for several."
    maturities: Switch = False
    "Turn headings such as '3 Mo' into years."
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    "Whether 01/02/2024 is in February."
    decimal: Literal[".", ","] | None = None
    "The decimal mark."
    read: Texts = None
    "Any other option of zoo.read, as name=value."

    def load(self, path: Path) -> tuple[Any, Any]:
        """The data, and the inputs or None."""
        from zoo.command.loading import assignments

        options = {name: getattr(self, name) for name in ("symbol", "day_first", "decimal")} | assignments(self.read)
        names = self.column[0] if self.column and len(self.column) == 1 else self.column
        data = zoo.read(path, names, maturities=self.maturities, **options)
        inputs = zoo.read(path, self.input, **options) if self.input else None
        if inputs is not None:
            if not self.column and data.ndim == 2:
                data = data.drop(columns=inputs.columns)
            inputs = inputs.set_axis(self.input, axis=1).iloc[int(self.returns) :]
        data = self.scale * (zoo.log_returns(data, percent=True) if self.returns else data)
        return data - data.mean() if self.demean else data, inputs


@Parameter(name="*", group="Engine")
@dataclass
class Running:
    method: str = "auto"
    "The engine; `zoo explain` lists those that apply."
    particles: int | None = None
    "The number of particles."
    seed: int | None = None
    "Makes the result repeatable."
    option: Texts = None
    "Any other option of the verb or the engine, as name=value."

    def keywords(self, inputs: Any) -> dict[str, Any]:
        from zoo.command.loading import assignments

        given = {field.name: getattr(self, field.name) for field in fields(self)} | {"option": None, "inputs": inputs}
        return {name: value for name, value in given.items() if value is not None} | assignments(self.option)

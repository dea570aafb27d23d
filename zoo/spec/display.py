"""A model's equations and priors, for notebooks and reports."""

from __future__ import annotations

import inspect
import textwrap
from html import escape

from backends.ir.errors import SpecError, Unsupported
from zoo.spec.describe import describe_value
from zoo.spec.equations import print_laws
from zoo.spec.fields import is_prior
from zoo.spec.model import Model
from zoo.spec.trace import trace

_MOST_LINES, _LONGEST_LINE = 40, 400


def _paragraphs(model: Model) -> list[str]:
    """The docstring of the model's own class. A parent's may describe laws that were since overridden."""
    return inspect.cleandoc(type(model).__doc__ or "").split("\n\n")


def summary(model: Model) -> str:
    """The docstring's opening paragraph."""
    opening = _paragraphs(model)[0]
    return "" if "=" in opening and "\n" in opening else " ".join(opening.replace("`", "").split())


def equations(model: Model) -> str:
    """The docstring's indented equations and its components', or else the traced laws."""
    blocks = [
        textwrap.dedent(block).replace("`", "")
        for block in _paragraphs(model)
        if block.startswith("    ") and ("=" in block or "~" in block) and ">>>" not in block
    ]
    if blocks:
        parts = [f"{name}: {type(part).__name__}\n{equations(part)}" for name, part in model._components()]
        return "\n\n".join([*blocks, *parts])
    try:
        lines = print_laws(trace(model))
    except (SpecError, Unsupported) as error:
        return f"The equations cannot be shown: {error}"
    shown = [line[:_LONGEST_LINE] + " ..." * (len(line) > _LONGEST_LINE) for line in lines[:_MOST_LINES]]
    return "\n".join(shown + [f"... and {len(lines) - _MOST_LINES} more lines"] * (len(lines) > _MOST_LINES))


def priors(model: Model) -> dict[str, str]:
    """Each parameter's "~ prior" or "= value"."""
    return {
        name: f"{'~' if is_prior(value) else '='} {describe_value(value)}" for name, value in model.parameters.items()
    }


def as_html(model: Model) -> str:
    cell = '<td style="text-align:left"><code>{}</code></td>'.format
    rows = "".join(f"<tr>{cell(escape(name))}{cell(escape(law))}</tr>" for name, law in priors(model).items())
    return (
        f"<div><p><strong>{escape(type(model).__name__)}</strong> {escape(summary(model))}</p>"
        f"<pre>{escape(equations(model))}</pre><table>{rows}</table></div>"
    )

"""Plots as inline SVG, whose text stays text."""

from __future__ import annotations

import io
import re
import warnings

from markupsafe import Markup
from matplotlib import style
from matplotlib.figure import Figure

from zoo.reporting.page import Draw
from zoo.reporting.plot.canvas import GREY, INK

#: In inches. A wide chart is drawn twice, since shrinking it to a phone would make its text unreadable.
SIZES = {"wide": (8.4, 2.7), "narrow": (3.7, 2.5), "half": (4.1, 2.3), "third": (2.75, 2.0)}
STYLE = {
    "font.size": 8.5,
    "legend.fontsize": 8,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 7),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.major.width": 0.6,
    "ytick.major.size": 0,
    "svg.fonttype": "none",
    "svg.hashsalt": "filterzoo",
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_TAG = re.compile(r"<[a-z][^<>]*>")


def _shortened(tag: re.Match[str], prefix: str) -> str:
    """Names unique within the page, and paths to a tenth of a point. Matplotlib has escaped the text between tags."""
    text = re.sub(r'( id="|url\(#|href="#)', rf"\g<1>{prefix}", tag[0])
    return re.sub(r' d="[^"]*"', lambda path: re.sub(r"(\.\d)\d+|\n", r"\1", path[0]), text)


def render(draw: Draw, size: str, prefix: str) -> Markup:
    with style.context(["default", STYLE]), warnings.catch_warnings():
        # The browser sets the text in its own fonts, which may well have the glyph.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(SIZES[size], layout="constrained")
        draw(figure.subplots())
        figure.savefig(file := io.StringIO(), format="svg", metadata=_NO_METADATA, transparent=True)
    text = file.getvalue()
    return Markup(_TAG.sub(lambda tag: _shortened(tag, prefix), text[text.index("<svg") :]))

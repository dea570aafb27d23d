"""Numbers, times and lists as a report writes them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

_SUPERSCRIPT = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")


def number(value: Any, error: Any = None) -> str:
    """To three significant digits, or to the place of an error's second digit."""
    value = float(value)
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    known = error is not None and 0 < float(error) < math.inf
    size = float(error) if known else abs(value) / 10 or 10
    places = 1 - math.floor(math.log10(size))
    if (places > 7 and 0 < abs(value) < 1e-4) or abs(value) >= 1e9:
        digits = min(max(places + math.floor(math.log10(abs(value))), 0), 8)
        return f"{value:.{digits}e}".replace("-", "−")
    return fixed(value, min(max(places, 0), 10))


def fixed(value: Any, places: int = 1) -> str:
    return f"{float(value):z,.{places}f}".replace("-", "−") if math.isfinite(value) else number(value)


def percent(share: Any, places: int = 1) -> str:
    return f"{float(share):.{places}%}" if math.isfinite(share) else "–"


def p_value(value: Any) -> str:
    return "< 0.001" if value < 0.001 else fixed(value, 3 if value < 0.1 else 2)


def ratio(logarithm: float) -> str:
    """A ratio of at least 1 from its logarithm, also where it is too large for a float."""
    tens = logarithm / math.log(10)
    if not math.isfinite(tens):
        return number(tens)
    if tens >= 6:
        return "about 10" + str(round(tens)).translate(_SUPERSCRIPT)
    return fixed(round(10**tens, 1 - int(tens)) if tens >= 3 else 10**tens, int(tens < 1))


def with_error(value: float, error: float) -> str:
    """Both to the same place."""
    if not error:
        return fixed(value)
    places = 1 if error >= 0.5 else 2
    return f"{fixed(value, places)} ± {fixed(max(error, 0.01), places)}"


def moment(label: Any) -> str:
    """A row's label, or a series'."""
    if isinstance(label, pd.Timestamp):
        return str(label.date()) if label == label.normalize() else f"{label:%Y-%m-%d %H:%M:%S}"
    if isinstance(label, float):
        return f"{label:.4g}" if abs(label) < 1000 else f"{label:.1f}".removesuffix(".0")
    return str(label)


def quoted(label: Any) -> str:
    return f"“{moment(label)}”"


def sentence(text: str) -> str:
    """A warning or an error's message, as a sentence. A name at its start keeps its case."""
    opening = text.split(" ", 1)[0]
    text = text[0].upper() + text[1:] if opening in ("a", "at", "the", "there", "with", "one", "method") else text
    return text + "." * (not text.endswith((".", "?")))


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, noun: str) -> str:
    ending = "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{ending * (count != 1)}"

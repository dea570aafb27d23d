"""Headings such as `3 Mo`, `10Y` and `m120`, as years."""

import re

from zoo.data.reading.table import Name, folded

_YEARS_IN = {
    **dict.fromkeys(("d", "day"), (1, 365.25)),
    **dict.fromkeys(("w", "wk", "week"), (7, 365.25)),
    **dict.fromkeys(("m", "mo", "mth", "month"), (1, 12)),
    **dict.fromkeys(("y", "yr", "year"), (1, 1)),
}
_COUNT, _UNIT = r"(?P<count>\d+(?:\.\d+)?)", r"(?P<unit>[a-z]+?)s?"


def years_of(heading: Name) -> float:
    text = folded(heading)
    match = re.fullmatch(rf"{_COUNT}[-_ ]?{_UNIT}", text) or re.fullmatch(rf"{_UNIT}[-_ ]?{_COUNT}", text)
    if match is None or match["unit"] not in _YEARS_IN:
        raise ValueError(f"the heading {heading!r} is not a maturity such as '3 Mo'; choose others with column=")
    numerator, denominator = _YEARS_IN[match["unit"]]
    return float(match["count"]) * numerator / denominator

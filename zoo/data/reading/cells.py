"""What a single cell looks like. These tests find the table; strict parsers then read it."""

import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum, auto

MISSING_MARKS = frozenset(
    {"", ".", "..", "...", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "#n/a n/a", "<na>"}
    | {"nan", "-nan", "nat", "nd", "null", "none"}
)
MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"

_NUMBER = re.compile(r"[-+−–(]?[$€£¥]? ?[-+−–]?[.,]?\d(?:[\d.,'’]|\s\d{3})*(?:e[-+−]?\d+)? ?[%$€£¥]?[-)]?", re.I)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_DAY = "|".join(
    [
        r"(?:\d{4}|\d{1,2})[-/.]\d{1,2}[-/.](?:\d{4}|\d{1,2})",
        r"\d{4}[年년] ?\d{1,2}[月월] ?\d{1,2}[日일]",
        rf"(?:\d{{1,4}}[-/ ]?)?{MONTH_NAME}[-/ ]?\d{{1,4}}(?:[-/, ]+\d{{2,4}})?",
        rf"\d{{4}}(?:[-/m]\d\d?|[- ]?q[1-4]|[- ]{MONTH_NAME})",
        r"\d\d?/\d{4}|q[1-4][- ]\d{4}",
        r"\d{8}(?=[t ]\d\d:?\d\d)",
    ]
)
_DATE = re.compile(rf"(?:{_DAY})(?:(?:t|,? +)(?:{_CLOCK}|\d{{6}})(?: ?[a-z]{{1,4}})?(?: ?[-+][\d:]+)?)?", re.I)
_CLOCK_ALONE = re.compile(_CLOCK, re.I)
_TIME_HEADING = re.compile(
    r"t|ts|dt|datum|zeit|fecha|(?:time ?)?period|epoch|unix"
    r"|(?:(?:trade|observation|open|event|transact|unix|local|utc) ?)?(?:date|time|date ?time|time ?stamp)"
    r"(?: (?:utc|gmt|s|ms|us|ns))?"
)


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    TEXT = auto()


VALUE_KINDS = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


def kind_of(cell: str, missing: frozenset[str] = MISSING_MARKS) -> Kind:
    if cell.lower() in missing:
        return Kind.MISSING
    if _DATE.fullmatch(cell):
        return Kind.DATE
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    return Kind.CLOCK if _CLOCK_ALONE.fullmatch(cell) else Kind.TEXT


def commonest(kinds: Iterable[Kind]) -> Kind:
    """The kind of a column. Values win a tie with text, so that the text is reported, not hidden."""
    counts = Counter(kind for kind in kinds if kind is not Kind.MISSING)
    return max(counts, key=lambda kind: (counts[kind], kind is not Kind.TEXT), default=Kind.MISSING)


def words(heading: object) -> str:
    """A heading without case or punctuation: `<Trade_Date>` is `trade date`."""
    return " ".join(re.findall(r"[^\W_]+", str(heading).casefold()))


def is_time_heading(heading: object) -> bool:
    return _TIME_HEADING.fullmatch(words(heading)) is not None

"""Turn dates and clock times written as text into an index."""

import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.reading.cells import MONTH_NAME
from zoo.data.reading.table import Column, mask

_DAY_AND_MONTH = r"^(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d{4}|\d\d)(?:\D|$)"
_SPELLINGS = {
    r"\d{4}([-/.])\d\d?\1\d\d?": r"%Y\1%m\1%d",
    r"\d{4}([年년] ?)\d\d?([月월] ?)\d\d?([日일])": r"%Y\1%m\2%d\3",
    r"\d\d?([-/.])\d\d?\1(?:\d\d){1,2}": r"{first}\1{second}\1{year}",
    rf"\d\d?([-/ ]?){MONTH_NAME}([-/ ]?)(?:\d\d){{1,2}}": r"%d\1{month}\2{year}",
    rf"{MONTH_NAME}([-/ ])\d\d?([-/, ]+)(?:\d\d){{1,2}}": r"{month}\1%d\2{year}",
    rf"\d{{4}}([-/ ]){MONTH_NAME}\1\d\d?": r"%Y\1{month}\1%d",
    rf"\d{{4}}([- ]){MONTH_NAME}": r"%Y\1{month}",
    rf"{MONTH_NAME}([-/ ])\d{{4}}": r"{month}\1%Y",
    r"\d{4}([-/m])\d\d?": r"%Y\1%m",
    r"\d\d?/\d{4}": "%m/%Y",
    r"\d{8}": "%Y%m%d",
}
_CLOCK = re.compile(
    r"(?P<gap>t|,? +)\d\d?(?P<colon>:?)\d\d(?P<seconds>:?\d\d)?(?:(?P<point>[.,])\d+)?"
    r"(?:(?P<before_half> ?)[ap]m)?(?:(?P<before_zone> ?)(?:(?P<utc>utc|gmt)|z|[-+]\d\d(?::?\d\d)?))?",
    re.I,
)
_MOST_SPELLINGS = 12
_NOT_A_TIME = "which is not a time in a known spelling; pass time_format=, or data_rows= if it is not data"


def parse_dates(column: Column, day_first: bool | None) -> pd.DatetimeIndex:
    """Dates with UTC offsets come back in UTC, since the offset may change from row to row."""
    if re.match(r"\d{4}-\d\d-\d\d", column.sample[0]):
        for unit in ("us", "ns"):
            zone = "UTC" if re.search(r":\d\d(\.\d+)?(Z|[-+][\d:]+)$", column.sample[0]) else None
            try:
                return pd.DatetimeIndex(column.cells.cast(pa.timestamp(unit, zone)).to_pandas())
            except pa.ArrowInvalid:
                continue  # finer than this unit, or not ISO 8601 throughout
    # Trades repeat their time stamps, so each is parsed once.
    codes, distinct = pd.factorize(_quarters_as_months(column).to_pandas())
    first_seen = np.zeros(len(codes), dtype=bool)
    first_seen[np.unique(codes, return_index=True)[1]] = True
    once = column.keep(first_seen)
    order = _find_day_first(once) if day_first is None else day_first
    times = _parse_spellings(once, pd.Index(distinct), order)
    if day_first is None:
        _refuse_possible_year_first(once, times)
    return times.take(codes)


def parse_with_format(column: Column, time_format: str) -> pd.DatetimeIndex:
    zoned = "%z" in time_format.lower()
    times = pd.to_datetime(column.text().to_pandas(), format=time_format, errors="coerce", utc=zoned)
    column.refuse(times.isna().to_numpy(), f"which does not fit time_format={time_format!r}")
    return pd.DatetimeIndex(times)


def _quarters_as_months(column: Column) -> pa.ChunkedArray:
    cells = column.text()
    if "q" in column.sample[0].lower():
        for quarter, month in enumerate(("01", "04", "07", "10"), start=1):
            pattern = rf"(?i)^(\d{{4}})[- ]?q{quarter}$|^q{quarter}[- ](\d{{4}})$"
            cells = pc.replace_substring_regex(cells, pattern, rf"\1\2-{month}")
    return cells


def _find_day_first(column: Column) -> bool:
    parts = pc.extract_regex(column.text(), _DAY_AND_MONTH)
    first, second = (pc.struct_field(parts, name).cast(pa.int8()) for name in ("first", "second"))
    day_leads, month_leads = mask(pc.greater(first, 12)), mask(pc.greater(second, 12))
    if day_leads.any() and month_leads.any():
        one, other = (column.describe(int(flags.argmax())) for flags in (day_leads, month_leads))
        raise ValueError(f"{one} but {other}, so neither day nor month is always first; see time_format=")
    if not day_leads.any() and not month_leads.any():
        column.refuse(
            mask(pc.not_equal(first, second)),
            "and no row shows whether the day or the month is first; pass day_first=True or day_first=False",
        )
    return bool(day_leads.any())


def _refuse_possible_year_first(column: Column, times: pd.DatetimeIndex) -> None:
    """24/01/15 and 24/01/16 are more likely two days of 2024 than the same day of two years."""
    if short := re.match(r"\d\d([-/.])\d\d?\1\d\d(?!\d)", column.sample[0]):
        days = column.text().to_pandas().str.replace(r"[T, ].*", "", regex=True)
        other = pd.to_datetime(days, format=short.expand(r"%y\1%m\1%d"), errors="coerce")
        if other.notna().all() and (other.max() - other.min()).days < (times.max() - times.min()).days:
            raise ValueError(f"{column.describe(0)}, where the year may be first; pass time_format= or day_first=")


def _format_of(cell: str, day_first: bool) -> str | None:
    for pattern, template in _SPELLINGS.items():
        day = re.match(rf"(?:{pattern})(?=$|[t, ])", cell, re.I)
        if day is None:
            continue
        day_format = day.expand(template).format(
            first="%d" if day_first else "%m",
            second="%m" if day_first else "%d",
            month="%B" if re.search("[A-Za-z]{4}", day[0]) else "%b",
            year="%Y" if day[0][-4:].isdigit() else "%y",
        )
        if day.end() == len(cell):
            return day_format
        if clock := _CLOCK.fullmatch(cell, day.end()):
            return day_format + _clock_format(clock)
    return None


def _clock_format(clock: re.Match[str]) -> str:
    twelve_hours = clock["before_half"] is not None
    fields = ["%I" if twelve_hours else "%H", "%M", *(["%S"] if clock["seconds"] else [])]
    fraction = f"{clock['point']}%f" if clock["point"] else ""
    half = f"{clock['before_half']}%p" if twelve_hours else ""
    zone = "" if clock["before_zone"] is None else clock["before_zone"] + ("%Z" if clock["utc"] else "%z")
    return clock["gap"] + clock["colon"].join(fields) + fraction + half + zone


def _parse_spellings(column: Column, cells: pd.Index, day_first: bool) -> pd.DatetimeIndex:
    """Exporters drop a zero fraction or a midnight, so one column may need several formats."""
    pending = np.ones(len(cells), dtype=bool)
    parts: list[pd.Series] = []
    while pending.any() and len(parts) < _MOST_SPELLINGS:
        positions = np.flatnonzero(pending)
        time_format = _format_of(cells[positions[0]], day_first)
        if time_format is None:
            break
        zoned = "%z" in time_format.lower()
        if parts and zoned != (parts[0].dt.tz is not None):
            column.refuse(pending, "but only some rows have a UTC offset; give it to all or to none")
        times = pd.to_datetime(cells[positions], format=time_format, errors="coerce", utc=zoned)
        if pd.isna(times[0]):
            break
        part = pd.Series(times, index=positions).dropna()
        if "%y" in time_format:
            # strptime puts 1/2/62 in 2062, but data lie in the past.
            part = part.mask(part.dt.year > datetime.date.today().year + 1, part - pd.DateOffset(years=100))
        parts.append(part)
        pending[part.index] = False
    column.refuse(pending, _NOT_A_TIME)
    return pd.DatetimeIndex(pd.concat(parts).sort_index())


def parse_clock(column: Column) -> pd.TimedeltaIndex:
    """Times of day, as the time since midnight."""
    if not column.is_text:
        return pd.TimedeltaIndex(column.cells.to_pandas())
    dated = pc.binary_join_element_wise("1970-01-01", column.cells, " ")
    try:
        return pd.TimedeltaIndex((dated.cast(pa.timestamp("us")).to_pandas()) - pd.Timestamp("1970-01-01"))
    except pa.ArrowInvalid:
        times = _parse_spellings(column, pd.Index(dated.to_pandas()), day_first=False)
    if times.tz is not None:
        raise ValueError(f"{column.describe(0)}, a clock time with an offset; pass time= and time_format=")
    return times - pd.Timestamp("1970-01-01")

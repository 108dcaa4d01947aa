"""Reads one cell as Unix seconds. A date with no zone is taken as UTC. An unreadable cell is a ValueError."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date

from surefix._bundle import DateOrder
from surefix._signals import epoch_seconds, iso_seconds
from surefix_calibrator._tables.cells import read_number

SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "days": 86_400.0}

_NOT_A_TIME = "is not a time. Write it as 2026-03-01T14:05:09 or as Unix time"
_SPREADSHEET_EPOCH = 25_569  # the number that a spreadsheet gives 1 January 1970
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"""(?<!\d) (?P<hour>\d\d?) : (?P<minute>\d\d) (?: : (?P<second>\d\d) (?: [.,:] (?P<fraction>\d+) )? )?
        \s* (?: (?P<half>[ap]) \.?m\.? )?
        \s* (?:z|utc|gmt)? (?: (?P<sign>[-+]) (?P<zone_hour>\d\d?) :? (?P<zone_minute>\d\d)? )?""",
    re.VERBOSE,
)
_YEAR_LAST = re.compile(r"\s*(\d\d?)([-/.])\s?(\d\d?)\2\s?(\d{4}|\d\d)(?!\d)")
# Such as 20260301140509 and 2026-03-01_14-05-09. As Unix time, those digits would be centuries away.
_PACKED = re.compile(r"((?:19|20)\d\d)-?(\d\d)-?(\d\d)[_ t-]?(\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[._-]?(\d{3}))?")


def seconds_from(number: float, unit: str) -> float:
    """Return Unix seconds from a number in this unit. With no unit, the unit is inferred from the number's size."""
    if unit == "days":
        return round((number - _SPREADSHEET_EPOCH) * SECONDS_PER[unit], 3)
    seconds = number * SECONDS_PER[unit] if unit in SECONDS_PER else epoch_seconds(number)
    return round(seconds, 6)


def read_local_time(cell: str, comma_delimited: bool, unit: str, order: DateOrder | None) -> float:
    """Return Unix seconds from a number, an ISO date or a local date. A time of day alone counts from midnight."""
    text = cell.strip().casefold()
    # Try in turn a packed date such as 20260301140509, a number, an ISO date, and a local date and time.
    if not unit and (packed := _PACKED.fullmatch(text)):
        year, month, day, hour, minute, second, milliseconds = packed.groups()
        with suppress(ValueError):
            return iso_seconds(f"{year}-{month}-{day}T{hour}:{minute}:{second}.{milliseconds or 0}")
    with suppress(ValueError):
        return seconds_from(read_number(cell, comma_delimited), unit)
    with suppress(ValueError):
        return iso_seconds(cell)
    clock = _CLOCK.search(text)
    if clock is None:
        return _midnight(text, order)
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    midnight = _midnight(rest, order) if rest else 0.0
    return round(midnight + _seconds_of_day(clock), 6)


def is_written_out(cell: str) -> bool:
    """Return whether the cell holds a clock time, such as 14:05 or 20260301140509, and not a count of seconds."""
    text = cell.strip().casefold()
    return bool(_CLOCK.search(text) or _PACKED.fullmatch(text))


def has_zone(cell: str) -> bool:
    """Return whether the cell says how its time of day relates to UTC."""
    clock = _CLOCK.search(cell.casefold())
    return clock is not None and bool(clock["sign"] or re.search("z|utc|gmt", clock[0]))


def is_time_of_day(cell: str) -> bool:
    """Return whether the cell gives a time and no date."""
    return bool(_CLOCK.fullmatch(cell.strip().casefold()))


def needs_date_order(cell: str) -> bool:
    """Return whether the cell starts with a date such as 01/02/2026, which depends on the order of day and month.

    That is a date with the year last, whose first two numbers differ.
    """
    parts = _YEAR_LAST.match(cell)
    return parts is not None and int(parts[1]) != int(parts[3])


def find_date_order(cells: Iterable[str]) -> DateOrder | None:
    """Return the order shown by the first date that can be read only one way, or None if there is none."""
    for cell in cells:
        parts = _YEAR_LAST.match(cell)
        if parts is None:
            continue
        first = int(parts[1])
        second = int(parts[3])
        if second > 12:
            return "month-first"
        # Nobody writes the month first with dots.
        if first > 12 or parts[2] == ".":
            return "day-first"
    return None


def _seconds_of_day(clock: re.Match[str]) -> float:
    """Return the seconds since midnight in UTC, which may be negative or more than a day."""
    hour = int(clock["hour"])
    minute = int(clock["minute"])
    second = float(f"{clock['second'] or 0}.{clock['fraction'] or 0}")
    # 24:00 and a leap second are allowed.
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError(_NOT_A_TIME)
    if clock["half"]:  # am or pm
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    zone = int(clock["zone_hour"] or 0) * 3600 + int(clock["zone_minute"] or 0) * 60
    if clock["sign"] == "-":
        zone = -zone
    return hour * 3600 + minute * 60 + second - zone


def _midnight(text: str, order: DateOrder | None) -> float:
    """Return the start of a day that is written in figures, or with the English name of its month."""
    figures = re.findall(r"\d+", text)
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]+", text) if word[:3] in _MONTHS]
    if len(months) == 1 and len(figures) == 2:  # such as 1 March 2026
        year, day = figures if len(figures[0]) == 4 else reversed(figures)
        month = str(months[0])
    elif len(figures) != 3:
        raise ValueError(_NOT_A_TIME)
    elif len(figures[0]) == 4:  # the year comes first
        year, month, day = figures
    elif order == "month-first":
        month, day, year = figures
    elif order == "day-first" or int(figures[0]) == int(figures[1]):
        day, month, year = figures
    else:
        raise ValueError("may have its day or its month first. Pass --dates day-first or --dates month-first")
    try:
        found = date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    except (ValueError, OverflowError):
        raise ValueError(_NOT_A_TIME) from None
    return (found - date(1970, 1, 1)).days * SECONDS_PER["days"]

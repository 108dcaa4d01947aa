"""Reads one cell as a number or a time. An empty cell is NaN; an unreadable one is a ValueError."""

import math
import re
from datetime import UTC, datetime

from surefix._signals import epoch_seconds

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "—"}
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": None, "\u202f": None, " ": None, "'": None, "\u2019": None})
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_FORMULA = re.compile(r"'*\s*[-+=@]")
_SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


def read_number(cell: str, comma_delimited: bool, suffix: str = "") -> float:
    text = cell.strip().casefold().translate(_PLAIN)
    if text in _MISSING:
        return math.nan
    text = text.removesuffix(suffix)
    if grouped := _GROUPED.fullmatch(text):
        if grouped[2] or grouped[3]:
            text = text.replace(grouped[1], "")
        elif grouped[1] == "," and comma_delimited:
            raise ValueError("may have a decimal comma or a thousands comma. Write it with a decimal point")
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text) or math.isinf(float(text)):
        raise ValueError("is not a number. Correct it, or leave the cell empty")
    return float(text)


def read_time(cell: str, comma_delimited: bool, unit: str) -> float:
    """Unix seconds. A date with no zone is taken as UTC."""
    try:
        number = read_number(cell, comma_delimited)
    except ValueError:
        text = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell.strip().upper().removesuffix(" UTC"))
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError("is not a time. Write it as 2026-03-01T14:05:09 or as Unix time") from None
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    seconds = number * _SECONDS_PER[unit] if unit in _SECONDS_PER else epoch_seconds(number)
    return round(seconds, 6)


def as_spreadsheet_text(name: str) -> str:
    """With a leading apostrophe where a spreadsheet would otherwise run the name as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_spreadsheet_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell

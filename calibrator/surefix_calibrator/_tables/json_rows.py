"""Lays JSON Lines, or one JSON array, out as a table whose columns are the records' keys.

A record that holds readings, as a list of objects or as an object of dBm by receiver, gives a row for each, and its
number goes into a `scan` column. Any other record gives one row.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

from surefix._base import InputError
from surefix._signals import is_signal
from surefix_calibrator._tables.cells import Row
from surefix_calibrator._tables.limits import MOST_COLUMNS, MemoryBudget
from surefix_calibrator._tables.names import meaning_of
from surefix_calibrator._tables.text_file import TableFile

_Fields = dict[str, str]

_START = re.compile(r'\s*+((#|//|```).*+\s++)*+(\[\s*)?\{\s*"')
# A JSON array is parsed whole. For the memory budget, this many characters of it count as one row.
_CHARACTERS_PER_ROW = 40
_DEEPEST = 8
_SHAPES = "Surefix reads JSON Lines, with a whole record on each line, or one array of records."
_LOOKED_AHEAD = 2**24  # characters in which the end of a record that takes several lines is sought
_FIND3_KEYS = {"d": "device", "t": "time", "l": "location"}  # as FIND3 abbreviates them, beside "s" for its sensors


def is_json(file: TableFile, encoding: str) -> bool:
    """Return whether the file starts as JSON Lines or as a JSON array of objects does."""
    with file.text(encoding) as text:
        return bool(_START.match(text.read(1024)))


def json_header(file: TableFile, encoding: str) -> list[str]:
    """Return every key that any record has, in order of appearance. Raises InputError."""
    keys: dict[str, None] = {}
    for _, fields in _flat_records(file, encoding):
        keys.update(dict.fromkeys(fields))
        if len(keys) > MOST_COLUMNS:
            raise InputError(f"{file.path}: has over {MOST_COLUMNS:,} different keys. Write a scan on each line.")
    return list(keys)


def json_rows(file: TableFile, encoding: str, header: list[str]) -> Iterator[Row]:
    """Yield the records as rows, with a cell for each key of the `header`."""
    for line, fields in _flat_records(file, encoding):
        yield line, [fields.get(key, "") for key in header]


def _flat_records(file: TableFile, encoding: str) -> Iterator[tuple[int, _Fields]]:
    """Yield each row's line number and its fields. Raises InputError for a record of another shape."""
    has_readings = False
    for line, record in _records(file, encoding):
        if not isinstance(record, dict):
            raise InputError(
                f"{file.path}, line {line}: is JSON, but no object. Write a scan or a reading on each line."
            )
        if "s" in record:  # a FIND3 record, which abbreviates its keys
            record = {_FIND3_KEYS.get(key, key): value for key, value in record.items()}
        fields: _Fields = {}
        readings: list[_Fields] = []
        _flatten(record, fields, readings)
        if _holds_several_scans(record):
            raise InputError(f"{file.path}, line {line}: is valid JSON, but one record holds several scans. {_SHAPES}")
        if readings:
            has_readings = True
            fields["scan"] = str(line)
            yield from ((line, reading | fields) for reading in readings)
        elif not has_readings and not any(value in ([], {}) for value in record.values()):
            # A record with no readings is a row in itself. But if it has an empty list or object, or follows records
            # that had readings, it is a scan that heard nothing, and is skipped.
            yield line, fields


def _records(file: TableFile, encoding: str) -> Iterator[tuple[int, Any]]:
    """Yield each record with its line number, or with its place if the file is one array."""
    with file.text(encoding) as text:
        start = text.read(256)
        # A file that is one array is parsed whole.
        if start.lstrip().startswith("["):
            budget = MemoryBudget(file.path)
            content = start
            while block := text.read(2**20):
                content += block
                budget.require(len(content) // _CHARACTERS_PER_ROW, why="a JSON array is read whole")
            yield from enumerate(_parsed(file, content, 1), start=1)
            return
        if _starts_with_long_record(start + text.readline(_LOOKED_AHEAD), text):
            raise InputError(
                f"{file.path}: is valid JSON, but not in a shape that is read: it is an object that takes several "
                f"lines. {_SHAPES}"
            )
    # JSON Lines are parsed one by one. Blank lines, comments, code fences and DOS's end-of-file mark are skipped.
    for number, line in enumerate(file.lines(encoding), start=1):
        if line.strip(" \t\r\n\x1a") and not line.startswith(("#", "//", "```")):
            yield number, _parsed(file, line.rstrip(), number)


def _starts_with_long_record(start: str, rest: IO[str]) -> bool:
    """Return whether the text starts with a sound JSON object that goes on past its first line."""
    start = start.lstrip()
    decoder = json.JSONDecoder()
    with suppress(ValueError, RecursionError):
        _, end = decoder.raw_decode(start)
        return "\n" in start[:end]
    # The start alone is no whole object, so see whether the following lines complete it.
    with suppress(ValueError, RecursionError):
        decoder.raw_decode(start + rest.read(_LOOKED_AHEAD))
        return True
    return False


def _holds_several_scans(record: dict[str, Any]) -> bool:
    """Return whether the record holds several scans, each under a key of its own.

    The sign of this is that two of the record's objects give dBm for the same receiver.
    """
    scans = [value for key, value in record.items() if isinstance(value, dict) and _is_dbm_by_receiver(key, value)]
    receivers = [name for scan in scans for name in scan]
    return len(set(receivers)) < len(receivers)


def _parsed(file: TableFile, text: str, first_line: int) -> Any:
    """Parse JSON that starts on the file's `first_line`. Raises InputError with the line of any fault."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as cause:
        line = first_line + getattr(cause, "lineno", 1) - 1
        raise InputError(
            f"{file.path}, line {line}: is not valid JSON ({getattr(cause, 'msg', 'it is too large')}). {_SHAPES}"
        ) from None


def _flatten(record: dict[str, Any], fields: _Fields, readings: list[_Fields], depth: int = 0) -> None:
    """Add the record's plain values to `fields` and its readings to `readings`. An outer key hides an inner one."""
    for key, value in record.items():
        if not isinstance(value, dict | list):
            fields.setdefault(key, _as_cell(value))
    if depth == _DEEPEST:
        return
    for key, value in record.items():
        if isinstance(value, dict) and _is_dbm_by_receiver(key, value):
            readings += ({"receiver": name, "rssi": _as_cell(dbm)} for name, dbm in value.items())
        elif isinstance(value, dict):
            _flatten(value, fields, readings, depth + 1)
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            # Each object in the list is one reading.
            for item in value:
                readings.append({})
                _flatten(item, readings[-1], [], depth + 1)
        elif isinstance(value, list):
            fields.setdefault(key, ";".join(map(_as_cell, value)))


def _is_dbm_by_receiver(key: str, values: dict[str, Any]) -> bool:
    """Return whether the object under this key maps receivers to their signal strengths."""
    if meaning_of(key).has_role("rssi"):
        return not any(isinstance(value, dict | list) for value in values.values())
    numbers = [value for value in values.values() if value is not None]
    if not all(isinstance(number, int | float) for number in numbers):
        return False
    # Negative numbers alone do not prove dBm, because coordinates and magnetic fields may be negative too.
    is_place = any(meaning_of(name).has_role("x") or meaning_of(name).has_role("latitude") for name in values)
    return not is_place and not meaning_of(key).is_measurement and any(map(is_signal, numbers))


def _as_cell(value: object) -> str:
    return "" if value is None else str(value)

"""Checks of single arguments. Each raises InputError, naming the argument and what it must be."""

import numbers
import os
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeGuard

from surefix._base import InputError
from surefix._signals import MAX_ID_LENGTH, Heard, is_valid_id

FilePath = str | os.PathLike[str]


def is_path(value: object) -> TypeGuard[FilePath]:
    """Return whether the value is text or a path."""
    return isinstance(value, str | os.PathLike)


def as_path(name: str, value: object) -> Path:
    """Return the argument as a path."""
    if not is_path(value) or "\0" in str(value):
        raise InputError(f"{name} must be the path of a file, not {reprlib.repr(value)}.")
    return Path(value)


def is_number(value: Any) -> bool:
    """Return whether the value is a real number. True and False are not."""
    # The first test is only for speed: `isinstance` with an abstract class takes ten times as long.
    return type(value) in (int, float) or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def number_within(name: str, value: Any, low: float, high: float, whole: bool = False) -> float:
    """Return the argument as a number from `low` to `high`."""
    if not is_number(value) or not low <= value <= high or (whole and not isinstance(value, numbers.Integral)):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {low:g} to {high:g}, not {reprlib.repr(value)}.")
    return float(value)


def not_heard_levels(value: Any) -> tuple[float, ...] | None:
    """Return the `not_heard` argument, which is one dBm value or several, as a tuple. None stays None."""
    if value is None:
        return None
    levels = value if isinstance(value, Iterable) else [value]
    return tuple(number_within("not_heard", level, -1e6, 1e6) for level in levels)


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    """Return the argument, which must be one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {reprlib.repr(value)}.")
    return value


def as_id(name: str, value: object) -> str:
    """Return the argument as the id of a device or a receiver."""
    if not isinstance(value, str) or not is_valid_id(value):
        raise InputError(
            f"{name} must be printable text of 1 to {MAX_ID_LENGTH} characters, not {reprlib.repr(value)}."
        )
    return value


def as_scan(rssi: object) -> Heard:
    """Return the argument as a scan, which maps receiver ids to dBm."""
    if not isinstance(rssi, Mapping):
        raise InputError(f"A scan maps receiver ids to dBm, but this is a {type(rssi).__name__}.")
    for name, value in rssi.items():
        if not isinstance(name, str) or not (is_number(value) or value is None):
            raise InputError(f"A scan maps receiver ids (text) to dBm (numbers), not {name!r} to {value!r}.")
    return rssi

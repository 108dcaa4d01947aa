"""Flags that take a number within a range, and those that state the promise."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable


def number_within(kind: type[int] | type[float], low: float, high: float) -> Callable[[str], float]:
    """Return an argparse `type` that reads a number from `low` to `high`, both included."""

    def read(text: str) -> float:
        try:
            value = kind(text.replace("−", "-"))  # the typographic minus sign
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            whole = "whole " if kind is int else ""
            comma = ", with a decimal point" if "," in text and kind is float else ""
            raise ArgumentTypeError(f"{text!r} is not a {whole}number from {_plain(low)} to {_plain(high)}{comma}")
        return value

    return read


def _plain(number: float) -> str:
    return f"{number:f}".rstrip("0").rstrip(".")


seed_number = number_within(int, 0, 2**31)
_SHARE = number_within(float, 0.0001, 0.9999)
_PERCENTAGE = number_within(float, 0.01, 99.99)


def _share(text: str) -> float:
    """Read a share that is written as 0.1 or as 10%."""
    if text.endswith("%"):
        return round(_PERCENTAGE(text.removesuffix("%")) / 100, 8)
    return _SHARE(text)


def add_promise_flags(parser: ArgumentParser) -> None:
    """Add --alpha, --delta and --seed."""
    add = parser.add_argument
    add("--alpha", type=_share, default=0.1, help="The share of positions allowed outside their circle (default: 0.1).")
    add("--delta", type=_share, default=0.1, help="The chance that the promise is wrong (default: 0.1).")
    add("--seed", type=seed_number, default=0, help="Start the random choices from this number (default: 0).")

"""Flags that take a number within a range, and those that state the promise."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable


def number_within(kind: type[int] | type[float], low: float, high: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            whole = "whole " if kind is int else ""
            raise ArgumentTypeError(f"{text!r} is not a {whole}number from {low:g} to {high:g}")
        return value

    return read


seed_number = number_within(int, 0, 2**31)
_SHARE = number_within(float, 0.0001, 0.9999)


def add_promise_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--alpha",
        type=_SHARE,
        default=0.1,
        help="the share of positions allowed outside their circle (default: 0.1)",
    )
    add("--delta", type=_SHARE, default=0.1, help="the chance that the promise is wrong (default: 0.1)")
    add("--seed", type=seed_number, default=0)

"""Reads a spot as a surveyor types it, and a list of planned spots. What could mean two things is refused."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from surefix._base import InputError
from surefix._signals import is_valid_id
from surefix_calibrator._survey.survey_file import Place, Spot
from surefix_calibrator._tables import read_number, read_places

_NUMBER = re.compile(r"[-−]?\d[\d.,]*")
_WHOLE_NUMBER = re.compile(r"[-−]?\d+")
_SPACED_NUMBERS = re.compile(r"\d,?\s+[-−]?\d")
_NAME_SET_APART = re.compile(r"""(?:"(?P<quoted>[^"]+)"|(?P<plain>.+):)\s+(?P<numbers>[-−]?\d[-−\d.,\s]*)""")


class Typed(NamedTuple):
    """Holds what the user typed for a spot: a name, a place, or both."""

    name: str
    place: Place | None


def read_typed(text: str, known: Sequence[Spot]) -> Typed:
    """Parse a typed spot: `X Y` or `X Y FLOOR`, with or without a name in front, or a name alone. Raises InputError.

    The `known` spots are used to decide whether a number is part of the name.
    """
    if any(spot.is_called(text) for spot in known):
        return Typed(text, None)
    if apart := _NAME_SET_APART.fullmatch(text):
        return Typed(apart["quoted"] or apart["plain"], read_place(_words(apart["numbers"])))
    words = _words(text)
    count = _count_coordinates(words, known)
    if count == 0:
        return Typed(" ".join(words), None)
    return Typed(" ".join(words[:-count]), read_place(words[-count:]))


def read_place(numbers: Sequence[str]) -> Place:
    """Return the place for X and Y in metres, and perhaps a floor. Raises InputError."""
    try:
        values = [read_number(number, False) for number in numbers]
    except ValueError:
        values = []
    floors = values[2:]
    if len(values) not in (2, 3) or any(map(math.isnan, values)) or not all(map(float.is_integer, floors)):
        raise InputError(f"{','.join(numbers)!r} is not a position. Give X and Y in metres, then any floor number.")
    return values[0], values[1], int(floors[0]) if floors else None


def spot_for(typed: Typed, known: Sequence[Spot]) -> Spot:
    """Return the spot that the user means. Raises InputError.

    A missing position is looked up by name in the `known` spots. A missing name is looked up by position, or made up.
    """
    if typed.place is None:
        for spot in known:
            if spot.is_called(typed.name):
                return spot
        raise InputError(f"There is no spot called {typed.name!r}. Give its position: X, Y and any FLOOR.")
    if typed.name and not is_valid_id(typed.name):
        raise InputError("A spot's name has at most 128 characters, and no control characters.")
    return Spot(*typed.place, typed.name or _name_at(typed.place, known))


def read_planned(path: Path) -> list[Spot]:
    """Return the spots in a table of spot, x, y and floor. Raises InputError."""
    places = read_places(path)
    by_name: dict[str, Spot] = {}
    rows = zip(places.position.tolist(), places.floor, places.spot, strict=True)
    for number, ((x, y), floor, name) in enumerate(rows, start=1):
        spot = Spot(x, y, None if math.isnan(floor) else int(floor), name or f"p{number}")
        first = by_name.setdefault(spot.name.casefold(), spot)
        if first.place != spot.place:
            raise InputError(f"{path}: has two spots called {spot.name!r}. Give each its own name.")
    return list(by_name.values())


def _words(text: str) -> list[str]:
    """Split typed text at its spaces and commas."""
    # A comma between digits is a decimal comma only where spaces already separate the numbers.
    separator = r",?\s+" if _SPACED_NUMBERS.search(text) else r"[\s,]+"
    return re.split(separator, text.strip())


def _count_coordinates(words: Sequence[str], known: Sequence[Spot]) -> int:
    """Return how many of the last words are the place: 0, 2 or 3."""
    trailing_numbers = 0
    while trailing_numbers < len(words) and _NUMBER.fullmatch(words[-1 - trailing_numbers]):
        trailing_numbers += 1
    if trailing_numbers < 2:
        return 0
    if trailing_numbers == 2:
        return 2
    # In `aisle 3 7 2`, the 3 may end the name, or the 2 may be a floor.
    may_end_name = trailing_numbers == 3 and len(words) > 3 and _WHOLE_NUMBER.fullmatch(words[-3])
    if not may_end_name:
        return 3
    # A floor is a whole number.
    if not _WHOLE_NUMBER.fullmatch(words[-1]):
        return 2
    name = " ".join(words[:-3])
    first, second, third = words[-3:]
    is_known_name = any(spot.is_called(f"{name} {first}") for spot in known)
    # Go by whether the known spots have floors. If that does not settle it, ask the user.
    if known and known[0].floor is None:
        return 2
    if known and not is_known_name:
        return 3
    raise InputError(
        f"That may be {name} {first} at {second}, {third}, or {name} at {first}, {second} on floor {third}. "
        f"End the name with a colon: `{name} {first}: {second} {third}` or `{name}: {first} {second} {third}`."
    )


def _name_at(place: Place, known: Sequence[Spot]) -> str:
    """Return the name of the known spot at this place, or else an unused one such as "spot-3"."""
    for spot in known:
        if spot.place == place:
            return spot.name
    taken = {spot.name for spot in known}
    number = 1
    while f"spot-{number}" in taken:
        number += 1
    return f"spot-{number}"

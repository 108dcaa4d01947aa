"""Finds two columns whose names differ only in the axis, such as "Plan X" and "Plan Y", or "lat_r" and "lon_r"."""

import re
from collections.abc import Iterator

from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.names import POSITION_WORDS, meaning_of

_LENGTHS = ("x", "y")
_DEGREES = ("longitude", "latitude")

# The word in the first axis's name, the word that takes its place in the second's, and the roles of the two.
_AXIS_WORDS = (
    ("x", "y", _LENGTHS),
    ("east", "north", _LENGTHS),
    ("long", "lat", _DEGREES),  # also in "longitude" and "latitude"
    ("lon", "lat", _DEGREES),
    ("lng", "lat", _DEGREES),
)
# Speeds, flags and counters also come in x and y pairs. So the rest of the name must be words for a position.
_PLACE = re.compile(
    f"(?:{POSITION_WORDS}|plan|floor|site|room|building|world|global|survey|spot|stop|marker|image|img|cad|odom|slam|"
    r"cart|phone|device|my|itude|ing|\d)+"
)


def find_axis_pair(columns: list[Column], receiver: Column | None) -> dict[str, Column]:
    """Return the two columns that hold the true positions, by role, or an empty dict unless exactly one pair fits.

    `receiver` is the column that names the receivers of a long table.
    """
    by_key = {column.meaning.key: column for column in columns}
    pairs = []
    for key, first in by_key.items():
        for other_key, rest, roles in _second_axes(key):
            # One more letter makes "vx" a speed, but "lat_r" is still a latitude.
            is_place = _PLACE.fullmatch(rest) or (roles == _DEGREES and len(rest) == 1)
            second = by_key.get(other_key)
            if is_place and second and _could_be_positions([first, second], receiver):
                pairs.append(dict(zip(roles, (first, second), strict=True)))
    return pairs[0] if len(pairs) == 1 else {}


def is_named_latitude(name: str) -> bool:
    """Return whether a column's name has the word "lat" or "latitude" in it."""
    return bool(re.search(r"(?i:latitude|(?<![a-z])lat(?![a-z]))|Lat(?![a-z])", name))


def are_axes_swapped(first: str, second: str) -> bool:
    """Return whether two columns' names put y before x, or the latitude before the longitude."""
    if is_named_latitude(first) and not is_named_latitude(second):
        return True
    # If the second name is an x axis, these are the names that its y axis could have.
    y_names = [key for key, _, _ in _second_axes(meaning_of(second).key)]
    return meaning_of(first).key in y_names


def _second_axes(key: str) -> Iterator[tuple[str, str, tuple[str, str]]]:
    """Yield each name that the matching y or latitude column could have, if `key` names an x or longitude column.

    Each comes with the name's text apart from the axis word, and the roles of the two columns. For "planx", that is
    "plany", "plan" and ("x", "y").
    """
    for word, other_word, roles in _AXIS_WORDS:
        for match in re.finditer(word, key):
            before = key[: match.start()]
            after = key[match.end() :]
            yield before + other_word + after, before + after, roles


def _could_be_positions(pair: list[Column], receiver: Column | None) -> bool:
    """Return whether the two columns could hold the device's coordinates, judging by their values."""
    if not all(column.holds_numbers for column in pair) or not any(column.varies for column in pair):
        return False
    # If the coordinates never change for any one receiver, they are the receivers' positions, not the device's.
    return receiver is None or not all(receiver.determines(column) for column in pair)

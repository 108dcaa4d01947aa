"""Finds two columns whose names differ only in the axis, such as "Plan X" and "Plan Y", or "lat_r" and "lon_r"."""

import re
from collections.abc import Iterator

from surefix_calibrator._tables.column import Column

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

# What the rest of a name says when the pair is a motion, an error, an estimate or the place of a receiver.
_NOT_A_TRUE_POSITION = re.compile(
    r"""[a-z] | ap\d* | [rt]x | gw | sd | est | est(?:imate|pos).* | (?:vel|acc|mag|gyr|rot|ori|quat|var|dir).*
      | .*(?:speed|velocity|err|std|sigma|delta|offset|pred|size|scale|anchor|beacon|receiver|gateway|router).*""",
    re.VERBOSE,
)


def find_axis_pair(columns: list[Column], receiver: Column | None) -> dict[str, Column]:
    """Return the two columns by their roles, if exactly one pair can be the true positions. Otherwise return none.

    `receiver` is the column that names the receivers of a long table.
    """
    pairs = [pair for pair in _named_pairs(columns) if _could_be_positions(list(pair.values()), receiver)]
    return pairs[0] if len(pairs) == 1 else {}


def _named_pairs(columns: list[Column]) -> Iterator[dict[str, Column]]:
    by_key = {column.meaning.key: column for column in columns}
    for key, first in by_key.items():
        for word, other_word, roles in _AXIS_WORDS:
            for match in re.finditer(word, key):
                before = key[: match.start()]
                after = key[match.end() :]
                second = by_key.get(before + other_word + after)
                # One more letter makes "vx" a speed, but "lat_r" is still a latitude.
                is_degrees_with_letter = roles == _DEGREES and len(before + after) == 1
                if second and (is_degrees_with_letter or not _NOT_A_TRUE_POSITION.fullmatch(before + after)):
                    yield dict(zip(roles, (first, second), strict=True))


def _could_be_positions(pair: list[Column], receiver: Column | None) -> bool:
    if not all(column.holds_numbers for column in pair) or not any(column.varies for column in pair):
        return False
    # Coordinates that never change for any one receiver are the receivers' own.
    return receiver is None or not all(receiver.determines(column) for column in pair)

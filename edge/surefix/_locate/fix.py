"""A position with its circle, as programs and subscribers get it."""

from dataclasses import dataclass

import msgspec

_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True, kw_only=True)
class Fix:
    """`x` and `y` are in the survey's coordinates, `radius` in ground metres; all None without a position.

    The promise of `coverage` and `confidence` is made only where `certified` is true. Otherwise
    `reason` says why not. `floor` and `room` are best guesses. On a site with several floors, `floors` is a
    certified set that holds the true one. `moving` is None where the device's motion was not judged.
    """

    device: str | None
    time: float | None
    x: float | None
    y: float | None
    floor: int | None
    radius: float | None
    coverage: float
    confidence: float
    certified: bool
    reason: str | None
    certificate: str
    heard: int
    latitude: float | None = None
    longitude: float | None = None
    room: str | None = None
    rooms: tuple[str, ...] | None = None
    moving: bool | None = None
    floors: tuple[int, ...] | None = None


def new_fix(**fields: object) -> Fix:
    """Several times as fast as a frozen dataclass's own constructor, and it remembers which fields were given."""
    fix = object.__new__(Fix)
    object.__setattr__(fix, "__dict__", fields)
    return fix


def fix_json(fix: Fix) -> bytes:
    """Of a `new_fix`. Without a georeference or rooms, their fields are left out rather than null."""
    return _encode(vars(fix))

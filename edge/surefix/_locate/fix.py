"""A position with its circle: as programs get it, and as it travels inside Surefix and to subscribers."""

from dataclasses import dataclass

import msgspec


@dataclass(frozen=True, kw_only=True)
class Fix:
    """Holds a device's position and the circle around it.

    `x` and `y` are in the survey's coordinates, and `radius` is in ground metres. All are None without a position.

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
    certified_rooms: tuple[str | None, ...] | None = None


class FixRecord(msgspec.Struct, omit_defaults=True, gc=False):
    """Holds the fields of a `Fix`, in a form that is some twenty times as quick to build and to encode.

    Its JSON leaves out the fields that do not apply to the site, where a `Fix` has None.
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
    certified_rooms: tuple[str | None, ...] | None = None

    def public(self) -> Fix:
        """Return this fix as the Python interface gives it."""
        return Fix(**msgspec.structs.asdict(self))


class FixAmongRooms(FixRecord, gc=False):
    """On a site with rooms, the JSON of a fix that is in none of them says `"room": null`."""

    room: str | None = ""  # only a default is left out, and no room has this name


fix_json = msgspec.json.Encoder().encode

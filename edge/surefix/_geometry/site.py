"""The optional site file: plan images, rooms, the receivers' positions and a georeference."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np

from surefix._base import Floats, InputError, read_limited, read_toml, to_record
from surefix._geometry.frame import Frame, metres_per_degree
from surefix._geometry.outlines import Outlines, RoomFinder, RoomsOfCircle
from surefix._signals import receiver_key

_Coordinate = Annotated[float, msgspec.Meta(ge=-1e8, le=1e8)]
_Point = tuple[_Coordinate, _Coordinate]
_Direction = Literal["left", "right", "up", "down"]
LARGEST_IMAGE = 16 * 2**20  # bytes; a phone's photo fits, and a gateway holds every plan in memory
_IMAGE_TYPES = {b"\x89PNG": "image/png", b"\xff\xd8\xff": "image/jpeg"}


class Georeference(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Places a local survey on Earth: it gives where the point (0, 0) is, and the compass bearing of the y axis."""

    latitude: Annotated[float, msgspec.Meta(ge=-85, le=85)]
    longitude: Annotated[float, msgspec.Meta(ge=-180, le=180)]
    bearing: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0.0


class Plan(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Places the image of a floor in the survey's coordinates.

    The survey's point `origin` lies at `origin_pixel`, which counts from the image's left and top. `x_axis` and
    `y_axis` say which way the survey's axes point in the image. A plan whose `floor` is None is shown on every floor.
    """

    image: str
    metres_per_pixel: Annotated[float, msgspec.Meta(gt=0, le=1000)]
    origin_pixel: _Point
    origin: _Point = (0.0, 0.0)
    x_axis: _Direction = "right"
    y_axis: _Direction = "up"
    floor: int | None = None

    def __post_init__(self) -> None:
        """Refuse two axes that do not stand at a right angle."""
        x_is_vertical = self.x_axis in ("up", "down")
        y_is_vertical = self.y_axis in ("up", "down")
        if x_is_vertical == y_is_vertical:
            raise ValueError("one of x_axis and y_axis must be left or right, and the other up or down")


class Box(NamedTuple):
    """Holds the edges of a rectangle that is parallel to the axes."""

    left: float
    right: float
    bottom: float
    top: float


class Room(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Holds a room's name and its outline, in the survey's coordinates. If `floor` is None, it is on every floor."""

    name: Annotated[str, msgspec.Meta(min_length=1, max_length=128)]
    polygon: Annotated[list[_Point], msgspec.Meta(min_length=3)]
    floor: int | None = None

    def is_on(self, floor: int | None) -> bool:
        """Return whether the room is on a floor. Every room is on None, the floor of a survey without floors."""
        return floor is None or self.floor in (None, floor)

    def box(self) -> Box:
        """Return the smallest rectangle that holds the room."""
        xs, ys = zip(*self.polygon, strict=True)
        return Box(min(xs), max(xs), min(ys), max(ys))

    def distance(self, x: float, y: float, frame: Frame) -> float:
        """Return the ground metres from a point, in the survey's coordinates, to the room; 0 inside it."""
        return float(self.distances(np.array([[x, y]]), frame)[0])

    def distances(self, points: Floats, frame: Frame) -> Floats:
        """Return the ground metres from each of (n, 2) points of the survey to the room, and 0 inside it."""
        return Outlines([self.polygon]).distances(points, np.zeros(len(points), dtype=np.intp), frame.metres_per_unit)


class Receiver(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Says where a receiver is, in the survey's coordinates. `floor` is None on a site with one floor."""

    id: Annotated[str, msgspec.Meta(min_length=1, max_length=128)]
    x: _Coordinate
    y: _Coordinate
    floor: int | None = None


class SiteFile(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Holds the contents of a site file, without its version."""

    georeference: Georeference | None = None
    plans: list[Plan] = []
    rooms: list[Room] = []
    receivers: list[Receiver] = []

    def __post_init__(self) -> None:
        """Refuse a receiver that is listed twice, in any spelling."""
        seen = set()
        for receiver in self.receivers:
            if receiver_key(receiver.id) in seen:
                raise ValueError(f"the receiver {receiver.id!r} is listed twice")
            seen.add(receiver_key(receiver.id))


class Site:
    """Reads the site file at `path`, and the images of its plans. `images` has each one's media type and bytes.

    Raises InputError if the file or an image cannot be read.
    """

    def __init__(self, path: Path) -> None:
        file = to_record(read_toml(path), SiteFile, path, "docs/site-file.md")
        self.georeference = file.georeference
        self.plans = file.plans
        self.rooms = file.rooms
        self.receivers = file.receivers
        self.images = [_read_image(path.parent, plan.image) for plan in self.plans]

    def latitude_longitude(self, x: float, y: float) -> tuple[float, float] | None:
        """Return the degrees of a point in local metres, or None without a georeference."""
        anchor = self.georeference
        if anchor is None:
            return None
        bearing = math.radians(anchor.bearing)
        east = x * math.cos(bearing) + y * math.sin(bearing)
        north = y * math.cos(bearing) - x * math.sin(bearing)
        per_longitude, per_latitude = metres_per_degree(anchor.latitude)
        return anchor.latitude + north / per_latitude, anchor.longitude + east / per_longitude

    def rooms_at(self, x: float, y: float, floor: int | None, radius: float, frame: Frame) -> RoomsOfCircle:
        """Return what `rooms_of_circles` does, for one circle."""
        floors = np.array([np.nan if floor is None else floor])
        return self.rooms_of_circles(np.array([[x, y]]), floors, np.array([radius]), frame)[0]

    def rooms_of_circles(self, centres: Floats, floors: Floats, radii: Floats, frame: Frame) -> list[RoomsOfCircle]:
        """Return for each circle the room that holds its centre, and all that it touches on its floor, nearest first.

        `centres` is (n, 2) in the survey's coordinates, and `radii` are ground metres. A floor of NaN is any floor.
        """
        if not self.rooms:
            return [(None, ())] * len(centres)
        return self._room_finder.find(centres, floors, radii, frame.metres_per_unit)

    @cached_property
    def _room_finder(self) -> RoomFinder:
        return RoomFinder([(room.name, room.floor, room.polygon) for room in self.rooms])


def image_type(content: bytes, source: object) -> str:
    """Return the media type of a plan's image. Raises InputError, naming `source`, unless it is PNG or JPEG."""
    for signature, media_type in _IMAGE_TYPES.items():
        if content.startswith(signature):
            return media_type
    raise InputError(f"{source}: is not a PNG or JPEG image. Convert the plan to one of those.")


def _read_image(folder: Path, name: str) -> tuple[str, bytes]:
    """Return the media type and the bytes of a plan's image, whose path is relative to `folder`."""
    # A site file is often written on Windows and served from Linux.
    path = folder / name.replace("\\", "/")
    content = read_limited(path, LARGEST_IMAGE)
    return image_type(content, path), content

"""The optional site file: plan images, rooms and a georeference. It adds to fixes and never moves one."""

import math
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from surefix._base import InputError, read_limited, read_toml, to_record
from surefix._geometry.frame import Frame, metres_per_degree

_Coordinate = Annotated[float, msgspec.Meta(ge=-1e8, le=1e8)]
_Point = tuple[_Coordinate, _Coordinate]
_Direction = Literal["left", "right", "up", "down"]
_IMAGE_TYPES = {b"\x89PNG": "image/png", b"\xff\xd8\xff": "image/jpeg"}


class Georeference(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Where the point (0, 0) is, and the compass bearing of the y axis."""

    latitude: Annotated[float, msgspec.Meta(ge=-85, le=85)]
    longitude: Annotated[float, msgspec.Meta(ge=-180, le=180)]
    bearing: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0.0


class Plan(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    image: str
    metres_per_pixel: Annotated[float, msgspec.Meta(gt=0, le=1000)]
    origin_pixel: _Point
    origin: _Point = (0.0, 0.0)
    x_axis: _Direction = "right"
    y_axis: _Direction = "up"
    floor: int | None = None

    def __post_init__(self) -> None:
        if (self.x_axis in ("up", "down")) == (self.y_axis in ("up", "down")):
            raise ValueError("one of x_axis and y_axis must be left or right, and the other up or down")


class Room(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: Annotated[str, msgspec.Meta(min_length=1, max_length=128)]
    polygon: Annotated[list[_Point], msgspec.Meta(min_length=3)]
    floor: int | None = None

    def is_on(self, floor: int | None) -> bool:
        return floor is None or self.floor in (None, floor)

    def distance(self, x: float, y: float, frame: Frame) -> float:
        """Ground metres from a point to the room; 0 inside it."""
        east, north = frame.metres_per_unit
        corners = [complex((cx - x) * east, (cy - y) * north) for cx, cy in self.polygon]
        nearest, inside = math.inf, False
        for start, end in zip(corners, corners[1:] + corners[:1], strict=True):
            edge = end - start
            along = min(max(-(start / edge).real, 0.0), 1.0) if edge else 0.0
            nearest = min(nearest, abs(start + along * edge))
            if (start.imag > 0) != (end.imag > 0) and start.real > start.imag * edge.real / edge.imag:
                inside = not inside
        return 0.0 if inside else nearest


class _SiteFile(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    georeference: Georeference | None = None
    plans: list[Plan] = []
    rooms: list[Room] = []


class Site:
    def __init__(self, path: Path) -> None:
        file = to_record(read_toml(path), _SiteFile, path)
        self.georeference, self.plans, self.rooms = file.georeference, file.plans, file.rooms
        self.images = [_read_image(path.parent / plan.image) for plan in self.plans]
        axes = (zip(*room.polygon, strict=True) for room in self.rooms)
        self._boxes = [(min(xs), max(xs), min(ys), max(ys)) for xs, ys in axes]

    def latitude_longitude(self, x: float, y: float) -> tuple[float, float] | None:
        if (anchor := self.georeference) is None:
            return None
        angle = math.radians(anchor.bearing)
        east, north = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
        per_longitude, per_latitude = metres_per_degree(anchor.latitude)
        return anchor.latitude + north / per_latitude, anchor.longitude + east / per_longitude

    def rooms_at(
        self, x: float, y: float, floor: int | None, radius: float, frame: Frame
    ) -> tuple[str | None, tuple[str, ...]]:
        """The room that holds the centre, and all that the circle touches on its floor, nearest first."""
        wide, high = radius / frame.metres_per_unit[0], radius / frame.metres_per_unit[1]
        gaps = sorted(
            (room.distance(x, y, frame), room.name)
            for room, (left, right, bottom, top) in zip(self.rooms, self._boxes, strict=True)
            if left - wide <= x <= right + wide and bottom - high <= y <= top + high
            if room.is_on(floor)
        )
        touched = tuple(dict.fromkeys(name for gap, name in gaps if gap <= radius))
        return (touched[0] if gaps and gaps[0][0] == 0 else None), touched


def _read_image(path: Path) -> tuple[str, bytes]:
    content = read_limited(path, 16 * 2**20)
    for signature, media_type in _IMAGE_TYPES.items():
        if content.startswith(signature):
            return media_type, content
    raise InputError(f"{path}: is not a PNG or JPEG image. Convert the plan to one of those.")

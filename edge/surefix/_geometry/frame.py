"""Converts between a survey's own coordinates and ground metres.

Over one site the map projections are linear to well under 0.1%, so a frame is an origin and a scale
per axis. Distances are only ever taken in ground metres.
"""

import math
from typing import Literal, Self

import msgspec
import numpy as np

from surefix._base import Floats

Crs = Literal["local", "wgs84", "epsg:3857"]

_EQUATOR_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def metres_per_degree(latitude: float) -> tuple[float, float]:
    """East and north, on the WGS84 ellipsoid."""
    angle = math.radians(latitude)
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(angle) ** 2
    degree = math.radians(_EQUATOR_RADIUS / math.sqrt(flattening))
    return degree * math.cos(angle), degree * (1 - _ECCENTRICITY_SQUARED) / flattening


def _unproject(x: float, y: float) -> tuple[float, float]:
    return math.degrees(math.atan(math.sinh(y / _EQUATOR_RADIUS))), math.degrees(x / _EQUATOR_RADIUS)


class Frame(msgspec.Struct, frozen=True):
    crs: Crs
    origin: tuple[float, float]
    metres_per_unit: tuple[float, float]

    @classmethod
    def around(cls, positions: Floats, crs: Crs) -> Self:
        x, y = ((positions.min(axis=0) + positions.max(axis=0)) / 2).tolist()
        if crs == "local":
            return cls(crs, (x, y), (1.0, 1.0))
        if crs == "wgs84":
            return cls(crs, (x, y), metres_per_degree(y))
        latitude, _ = _unproject(x, y)
        east, north = metres_per_degree(latitude)
        degrees_per_unit = math.degrees(1 / _EQUATOR_RADIUS)
        stretch = math.cos(math.radians(latitude))
        return cls(crs, (x, y), (east * degrees_per_unit, north * degrees_per_unit * stretch))

    def to_ground(self, positions: Floats) -> Floats:
        """(..., 2) in the survey's coordinates, to metres from the origin."""
        return np.asarray((positions - np.array(self.origin)) * np.array(self.metres_per_unit))

    def from_ground(self, ground: Floats) -> Floats:
        return np.asarray(ground / np.array(self.metres_per_unit) + np.array(self.origin))

    def distance(self, first: Floats, second: Floats) -> Floats:
        return np.asarray(np.linalg.norm((first - second) * np.array(self.metres_per_unit), axis=-1))

    def latitude_longitude(self, x: float, y: float) -> tuple[float, float] | None:
        if self.crs == "local":
            return None
        return (y, x) if self.crs == "wgs84" else _unproject(x, y)

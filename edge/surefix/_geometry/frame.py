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

# The WGS84 ellipsoid. Web Mercator projects from a sphere of the same radius.
_EQUATOR_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def metres_per_degree(latitude: float) -> tuple[float, float]:
    """Return the metres in a degree of longitude and in a degree of latitude, at this latitude in degrees."""
    angle = math.radians(latitude)
    squeeze = 1 - _ECCENTRICITY_SQUARED * math.sin(angle) ** 2
    # The ellipsoid's radii of curvature, across the meridian and along it.
    east_radius = _EQUATOR_RADIUS / math.sqrt(squeeze)
    east_arc = math.radians(east_radius)
    north_arc = east_arc * (1 - _ECCENTRICITY_SQUARED) / squeeze
    return east_arc * math.cos(angle), north_arc


def _from_web_mercator(x: float, y: float) -> tuple[float, float]:
    """Convert a Web Mercator point to its latitude and longitude in degrees."""
    latitude = math.atan(math.sinh(y / _EQUATOR_RADIUS))
    longitude = x / _EQUATOR_RADIUS
    return math.degrees(latitude), math.degrees(longitude)


class Frame(msgspec.Struct, frozen=True):
    """Converts between a survey's coordinates and ground metres, which are metres east and north of `origin`.

    `origin` is in the survey's coordinates. `metres_per_unit` is the scale along x and along y.
    """

    crs: Crs
    origin: tuple[float, float]
    metres_per_unit: tuple[float, float]

    @classmethod
    def around(cls, positions: Floats, crs: Crs) -> Self:
        """Return a frame whose origin is in the middle of these (places, 2) positions, given in `crs`."""
        middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
        x, y = middle.tolist()
        if crs == "local":
            return cls(crs, (x, y), (1.0, 1.0))
        if crs == "wgs84":
            return cls(crs, (x, y), metres_per_degree(y))
        latitude, _ = _from_web_mercator(x, y)
        east, north = metres_per_degree(latitude)
        degrees_per_unit = math.degrees(1 / _EQUATOR_RADIUS)
        # Mercator stretches y as much as x, so a unit of y is fewer degrees away from the equator.
        shrink = math.cos(math.radians(latitude))
        return cls(crs, (x, y), (east * degrees_per_unit, north * degrees_per_unit * shrink))

    def to_ground(self, positions: Floats) -> Floats:
        """Convert (..., 2) positions from the survey's coordinates to ground metres."""
        offsets = positions - np.array(self.origin)
        return np.asarray(offsets * np.array(self.metres_per_unit))

    def from_ground(self, ground: Floats) -> Floats:
        """Convert (..., 2) positions from ground metres to the survey's coordinates."""
        offsets = ground / np.array(self.metres_per_unit)
        return np.asarray(offsets + np.array(self.origin))

    def distance(self, first: Floats, second: Floats) -> Floats:
        """Return the distances in metres between two (..., 2) arrays of positions in the survey's coordinates."""
        steps = (first - second) * np.array(self.metres_per_unit)
        return np.asarray(np.linalg.norm(steps, axis=-1))

    def latitude_longitude(self, x: float, y: float) -> tuple[float, float] | None:
        """Return the latitude and longitude of a point in the survey's coordinates, or None if those are local."""
        if self.crs == "local":
            return None
        if self.crs == "wgs84":
            return y, x
        return _from_web_mercator(x, y)

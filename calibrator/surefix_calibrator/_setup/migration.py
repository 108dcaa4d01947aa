"""Upgrades a journal of version 1, so that a set-up folder from an earlier release keeps its meaning."""

import math

import numpy as np
from msgspec.structs import replace

from surefix_calibrator._setup.area import polygon_area
from surefix_calibrator._setup.journal import Floor, Journal

_ROOMS_SHARE = 0.5  # in version 1, rooms that filled less of a floor did not bound it


def migrated(journal: Journal) -> Journal:
    """Return the journal, upgraded so that each floor keeps the walkable area that it had in version 1."""
    if journal.version > 1:
        return journal
    return replace(journal, floors=tuple(map(_with_same_ground, journal.floors)))


def _with_same_ground(floor: Floor) -> Floor:
    """Return the floor with `rooms_only` turned off if its rooms were too small to bound it in version 1."""
    if floor.rooms_only is not None or not floor.rooms:
        return floor
    in_rooms = sum(polygon_area(np.array(room.polygon)) for room in floor.rooms)
    if in_rooms >= _ROOMS_SHARE * math.prod(floor.size):
        return floor
    return replace(floor, rooms_only=False)

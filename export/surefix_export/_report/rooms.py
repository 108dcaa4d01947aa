"""The report's figures for each room."""

import math
from typing import NamedTuple

import numpy as np

from surefix._base import Array
from surefix._geometry import Frame, Site, spot_means
from surefix._locate import true_rooms
from surefix_export._report.spot_errors import HeldOut, SpotErrors


class RoomFigures(NamedTuple):
    """Counts a room's spots, and gives the held-out ones' radius and coverage, which are NaN without any."""

    name: str  # empty for the places that lie in no room
    training_spots: int
    held_out_spots: int
    mean_radius: float  # metres
    coverage: float


def room_figures(
    site: Site, frame: Frame, held_out: HeldOut, trained: SpotErrors, has_floors: bool
) -> list[RoomFigures]:
    """Return a row for every room of the site, and one for the held-out spots in no room if there are any."""
    if not site.rooms:
        return []

    def rooms_of(spots: SpotErrors) -> Array:
        floor = spots.floor if has_floors else np.full(len(spots.floor), np.nan)
        return true_rooms(site, frame, spots.position, floor)

    held_out_rooms = rooms_of(held_out.spots)
    training_rooms = rooms_of(trained)
    radius = spot_means(held_out.radius, held_out.spot)
    rows = []
    for name in dict.fromkeys([*(room.name for room in site.rooms), *held_out_rooms]):
        is_here = held_out_rooms == name
        count = int(is_here.sum())
        mean_radius = float(radius[is_here].mean()) if count else math.nan
        coverage = float(held_out.coverage[is_here].mean()) if count else math.nan
        rows.append(RoomFigures(name, int((training_rooms == name).sum()), count, mean_radius, coverage))
    return rows

"""Where to survey next: the gaps in the survey, widest and worst served first.

A place is proposed only where someone can probably stand: between two neighbouring spots, or inside a room.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from surefix._base import Floats
from surefix._geometry import Frame, Room
from surefix_export._report.spot_errors import SpotErrors

_MOST_PLACES = 5
_LEAST_GAP = 0.75  # metres from every surveyed spot. Any nearer, a place is as good as surveyed
_NEIGHBOURS = 8  # enough to surround a spot
# Two spots are not treated as neighbours if they are more than this many times the usual distance to the farthest
# neighbour apart, because the point between them is probably outside the building.
_LONGEST_LINK = 1.2
_ROOM_GRID = 5  # candidates along each side of a room, which keeps them clear of its walls
_ERROR_SPOTS = 4  # a place's error is estimated as the mean of this many nearest spots


class NextSpot(NamedTuple):
    """Describes a place to survey. `x` and `y` are in the survey's coordinates, and the lengths in metres."""

    x: float
    y: float
    floor: float
    gap: float  # to the nearest surveyed spot
    error: float  # the mean at the spots around it


def next_spots(
    surveyed: Floats, measured: SpotErrors, rooms: Sequence[Room], frame: Frame, has_floors: bool
) -> list[NextSpot]:
    """Return a few places to survey, best first. `surveyed` is (n, 3): x, y and floor of each surveyed place."""
    places = []
    for floor in np.unique(measured.floor).tolist():
        rooms_here = [room for room in rooms if room.is_on(round(floor) if has_floors else None)]
        points = surveyed[surveyed[:, 2].round() == floor, :2]
        places += _on_one_floor(points, measured.on_floor(floor), rooms_here, frame)
    return sorted(places, key=lambda place: place.gap * place.error, reverse=True)[:_MOST_PLACES]


def _on_one_floor(surveyed: Floats, measured: SpotErrors, rooms: Sequence[Room], frame: Frame) -> list[NextSpot]:
    """Return the places on one floor that are most worth surveying next.

    A place is worth more the farther it is from any surveyed spot, and the larger the errors near it are.
    """
    spots = frame.to_ground(measured.position)
    candidates = np.concatenate([_midpoints(spots), *(_grid_inside(room, frame) for room in rooms)])
    if len(candidates) == 0:
        return []
    gap, _ = KDTree(frame.to_ground(surveyed)).query(candidates)
    _, nearest = KDTree(spots).query(candidates, k=range(1, min(_ERROR_SPOTS, len(spots)) + 1))
    error = measured.error[nearest].mean(axis=1)

    chosen: list[NextSpot] = []
    is_open = gap >= _LEAST_GAP
    while is_open.any() and len(chosen) < _MOST_PLACES:
        best = int(np.where(is_open, gap * error, -1).argmax())
        x, y = frame.from_ground(candidates[best]).tolist()
        chosen.append(NextSpot(x, y, float(measured.floor[0]), float(gap[best]), float(error[best])))
        # Rule out the candidates in the gap that was just chosen, so that the next place lies in another gap.
        is_open &= np.linalg.norm(candidates - candidates[best], axis=1) > gap + gap[best]
    return chosen


def _midpoints(spots: Floats) -> Floats:
    """Return (n, 2) ground metres, halfway between each spot and its neighbours."""
    neighbours = min(_NEIGHBOURS, len(spots) - 1)
    if neighbours == 0:
        return np.empty((0, 2))
    # The query starts at the second nearest, because each spot's nearest is itself.
    distance, other = KDTree(spots).query(spots, k=range(2, neighbours + 2))
    is_short = distance <= _LONGEST_LINK * np.median(distance[:, -1])
    midpoints = (spots[:, np.newaxis] + spots[other]) / 2
    return np.asarray(midpoints[is_short])


def _grid_inside(room: Room, frame: Frame) -> Floats:
    """Return candidate places as (n, 2) ground metres."""
    box = room.box()
    fractions = (np.arange(_ROOM_GRID) + 0.5) / _ROOM_GRID
    xs = (box.left + fractions * (box.right - box.left)).tolist()
    ys = (box.bottom + fractions * (box.top - box.bottom)).tolist()
    grid = np.array([(x, y) for x in xs for y in ys]).reshape(-1, 2)
    inside = grid[room.distances(grid, frame) == 0]
    return frame.to_ground(np.array(inside).reshape(-1, 2))

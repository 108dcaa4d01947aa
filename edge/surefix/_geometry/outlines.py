"""Measures how far points are from the outlines of rooms, for a whole batch of points at once."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from surefix._base import Floats, Ints

RoomsOfCircle = tuple[str | None, tuple[str, ...]]  # the room of its centre, and all that it touches
_Polygon = Sequence[tuple[float, float]]


class Outlines:
    """Holds one or more polygons, each a list of (x, y) corners, as arrays of walls."""

    def __init__(self, polygons: Sequence[_Polygon]) -> None:
        corners = [np.array(polygon, dtype=np.float64) for polygon in polygons]
        self._lowest = np.array([one.min(axis=0) for one in corners]).T.copy()  # (2, polygons)
        self._highest = np.array([one.max(axis=0) for one in corners]).T.copy()
        self._starts = np.concatenate(corners).T.copy()  # (2, walls)
        self._ends = np.concatenate([np.roll(one, -1, axis=0) for one in corners]).T.copy()
        self._wall_counts = np.array([len(one) for one in corners])
        self._first_walls = np.cumsum(self._wall_counts) - self._wall_counts

    def near(self, points: Floats, metres: Floats, scale: tuple[float, float]) -> tuple[Ints, Ints]:
        """Return the (point, polygon) index pairs whose bounding box is within the point's `metres` on both axes.

        `points` is (n, 2), and `scale` is the metres in one unit of x and of y.
        """
        is_near = np.ones((len(points), len(self._wall_counts)), dtype=bool)
        for axis in range(2):
            reach = metres / scale[axis]
            is_near &= (points[:, axis] + reach)[:, None] >= self._lowest[axis]
            is_near &= (points[:, axis] - reach)[:, None] <= self._highest[axis]
        point, polygon = np.nonzero(is_near)
        return point, polygon

    def distances(self, points: Floats, polygons: Ints, scale: tuple[float, float]) -> Floats:
        """Return the metres from each of the (n, 2) points to the polygon of the same row, and 0 inside it."""
        if not len(points):
            return np.zeros(0)
        # There is one entry for each wall of each row's polygon, with the row's point as the origin.
        counts = self._wall_counts[polygons]
        row_starts = np.cumsum(counts) - counts
        walls = np.arange(counts.sum()) + np.repeat(self._first_walls[polygons] - row_starts, counts)
        x, y = np.repeat(points.T, counts, axis=1)
        start_x = (self._starts[0][walls] - x) * scale[0]
        start_y = (self._starts[1][walls] - y) * scale[1]
        end_y = (self._ends[1][walls] - y) * scale[1]
        step_x = (self._ends[0][walls] - x) * scale[0] - start_x
        step_y = end_y - start_y

        # Find the nearest point of each wall, as a share of the way along it, and keep each row's nearest wall.
        length_squared = np.maximum(step_x * step_x + step_y * step_y, np.finfo(np.float64).tiny)
        along = (-(start_x * step_x + start_y * step_y) / length_squared).clip(0, 1)
        gap_squared = (start_x + along * step_x) ** 2 + (start_y + along * step_y) ** 2
        distance = np.sqrt(np.minimum.reduceat(gap_squared, row_starts))

        # A ray from inside an outline crosses it an odd number of times. This one runs along the x axis.
        spans_the_axis = (start_y > 0) != (end_y > 0)
        is_ahead = (start_x * step_y - start_y * step_x > 0) == (step_y > 0)
        is_inside = np.logical_xor.reduceat(spans_the_axis & is_ahead, row_starts)
        return np.where(is_inside, 0.0, distance)


class RoomFinder:
    """Finds the rooms that circles touch. Each room is a name, a floor (None for every floor) and a polygon."""

    def __init__(self, rooms: Sequence[tuple[str, int | None, _Polygon]]) -> None:
        names, floors, polygons = zip(*sorted(rooms, key=lambda room: room[0]), strict=True)
        self._outlines = Outlines(polygons)
        self._names = np.array(names, dtype=object)
        self._floors = np.array([np.nan if floor is None else floor for floor in floors])
        self._has_rooms_in_parts = len(set(names)) < len(names)

    def find(self, centres: Floats, floors: Floats, radii: Floats, scale: tuple[float, float]) -> list[RoomsOfCircle]:
        """Return the rooms of each circle, as `Site.rooms_of_circles` describes them."""
        # Pair each circle with the rooms near it on its floor, and measure how far its centre is from each.
        circle, room = self._outlines.near(centres, radii, scale)
        is_on_other_floor = np.abs(self._floors[room] - floors[circle]) > 0  # false where either is NaN
        circle, room = circle[~is_on_other_floor], room[~is_on_other_floor]
        distance = self._outlines.distances(centres[circle], room, scale)

        # The sort is stable and the outlines are in the order of their names, so a tie goes to the first name.
        order = np.lexsort((distance, circle))
        touched = order[(distance <= radii[circle])[order]]
        # Cut the sorted names into one set for each circle.
        names = tuple(self._names[room[touched]].tolist())
        bounds = np.searchsorted(circle[touched], np.arange(len(centres) + 1)).tolist()
        sets = [names[start:stop] for start, stop in pairwise(bounds)]
        if self._has_rooms_in_parts:
            sets = [tuple(dict.fromkeys(rooms)) for rooms in sets]
        # If a room holds a circle's centre, it is the first of that circle's set.
        is_in_a_room = np.zeros(len(centres), dtype=bool)
        is_in_a_room[circle[distance == 0]] = True
        return [(rooms[0] if is_in else None, rooms) for rooms, is_in in zip(sets, is_in_a_room.tolist(), strict=True)]

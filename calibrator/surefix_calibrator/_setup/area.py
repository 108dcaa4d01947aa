"""Divides the walkable part of a floor into cells, to measure the survey's coverage and to choose where to go next."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from surefix._base import Bools, Floats
from surefix_calibrator._setup.journal import Floor, Point

_MOST_CELLS = 600  # of a floor; choosing where to go takes the square of this
_SMALLEST_CELL = 0.5  # metres
_LEAST_REACH = 1.0  # metres round a reading that count as surveyed; shadowing changes over two or three metres
_SPOT_REACH = 1.5  # times as far, since a spot has many readings. That puts spots about 2.3 m apart
_TURN_METRES = 2.0  # a turn and its tap take as long as walking this far
_SPOT_METRES = 15.0  # standing at a spot takes as long as walking this far
_ROUND = 44  # places, after which the route has been to every floor; about one check walk
_DRAWS_AT_ONCE = 256


class Area:
    """Holds the part of one floor where devices go, as square cells. `cells` is (cells, 2), their centres."""

    def __init__(self, floor: Floor) -> None:
        self.floor = floor.number
        self._rooms = [np.array(room.polygon) for room in floor.rooms]
        self._lowest = np.array(floor.corner)
        self._highest = self._lowest + floor.size
        self.rooms_only = floor.rooms_only is not False and bool(self._rooms)
        if self.rooms_only:
            corners = np.concatenate(self._rooms)
            self._lowest = corners.min(axis=0)
            self._highest = corners.max(axis=0)

        span = self._highest - self._lowest
        side = max(_SMALLEST_CELL, math.sqrt(span.prod() / _MOST_CELLS))
        counts = np.clip(np.round(span / side), 1, _MOST_CELLS).astype(int)
        self.cell_size: Floats = span / counts
        grid = self._lowest + (np.indices(counts).reshape(2, -1).T + 0.5) * self.cell_size
        self.cells: Floats = grid[self._holds(grid)]
        if not len(self.cells):  # rooms that are thinner than a cell
            self.cells = np.array([room.mean(axis=0) for room in self._rooms])
        self.square_metres = float(len(self.cells) * self.cell_size.prod())
        # A place within so many metres of a reading counts as surveyed.
        self.reach = max(_LEAST_REACH, 1.5 * side)

    def covered(self, legs: Floats) -> Bools:
        """Return (cells,) whether each is near one of the (legs, 2, 2) legs. A spot is a leg of no length."""
        is_spot = (legs[:, 0] == legs[:, 1]).all(axis=1)
        reach = self.reach * np.where(is_spot, _SPOT_REACH, 1.0)
        is_near = _distances(self.cells, legs[:, 0], legs[:, 1]) <= reach[:, None]
        return np.asarray(is_near.any(axis=0))

    def next_place(self, covered: Bools, here: Point | None, on_foot: bool) -> Point:
        """Return the uncovered cell that adds the most ground for the time that it takes. There must be one.

        With `on_foot`, the way there is surveyed too.
        """
        open_cells = self.cells[~covered]
        start = open_cells[0] if here is None else np.array(here)
        metres = np.linalg.norm(open_cells - start, axis=1)
        starts = np.broadcast_to(start, open_cells.shape) if on_foot else open_cells
        reach = self.reach * (1.0 if on_foot else _SPOT_REACH)
        gain = (_distances(open_cells, starts, open_cells) <= reach).sum(axis=1)
        cost = metres + (_TURN_METRES if on_foot else _SPOT_METRES)
        return _point(open_cells[np.argmax(gain / cost)])

    def random_place(self, rng: "np.random.Generator") -> Point:
        """Return a place that is drawn uniformly from the area."""
        draws = rng.uniform(self._lowest, self._highest, (_DRAWS_AT_ONCE, 2))
        inside = draws[self._holds(draws)]
        return _point(inside[0] if len(inside) else rng.choice(self.cells))

    def room_at(self, place: Point) -> int | None:
        """Return the number of the first room that holds the place."""
        for number, room in enumerate(self._rooms):
            if _is_inside(np.array([place]), room)[0]:
                return number
        return None

    def _holds(self, points: Floats) -> Bools:
        """Return a mask of the points that are in a room, or of all the points if rooms do not bound the area."""
        if not self.rooms_only:
            return np.ones(len(points), dtype=np.bool_)
        return np.asarray(np.any([_is_inside(points, room) for room in self._rooms], axis=0))


@lru_cache(maxsize=64)
def area_of(floor: Floor) -> Area:
    """Return the walkable area of a floor. The result is cached, because every tap needs it."""
    return Area(floor)


def route_place(areas: Sequence[Area], seed: int, step: int) -> tuple[int, Point]:
    """Return the floor and the place that the check walk visits at `step`, counted from 0. The route has no end.

    Each floor gets a share of the places in proportion to its area. One floor's places come one after another, so that
    the user seldom has to take the stairs.
    """
    shares = np.cumsum([area.square_metres for area in areas])
    rounds, within = divmod(step, _ROUND)
    along = (within + 0.5) / _ROUND
    if rounds % 2:
        along = 1 - along
    area = areas[int(np.searchsorted(shares, along * shares[-1]))]
    return area.floor, area.random_place(np.random.default_rng([seed, step]))


def polygon_area(corners: Floats) -> float:
    """Return the square metres within (corners, 2), by the shoelace formula."""
    x, y = corners.T
    return float(abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2)


def _point(place: Floats) -> Point:
    x, y = place.round(2).tolist()
    return x, y


def _is_inside(points: Floats, corners: Floats) -> Bools:
    """Return (points,) whether each is inside: a ray from there crosses the outline an odd number of times."""
    x = points[:, :1]
    y = points[:, 1:]
    start_x, start_y = corners.T
    end_x, end_y = np.roll(corners, -1, axis=0).T
    straddles = (start_y > y) != (end_y > y)
    rise = np.where(start_y == end_y, 1.0, end_y - start_y)
    crossing_x = start_x + (y - start_y) * (end_x - start_x) / rise
    return np.asarray((straddles & (x < crossing_x)).sum(axis=1) % 2 == 1)


def _distances(points: Floats, starts: Floats, ends: Floats) -> Floats:
    """Return (segments, points) metres from each point to the nearest part of each segment."""
    steps = (ends - starts)[:, None]
    offsets = points - starts[:, None]
    length_squared = np.maximum((steps**2).sum(axis=2), 1e-12)
    along = np.clip((offsets * steps).sum(axis=2) / length_squared, 0, 1)
    return np.asarray(np.linalg.norm(offsets - along[..., None] * steps, axis=2))

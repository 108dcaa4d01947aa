"""Lays a site file's rooms over the radio map's cells, so that a belief has a mass in each room."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from surefix._base import Floats, Ints
from surefix._bundle import Settings
from surefix._geometry import Site
from surefix._locate.fix import FixRecord
from surefix._radio import FloorPlan, RadioMap


class CellRooms:
    """Holds the rooms of one site. `names` ends with None, because the places in no room count as a room too."""

    def __init__(self, site: Site, settings: Settings, radio_map: RadioMap) -> None:
        self.names: tuple[str | None, ...] = (*dict.fromkeys(room.name for room in site.rooms), None)
        self._plan = FloorPlan(site, settings.frame, settings.floors)
        self._settings = settings
        self.shares = self._shares(radio_map)  # (cells, rooms): the part of each cell that lies in each room
        self._wall_starts, wall_ends = self._plan.walls()
        self._wall_steps = wall_ends - self._wall_starts

    def index_at(self, ground: Floats, floor: Ints) -> Ints:
        """Return the index in `names` of the room at each of (n, 2) ground metres, on the floor of that index."""
        index = {name: place for place, name in enumerate(self.names)}
        return np.array([index[room] for room in self._plan.rooms_at(ground, floor)], dtype=np.intp)

    def touched_by(self, fixes: Sequence[FixRecord]) -> list[tuple[str | None, ...]]:
        """Return for each fix the rooms that its circle touches, and then None unless it lies wholly in one room."""
        sets: list[tuple[str | None, ...]] = [(*(fix.rooms or ()), None) for fix in fixes]
        rows = [row for row, fix in enumerate(fixes) if fix.rooms == (fix.room,)]
        if not rows:
            return sets
        circles = np.array([(fixes[row].x, fixes[row].y, fixes[row].radius) for row in rows])
        clearance = self._to_nearest_wall(self._settings.frame.to_ground(circles[:, :2]))
        for row in compress(rows, clearance > circles[:, 2]):
            sets[row] = sets[row][:-1]
        return sets

    def _to_nearest_wall(self, ground: Floats) -> Floats:
        """Return the metres from each of (n, 2) ground metres to the nearest wall of any room."""
        offsets = ground[:, None] - self._wall_starts
        squared_lengths = np.maximum((self._wall_steps**2).sum(axis=1), np.finfo(np.float64).tiny)
        along = ((offsets * self._wall_steps).sum(axis=2) / squared_lengths).clip(0, 1)
        return np.asarray(np.linalg.norm(offsets - along[:, :, None] * self._wall_steps, axis=2).min(axis=1))

    def _shares(self, radio_map: RadioMap) -> Floats:
        """Return the (cells, rooms) share of each cell that lies in each room, sampled at nine points in the cell."""
        cells = np.arange(len(radio_map.cells))
        counts = np.zeros((len(cells), len(self.names)), dtype=np.float32)
        for along_x in (-1 / 3, 0, 1 / 3):
            for along_y in (-1 / 3, 0, 1 / 3):
                points = radio_map.cells + radio_map.step * np.array([along_x, along_y])
                counts[cells, self.index_at(points, radio_map.floor)] += 1
        # A cell whose centre is in a room counts as wholly indoors, even if it overlaps an outer wall.
        is_inside = self.index_at(radio_map.cells.astype(np.float64), radio_map.floor) < len(self.names) - 1
        counts[is_inside, -1] = 0
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))
